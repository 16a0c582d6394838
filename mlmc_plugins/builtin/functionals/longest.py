"""The functional ``longest(condition, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Longest(Functional):
    """The longest time for which a condition holds without a break, up to the horizon."""

    needs = frozenset({"path", "spells"})
    value_is = "spells"
    traceable = True
    cacheable = True
    exact_degree = np.inf

    def start(self, first: Instant) -> Array:
        return np.zeros_like(first.value)

    def update(self, state: Array, segment: Segment) -> Array:
        assert segment.since is not None
        return np.maximum(state, segment.t + segment.dt - segment.since, out=state)

    def finish(self, state: Array, last: Instant) -> Array:
        return state
