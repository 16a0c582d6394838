"""Steps that resolve the features which a search found in uncompiled Python functions.

Let feature i lie between lowᵢ and highᵢ along the variable x, and have the width wᵢ. Then

    allowed(x) = minᵢ (wᵢ + slope · distance from x to [lowᵢ, highᵢ])

is how far a step of level 0 may move x. So steps shrink geometrically on the way to a pulse, and
none can pass over it. Without this, a dose ``norm.pdf(t, 7.3, 1e-4)`` is missed on every level.

A jump needs no short steps. Paths stop at it, as they do at the rows of a table.
"""

import collections
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions.expr import Expr, apply, name
from hybrid_models.expressions.table import Table
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.ledger import Feature
from mlmc_plugins.stepsize.criterion import ALL_HALVINGS, Criterion, Limit


@dataclass
class FeaturesOfUncompiledFunctions(Criterion):
    name = "a narrow feature that was found by search"
    remedy = "write the function as an expression, or widen its feature"
    slope: float = 0.75
    """A step may cover this share of the distance to a feature."""

    def limits(self) -> Iterator[Limit]:
        groups = collections.defaultdict(list)
        for feature in self.setting.scheme.features:
            if feature.width > 0:
                groups[name(feature.variable), feature.mode].append(feature)
        for (x, mode), group in groups.items():
            low, high = self.setting.reach.box(x).get(x, (x, x))
            move = apply("max", high - x, x - low)
            is_exceeded = apply("eq", MODE, mode) & (move > allowed_move(group, x, self.slope))
            yield Limit(is_exceeded, f"a Python function of {x.value}", ALL_HALVINGS)


def allowed_move(features: Sequence[Feature], x: Expr, slope: float) -> Expr:
    """Return the function ``allowed`` above. It is piecewise linear, so one look-up gives it."""
    ends = np.unique([(feature.low, feature.high) for feature in features])
    at_ends, between = np.full(len(ends), np.inf), np.full(len(ends) - 1, np.inf)
    for feature in features:
        distances = np.maximum(np.maximum(feature.low - ends, ends - feature.high), 0)
        at_ends = np.minimum(at_ends, feature.width + slope * distances)
        is_inside = (feature.low <= ends[:-1]) & (ends[1:] <= feature.high)
        between[is_inside] = np.minimum(between[is_inside], feature.width)
    # From two neighbouring ends the function rises towards the place where the two slopes meet.
    rises = np.diff(at_ends)
    peaks = 0.5 * (ends[:-1] + ends[1:] + rises / slope)
    at_peaks = np.minimum(at_ends[:-1] + slope * (peaks - ends[:-1]), between)
    knots, first = np.unique(np.append(ends, peaks), return_index=True)
    values = np.append(at_ends, at_peaks)[first]
    table = Table.through("allowed", knots, values, holds=False, period=None, is_bounded=False)
    beyond = apply("max", apply("max", float(knots[0]) - x, x - float(knots[-1])), 0)
    return table.of(x) + slope * beyond
