"""Fitting the moving frame: further features that are measured from where plain paths are by then.

Where the drift does far more than the noise, the value of a feature mostly tells the time. What
matters is its distance from its mean at that time, in standard deviations. The frame adds that for
each feature whose mean moves. It also adds the best linear forecast of the path's outcome.
"""

import math

import numpy as np

from mlmc_plugins.rare.features import CONSTANT, ELAPSED
from mlmc_plugins.rare.lookup import MOST_FRAME_FEATURES, Index
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.rare.stages import Stages
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Frame

_FEWEST_PATHS = 100
"""Means and slopes are fitted to at least this many states."""
_MOST_TIMES = 2048
"""The frame is stored in checkpoints, so it has coefficients for at most this many times."""
_LEAST_MOVEMENT = 0.5
"""A mean moves if its variance over time is above this share of the variance about it."""
_LEAST_SPREAD = 0.2
"""A standard deviation counts as at least this share of its usual size. It is 0 at a fixed
start."""
_ROUNDING = 1e-12
"""A spread below this share of a feature's size is only rounding error."""
_COLLINEARITY = 1e-4
"""The forecast ignores the combinations of features that vary less than this share of the most."""

NO_FRAME = Frame(np.empty((0, 2)), np.empty((1, 0)), 1.0)


def frame_of(plain: Stages, horizon: float, stages_per_path: float, outcomes: Array) -> Frame:
    """Fit a frame to paths that were not split. ``outcomes`` has that of each stage's path."""
    if np.count_nonzero(plain.parents < 0) < _FEWEST_PATHS or not plain.unfinished.size:
        return NO_FRAME
    features, outcomes = plain.features[:, plain.unfinished], outcomes[plain.unfinished]
    times = min(stages_per_path, _MOST_TIMES)
    spacing = horizon / times
    groups = _by_time(features[ELAPSED] / spacing, math.ceil(times))
    used = informative(features)[1:]
    if not used or len(groups[0]) < _FEWEST_PATHS:
        return NO_FRAME

    blocks = [features[:, group][used] for group in groups]
    means = np.array([block.mean(axis=1) for block in blocks])
    spreads = np.array([block.std(axis=1) for block in blocks])
    usual = np.sqrt(np.mean(spreads**2, axis=0))
    moves = (means.var(axis=0) > _LEAST_MOVEMENT * usual**2) & (usual > 0)
    moving = np.flatnonzero(moves)[: MOST_FRAME_FEATURES - 1]
    terms, columns = [], []
    for target, j in enumerate(moving, len(features)):
        scale = 1 / np.maximum(spreads[:, j], _LEAST_SPREAD * usual[j])
        terms += [(target, used[j]), (target, CONSTANT)]
        columns += [scale, -scale * means[:, j]]

    forecasts = bool(np.isfinite(outcomes).all() and np.ptp(outcomes) > 0)
    if forecasts:
        slopes = np.array([_slopes(b, outcomes[g]) for b, g in zip(blocks, groups, strict=True)])
        terms += [(len(features) + len(moving), source) for source in (*used, CONSTANT)]
        columns += [*slopes.T, -(slopes * means).sum(axis=1)]
    if not terms:
        return NO_FRAME
    return Frame(np.array(terms, dtype=np.float64), np.array(columns).T.copy(), spacing, forecasts)


def _by_time(times: Array, last: int) -> list[Index]:
    """Group the states by the nearest whole number to their time, from 0 to ``last``.

    Where few paths are left, the latest group with enough of them stands in.
    """
    nearest = np.floor(times + 0.5)
    order = np.argsort(nearest, kind="stable")
    groups = np.split(order, np.searchsorted(nearest[order], np.arange(1, last + 2)))[:-1]
    for k in range(1, len(groups)):
        if len(groups[k]) < _FEWEST_PATHS:
            groups[k] = groups[k - 1]
    return groups


def _slopes(features: Array, outcomes: Array) -> Array:
    """Regress the outcomes on the features by least squares."""
    centred = features - features.mean(axis=1, keepdims=True)
    spreads = centred.std(axis=1)
    scales = np.where(spreads > _ROUNDING * abs(features).max(axis=1), spreads, np.inf)
    slopes, *_ = np.linalg.lstsq(
        centred.T / scales, outcomes - outcomes.mean(), rcond=_COLLINEARITY
    )
    return np.asarray(slopes / scales)
