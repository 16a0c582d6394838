"""When a Brownian bridge first reaches the faces that it touches."""

import math

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.compiler.jit import inline, loop
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.layout import EVENTS_ROW, LANE_ROW
from mlmc_plugins.sampling.leg import Leg
from mlmc_plugins.sampling.random import Stream, keyed_square_and_uniform

START, END, VARIANCE, WAY, TOUCH, ARMED, BULGE = range(7)
"""The rows of a face's geometry. TOUCH is the swing, or negative if the face is not touched."""
MET, SHARE, HEADING, SWING, UNUSED = range(5)
"""The rows that are found. The last three are ``Landing.lead``."""
_KIND = 2.0**30
"""Keyed draws of this kind, give or take a heading, place the touches."""
_NO_ROWS = np.empty((0, 0))


def earliest(geometry: Array, book: Array, leg: Leg, stream: Stream) -> Array:
    """The first face that each path meets, or -1, and the share of the leg that it takes."""
    found = np.empty((5, len(leg.dt)))
    nearest = np.empty((2, 2 * len(leg.dW) + 1, len(leg.dt)))
    halves = (_NO_ROWS,) * 3
    if leg.middle and leg.swings:
        halves = leg.middle.split, leg.swings[0], leg.middle.late
    lane, events = book[LANE_ROW], book[EVENTS_ROW]
    _earliest(geometry, leg.dt, *halves, stream.key, lane, events, nearest, found)
    return found


@inline
def _passage(
    d0: float, d1: float, spread: float, swing: float, square: float, uniform: float
) -> tuple[float, float]:
    """The share of the leg before the touch, and the swing that keeps the same extreme after it.

    The swing fixes how far the path overshoots. Given that, the odds share / (1 - share) are a
    mixture of an inverse Gaussian and its size-biased twin, which are the two roots of Michael,
    Schucany and Haas's method with other weights. ``square`` is that of a standard normal.
    """
    overshoot = max((math.sqrt((d0 - d1) ** 2 + 2 * spread * swing) - d0 - d1) / 2, 0.0)
    beyond = max(2 * overshoot + d1, 1e-12 * d0)
    w = square * spread / (2 * d0 * beyond)
    ratio = 1 + w + math.sqrt(w * (2 + w))
    if uniform * (ratio + 1) * (beyond + d0) > ratio * beyond + d0:
        ratio = 1 / ratio
    share = d0 / (d0 + beyond * ratio)
    left = spread * max(1 - share, 1e-16)
    return share, max(2 * overshoot * (overshoot + d1) / left, 0.0)


@loop
def _earliest(
    geometry: Array,
    dt: Array,
    split: Array,
    early: Array,
    late: Array,
    key: NDArray[np.uint64],
    lane: Array,
    events: Array,
    nearest: Array,
    found: Array,
) -> None:
    for i in range(len(dt)):
        found[MET, i], found[SHARE, i] = -1.0, 1.0
        found[HEADING, i] = found[SWING, i] = found[UNUSED, i] = 0.0
    for way in range(nearest.shape[1]):
        for i in range(len(dt)):
            nearest[0, way, i] = nearest[1, way, i] = np.inf
    # For each heading: the nearest face ahead, and the nearest one touched, which must be first.
    for face in range(geometry.shape[1]):
        for i in range(len(dt)):
            way, variance = int(geometry[WAY, face, i]), geometry[VARIANCE, face, i]
            ahead = (geometry[ARMED, face, i] > 0) & (variance > 0)
            remoteness = geometry[START, face, i] ** 2 / variance if ahead else np.inf
            nearest[0, way, i] = min(nearest[0, way, i], remoteness)
            remoteness = remoteness if geometry[TOUCH, face, i] >= 0 else np.inf
            nearest[1, way, i] = min(nearest[1, way, i], remoteness)
    touching = np.empty(len(dt) + 1, np.intp)
    for face in range(geometry.shape[1]):
        count = 0
        for i in range(len(dt)):  # Listing them first saves a branch that cannot be predicted.
            touching[count] = i
            count += geometry[TOUCH, face, i] >= 0
        for i in touching[:count]:
            swing = geometry[TOUCH, face, i]
            d0, d1 = geometry[START, face, i], geometry[END, face, i]
            variance, way, unused = geometry[VARIANCE, face, i], 0, False
            if d0 <= 0:
                share = 0.0
            elif not variance > 0:
                share = d0 / (d0 - d1)
            else:
                way, remoteness = int(geometry[WAY, face, i]), d0**2 / variance
                if remoteness > nearest[1, way, i]:
                    continue
                before, width, k = 0.0, 1.0, abs(way) - 1
                if len(split) and remoteness <= nearest[0, way, i]:
                    bulge = math.sqrt(variance) * geometry[BULGE, face, i]
                    unused = not math.isnan(bulge)
                    if unused and split[k, i] < 1:
                        centre = d0 + split[k, i] * (d1 - d0) - bulge
                        if 2 * d0 * centre <= variance * split[k, i] * dt[i] * early[k, i]:
                            width, d1, swing = split[k, i], centre, early[k, i]
                        else:
                            before, width = split[k, i], 1 - split[k, i]
                            d0, swing = centre, late[k, i]
                square, u = keyed_square_and_uniform(key[0], lane[i], _KIND + way, events[i])
                share, swing = _passage(d0, d1, variance * width * dt[i], swing, square, u)
                share = before + share * width
            if found[MET, i] < 0 or share < found[SHARE, i]:
                found[MET, i], found[SHARE, i] = face, share
                found[HEADING, i], found[SWING, i], found[UNUSED, i] = way, swing, unused
