"""The functional ``maximum(expression, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Maximum(Functional):
    """The greatest value up to the horizon."""

    needs = frozenset({"path", "high"})
    value_is = "high"
    takes_window = True
    traceable = True
    cacheable = True
    exact_degree = np.inf

    def start(self, first: Instant) -> Array:
        return first.value.copy()

    def update(self, state: Array, segment: Segment) -> Array:
        assert segment.high is not None
        return np.maximum(state, segment.high, out=state)

    def finish(self, state: Array, last: Instant) -> Array:
        return state

    def open_bounds(self, state: Array, last: Instant) -> Array:
        return np.array([state, np.full_like(state, np.inf)])
