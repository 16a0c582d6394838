"""Decides how densely a line must be *swept*, that is, evaluated at equally spaced places.

A pulse that is narrower than the spacing of a scan is found in one of two ways. It may lie at a
place that was guessed from the function's own numbers. That only suggests that there are others, so
a modest sweep is made. Or a point of the scan fell into it by luck. Then others as narrow have
probably been missed, so the whole axis must be swept at that width, or the run cannot converge.

A function that reads the time and yet seems constant may follow a calendar. Nothing then hints at
where its pulses are, so it is swept even if none has been found.
"""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_models.functions.held_numbers import HeldNumbers
from mlmc_plugins.records import Array
from mlmc_plugins.uncompiled.functions import UncompiledFunctions
from mlmc_plugins.uncompiled.guesses import repeats_of
from mlmc_plugins.uncompiled.scan import Scan
from mlmc_plugins.uncompiled.shapes import Shape

_LINES_OF_A_SWEEP = 2**22
"""A sweep is affordable if it runs up to this many lines of Python, in under a second."""
_COUNTED_STATES = 4
"""The lines are counted in only this many states, since counting slows the function."""
_FEWEST_LINES = 8
"""A point counts as at least this many lines, since NumPy's work on whole arrays runs none."""
_SHARE_FOR_A_GUESS = 0.5
"""The sweep that follows a guessed pulse has at most this share of the affordable points."""
_FACTOR_FOR_LUCK = 16
"""The sweep that follows a lucky find may have this many times the affordable points."""
_POINTS_IN_A_WIDTH = 2
"""A sweep has this many points in the width of a pulse, which may be overrated by up to √2."""


def affordable_points(functions: UncompiledFunctions, states: Array, mode: int) -> int:
    """Return how many points a sweep can afford in one mode. The modes share the work.

    It is a power of 2, which stays the same if a cache within the function saves a few lines.
    """
    lines = max(functions.lines_per_state(states[:, :_COUNTED_STATES], mode), _FEWEST_LINES)
    points = _LINES_OF_A_SWEEP / lines / len(functions.dynamics.model.modes)
    return 1 << math.floor(math.log2(max(points, 1)))


@dataclass
class Sweeps:
    """The rules for sweeping one line."""

    scan: Scan
    spacing: float
    """That of the scan's random places. A pulse twice as wide cannot fall between them."""
    guesses: Array
    """The places that were tried because the function's numbers point to them."""
    affordable: int
    may_be_a_schedule: bool

    def repeats(self, pulses: list[Shape], held: HeldNumbers) -> Array:
        """Return the places where the guessed pulses would recur, and count those as guesses."""
        if not (guessed := self._narrow(pulses, is_guessed=True)):
            return np.empty(0)
        places = repeats_of(guessed, held, self.scan.axis)
        self.guesses = np.append(self.guesses, places)
        return places

    def too_narrow(self, pulses: list[Shape]) -> Shape | None:
        """Return a pulse that was found by luck, and at whose width no sweep is possible."""
        most = _FACTOR_FOR_LUCK * self.affordable
        lucky = self._narrow(pulses, is_guessed=False)
        return next((pulse for pulse in lucky if self._points_for(pulse) > most), None)

    def points(self, pulses: list[Shape]) -> int:
        """Return how many points a sweep needs, now that these pulses have been found."""
        modest = int(_SHARE_FOR_A_GUESS * self.affordable)
        needs = [self._points_for(pulse) for pulse in self._narrow(pulses, is_guessed=False)]
        needs += [min(self._points_for(p), modest) for p in self._narrow(pulses, is_guessed=True)]
        return max([self.affordable if self.may_be_a_schedule else 0, *needs])

    def _narrow(self, pulses: list[Shape], is_guessed: bool) -> list[Shape]:
        """Return the visited pulses that the scan could have missed, either guessed or lucky."""
        return [
            pulse
            for pulse in pulses
            if pulse.width < 2 * self.spacing
            and self.scan.axis.is_visited(np.array(pulse.place))
            and (abs(self.guesses - pulse.place) <= pulse.width).any() == is_guessed
        ]

    def _points_for(self, pulse: Shape) -> int:
        low, high = self.scan.axis.dense_range
        return math.ceil(_POINTS_IN_A_WIDTH * (high - low) / self.scan.visible_width(*pulse))
