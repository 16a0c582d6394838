"""Dividing the space of the features into boxes, in each of which a target is about constant.

This is a regression tree (Breiman and others, 1984), grown a layer at a time on binned features.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import CHILD, FEATURE, THRESHOLD, Regions

_BINS = 64
"""Each feature has this many bins, whose edges are the cuts that are tried."""
_MOST_LAYERS = 16
"""A path descends the tree after every stage, so its depth is limited."""
_FEWEST_POINTS = 20
"""A box has at least this many points, so that its mean is more than noise."""
_RECENT_CUTS = 6
"""A feature is recent in a box if one of this many latest cuts above the box was by it."""
_SIGNIFICANCE_OF_A_NEW_FEATURE = 4.0
"""A cut by a feature that is not recent must separate the means by this many standard errors, and
any other by one. Needless cuts do little harm if they run parallel to those that are needed."""
_LEAST_VARIANCE = 0.1
"""This is added to the variance within a box, so that tiny differences are not worth a cut."""

_UNCUT = [-1.0, 0, 0]
EVERYWHERE = Regions(np.array([_UNCUT]))
"""The whole space, as a single region."""


class Cut(NamedTuple):
    feature: int
    threshold: float


def partition(features: Array, usable: list[int], cuts: Sequence[Cut], *targets: Array) -> Regions:
    """Fit regions to points, which are the columns of ``features``.

    The given ``cuts`` come first, wherever they have enough points on both sides. Later ones are by
    the ``usable`` features. A box in which one target is flat is cut by the next target.
    """
    for k, cut in enumerate(cuts, 1):
        is_above = features[cut.feature] > cut.threshold
        if min(is_above.sum(), (~is_above).sum()) >= _FEWEST_POINTS:
            below, above = (
                partition(features[:, side], usable, cuts[k:], *(each[side] for each in targets))
                for side in (~is_above, is_above)
            )
            return _joined(cut, below, above)
    return _grown(features, usable, np.array(targets))


def _joined(cut: Cut, below: Regions, above: Regions) -> Regions:
    """The new root is followed by the two old roots, and then by the rest of each tree."""
    low, high = below.nodes.copy(), above.nodes.copy()
    low[:, CHILD] += np.where(low[:, FEATURE] < 0, 0, 2)
    high[:, CHILD] += np.where(high[:, FEATURE] < 0, below.count, len(low) + 1)
    return Regions(np.vstack([[*cut, 1], low[0], high[0], low[1:], high[1:]]))


def _grown(features: Array, usable: list[int], targets: Array) -> Regions:
    edges = np.array([_edges(features[f]) for f in usable])
    bins = np.array(
        [np.searchsorted(own, features[f]) for f, own in zip(usable, edges, strict=True)]
    )
    layers = [np.array([_UNCUT])]
    # ``box`` places each point in the latest layer. ``ages`` has, for each box of that layer and
    # each feature, the number of cuts since one was by that feature.
    box = np.zeros(features.shape[1], np.intp)
    ages = np.full((1, len(usable)), _MOST_LAYERS)
    while len(layers) <= _MOST_LAYERS and box.size:
        feature, edge, is_cut = _cuts_of_a_layer(bins, targets, box, ages < _RECENT_CUTS)
        lower_child = 2 * np.cumsum(is_cut) - 2
        layer = layers[-1]
        layer[:, FEATURE] = np.where(is_cut, np.take(usable, feature), -1)
        layer[:, THRESHOLD] = edges[feature, edge]
        layer[:, CHILD] = sum(map(len, layers)) + lower_child
        layers.append(np.tile(_UNCUT, (2 * is_cut.sum(), 1)))

        ages = np.where(np.arange(len(usable)) == feature[:, None], 0, ages + 1)
        ages = ages[is_cut].repeat(2, axis=0)
        kept = np.flatnonzero(is_cut[box])
        box, bins, targets = box[kept], bins.take(kept, axis=1), targets.take(kept, axis=1)
        box = lower_child[box] + (bins[feature[box], np.arange(len(box))] > edge[box])
    nodes = np.vstack(layers)
    is_region = nodes[:, FEATURE] < 0
    nodes[is_region, THRESHOLD] = 0
    nodes[is_region, CHILD] = np.arange(is_region.sum())
    return Regions(nodes)


def _edges(values: Array) -> Array:
    """Place the bins' edges closer together in the tails, each between two values that occur."""
    ordered = np.sort(values)
    shares = np.sin(np.linspace(0, np.pi / 2, _BINS + 1)[1:-1]) ** 2
    below = ordered[(shares * len(ordered)).astype(np.intp)]
    above = ordered[np.minimum(np.searchsorted(ordered, below, "right"), len(ordered) - 1)]
    return np.asarray(0.5 * (below + above))


def _cuts_of_a_layer(
    bins: Index, targets: Array, box: Index, is_recent: NDArray[np.bool_]
) -> tuple[Index, Index, Index]:
    """Choose each box's cut by the first target that gives it one."""
    feature, edge, is_cut = _best_cuts(bins, targets[0], box, is_recent)
    for target in targets[1:]:
        points = np.flatnonzero(~is_cut[box])
        if not points.size:
            break
        boxes, places = np.unique(box[points], return_inverse=True)
        none_recent = np.zeros_like(is_recent[boxes])
        found = _best_cuts(bins.take(points, axis=1), target[points], places, none_recent)
        feature[boxes], edge[boxes], is_cut[boxes] = found
    return feature, edge, is_cut


def _best_cuts(
    bins: Index, target: Array, box: Index, is_recent: NDArray[np.bool_]
) -> tuple[Index, Index, Index]:
    """For each box, return the best feature, the best edge, and whether that cut is significant.

    A cut into a and b points, whose means differ by d, lowers the squared error by d² a b / (a +
    b).
    """
    count = len(is_recent)
    places = [box * _BINS + row for row in bins]

    def up_to_each_edge(weights: Array | None) -> Array:
        sums = [np.bincount(p, weights, count * _BINS).reshape(count, _BINS) for p in places]
        return np.asarray(np.stack(sums, axis=1).cumsum(axis=2))

    sizes, sums = up_to_each_edge(None), up_to_each_edge(target)
    size, whole = sizes[:, :1, -1:], sums[:, :1, -1:]
    low, high = sizes[..., :-1], size - sizes[..., :-1]
    steps = sums[..., :-1] / low.clip(1) - (whole - sums[..., :-1]) / high.clip(1)
    gains = np.where(np.minimum(low, high) >= _FEWEST_POINTS, steps**2 * low * high / size, 0)
    squares = np.bincount(box, target**2, count) - whole.ravel() ** 2 / size.ravel()
    variances = (squares - gains.max(axis=(1, 2))) / size.ravel() + _LEAST_VARIANCE
    needed = np.where(is_recent, 1, _SIGNIFICANCE_OF_A_NEW_FEATURE**2)
    gains -= (variances[:, None] * needed)[..., None]
    feature, edge = np.divmod(gains.reshape(count, -1).argmax(axis=1), _BINS - 1)
    return feature, edge, gains.max(axis=(1, 2)) > 0
