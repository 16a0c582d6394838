"""Finds what stands out in a scan: pulses, steep rises and jumps.

Compare the value y(x) with those at the distance d on both sides. If y is smooth, the differences
keep growing with d. At a feature they stop growing once d is past its width. That defines the
width, whatever the feature's shape and whatever the units.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mlmc_plugins.records import Array
from mlmc_plugins.uncompiled.scan import CLEAR_HEIGHT, Scan

_WIDTHS_IN_A_STEP = 4.0
"""A feature wider than the longest step divided by this is left for finer levels to resolve."""
_MOST_GROWTH_AT_TWICE = 1.3
"""A height has stopped growing if twice the distance multiplies it by less than this. At a kink the
factor is 2, and at the cusp of a square root it is 1.41."""
_MOST_GROWTH_AT_FOUR_TIMES = 2.5
"""This is the same limit for four times the distance. It is needed because the growth also pauses,
briefly, where a smooth curve turns."""
_LAYER_HEIGHT = 0.25
"""Noisy paths sample a layer fairly if it is lower than this share of the function's usual size."""
_STEP_DIVISOR_AT_NOISE_JUMP = 16.0
"""A step across a jump in the noise errs by as much as it moves. So near one, the longest move is
divided by this."""
_JUMP_WIDTH_IN_RESOLUTIONS = 64
"""A rise within this many spacings of floats is a jump, and not something to resolve."""
_MOST_JUMPS = 2048
"""Steps stop only at this many jumps, the largest. With more, each is a small part of the whole."""
_LEAST_BEND = 1e-13
"""A second difference below this share of the value may be no more than rounding."""


class Shape(NamedTuple):
    """A pulse or a steep rise on one line."""

    row: int
    """The number of the expression that has it."""
    place: float
    width: float
    """For a Gaussian pulse this is about two of its standard deviations."""


class Shapes(NamedTuple):
    """All that one scan found."""

    pulses: list[Shape]
    """Where a value rises and falls again, or rises towards a barrier."""
    to_resolve: list[Shape]
    """Where steps must be short."""
    jumps: list[float]
    """Where steps must stop."""
    has_jumping_noise: bool = False
    """Whether the noise carries paths across a jump in a noise coefficient."""


def shapes_in(scan: Scan) -> Shapes:
    """Find the shapes in each expression's values.

    Noise carries paths to and fro, so along a noisy variable only a pulse can be missed. Along any
    other, a steep rise would make the same error on several levels, so it counts too.
    """
    found, axis = Shapes([], [], []), scan.axis
    for row, (size, area) in enumerate(zip(scan.sizes, scan.negligible_areas(), strict=True)):
        is_known = ~np.isnan(scan.y[row])
        x, y = scan.x[is_known], scan.y[row, is_known]
        if len(x) < 3 or y.min() == y.max():
            continue
        least_height = (_LAYER_HEIGHT if axis.is_noisy else CLEAR_HEIGHT) * size
        pulses = [
            Shape(row, place, width)
            for place, width, height in _features(scan, x, y, prominence, _extremes)
            if height * width > area and height > least_height
        ]
        found.pulses.extend(pulses)
        if axis.is_noisy:
            found.to_resolve.extend(pulses)
            changes = np.diff(y) * axis.are_adjacent(x) * axis.is_visited(x[1:])
            places = x[1:][_jumps(changes, CLEAR_HEIGHT * size) != 0]
            if scan.is_noise[row] and places.size:
                found.to_resolve.extend(
                    Shape(row, at, axis.step / _STEP_DIVISOR_AT_NOISE_JUMP) for at in places
                )
                found = found._replace(has_jumping_noise=True)
            continue
        jumps = _jumps(np.diff(y) * axis.are_adjacent(x), least_height)
        found.jumps.extend(x[1:][jumps != 0].tolist())
        continuous = y - np.append(0, jumps.cumsum())
        found.to_resolve.extend(
            Shape(row, place, width)
            for place, width, height in _features(scan, x, continuous, _bend, _corners)
            if height * width > area > 0 or height > least_height
            if width > _JUMP_WIDTH_IN_RESOLUTIONS * axis.resolution(np.array(place))
        )
    return found


