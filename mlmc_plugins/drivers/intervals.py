"""Confidence intervals and verdicts."""

import math
from statistics import NormalDist

from mlmc_plugins.drivers.driver import Goal
from mlmc_plugins.results.result import Verdict

_FEW_EVENTS = 2000


def quantile(risk: float) -> float:
    """How many standard deviations a two-sided interval needs."""
    return -NormalDist().inv_cdf(risk / 2)


def risk_at_look(confidence: float, look: int) -> float:
    """The share of the risk that one look may take. Over looks 1, 2, … the shares sum to all."""
    return (1 - confidence) * 8 / ((look + 7) * (look + 8))


def binomial_reach(mean: float, count: int, risk: float) -> tuple[float, float] | None:
    """How far Clopper and Pearson's interval reaches down and up, where the normal one is poor."""
    events = min(max(round(mean * count), 0), count)
    if min(events, count - events) >= _FEW_EVENTS:
        return None
    from scipy.special import betaincinv

    low = betaincinv(events, count - events + 1, risk / 2) if events else 0.0
    high = betaincinv(events + 1, count - events, 1 - risk / 2) if events < count else 1.0
    return float(events / count - low), float(high - events / count)


def sampling_reach(
    base: tuple[float, int, float], rest: float, binary: bool, risk: float
) -> tuple[float, float]:
    """How far the sampling interval reaches down and up.

    ``base`` is the first term's mean, count and standard error; ``rest`` is that of the others.
    """
    z, (mean, count, error) = quantile(risk), base
    exact = binomial_reach(mean, count, risk) if binary else None
    down, up = exact or (z * error, z * error)
    return math.hypot(down, z * rest), math.hypot(up, z * rest)


def verdict(goal: Goal, low: float, high: float) -> Verdict | None:
    """``holds`` or ``fails`` if that is so for every value in the interval."""
    if goal.relation is None:
        return None
    ends = {
        {
            "<": end < goal.bound,
            "<=": end <= goal.bound,
            ">": end > goal.bound,
            ">=": end >= goal.bound,
        }[goal.relation]
        for end in (low, high)
    }
    return "undecided" if len(ends) == 2 else "holds" if ends.pop() else "fails"


def clipped(value: float, binary: bool) -> float:
    return min(max(value, 0.0), 1.0) if binary else value
