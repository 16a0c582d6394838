"""Dividing the features' space into boxes in which a target is about constant.

This is a regression tree (Breiman and others, 1984), grown a layer at a time on binned features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import CHILD, FEATURE, THRESHOLD, Regions

_BINS, _DEEPEST, _FEWEST_POINTS = 64, 16, 20
_CLEAR = 4.0
"""In standard errors: how well a cut must pay, to be by a feature that the last few were not by.
Cuts that are not needed do little harm if they run along those that are."""
_MEMORY, _LEAST_NOISE = 6, 0.1

EVERYWHERE = Regions(np.array([[-1.0, 0, 0]]))


class Cut(NamedTuple):
    feature: int
    threshold: float


def partition(features: Array, usable: list[int], cuts: Sequence[Cut], *targets: Array) -> Regions:
    """``features`` has a column for each point. The ``cuts`` come first, wherever they have enough
    points on both sides. A box that is flat goes on with the next target."""
    for k, cut in enumerate(cuts, 1):
        is_above = features[cut.feature] > cut.threshold
        if min(is_above.sum(), (~is_above).sum()) >= _FEWEST_POINTS:
            below, above = (
                partition(features[:, side], usable, cuts[k:], *(each[side] for each in targets))
                for side in (~is_above, is_above)
            )
            return _joined(cut, below, above)
    return _grown(features, usable, targets)


def _joined(cut: Cut, below: Regions, above: Regions) -> Regions:
    """The new root is followed by the two old ones, and then by the rest of each tree."""
    low, high = below.nodes.copy(), above.nodes.copy()
    low[:, CHILD] += np.where(low[:, FEATURE] < 0, 0, 2)
    high[:, CHILD] += np.where(high[:, FEATURE] < 0, below.count, len(low) + 1)
    return Regions(np.vstack([[*cut, 1], low[0], high[0], low[1:], high[1:]]))


def _grown(features: Array, usable: list[int], targets: Sequence[Array]) -> Regions:
    edges = np.array([_edges(features[f]) for f in usable])
    bins = np.array(
        [np.searchsorted(own, features[f]) for f, own in zip(usable, edges, strict=True)]
    )
    layers, ages = [np.array([[-1.0, 0, 0]])], np.full((1, len(usable)), _DEEPEST)
    box, left = np.zeros(features.shape[1], np.intp), np.array(targets)
    while len(layers) <= _DEEPEST and box.size:
        layer = layers[-1]
        feature, edge, is_cut = _best_cuts(bins, left[0], box, ages < _MEMORY)
        for target in left[1:]:
            if not (flat := np.flatnonzero(~is_cut[box])).size:
                break
            boxes, places = np.unique(box[flat], return_inverse=True)
            found = _best_cuts(
                bins.take(flat, axis=1), target[flat], places, np.zeros_like(ages[boxes], bool)
            )
            feature[boxes], edge[boxes], is_cut[boxes] = found
        ages = np.where(np.arange(len(usable)) == feature[:, None], 0, ages + 1)[is_cut].repeat(
            2, 0
        )
        place = 2 * np.cumsum(is_cut) - 2
        layer[:, FEATURE] = np.where(is_cut, np.take(usable, feature), -1)
        layer[:, THRESHOLD], layer[:, CHILD] = edges[feature, edge], sum(map(len, layers)) + place
        kept = np.flatnonzero(is_cut[box])
        box, bins, left = box[kept], bins.take(kept, axis=1), left.take(kept, axis=1)
        box = place[box] + (bins[feature[box], np.arange(len(box))] > edge[box])
        layers.append(np.tile([-1.0, 0, 0], (2 * is_cut.sum(), 1)))
    nodes = np.vstack(layers)
    is_region = nodes[:, FEATURE] < 0
    nodes[is_region, THRESHOLD], nodes[is_region, CHILD] = 0, np.arange(is_region.sum())
    return Regions(nodes)


def _edges(values: Array) -> Array:
    """Closer together in the tails, and each half way between two values that occur."""
    ordered = np.sort(values)
    shares = np.sin(np.linspace(0, np.pi / 2, _BINS + 1)[1:-1]) ** 2
    below = ordered[(shares * len(ordered)).astype(np.intp)]
    above = ordered[np.minimum(np.searchsorted(ordered, below, "right"), len(ordered) - 1)]
    return np.asarray(0.5 * (below + above))


def _best_cuts(
    bins: Index, target: Array, box: Index, is_recent: NDArray[np.bool_]
) -> tuple[Index, Index, Index]:
    """For each box: the feature and the edge that most reduce the squared error, and whether to."""
    count = len(is_recent)
    places = [box * _BINS + row for row in bins]
    sizes, sums = (
        np.stack(
            [np.bincount(p, w, count * _BINS).reshape(count, _BINS) for p in places], 1
        ).cumsum(2)
        for w in (None, target)
    )
    size, whole = sizes[:, :1, -1:], sums[:, :1, -1:]
    low, high = sizes[..., :-1], size - sizes[..., :-1]
    steps = sums[..., :-1] / low.clip(1) - (whole - sums[..., :-1]) / high.clip(1)
    gains = np.where(np.minimum(low, high) >= _FEWEST_POINTS, steps**2 * low * high / size, 0)
    squares = np.bincount(box, target**2, count) - whole.ravel() ** 2 / size.ravel()
    noise = (squares - gains.max(axis=(1, 2))) / size.ravel() + _LEAST_NOISE
    gains -= (noise[:, None] * np.where(is_recent, 1, _CLEAR**2))[..., None]
    feature, edge = np.divmod(gains.reshape(count, -1).argmax(axis=1), _BINS - 1)
    return feature, edge, gains.max(axis=(1, 2)) > 0
