"""``at_maximum(expression, horizon, peaking)``"""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment

_TIE = 1e-14
"""Of the expression's size. Rounding ruffles a plateau such as ``x - max(x - 0.3, 0)`` by less."""


@dataclass(frozen=True)
class AtMaximum(Functional):
    """The value at the first time that another expression is at its greatest."""

    needs = frozenset({"path", "at_high"})
    arguments = ("peaking",)
    further_expressions = frozenset({"peaking"})
    traceable = True
    exact_degree = 1

    def start(self, first: Instant) -> Array:
        return np.vstack([first.value, first.others[0], abs(first.others[0])])

    def update(self, state: Array, segment: Segment) -> Array:
        (value, record, first_size), (peaking,) = state, segment.others
        assert peaking.high is not None
        assert peaking.at_high is not None
        tie = _TIE * np.maximum(first_size, abs(record))
        is_new = peaking.high > record + np.where(tie < np.inf, tie, 0)
        value = np.where(is_new, peaking.at_high, value)
        return np.vstack([value, np.where(is_new, peaking.high, record), first_size])

    def finish(self, state: Array, last: Instant) -> Array:
        return np.array(state[0])