def _jumps(changes: Array, least_height: float) -> Array:
    """Return the changes between adjacent places that count as jumps, and 0 for the others."""
    jumps = np.where(abs(changes) > least_height, changes, 0)
    jumps[np.argsort(abs(jumps))[:-_MOST_JUMPS]] = 0
    return jumps


def prominence(left: Array, right: Array) -> Array:
    """Return how far y(x) stands out from both sides, given y(x) − y(x − d) and y(x) − y(x + d)."""
    return np.where(np.sign(left) == np.sign(right), np.minimum(abs(left), abs(right)), 0)


def _bend(left: Array, right: Array) -> Array:
    """Return how far y(x) is from the chord between y(x − d) and y(x + d)."""
    return abs(left + right) / 2


def _extremes(x: Array, y: Array) -> Array:
    """Return the places of the inner maxima and minima, and the ends of flat parts."""
    return np.asarray(x[1:-1][np.diff(np.sign(np.diff(y))) != 0])


def _corners(x: Array, y: Array) -> Array:
    """Return the places where the curvature has a local maximum."""
    curvature = np.pad(abs(np.diff(np.diff(y) / np.diff(x))) / (x[2:] - x[:-2]), 1)
    # Rounding gives a straight line a slight and ragged curvature.
    is_greatest = (curvature[1:-1] > curvature[:-2]) & (curvature[1:-1] >= curvature[2:])
    is_clear = curvature[1:-1] * np.diff(x)[1:] * np.diff(x)[:-1] > _LEAST_BEND * abs(y[1:-1])
    return x[1:-1][is_greatest & is_clear]


def _features(
    scan: Scan,
    x: Array,
    y: Array,
    height_of: Callable[[Array, Array], Array],
    candidates_in: Callable[[Array, Array], Array],
) -> Iterator[tuple[float, float, float]]:
    """Yield the place, the width and the height of each candidate whose height levels off.

    The line is cut at its barriers. Seen from a barrier, each piece is mirrored in it, so a steep
    rise towards a wall looks like the pulse that it is to a reflected path.
    """
    axis = scan.axis
    ends = np.unique([x[0], *(b for b in axis.barriers if x[0] < b < x[-1]), x[-1]])
    widest, finest = axis.step / _WIDTHS_IN_A_STEP, np.diff(x).min()
    halvings = np.log2(widest / max(finest, float(axis.resolution(np.zeros(())))))
    # Each is √2 times the last, and the last four are needed only to see the growth.
    distances = widest * 2.0 ** (np.arange(-2 * max(int(halvings), 0) - 4, 5) / 2)
    for low, high in itertools.pairwise(ends):
        is_inside = (low <= x) & (x <= high)
        if is_inside.sum() < 3:
            continue
        own_x, own_y = x[is_inside], y[is_inside]
        mirrors = [end for end in (low, high) if end in axis.barriers]
        places = np.append(candidates_in(own_x, own_y), mirrors)[:, None]
        before, after = places - distances, places + distances
        # At a barrier, the side beyond it is the mirror image of the side within.
        before, after = (
            np.where(places == low, after, before),
            np.where(places == high, before, after),
        )
        here, left, right = (
            np.interp(at, own_x, own_y, left=np.nan, right=np.nan) for at in (places, before, after)
        )
        heights = height_of(here - left, here - right)
        height, at_twice, at_four_times = heights[:, :-4], heights[:, 2:-2], heights[:, 4:]
        has_levelled = (at_twice < _MOST_GROWTH_AT_TWICE * height) & (
            at_four_times < _MOST_GROWTH_AT_FOUR_TIMES * height
        )
        is_first = has_levelled & ~np.pad(has_levelled[:, :-1], ((0, 0), (1, 0)))
        for i, k in zip(*np.nonzero(is_first), strict=True):
            yield float(places[i, 0]), float(distances[k]), float(heights[i, k])
