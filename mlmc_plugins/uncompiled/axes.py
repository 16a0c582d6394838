"""Where the pilot's paths go along time and along each variable, and how far to look beyond."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array

_MARGIN = 0.25
"""The even part of a scan extends the visited range by this share of it on each side."""
_FARTHEST = 16.0
"""The sparse part goes on to so many times the visited range."""
_SPARSE_SHARE = 0.125
"""The share of a scan's points that lie in the sparse part on each side."""
_NEAR_ZERO = 1e-6
"""A place within this share of the visited range from 0 counts as near it."""
_ROUNDING = 1e-12
"""A variable whose range is below this share of its value has not moved."""


class Visits(NamedTuple):
    """The states of a few pilot paths."""

    states: Array
    """A column of the time and the variables for each."""
    modes: Array
    longest_moves: Array
    """For the time and each variable, the most by which one step changed it."""


@dataclass(frozen=True)
class Axis:
    """Time, or one variable."""

    low: float
    high: float
    """The range that paths usually visit."""
    least: float
    most: float
    """The range that is searched."""
    step: float
    """The longest move in one step of level 0."""
    is_noisy: bool = False
    barriers: tuple[float, ...] = ()
    """Where paths stop or turn back: walls, levels that a guard or a goal watches, and time 0."""

    @classmethod
    def of_variable(cls, values: Array, step: float) -> "Axis":
        """A variable that the pilot never moved is given a range of its own size."""
        low, high = float(values.min()), float(values.max())
        if high - low <= _ROUNDING * abs(high):
            size = abs(high) or 1.0
            low, high = low - size / 2, high + size / 2
        beyond = _FARTHEST * (high - low)
        return cls(low, high, low - beyond, high + beyond, step or high - low)

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def dense_range(self) -> tuple[float, float]:
        margin = _MARGIN * self.span
        return max(self.low - margin, self.least), min(self.high + margin, self.most)

    def is_visited(self, x: Array) -> NDArray[np.bool_]:
        low, high = self.dense_range
        return (low <= x) & (x <= high)

    def resolution(self, x: Array) -> Array:
        """The gap between floats there. Near 0 it is not taken to shrink without end."""
        return np.spacing(np.maximum(abs(x), _NEAR_ZERO * self.span))

    def are_adjacent(self, x: Array) -> NDArray[np.bool_]:
        """For places in rising order: whether each is too close to the next to be told apart."""
        return np.diff(x) <= np.minimum(self.resolution(x[:-1]), self.resolution(x[1:]))

    def points(self, count: int, random: np.random.Generator) -> Array:
        """About so many places, evenly over the visited range and ever more sparsely beyond it.

        Each is drawn at random within its own cell, so no periodic function can look constant.
        """

        def shares(count: int) -> Array:
            return (np.arange(count) + random.random(count)) / count

        low, high = self.dense_range
        parts = [np.array([self.least, low, high, self.most]), low + (high - low) * shares(count)]
        for edge, end in ((low, self.least), (high, self.most)):
            if end != edge:
                growth = np.log1p(abs(end - edge) / self.span)
                distances = self.span * np.expm1(growth * shares(int(_SPARSE_SHARE * count)))
                parts.append(edge + np.sign(end - edge) * distances)
        return np.concatenate(parts)
