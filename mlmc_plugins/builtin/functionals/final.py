"""The functional ``final(expression, horizon)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Final(Functional):
    """The value at the horizon."""

    needs = frozenset[str]()
    value_is = "last"
    cacheable = True

    def start(self, first: Instant) -> Array:
        """There is no state to keep, so the array has no rows."""
        return np.empty((0, len(first.value)))

    def update(self, state: Array, segment: Segment) -> Array:
        return state

    def finish(self, state: Array, last: Instant) -> Array:
        return last.value.copy()
