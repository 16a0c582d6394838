"""The scale on which ``solve`` searches: a parameter's values, or their logarithms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mlmc_plugins.drivers.error_budget import ErrorTerm

_LARGEST_EXPONENT = 700
"""The exponential of a slightly larger number would overflow."""


class Axis(NamedTuple):
    """Converts between a parameter's values and *places*, the coordinates of the search."""

    is_logarithmic: bool

    def place(self, value: float) -> float:
        return math.log(value) if self.is_logarithmic else value

    def value(self, place: float) -> float:
        return math.exp(min(place, _LARGEST_EXPONENT)) if self.is_logarithmic else place

    def text(self, place: float) -> str:
        """Return the value at a place, for a message."""
        return f"{self.value(place):.6g}"

    def derivative(self, place: float) -> float:
        """Return the change in the value for each unit of place."""
        return self.value(place) if self.is_logarithmic else 1.0

    def in_values(self, place: float, terms: Sequence[ErrorTerm]) -> tuple[ErrorTerm, ...]:
        """Convert the error terms of a place to those of its value.

        The extents are scaled so that the ends of the interval map exactly.
        """
        extents = [term.extent(0) for term in terms]
        down, up = (sum(side) for side in zip(*extents, strict=True))
        scale_below, scale_above = self._mean_slope(place, -down), self._mean_slope(place, up)
        return tuple(
            replace(
                term,
                bound=term.bound * self.derivative(place),
                below=below * scale_below,
                above=above * scale_above,
            )
            for term, (below, above) in zip(terms, extents, strict=True)
        )

    def _mean_slope(self, place: float, step: float) -> float:
        if not 0 < abs(step) < math.inf:
            return 1.0
        return (self.value(place + step) - self.value(place)) / step
