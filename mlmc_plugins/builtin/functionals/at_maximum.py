"""The functional ``at_maximum(expression, horizon, peaking)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class AtMaximum(Functional):
    """The value at the first time that another expression is at its greatest."""

    needs = frozenset({"path", "at_high"})
    arguments = ("peaking",)
    further_expressions = frozenset({"peaking"})
    traceable = True
    cacheable = True
    exact_degree = 1

    def start(self, first: Instant) -> Array:
        """The state has two rows: the value to report, and the maximum of ``peaking`` so far."""
        return np.vstack([first.value, first.others[0]])

    def update(self, state: Array, segment: Segment) -> Array:
        (value, record), (peaking,) = state, segment.others
        assert peaking.high is not None
        assert peaking.at_high is not None
        value = np.where(peaking.high > record, peaking.at_high, value)
        return np.vstack([value, np.maximum(record, peaking.high)])

    def finish(self, state: Array, last: Instant) -> Array:
        return np.array(state[0])
