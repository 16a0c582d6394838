"""The bias of the finest level's time step, and whether the corrections are enough to bound it."""

import math
from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.exploration import LOOK_AHEAD_ERROR, look_ahead

_HIDDEN_IN_NOISE = 2 / (math.sqrt(2) - 1)
"""A correction of two standard errors can hide in its noise. If those of finer levels shrink by
only √2 each, they sum to this many standard errors."""

_SHARE_OF_THE_DISTANCE = 0.25
"""For a verdict, the corrections need only be known to this share of the estimate's distance from
the bound."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    reading, goal = evidence.reading, evidence.goal
    steps = evidence.problem.steps(reading.finest)
    if reading.step_bias == math.inf:
        reason = "the corrections from finer steps are too few, or still growing, to bound the bias"
    else:
        reason = f"the bias with {steps} steps a path may be {reading.step_bias:.2g}"
    yield ErrorTerm(reading.step_bias, reason)

    if (noise := reading.evidence_error) > evidence.eps:
        reason = "the corrections from finer steps are not yet measured well enough"
        if goal.relation and noise <= _SHARE_OF_THE_DISTANCE * abs(reading.value - goal.bound):
            yield ErrorTerm(noise, reason)
        else:
            bound = reading.step_bias + _HIDDEN_IN_NOISE * noise
            yield ErrorTerm(_unless_unrelated(evidence, bound), reason, is_verified=False)
    elif look_ahead(evidence):
        yield ErrorTerm(
            _unless_unrelated(evidence, LOOK_AHEAD_ERROR * max(evidence.eps, reading.rmse)),
            "fine and coarse paths are coming no closer, and only finer levels can show whether "
            "their errors merely cancel",
            is_verified=False,
        )


def _unless_unrelated(evidence: Evidence, bound: float) -> float:
    """The finest pairs bound nothing if they differ by more than single paths vary."""
    ladder = evidence.assessment.ladder
    top = max(ladder.corrections, default=0)
    return math.inf if top and ladder.corrections[top].seen > ladder.bases[top].seen > 0 else bound
