"""Features that move with the crowd. They matter where the drift does far more than the noise."""

import math

import numpy as np

from mlmc_plugins.rare.features import CONSTANT, ELAPSED
from mlmc_plugins.rare.legs import Legs
from mlmc_plugins.rare.lookup import MOST_FRAME_FEATURES
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Frame

_FEWEST_PATHS, _MOST_TIMES = 100, 2048
_MOVES = 0.5
"""A mean moves if its variance over time is above this share of the variance about it."""
_LEAST_SPREAD = 0.2
"""Of the usual one."""

NO_FRAME = Frame(np.empty((0, 2)), np.empty((1, 0)), 1.0)


def frame_of(plain: Legs, horizon: float, legs: float, outcomes: Array) -> Frame:
    """From paths that were not split: each feature's distance from its moving mean, and the best
    linear forecast of ``outcomes``, which has the final margin of each leg's path."""
    count, times = len(plain.features), min(math.ceil(legs), _MOST_TIMES)
    features, spacing = plain.features[:, plain.stops], horizon / min(legs, _MOST_TIMES)
    if np.count_nonzero(plain.parents < 0) < _FEWEST_PATHS or not plain.stops.size:
        return NO_FRAME
    used, rows = informative(features)[1:], np.floor(features[ELAPSED] / spacing + 0.5)
    outcomes, order = outcomes[plain.stops], np.argsort(rows, kind="stable")
    groups = np.split(order, np.searchsorted(rows[order], np.arange(1, times + 2)))[:-1]
    for k in range(1, len(groups)):  # Where few paths are left, the last good time serves.
        groups[k] = groups[k] if len(groups[k]) >= _FEWEST_PATHS else groups[k - 1]
    if not used or len(groups[0]) < _FEWEST_PATHS:
        return NO_FRAME
    blocks = [features[:, group][used] for group in groups]
    means, spreads = (np.array([f(block, axis=1) for block in blocks]) for f in (np.mean, np.std))
    usual = np.sqrt(np.mean(spreads**2, axis=0))
    moving = np.flatnonzero((means.var(axis=0) > _MOVES * usual**2) & (usual > 0))[
        : MOST_FRAME_FEATURES - 1
    ]
    terms, columns = [], []
    for target, j in enumerate(moving, count):
        scale = 1 / np.maximum(spreads[:, j], _LEAST_SPREAD * usual[j])
        terms += [(target, used[j]), (target, CONSTANT)]
        columns += [scale, -scale * means[:, j]]
    if forecasts := bool(np.isfinite(outcomes).all() and np.ptp(outcomes) > 0):
        slopes = np.array([_slopes(b, outcomes[g]) for b, g in zip(blocks, groups, strict=True)])
        terms += [(count + len(moving), source) for source in (*used, CONSTANT)]
        columns += [*slopes.T, -(slopes * means).sum(axis=1)]
    if not terms:
        return NO_FRAME
    return Frame(np.array(terms, dtype=np.float64), np.array(columns).T.copy(), spacing, forecasts)


def _slopes(features: Array, outcomes: Array) -> Array:
    """By least squares. A spread that is only rounding counts as none."""
    centred = features - features.mean(axis=1, keepdims=True)
    spreads = centred.std(axis=1)
    scales = np.where(spreads > 1e-12 * abs(features).max(axis=1), spreads, np.inf)
    slopes, *_ = np.linalg.lstsq(centred.T / scales, outcomes - outcomes.mean(), rcond=1e-4)
    return np.asarray(slopes / scales)
