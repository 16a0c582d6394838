"""Samples the functions along one line, more finely wherever they change abruptly."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.uncompiled.axes import Axis
from mlmc_plugins.uncompiled.functions import UncompiledFunctions

NEGLIGIBLE_AREA = 1e-6
"""A pulse is ignored if its area is below this share of the function's usual size times the visited
range. This keeps the search from chasing the rounding errors of a solver within the function."""
CLEAR_HEIGHT = 1e-3
"""A jump or a steep rise counts if it is above this share of the function's usual size."""
_ROUNDING = 1e-7
"""A change below this share of the value itself may be rounding, in single precision."""
_SLOPE_MISMATCH = 0.2
"""An interval is halved if its slope differs by this share from those of both its neighbours."""
_SHARE_FOR_UNVISITED = 0.125
"""Once this share of the allowance is spent, the rest is kept for the range that paths visit."""


class Scan:
    """The rising places ``x`` on one line, and a row of values ``y`` for each expression."""

    def __init__(
        self,
        along_line: Callable[[Array], Array],
        axis: Axis,
        functions: UncompiledFunctions,
        usual: Array,
    ) -> None:
        """``along_line`` gives a row of values for each expression, and ``usual`` their sizes."""
        self._function, self.axis = along_line, axis
        self._usual, self._is_integrated = usual, functions.is_integrated
        self.is_noise = functions.is_noise
        self.x, self.y = np.empty(0), np.empty((len(usual), 0))

    def add(self, places: Array) -> None:
        """Evaluate the functions at those places that are new and within the searched range."""
        places = places[(self.axis.least <= places) & (places <= self.axis.most)]
        places = np.setdiff1d(places, self.x)
        self._insert(places, self._function(places))

    def sweep(self, count: int, random: np.random.Generator) -> None:
        """Evaluate the functions at ``count`` equally spaced places in the dense range.

        Unlike random places, these cannot miss a pulse that is wider than their spacing. Only the
        values that stand out from the scan so far are kept, so that refining stays quick.
        """
        low, high = self.axis.dense_range
        places = low + (high - low) * (np.arange(count) + random.random()) / count
        places = np.setdiff1d(places, self.x)
        values = self._function(places)
        expected = np.array([np.interp(places, self.x, row) for row in self.y])
        is_new = (abs(values - expected) > CLEAR_HEIGHT * self.sizes[:, None]).any(axis=0)
        self._insert(places[is_new], values[:, is_new])

    def visible_width(self, row: int, place: float, width: float) -> float:
        """Return the width of the range within which a sweep would notice this pulse.

        That is far more than the pulse's own width if it has long feet, as a pole has.
        """
        distances = width * 2.0 ** np.arange(max(math.log2(self.axis.span / width), 2))
        left, right = (np.interp(place + d, self.x, self.y[row]) for d in (-distances, distances))
        stands_out = abs(np.diff(left + right)) > 2 * CLEAR_HEIGHT * self.sizes[row]
        return float(distances[np.append(stands_out, False).argmin()])

    @property
    def is_mostly_constant(self) -> bool:
        """Whether some expression is constant between neighbouring places on most of the line."""
        widths = np.diff(self.x) * self.axis.is_visited(self.x[1:])
        return bool(((np.diff(self.y) == 0) @ widths > widths.sum() / 2).any())

    def _insert(self, places: Array, values: Array) -> None:
        at = np.searchsorted(self.x, places)
        self.x = np.insert(self.x, at, places)
        self.y = np.insert(self.y, at, values, axis=1)

    @property
    def sizes(self) -> Array:
        """Each expression's usual size, or its mean size on this line if that is larger."""
        widths = np.diff(self.x) * self.axis.is_visited(self.x[1:])
        smaller = np.nan_to_num(np.minimum(abs(self.y[:, 1:]), abs(self.y[:, :-1])))
        means: Array = (smaller * widths).sum(axis=1) / self.axis.span
        return np.maximum(self._usual, means)

    def negligible_areas(self) -> Array:
        """Return the area below which each expression's pulses are ignored.

        It is 0 for a gap, since even the briefest pulse can fire a guard.
        """
        return np.asarray(NEGLIGIBLE_AREA * self.sizes * self.axis.span * self._is_integrated)

    def refine(self, allowance: int) -> int | None:
        """Halve intervals until the values are resolved, with at most ``allowance`` more points.

        Return None, or the number of the roughest expression if the visited range needs more
        points.
        """
        start = len(self.x)
        while True:
            is_rough, middles = self._rough_intervals(), 0.5 * (self.x[:-1] + self.x[1:])
            spent = len(self.x) - start
            if spent + is_rough.any(axis=0).sum() > _SHARE_FOR_UNVISITED * allowance:
                is_rough &= self.axis.is_visited(middles)
            wanted = middles[is_rough.any(axis=0)]
            if not wanted.size:
                return None
            if spent + wanted.size > allowance:
                return int(is_rough.sum(axis=1).argmax())
            self.add(wanted)

    def _rough_intervals(self) -> NDArray[np.bool_]:
        """Mark each expression's intervals whose change neither neighbour's slope predicts."""
        widths, changes, sizes = np.diff(self.x), np.diff(self.y), self.sizes[:, None]
        bends = np.pad(abs(np.diff(changes / widths)), ((0, 0), (1, 1)), constant_values=np.nan)
        misfit = np.fmin(bends[:, :-1], bends[:, 1:]) * widths
        is_rough = misfit > _SLOPE_MISMATCH * abs(changes)
        is_rough &= misfit > _ROUNDING * (abs(self.y[:, 1:]) + sizes)
        # The area of a pulse is underestimated while only its foot has been seen.
        matters = 4 * misfit * widths > self.negligible_areas()[:, None]
        # Noise blurs a jump, unless that is in the noise itself. Any other is located exactly.
        is_sharp = self.is_noise | (not self.axis.is_noisy)
        matters |= is_sharp[:, None] & (misfit > CLEAR_HEIGHT * sizes)
        return np.asarray(is_rough & matters & ~self.axis.are_adjacent(self.x))
