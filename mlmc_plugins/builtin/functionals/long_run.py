"""The functionals ``long_run(expression)`` and ``long_run_rate(expression)``.

On a path of length T, both are averages over time with the weight

    w(u) = 6 u (1 − u),    where u runs from 0 at the time T / 8 to 1 at the time T.

The first eighth is the warm-up. A plain average would be off by order 1 / T wherever a cycle does
not fit the window a whole number of times. With a weight that falls to 0 at both ends, that error
has order 1 / T², and the variance is only a fifth larger.
"""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import WARM_UP_SHARE, Array, Instant, Segment


@dataclass(frozen=True)
class LongRun(Functional):
    """The limit of the average over time, as the path grows longer."""

    needs = frozenset({"path", "above_chord"})
    long_run_of = "value"
    traceable = True
    cacheable = True
    exact_degree = 1
    linear = True

    def start(self, first: Instant) -> Array:
        """The state is the weighted average so far, and the part of the weight that it has used."""
        return np.array([np.zeros_like(first.value)] * 2)

    def update(self, state: Array, segment: Segment) -> Array:
        u = _place_in_the_window(segment)
        used = u * u * (3 - 2 * u)
        mean = 0.5 * (segment.start + segment.end) + segment.above_chord
        return np.array([state[0] + mean * (used - state[1]), used])

    def finish(self, state: Array, last: Instant) -> Array:
        return np.asarray(state[0])


@dataclass(frozen=True)
class LongRunRate(Functional):
    """The limit of the change in a unit of time, as the path grows longer."""

    long_run_of = "change"
    traceable = True
    cacheable = True
    exact_degree = 1
    linear = True

    def start(self, first: Instant) -> Array:
        """The state is the weighted change so far, and the place u that the path has reached."""
        return np.array([np.zeros_like(first.value)] * 2)

    def update(self, state: Array, segment: Segment) -> Array:
        """The weight is the mean of w between the segment's ends a and b, which may be equal."""
        a, b = state[1], _place_in_the_window(segment)
        weight = 3 * (a + b) - 2 * (a * a + a * b + b * b)
        window = (1 - WARM_UP_SHARE) * segment.horizon
        return np.array([state[0] + (segment.end - segment.start) * weight * (1 / window), b])

    def finish(self, state: Array, last: Instant) -> Array:
        return np.asarray(state[0])


def _place_in_the_window(segment: Segment) -> Array:
    """Return u at the segment's end. It is 0 throughout the warm-up."""
    share = (segment.t + segment.dt) * (1 / segment.horizon)
    return np.asarray(np.maximum(share - WARM_UP_SHARE, 0) * (1 / (1 - WARM_UP_SHARE)))
