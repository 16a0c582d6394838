"""Normal quantiles, exact binomial intervals, and the sharing of risk among repeated looks.

The *risk* of an interval is the chance that it misses the truth, which is 1 less its confidence.
"""

import math
from statistics import NormalDist

import numpy as np

RULE_OF_THREE = 3.0
"""An event that none of n samples showed has a chance below 3 / n, at 95% confidence."""

_FEW_EVENTS = 2000
"""With at least so many events and non-events, the normal interval is as good as the exact one."""

_TERMS = 500
"""A binomial tail is summed over so many terms. With few events, that is over ten standard
deviations."""

_LOG_ODDS_TOLERANCE = 1e-7
"""Newton's method ends with a step of less than this, which leaves an error of about its square."""


def quantile(risk: float) -> float:
    """Return how many standard deviations a two-sided normal interval needs on each side."""
    return -NormalDist().inv_cdf(risk / 2)


def risk_at_look(confidence: float, look: int) -> float:
    """Return the risk that look k at a verdict may take.

    It is 8 / ((k + 7) (k + 8)) of the whole. These shares sum to 1 over k = 1, 2, …, so the verdict
    is right with the stated confidence whichever look ends the run.
    """
    return (1 - confidence) * 8 / ((look + 7) * (look + 8))


def binomial_extent(mean: float, count: int, risk: float) -> tuple[float, float] | None:
    """Return how far Clopper and Pearson's interval reaches below and above the mean.

    The result is None where there are enough events for the normal interval.
    """
    events = min(max(round(mean * count), 0), count)
    if min(events, count - events) >= _FEW_EVENTS:
        return None
    others = count - events
    low = 1 / (1 + math.exp(_greatest_log_odds(others, count, risk / 2))) if events else 0.0
    high = 1 / (1 + math.exp(-_greatest_log_odds(events, count, risk / 2))) if others else 1.0
    return events / count - low, high - events / count


def _greatest_log_odds(k: int, n: int, tail: float) -> float:
    """Return θ = log(p / (1 - p)) for the p at which a binomial X of n trials has P(X ≤ k) = tail.

    log P(X ≤ k) is concave in θ, with the slope -(n - k) p P(X = k) / P(X ≤ k), so Newton's method
    converges. SciPy has this quantile too, but importing it takes longer than an easy question.
    """
    up_to = np.arange(1, min(k, n - k) + 1)
    log_choices = float(np.log((n + 1 - up_to) / up_to).sum())
    below = np.arange(min(k, _TERMS))
    odds = math.log((k + 1 + math.sqrt(k + 1)) / (n - k))
    ratios = (k - below) / (n - k + 1 + below)
    while True:
        # This is P(X ≤ k) / P(X = k), as each term is a known multiple of the one above it.
        relative = 1 + float(np.cumprod(ratios * math.exp(-odds)).sum())
        log_p, log_q = -math.log1p(math.exp(-odds)), -math.log1p(math.exp(odds))
        log_tail = log_choices + k * log_p + (n - k) * log_q + math.log(relative)
        step = (log_tail - math.log(tail)) * relative / ((n - k) * math.exp(log_p))
        odds += step
        if abs(step) < _LOG_ODDS_TOLERANCE:
            return odds
