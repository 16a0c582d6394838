"""The functional ``minimum(expression, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Minimum(Functional):
    """The least value up to the horizon."""

    needs = frozenset({"path", "low"})
    value_is = "low"
    takes_window = True
    traceable = True
    cacheable = True
    exact_degree = np.inf

    def start(self, first: Instant) -> Array:
        return first.value.copy()

    def update(self, state: Array, segment: Segment) -> Array:
        assert segment.low is not None
        return np.minimum(state, segment.low, out=state)

    def finish(self, state: Array, last: Instant) -> Array:
        return state

    def open_bounds(self, state: Array, last: Instant) -> Array:
        return np.array([np.full_like(state, -np.inf), state])
