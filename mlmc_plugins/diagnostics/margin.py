"""The margin of one comparison on a batch of paths, and how it changes from level to level."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import apply, name, select
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.diagnostics.thresholds import Thresholds
from mlmc_plugins.ledger import EXTRAPOLATION, MarginCounts
from mlmc_plugins.records import Array

KINKS = ("min", "max")
"""These operations can hide all change of one argument, as a comparison can."""
_LEAST_CHANGE_IN_STEP_DEVIATIONS = 3.0
"""A smaller change of a margin is not counted. A finer grid sees a Brownian path come closer to a
threshold anyway, but by less than this many standard deviations of one step's noise."""
_VALUES_AT_ONCE = 2**12
"""Margins are counted in groups of about this many values, which stay in the processor's cache."""


@dataclass(frozen=True)
class Margin:
    """The outcome of one comparison, and how far it was from being higher.

    Each array has an entry for each path. A margin looks in one direction only, so a comparison
    that could change either way has two, of which the second has the outcome negated.
    """

    subject: str
    """A phrase that names the comparison in a warning."""
    outcome: Array
    """The result as a number, such as how often a guard fired."""
    distance: Array
    """How far the path was from the next higher outcome. It is infinite or NaN if unknown."""
    step_noise: Array | float = 0.0
    """The variance of one step's noise in the distance, if it was read only at grid points."""
    unexplained: Array | float = 0.0
    """The chance that the outcome is due to the steps or to rounding, and not to the model."""
    is_kink: bool = False
    """Whether only the value's slope changes with the outcome, as in ``max(x - 1, 0)``."""
    point: int | None = None
    """The point of a distribution function that the comparison affects, if there is only one."""
    thresholds: Thresholds | None = None
    """If it is given, ``outcome`` is a value, and this stands for its margins from all of these."""

    def of(self, outcome: Array, distance: Array, unexplained: Array | float = 0.0) -> "Margin":
        """Return the same comparison's margin on some paths."""
        return Margin(
            self.subject, outcome, distance, self.step_noise, unexplained, self.is_kink, self.point
        )


def sign_margins(template: Margin, value: Array, unexplained: Array | float = 0.0) -> list[Margin]:
    """Return the margins of the sign of ``value``: upwards, downwards, and from either side.

    The last one shows paths that gather on the threshold, even if they take either side of it at
    random. A kink has the same value on both sides, so it needs only the first two.
    """
    outcome, size = np.sign(value), np.where(value == 0, np.inf, abs(value))
    upwards = template.of(outcome, np.where(value < 0, size, np.inf))
    downwards = template.of(-outcome, np.where(value > 0, size, np.inf))
    if template.is_kink:
        return [upwards, downwards]
    return [upwards, downwards, template.of(np.zeros(len(value)), size, unexplained)]


def floor_margins(template: Margin, value: Array) -> list[Margin]:
    """Return the margins of ``floor(value)``: to the whole numbers above and below."""
    whole = np.floor(value)
    return [template.of(whole, whole + 1 - value), template.of(-whole, value - whole)]


def empty_margin(subject: str, *, is_kink: bool = False, point: int | None = None) -> Margin:
    """Return a margin with no paths, as a template for ``sign_margins`` or ``floor_margins``."""
    return Margin(subject, np.empty(0), np.empty(0), is_kink=is_kink, point=point)


def only_unexplained(subject: str, chance: NDArray[Any]) -> Margin:
    """Return a margin with no distance, which carries only each path's ``unexplained`` chance."""
    count = len(chance)
    return Margin(subject, np.zeros(count), np.full(count, np.inf), unexplained=chance)


def counts_of(fine: Iterable[Margin], coarse: Iterable[Margin]) -> tuple[MarginCounts, ...]:
    """Compare each margin of the fine paths with the same margin of their coarse partners."""
    found: list[MarginCounts] = []
    # A population's margins have an entry for each unit of one kind, so their lengths differ.
    both = zip(fine, coarse, strict=True)
    for length, pairs in itertools.groupby(both, key=_length):
        if length is None:
            for own, partner in pairs:
                assert own.thresholds is not None
                found += own.thresholds.counts(own.subject, own.outcome, partner.outcome)
            continue
        while some := [*itertools.islice(pairs, 1 + _VALUES_AT_ONCE // max(length, 1))]:
            found += _counts(some)
    return tuple(found)


def _length(pair: tuple[Margin, Margin]) -> int | None:
    return None if pair[0].thresholds else len(pair[0].distance)


def _counts(pairs: Sequence[tuple[Margin, Margin]]) -> Iterator[MarginCounts]:
    """Yield the counts of several margins, which are put end to end for one call of the kernel."""
    inputs = np.empty((2, 3, len(pairs), len(pairs[0][0].distance)))
    for i, pair in enumerate(pairs):
        for rows, margin in zip(inputs[:, :, i], pair, strict=True):
            rows[0], rows[1], rows[2] = margin.outcome, margin.distance, margin.step_noise
    parts = _counting_kernel()(inputs.reshape(6, -1))
    sums = parts.reshape(len(parts), *inputs.shape[2:]).sum(axis=2).T.tolist()
    for (fine, _), (*counts, log_changes) in zip(pairs, sums, strict=True):
        closing, opening, crossed, returned, changes = map(int, counts)
        chances = fine.unexplained
        yield MarginCounts(
            fine.subject,
            fine.point,
            fine.is_kink,
            closing,
            opening,
            crossed,
            returned,
            float(chances.sum()) if isinstance(chances, np.ndarray) else chances,
            changes,
            log_changes,
        )


@functools.cache
def _counting_kernel() -> Kernel:
    """Return the kernel that gives each pair's part in the sums of ``MarginCounts``.

    Let d_c and d_f be the distances of a pair with equal outcomes. The pair is *closing* if
    EXTRAPOLATION (d_c − d_f) > |d_f|, so that further refinement could change its outcome. It is
    *opening* if the same holds with the paths swapped. Noise makes both alike, and a bias does not.
    """
    inputs = [
        name(f"@{path} {field}")
        for path in ("fine", "coarse")
        for field in ("outcome", "distance", "step noise")
    ]
    fine_outcome, fine, fine_noise, coarse_outcome, coarse, coarse_noise = inputs
    nearer = coarse - fine
    is_same = (fine_outcome <= coarse_outcome) & (coarse_outcome <= fine_outcome)
    is_compared = is_same & (abs(nearer) < math.inf)
    has_changed = is_compared & (abs(nearer) > 0)
    is_counted = is_compared
    for step_variance in (fine_noise, coarse_noise):
        is_counted &= nearer * nearer > _LEAST_CHANGE_IN_STEP_DEVIATIONS**2 * step_variance
    outputs = [
        is_counted & (EXTRAPOLATION * nearer > abs(fine)),
        is_counted & (EXTRAPOLATION * nearer < -abs(coarse)),
        fine_outcome > coarse_outcome,
        fine_outcome < coarse_outcome,
        has_changed,
        select(has_changed, apply("log", abs(nearer)), 0),
    ]
    return Kernel(outputs, [inputs], {})
