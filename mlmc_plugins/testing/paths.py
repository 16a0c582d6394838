"""Piecewise linear paths with jumps, as the host would report them to a functional."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array, Instant, Segment

PATHS = 37
_SEGMENTS = 24
"""There are more paths than segments, so some paths of a condition never fail."""
_HORIZON = 1.5
"""It is not 1, so a functional that forgets to divide by it is caught."""
_SHARE_OF_JUMPS = 0.2
Index = NDArray[np.intp]


@dataclass(frozen=True)
class PiecewiseLinearPaths:
    """A batch of paths, given by their corners in arrays of shape (corners, paths)."""

    times: Array
    values: Array
    args: tuple[float, ...]
    others: Array
    """The values of the further expressions, with the shape (expressions, corners, paths)."""
    fixings: tuple[int, ...]
    """The corners at which there is a fixing."""

    def with_empty_segments(self) -> "PiecewiseLinearPaths":
        """Return the same paths with each corner twice, which adds segments where nothing
        happens."""
        times, values, others = (
            a.repeat(2, axis=-2) for a in (self.times, self.values, self.others)
        )
        return PiecewiseLinearPaths(
            times, values, self.args, others, tuple(2 * k for k in self.fixings)
        )

    def halved(self) -> "PiecewiseLinearPaths":
        """Return the same paths, with a corner in the middle of each segment."""
        both = self.with_empty_segments()
        arrays = both.times, both.values, both.others
        times, values, others = ((a[..., 1:, :] + a[..., :-1, :]) / 2 for a in arrays)
        return replace(both, times=times, values=values, others=others)

    def instant(self, k: int) -> Instant:
        """Return the values at corner k."""
        others = tuple(self.others[:, k].copy())
        return Instant(float(self.times[k, 0]), self.values[k].copy(), _HORIZON, self.args, others)

    def segments(self, group: Index, needs: Set[str]) -> Iterator[Segment]:
        """Yield the segments of some of the paths, with the fields that a functional needs."""
        since = np.where(self.values[0, group] > 0, 0.0, np.inf)
        for k in range(1, len(self.times)):
            since = np.where(
                self.values[k, group] > 0, np.fmin(since, self.times[k, group]), np.inf
            )
            starts = [k - 1] if needs - {"fixings", "hit"} else []
            if k in self.fixings:  # A fixing is a segment from this corner to itself.
                starts.append(k)
            for first in starts:
                segment = self._segment(np.ix_(np.array([first, k]), group), needs)
                segment.since = since.copy() if "spells" in needs else None
                segment.is_fixing = np.full(len(group), float(first == k)) if self.fixings else None
                yield segment

    def _segment(self, ends: tuple[Index, ...], needs: Set[str]) -> Segment:
        """Return the segment between two corners. ``ends`` picks those corners and the paths."""
        (t, later), segments = self.times[ends], []
        before, after = self.values[ends]
        for i, (start, end) in enumerate(rows[ends] for rows in (self.values, *self.others)):
            needs_at_high = i > 0 and "at_high" in needs
            high = np.maximum(start, end) if "high" in needs or needs_at_high else None
            low = np.minimum(start, end) if "low" in needs else None
            at_high = np.where(end > start, after, before) if needs_at_high else None
            segments.append(
                Segment(t, later - t, start, end, high, low, _HORIZON, self.args, (), at_high)
            )
        return replace(segments[0], others=tuple(segments[1:]))


def random_paths(
    rng: np.random.Generator, needs: Set[str], args: tuple[float, ...], others: int
) -> PiecewiseLinearPaths:
    """Return positive random paths, or paths of 0 and 1 for a functional that needs a condition.

    ``others`` is the number of further expressions.
    """
    lengths = rng.uniform(0.5, 1.5, (_SEGMENTS, PATHS))
    values, *rest = np.exp(rng.normal(0, 0.2, (1 + others, _SEGMENTS + 1, PATHS)).cumsum(axis=1))
    if "exit" in needs:  # Some paths fail at once, and some never.
        values = (np.arange(_SEGMENTS + 1)[:, None] < rng.permutation(PATHS)).astype(float)
    elif "spells" in needs:
        values = (values > 1).astype(float)
    elif "onsets" in needs:
        values = (np.diff(values, axis=0, prepend=values[:1]) > 0).cumsum(axis=0).astype(float)
    # A condition changes only in a segment of no length.
    is_jump = (
        values[1:] != values[:-1]
        if needs & {"exit", "spells", "onsets"}
        else rng.random(lengths.shape) < _SHARE_OF_JUMPS
    )
    elapsed = np.vstack([np.zeros(PATHS), np.where(is_jump, 0, lengths).cumsum(axis=0)])
    fixings = (_SEGMENTS // 3, _SEGMENTS) if "fixings" in needs else ()
    return PiecewiseLinearPaths(
        elapsed / elapsed[-1] * _HORIZON,
        values,
        args,
        np.reshape(rest, (others, *values.shape)),
        fixings,
    )
