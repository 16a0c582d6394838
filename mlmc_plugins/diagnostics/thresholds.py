"""Counts the margins of one value against many thresholds, at a cost that hardly grows with those.

The counts are those that ``margin.sign_margins`` and ``margin.counts_of`` give for each threshold
alone. A pair of paths adds to a count for all the thresholds in some interval, so it is enough to
tally the ends of those intervals. One sum differs: the margin from either side leaves the pairs
that crossed out of its ``changes``, which no test reads for a margin with one outcome.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlmc_plugins.ledger import EXTRAPOLATION, MarginCounts
from mlmc_plugins.records import Array

_NEARER_SHARE = EXTRAPOLATION / (2 * EXTRAPOLATION + 1)
"""If a threshold lies between the two values of a pair, their distances from it are closing if the
fine one is below this share of the sum, and opening if the coarse one is."""


class Thresholds(NamedTuple):
    """The numbers with which one value is compared, each with the point that it affects."""

    numbers: Array
    points: Sequence[int | None]

    def counts(self, subject: str, fine: Array, coarse: Array) -> Iterator[MarginCounts]:
        """Yield the three margins of each threshold: upwards, downwards, and from either side."""
        with np.errstate(all="ignore"):
            up, down = _upwards(self.numbers, fine, coarse), _upwards(-self.numbers, -fine, -coarse)
            either = up + down
            either[2:4] = 0  # This margin has only one outcome.
            is_finite = np.isfinite(fine - coarse)
            fine, coarse = fine[is_finite], coarse[is_finite]
            for row, (near, far) in enumerate([(fine, coarse), (coarse, fine)]):
                end = near + _NEARER_SHARE * (far - near)
                either[row] += _within(self.numbers, np.minimum(near, end), np.maximum(near, end))
        for point, own in zip(
            self.points, np.transpose([up, down, either], (2, 0, 1)).tolist(), strict=True
        ):
            for *sums, log_changes in own:
                closing, opening, crossed, returned, changes = map(round, sums)
                outcomes = closing, opening, crossed, returned
                yield MarginCounts(subject, point, False, *outcomes, 0.0, changes, log_changes)


def _upwards(numbers: Array, fine: Array, coarse: Array) -> Array:
    """Return the sums of ``MarginCounts`` for the margins of values below each threshold."""
    rises, falls = fine > coarse, fine < coarse
    crossed = _within(numbers, *_widened(coarse[rises], fine[rises]))
    returned = _within(numbers, *_widened(fine[falls], coarse[falls]))
    has_changed = (rises | falls) & np.isfinite(fine - coarse)
    change, top = (fine - coarse)[has_changed], np.maximum(fine, coarse)[has_changed]
    reach, endless = top + EXTRAPOLATION * abs(change), np.full(len(top), np.inf)
    closing, opening = (_within(numbers, top[own], reach[own]) for own in (change > 0, change < 0))
    changes = [_within(numbers, top, endless, each) for each in (None, np.log(abs(change)))]
    return np.array([closing, opening, crossed, returned, *changes])


def _widened(low: Array, high: Array) -> tuple[Array, Array]:
    """Return the ends of open intervals that hold these ends too."""
    return np.nextafter(low, -np.inf), np.nextafter(high, np.inf)


def _within(numbers: Array, low: Array, high: Array, weights: Array | None = None) -> Array:
    """Return, for each number, the total weight of the open intervals that hold it."""
    ordered, size = np.sort(numbers), len(numbers) + 1
    first = np.searchsorted(ordered, low, side="right")
    last = np.maximum(np.searchsorted(ordered, high, side="left"), first)
    totals = np.cumsum(np.bincount(first, weights, size) - np.bincount(last, weights, size))
    return np.asarray(totals[np.searchsorted(ordered, numbers)], dtype=np.float64)
