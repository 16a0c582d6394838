"""The error of a long-run value that comes from the finite length of its paths.

Let Y_j be the estimate at stage j, whose paths are four times as long as those of the stage before.
What is left of the start in the last one is the sum of all the differences d_j = Y_j − Y_(j−1) that
would follow. If each is ρ times smaller than the last, that is

    |d| / (ρ − 1),

where d is the last difference, widened by its error. If the start is forgotten exponentially fast,
or leaves a cycle behind, ρ is 16 or more. That is assumed unless the differences show less.

A cycle's error changes its sign with the length, so d may be small by accident. The bound is
therefore at least A (P / W)², for a cycle with the amplitude A and the period P in a window of
length W. That is about the sum of 3 A_k (P / (k π W))² over its harmonics k.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.ledger import LENGTH_RATIO, StageValue

_FASTEST_RATIO = LENGTH_RATIO**2
_SLOWEST_RATIO = 1.25
"""Differences that shrink more slowly than this are no sign of a limit."""
_SIGNIFICANCE_IN_STANDARD_ERRORS = 2.5
"""A difference is *clear* if it is this many times its error."""
_NEGLIGIBLE_SHARE = 0.01
"""A difference below this share of eps may be rounding, and shows no ratio."""


@dataclass(frozen=True)
class StartError(ErrorTerm):
    """The term, as a class of its own so that a run can tell when it needs longer paths."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    if (earlier := evidence.goal.earlier_stages) is None:
        return
    stages = [*earlier, StageValue(evidence.best_sum.value, evidence.best_sum.rmse)]
    differences = [
        StageValue(abs(b.value - a.value), math.hypot(a.error, b.error))
        for a, b in itertools.pairwise(stages)
    ]
    ratio = _ratio(differences, _NEGLIGIBLE_SHARE * evidence.eps)
    if ratio is None:
        reason = "too few lengths of path have been compared to bound what is left of the start"
        yield StartError(math.inf, reason, is_verified=False, is_lasting=True)
    elif ratio < _SLOWEST_RATIO:
        values = ", ".join(f"{stage.value:.3g}" for stage in stages[-3:])
        reason = f"longer and longer paths give {values}, so the value may have no limit"
        remedy = "ask for an average up to a horizon, or allow a larger max_cost"
        yield StartError(math.inf, reason, remedy, is_verified=False, is_lasting=True)
    else:
        bound = max(math.hypot(*differences[-1]) / (ratio - 1), evidence.goal.error_of_cycles)
        yield StartError(bound, "the paths have not quite forgotten their start", is_lasting=True)


def _ratio(differences: Sequence[StageValue], negligible: float) -> float | None:
    """Return ρ, or None if more stages are needed to tell it.

    It is measured between the last clear difference and the one before. If the next one shows that
    they have shrunk faster since, that counts instead.
    """
    clear = [
        j
        for j, d in enumerate(differences)
        if d.value > _SIGNIFICANCE_IN_STANDARD_ERRORS * d.error + negligible
    ]
    if not differences or (len(differences) == 1 and clear):
        return None
    if not clear or clear == [0]:
        return _FASTEST_RATIO
    before, last, *later = differences[clear[-1] - 1 :]
    ratio = math.hypot(*before) / last.value
    if later:
        ratio = max(ratio, last.value / (math.hypot(*later[0]) or negligible or last.value), 2)
    return min(ratio, _FASTEST_RATIO)
