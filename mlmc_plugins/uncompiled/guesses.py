"""Guesses where a pulse may be, however narrow, from the numbers that a function holds.

The *held numbers* are the constants in its code, and the variables and arrays that it refers to.
"""

import math
from collections.abc import Sequence

import numpy as np

from hybrid_models.functions.held_numbers import HeldNumbers
from mlmc_plugins.records import Array
from mlmc_plugins.uncompiled.axes import Axis
from mlmc_plugins.uncompiled.shapes import Shape

_MOST_COMBINED = 12
"""This many held numbers, the nearest to the function, are also combined in pairs. The number of
places grows as its square."""
_FEWEST_PLACES = 64
"""This many places are tried even on a line that has only a small share of the points."""
_BESIDE = 1e-13
"""A number may be the edge of a window, so a place is also tried this share of it to each side."""
_MOST_REPEATS = 512
"""A pulse is looked for up to this many periods before and after one that is known."""
_LEAST_PERIOD_IN_WIDTHS = 4
"""Pulses that are closer together than this many widths would not be separate pulses."""


def likely_places(held: HeldNumbers, base: Array, axis: Axis, count: int) -> Array:
    """Return about ``count`` places at most, on the line through the state ``base``.

    In order of preference, they are the barriers, the held numbers, the state's own coordinates (as
    in a dose at the time ``t0``), and the sums, differences, products and ratios of two of those.
    """
    numbers = np.append(held.scalars[:_MOST_COMBINED], base[:_MOST_COMBINED])
    operations = (np.add, np.subtract, np.multiply, np.divide)
    with np.errstate(all="ignore"):
        combined = [operation.outer(numbers, numbers).ravel() for operation in operations]
    places = np.concatenate(
        [axis.barriers, held.scalars, -held.scalars, base, held.data, *combined]
    )
    places = places[(axis.least <= places) & (places <= axis.most)]
    places = places[np.sort(np.unique(places, return_index=True)[1])]
    # Each place costs three points.
    return at_and_beside(places[: max(count // 3, _FEWEST_PLACES)], axis)


def at_and_beside(places: Array, axis: Axis) -> Array:
    """Return the places, and a point just to each side of them.

    The two offsets differ, or a jump that has half its height at the place would look like a ramp.
    """
    beside = _BESIDE * np.maximum(abs(places), axis.span)
    return np.concatenate([places, places - beside, places + 3 * beside])


def repeats_of(pulses: Sequence[Shape], held: HeldNumbers, axis: Axis) -> Array:
    """Return the places where the first of these pulses would recur, if it is periodic.

    The period may be 1, a held number, the period of a held frequency, or a gap between the pulses.
    """
    first, numbers = pulses[0], abs(held.scalars[held.scalars != 0][:_MOST_COMBINED])
    gaps = np.sort(np.diff(np.unique([pulse.place for pulse in pulses])))
    shortest = _LEAST_PERIOD_IN_WIDTHS * first.width
    gaps = gaps[gaps > shortest][:2]
    periods = np.concatenate([[1], numbers, 1 / numbers, 2 * math.pi / numbers, gaps])
    periods = np.unique(periods[periods > shortest])
    centres = first.place + np.outer(periods, np.arange(-_MOST_REPEATS, _MOST_REPEATS + 1)).ravel()
    centres = centres[axis.is_visited(centres)]
    # The place of a flat pulse is one of its edges, so the inside is on one side or the other.
    return np.concatenate([centres - first.width / 3, centres + first.width / 3])
