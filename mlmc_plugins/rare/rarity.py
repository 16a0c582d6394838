"""How far into the tails of the features a state lies.

The *rarity* of a state is one over the probability of the thinnest tail that it lies in. Its
logarithm is the state's *depth*, so one unit of depth is a factor e in probability. Splitting by
rarity needs no knowledge of the event, and so it keeps looking for routes that are not yet known.
"""

import numpy as np

from mlmc_plugins.rare.features import ELAPSED, FIRST_OF_THE_STATE
from mlmc_plugins.records import Array

_FEWEST_IN_A_TAIL = 8
"""A tail has at least the weight of this many outermost points, since single weights are noisy."""
_COLLINEAR = 1 - 1e-9
"""Two features with this correlation differ only in their units."""
_POINTS_FOR_CORRELATIONS = 4000
"""About this many points are enough to tell that, and more would take time."""


def informative(features: Array) -> list[int]:
    """List the time, and each feature that varies and is not an earlier one in other units."""
    sample = features[:, :: max(features.shape[1] // _POINTS_FOR_CORRELATIONS, 1)]
    centred = sample - sample.mean(axis=1, keepdims=True)
    units = centred / np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-300)
    found = [ELAPSED]
    for f in range(FIRST_OF_THE_STATE, len(features)):
        if np.ptp(features[f]) > 0 and (abs(units[found] @ units[f]) < _COLLINEAR).all():
            found.append(f)
    return found


def tail_weights(values: Array, weights: Array, fewest: int = 1) -> tuple[Array, Array]:
    """Return the weight at or below each value, and the weight at or above it.

    Each tail is extended until it has at least ``fewest`` points.
    """
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    of_each_value = np.bincount(places, weights)
    sides = []
    for order in (slice(None), slice(None, None, -1)):
        beyond = np.cumsum(of_each_value[order])
        enough = np.searchsorted(np.cumsum(counts[order]), min(fewest, len(values)))
        sides.append(np.maximum(beyond, beyond[enough])[order][places])
    return sides[0], sides[1]


def rarity(features: Array, weights: Array) -> Array:
    """Return each point's rarity, scaled so that the median of every feature has the rarity 1.

    To have lasted so long may be rare too. Late times are few in any case, so their tail is divided
    by the share of the time that is left.
    """
    half, times = 0.5 * weights.sum(), features[ELAPSED]
    time_left = 1 - times / (times.max() or 1)
    _, later = tail_weights(times, weights, _FEWEST_IN_A_TAIL)
    thinnest = np.minimum(half, later / time_left.clip(1 / len(times)))
    for values in features[informative(features)[1:]]:
        below, above = tail_weights(values, weights, _FEWEST_IN_A_TAIL)
        thinnest = np.minimum(thinnest, np.minimum(below, above))
    return np.asarray(half / thinnest)
