"""How far into the tails a state lies. Splitting on that keeps looking for other routes."""

import numpy as np

from mlmc_plugins.rare.features import ELAPSED, FIRST_OF_THE_STATE
from mlmc_plugins.records import Array

_FEWEST = 8
"""The chance of a tail is taken to be at least that of its outermost so many points."""
_ALIKE = 1 - 1e-9


def informative(features: Array) -> list[int]:
    """The time, and each feature that varies and is not just another in other units."""
    sample = features[:, :: max(features.shape[1] // 4000, 1)]
    centred = sample - sample.mean(axis=1, keepdims=True)
    units = centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-300)
    found = [ELAPSED]
    for f in range(FIRST_OF_THE_STATE, len(features)):
        if np.ptp(features[f]) > 0 and (abs(units[found] @ units[f]) < _ALIKE).all():
            found.append(f)
    return found


def tails(values: Array, weights: Array, fewest: int) -> tuple[Array, Array]:
    """The weight at or below each value, and at or above it; each of at least so many points."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    sides, each = [], np.bincount(places, weights)
    for order in (slice(None), slice(None, None, -1)):
        beyond = np.cumsum(each[order])
        enough = np.searchsorted(np.cumsum(counts[order]), min(fewest, len(values)))
        sides.append(np.maximum(beyond, beyond[enough])[order][places])
    return sides[0], sides[1]


def rarity(features: Array, weights: Array) -> Array:
    """For each point: one over the share of the weight in the thinnest tail that it lies in.

    To have lasted so long may be rare too.
    """
    half, times = 0.5 * weights.sum(), features[ELAPSED]
    time_left = 1 - times / (times.max() or 1)
    thinnest = np.minimum(half, tails(times, weights, _FEWEST)[1] / time_left.clip(1 / len(times)))
    for values in features[informative(features)[1:]]:
        thinnest = np.minimum(thinnest, np.minimum(*tails(values, weights, _FEWEST)))
    return np.asarray(half / thinnest)
