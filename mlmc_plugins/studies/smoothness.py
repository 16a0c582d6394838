"""The test that every observable is smooth on one side of a parameter's value.

A parabola is put through the mean of each observable at both ends and the middle of the side. A
kink, a jump or a ripple in between makes it miss at a fourth place.
"""

import functools
import math

import numpy as np

from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.studies.observables import Observables
from mlmc_plugins.studies.survey import skips_turns

_CHECKED_AT = (math.sqrt(5) - 1) / 2
"""The fourth place lies this share of the way out. A period that divides the side is far from
dividing its golden section too."""

_MISFIT = 0.002
"""The parabola may miss by this share of the observable's change along the side."""

_NEGLIGIBLE = 1e-6
"""It may also miss by this share of the observable's change at any wider stencil. Without that, a
cube at 0 would never fit, since it looks the same at every scale."""

ROUNDING = 1e-11
"""Differences below this share of a value's size are put down to rounding."""

_BESIDE = 1e-9
"""A side begins this share of the parameter away from its value. A kink that is nearer still counts
as being at the value."""

_BESIDE_ZERO = 1e-12
"""If the parameter is 0, a side begins this share of its own length away."""

_MOST_BESIDE = 1e-3
"""It never begins more than this share of its length away."""


class Smoothness:
    """Tests ever shorter sides of one parameter's value."""

    def __init__(self, observables: Observables, value: float, budget: Budget) -> None:
        self._observables, self._value = observables, value
        # A halved stencil has some of the same places as the four on each side of the last one.
        self._observed = functools.lru_cache(maxsize=8)(lambda at: observables.at(at, budget))
        self._largest_changes: dict[int, Array] = {}
        """Each observable's largest change so far, by the number of observables."""

    def holds_as_far_as(self, end: float) -> bool:
        """Return whether every observable is smooth from beside the value to ``end`` beyond it."""
        beside = min(_BESIDE * abs(self._value) or _BESIDE_ZERO * abs(end), _MOST_BESIDE * abs(end))
        offsets = (math.copysign(beside, end), end / 2, end, _CHECKED_AT * end)
        places = [self._value + offset for offset in offsets]
        observed = [*map(self._observed, places)]
        if len({(each.values.shape, each.phases.shape) for each in observed}) > 1:
            return False  # Two of the property's times have met, or changed their order.
        angles, spreads = np.stack([observed[k].phase_statistics() for k in (0, 2)], axis=-1)
        if skips_turns(angles, spreads).any():
            return False

        values = np.array([each.values for each in observed])
        *nodes, checked = places
        weights = [math.prod((checked - p) / (at - p) for p in nodes if p != at) for at in nodes]
        parabola = sum(row * weight for row, weight in zip(values[:3], weights, strict=True))
        misses = values[3] - parabola
        noise = self._observables.significance * misses.std(axis=1) / math.sqrt(misses.shape[1])
        means = values.mean(axis=2)
        changes = np.ptp(means, axis=0)
        largest = np.maximum(self._largest_changes.get(len(changes), 0), changes)
        self._largest_changes[len(changes)] = largest
        allowed = _MISFIT * changes + _NEGLIGIBLE * largest + ROUNDING * abs(means).max(axis=0)
        return bool((abs(misses.mean(axis=1)) <= noise + allowed).all())
