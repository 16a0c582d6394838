"""The choice between smoothing widths, and none, by the cost of the cheapest plan for each."""

from mlmc_plugins.drivers.allocation import Plan, cheapest
from mlmc_plugins.drivers.assessment import Assessment
from mlmc_plugins.drivers.progress import SMOOTHING_SHARE, PointProgress

AIM_SHARE = 0.97
"""Plans aim a little under the target, so that a slightly higher variance does not cost a round."""

_SMOOTHING_MUST_SAVE = 1.3
"""Smoothing adds an error of its own, so it is chosen only if it is cheaper by this factor."""

_FIRST_LEVEL_SHARE = 0.7
"""The first level's standard error is expected to end at this share of the target."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 3.0
"""Only the part of a measured smoothing error beyond this is expected to outlast more samples."""

_NOISE_IN_THE_BOUND = 1.8
"""Noise alone puts the bound on the smoothing error at about so many standard errors: √(2/π) for
the size of a normal mean, and 1 that the bound adds."""


def best_plan(point: PointProgress, target: float) -> tuple[Plan, float | None] | None:
    """Return the cheapest plan for a target error and its width δ, or None if there is no plan."""
    if target not in point.plans:
        point.plans[target] = _best_plan(point, target)
    return point.plans[target]


def _best_plan(point: PointProgress, target: float) -> tuple[Plan, float | None] | None:
    plans = []
    for option, smoothing_error in _candidates(point, target):
        plan = cheapest(
            option.statistics, option.bias_bound, option.trusted_above, target, smoothing_error
        )
        if plan is not None:
            handicap = 1.0 if option.width is None else _SMOOTHING_MUST_SAVE
            plans.append((plan.cost * handicap, plan, option.width))
    if not plans:
        return None
    _, plan, width = min(plans, key=lambda found: found[0])
    return plan, width


def _candidates(point: PointProgress, target: float) -> list[tuple[Assessment, float]]:
    """Return the option without smoothing and the widest δ that may fit, with their errors."""
    found = [(option, 0.0) for option in point.options if option.width is None]
    for option in point.options:
        if option.width is not None:
            expected = _expected_smoothing_error(option, target)
            if expected <= SMOOTHING_SHARE * target:
                return [*found, (option, expected)]
    return found or [(point.options[-1], 0.0)]


def _expected_smoothing_error(option: Assessment, target: float) -> float:
    """Forecast the bound on the smoothing error, once there are samples enough for the target."""
    best_sum = option.best_sum
    error, noise = option.smoothing_error(best_sum.base, best_sum.finest)
    shrinkage = _FIRST_LEVEL_SHARE * target / (best_sum.first.error or target)
    if shrinkage >= 1:
        return error
    significant = max(error - _SIGNIFICANCE_IN_STANDARD_ERRORS * noise, 0)
    return significant + _NOISE_IN_THE_BOUND * noise * shrinkage
