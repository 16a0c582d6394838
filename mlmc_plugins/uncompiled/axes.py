"""The ranges that the pilot's paths visit, in time and in each variable, and how far to look."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array

_DENSE_EXTENSION = 0.25
"""The evenly spaced part of a scan extends the visited range by this share of it on each side."""
_SPARSE_EXTENSION = 16.0
"""The sparse part extends it by this multiple of it, for the paths that the pilot did not see."""
_SPARSE_SHARE = 0.125
"""The share of a scan's points that lie in the sparse part on each side."""
_NEAR_ZERO = 1e-6
"""A place within this share of the visited range from 0 counts as near it."""
_ROUNDING = 1e-12
"""A variable whose range is below this share of its value has not moved."""


class Visits(NamedTuple):
    """The states of a few pilot paths."""

    states: Array
    """A column for each state, holding the time and then the variables."""
    modes: Array
    longest_moves: Array
    """For the time and each variable, the most by which one step changed it."""


@dataclass(frozen=True)
class Axis:
    """The coordinate along which a line is searched: time, or one variable."""

    low: float
    high: float
    """Paths usually stay between ``low`` and ``high``."""
    least: float
    most: float
    """The search goes from ``least`` to ``most``."""
    step: float
    """The longest move in one step of level 0."""
    is_noisy: bool = False
    barriers: tuple[float, ...] = ()
    """Where paths stop or turn back: walls, levels that a guard or a goal watches, and time 0."""

    @classmethod
    def of_variable(cls, values: Array, step: float) -> "Axis":
        """Return the axis for these visited values. If they are all equal, use their size."""
        low, high = float(values.min()), float(values.max())
        if high - low <= _ROUNDING * abs(high):
            size = abs(high) or 1.0
            low, high = low - size / 2, high + size / 2
        beyond = _SPARSE_EXTENSION * (high - low)
        return cls(low, high, low - beyond, high + beyond, step or high - low)

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def dense_range(self) -> tuple[float, float]:
        """The range that is scanned evenly, and that counts as visited."""
        margin = _DENSE_EXTENSION * self.span
        return max(self.low - margin, self.least), min(self.high + margin, self.most)

    def is_visited(self, x: Array) -> NDArray[np.bool_]:
        low, high = self.dense_range
        return (low <= x) & (x <= high)

    def resolution(self, x: Array) -> Array:
        """Return the spacing of floats at x. Near 0, it is not allowed to shrink without end."""
        return np.spacing(np.maximum(abs(x), _NEAR_ZERO * self.span))

    def are_adjacent(self, x: Array) -> NDArray[np.bool_]:
        """Return whether each of some rising places is too close to the next to be told apart."""
        return np.diff(x) <= np.minimum(self.resolution(x[:-1]), self.resolution(x[1:]))

    def points(self, count: int, random: np.random.Generator) -> Array:
        """Return about ``count`` places: even over the dense range, and ever sparser beyond.

        Each is drawn at random within its own part of the range, so no periodic function can look
        constant.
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
