"""Normal quantiles, exact binomial intervals, and the sharing of risk among repeated looks.

The *risk* of an interval is the chance that it misses the truth, which is 1 less its confidence.
"""

from statistics import NormalDist

RULE_OF_THREE = 3.0
"""An event that none of n samples showed has a chance below 3 / n, at 95% confidence."""

_FEW_EVENTS = 2000
"""With at least so many events and non-events, the normal interval is as good as the exact one."""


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
    from scipy.special import betaincinv

    low = betaincinv(events, count - events + 1, risk / 2) if events else 0.0
    high = betaincinv(events + 1, count - events, 1 - risk / 2) if events < count else 1.0
    return float(events / count - low), float(high - events / count)
