"""The functional ``exit_time(condition, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class ExitTime(Functional):
    """The first time that a condition fails, or else the horizon."""

    needs = frozenset({"path", "exit"})
    value_is = "exit"
    traceable = True
    cacheable = True
    exact_degree = np.inf

    def start(self, first: Instant) -> Array:
        return np.zeros_like(first.value)

    def update(self, state: Array, segment: Segment) -> Array:
        """The state is the end of the last segment that began with the condition holding.

        The condition is given as 1 or 0, so multiplying by it leaves out the later segments.
        """
        reached = segment.t + segment.dt
        reached *= segment.start
        return np.maximum(state, reached, out=state)

    def finish(self, state: Array, last: Instant) -> Array:
        """A path that never left gets exactly the horizon, which t + dt can miss by rounding."""
        return np.clip(state, last.value * last.horizon, last.horizon)
