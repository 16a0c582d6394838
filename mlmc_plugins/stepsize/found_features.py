"""Steps that resolve the features which a search found in uncompiled Python functions.

Let feature i lie between lowᵢ and highᵢ along the variable x, and have the width wᵢ. Then

    allowed(x) = minᵢ (wᵢ + SLOPE · distance from x to [lowᵢ, highᵢ])

is how far a step of level 0 may move x. So steps shrink geometrically on the way to a pulse, and
none can pass over it. Without this, a dose ``norm.pdf(t, 7.3, 1e-4)`` is missed on every level.

A jump needs no short steps. Paths stop at it, as they do at the rows of a table.
"""

import collections
from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import ZERO, Expr, apply, name
from hybrid_models.expressions.table import Table
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.ledger import Feature
from mlmc_plugins.stepsize.features import Reach

_SLOPE = 0.75
"""A step may cover this share of the distance to a feature."""
_STANDARD_DEVIATIONS = 1.5
"""The noise of a step is taken to move a variable by so many of its standard deviations."""


def too_long(dynamics: Dynamics, features: Sequence[Feature], length: Expr, reach: Reach) -> Expr:
    """Whether a step of this length may move some variable further than the features allow."""
    groups = collections.defaultdict(list)
    for feature in features:
        if feature.width > 0:
            groups[name(feature.variable), feature.mode].append(feature)
    fails = ZERO
    for (x, mode), group in groups.items():
        by_drift = reach.ranges[x].width if x in reach.ranges else ZERO
        by_noise = _STANDARD_DEVIATIONS * apply("sqrt", dynamics.variance_rate(x) * length)
        fails |= apply("eq", MODE, mode) & (by_drift + by_noise > _allowed_move(group, x))
    return fails


def jump_tables(features: Sequence[Feature]) -> dict[Expr, Table]:
    """For each variable along which some function jumps, a table with a knot at each jump."""
    places = collections.defaultdict(list)
    for feature in features:
        if feature.width == 0:
            places[name(feature.variable)].append(feature.low)
    tables = {}
    for x, jumps in places.items():
        # A table needs two knots, so there is one more, too far off for any path.
        breakpoints = np.unique([*jumps, 1e100])
        steps = np.arange(len(breakpoints), dtype=np.float64)
        tables[x] = Table.through(
            "jumps", breakpoints, steps, holds=True, period=None, is_bounded=False
        )
    return tables


def _allowed_move(features: Sequence[Feature], x: Expr) -> Expr:
    """The function ``allowed`` above. It is piecewise linear, so one look-up gives it."""
    ends = np.unique([(feature.low, feature.high) for feature in features])
    at_ends, between = np.full(len(ends), np.inf), np.full(len(ends) - 1, np.inf)
    for feature in features:
        distances = np.maximum(np.maximum(feature.low - ends, ends - feature.high), 0)
        at_ends = np.minimum(at_ends, feature.width + _SLOPE * distances)
        is_inside = (feature.low <= ends[:-1]) & (ends[1:] <= feature.high)
        between[is_inside] = np.minimum(between[is_inside], feature.width)
    # From two neighbouring ends the function rises towards the place where the two slopes meet.
    rises = np.diff(at_ends)
    peaks = 0.5 * (ends[:-1] + ends[1:] + rises / _SLOPE)
    at_peaks = np.minimum(at_ends[:-1] + _SLOPE * (peaks - ends[:-1]), between)
    breakpoints, first = np.unique(np.append(ends, peaks), return_index=True)
    values = np.append(at_ends, at_peaks)[first]
    table = Table.through(
        "allowed", breakpoints, values, holds=False, period=None, is_bounded=False
    )
    beyond = apply("max", apply("max", float(breakpoints[0]) - x, x - float(breakpoints[-1])), 0)
    return table.of(x) + _SLOPE * beyond
