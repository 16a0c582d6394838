"""The functional ``integral(expression, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Integral(Functional):
    """The integral over time up to the horizon, by the trapezoid rule and the noise's part."""

    needs = frozenset({"path", "above_chord"})
    takes_window = True
    traceable = True
    cacheable = True
    exact_degree = 1
    linear = True
    integrates = True

    def start(self, first: Instant) -> Array:
        """The state is twice the integral so far, which saves a multiplication in each step."""
        return np.zeros_like(first.value)

    def update(self, state: Array, segment: Segment) -> Array:
        twice_the_area = segment.start + segment.end + 2 * segment.above_chord
        twice_the_area *= segment.dt
        state += twice_the_area
        return state

    def finish(self, state: Array, last: Instant) -> Array:
        return state / 2
