"""Quantiles and exact binomial intervals."""

from statistics import NormalDist

RULE_OF_THREE = 3.0
"""An event that none of n samples showed has a chance below 3 / n, at 95% confidence."""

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
