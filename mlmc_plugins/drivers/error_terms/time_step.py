"""The bias of the finest level's time step, and whether the corrections are enough to bound it."""

import math
from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.finer_levels import LOOK_AHEAD_ERROR, look_ahead

_HIDDEN_IN_NOISE = 2 / (math.sqrt(2) - 1)
"""A correction of two standard errors can hide in its noise. If those of finer levels shrink by
only √2 each, they sum to this many standard errors."""

_SHARE_OF_THE_DISTANCE = 0.25
"""For a verdict, the corrections need only be known to this share of the estimate's distance from
the bound."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield the extrapolated bias, and a second term if a larger one could have gone unnoticed."""
    best_sum, goal = evidence.best_sum, evidence.goal
    steps = evidence.problem.describe_steps(best_sum.finest)
    if best_sum.step_bias == math.inf:
        reason = "the corrections from finer steps are too few, or still growing, to bound the bias"
    else:
        reason = f"the bias with {steps} a path may be {best_sum.step_bias:.2g}"
    yield ErrorTerm(best_sum.step_bias, reason)

    if (noise := best_sum.correction_noise) > evidence.eps:
        reason = "the corrections from finer steps are not yet measured well enough"
        if goal.relation and noise <= _SHARE_OF_THE_DISTANCE * abs(best_sum.value - goal.bound):
            yield ErrorTerm(noise, reason)
        else:
            bound = best_sum.step_bias + _HIDDEN_IN_NOISE * noise
            yield ErrorTerm(_unless_uncorrelated(evidence, bound), reason, is_verified=False)
    elif look_ahead(evidence):
        yield ErrorTerm(
            _unless_uncorrelated(evidence, LOOK_AHEAD_ERROR * max(evidence.eps, best_sum.rmse)),
            "fine and coarse paths are coming no closer, and only finer levels can show whether "
            "their errors merely cancel",
            is_verified=False,
        )


def _unless_uncorrelated(evidence: Evidence, bound: float) -> float:
    """Return the bound, or infinity if the finest pairs differ by more than single paths vary."""
    statistics = evidence.assessment.statistics
    top = max(statistics.corrections, default=0)
    return (
        math.inf
        if top and statistics.corrections[top].variance > statistics.bases[top].variance > 0
        else bound
    )
