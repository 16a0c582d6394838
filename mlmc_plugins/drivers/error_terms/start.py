"""The error of a long-run value that comes from the finite length of its paths.

Let Y_j be the estimate at stage j, whose paths are four times as long as those of the stage before.
What is left of the start in the last one is the sum of all the differences d_j = Y_j − Y_(j−1) that
would follow. If each is ρ times smaller than the last, that is

    |d| / (ρ − 1),

where d is the last difference, widened by its error. If the start is forgotten exponentially fast,
or leaves a cycle behind, ρ is 16 or more. That is assumed if no difference is clear of its noise.
Otherwise ρ is measured, and d is at most what ρ makes of the last clear difference.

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

_FASTEST_RATIO = float(LENGTH_RATIO**2)
"""An error of order 1 / T² shrinks by this ratio, and no faster one is believed."""
_SLOWEST_RATIO = 1.25
"""Differences that shrink more slowly than this are no sign of a limit."""
_LEAST_RATIO_ONCE_UNCLEAR = 2
"""Differences that have sunk into their noise are taken to shrink at least as 1 / √T does."""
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
    negligible = _NEGLIGIBLE_SHARE * evidence.eps
    clear = [
        j
        for j, d in enumerate(differences)
        if d.value > _SIGNIFICANCE_IN_STANDARD_ERRORS * d.error + negligible
    ]
    if not differences or (clear and len(differences) == 1):
        reason = "too few lengths of path have been compared to bound what is left of the start"
        yield StartError(math.inf, reason, is_verified=False, is_lasting=True)
        return
    ratio, size = _FASTEST_RATIO, math.hypot(*differences[-1])
    if clear:
        ratio = min(_measured_ratio(differences, clear[-1]), ratio)
        stages_since = len(differences) - 1 - clear[-1]
        size = min(size, math.hypot(*differences[clear[-1]]) / ratio**stages_since)
    if ratio < _SLOWEST_RATIO:
        values = ", ".join(f"{stage.value:.3g}" for stage in stages[-3:])
        reason = f"longer and longer paths give {values}, so the value may have no limit"
        remedy = "ask for an average up to a horizon, or allow a larger max_cost"
        yield StartError(math.inf, reason, remedy, is_verified=False, is_lasting=True)
    else:
        bound = max(size / (ratio - 1), evidence.goal.error_of_cycles)
        yield StartError(bound, "the paths have not quite forgotten their start", is_lasting=True)


def _measured_ratio(differences: Sequence[StageValue], j: int) -> float:
    """Return ρ from the last clear difference, d_j, and the ones beside it.

    The next one is not clear, so it shows only a ratio that ρ is likely to exceed.
    """
    size = differences[j].value
    ratio = math.hypot(*differences[j - 1]) / size if j else 0.0
    if j + 1 == len(differences):
        return ratio
    later = math.hypot(*differences[j + 1])
    return max(ratio, size / later if later else math.inf, _LEAST_RATIO_ONCE_UNCLEAR)
