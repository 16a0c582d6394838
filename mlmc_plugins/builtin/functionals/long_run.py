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
from mlmc_plugins.records import WARM_UP_SHARE, Array, Instant, Segment, mean_long_run_weight

_TINY = 1e-300
"""A segment of no length is divided by this, and not by 0."""


@dataclass(frozen=True)
class _WeightedAverage(Functional):
    """The state is the weighted average so far, and the place u that the path has reached."""

    traceable = True
    cacheable = True
    exact_degree = 1
    linear = True

    def start(self, first: Instant) -> Array:
        return np.array([np.zeros_like(first.value)] * 2)

    def finish(self, state: Array, last: Instant) -> Array:
        return np.asarray(state[0])


@dataclass(frozen=True)
class LongRun(_WeightedAverage):
    """The limit of the average over time, as the path grows longer."""

    needs = frozenset({"path", "above_chord"})
    long_run_of = "value"
    integrates = True

    def update(self, state: Array, segment: Segment) -> Array:
        """For a straight value f, ∫ f w du = (b − a) (mean(f) mean(w) + Δf Δw / 12)."""
        a, b = state[1], _place_in_the_window(segment)
        rise = (segment.end - segment.start) * _share_in_the_window(segment, a, b)
        mean = segment.end - 0.5 * rise + segment.above_chord
        per_unit = mean * mean_long_run_weight(a, b) + 0.5 * rise * (b - a) * (1 - a - b)
        return np.array([state[0] + (b - a) * per_unit, b])


@dataclass(frozen=True)
class LongRunRate(_WeightedAverage):
    """The limit of the change in a unit of time, as the path grows longer."""

    long_run_of = "change"

    def update(self, state: Array, segment: Segment) -> Array:
        a, b = state[1], _place_in_the_window(segment)
        rise = (segment.end - segment.start) * _share_in_the_window(segment, a, b)
        return np.array([state[0] + rise * mean_long_run_weight(a, b) * (1 / _window(segment)), b])


def _place_in_the_window(segment: Segment) -> Array:
    """Return u at the segment's end. It is 0 throughout the warm-up."""
    since = segment.t + segment.dt - WARM_UP_SHARE * segment.horizon
    return np.asarray(np.maximum(since, 0) * (1 / _window(segment)))


def _window(segment: Segment) -> float:
    return (1 - WARM_UP_SHARE) * segment.horizon


def _share_in_the_window(segment: Segment, a: Array, b: Array) -> Array:
    """Return the share of a segment from a to b that lies after the warm-up."""
    return np.where(a > 0, 1.0, b * _window(segment) / np.maximum(segment.dt, _TINY))
