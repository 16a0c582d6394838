"""The functional ``at_hit(expression, condition)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class AtHit(Functional):
    """The value at the first time that a condition holds, with no horizon."""

    needs = frozenset({"hit"})
    cacheable = True

    def start(self, first: Instant) -> Array:
        """There is no state to keep, so the array has no rows."""
        return np.empty((0, len(first.value)))

    def update(self, state: Array, segment: Segment) -> Array:
        return state

    def finish(self, state: Array, last: Instant) -> Array:
        return last.value.copy()
