"""The functional ``count(condition, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Count(Functional):
    """The number of times that a condition goes from false to true, up to the horizon."""

    needs = frozenset({"path", "onsets"})
    value_is = "onsets"
    takes_window = True
    traceable = True
    cacheable = True
    exact_degree = np.inf

    def start(self, first: Instant) -> Array:
        return np.zeros_like(first.value)

    def update(self, state: Array, segment: Segment) -> Array:
        return state + (segment.end - segment.start)

    def finish(self, state: Array, last: Instant) -> Array:
        return state

    def open_bounds(self, state: Array, last: Instant) -> Array:
        return np.array([state, np.full_like(state, np.inf)])
