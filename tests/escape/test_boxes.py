"""The box of every operation holds the values that it takes at points of its arguments' boxes."""

import numpy as np
import pytest

from hybrid_models.expressions.expr import name, node
from hybrid_models.expressions.operations import NUMPY
from mlmc_plugins.escape.boxes import Box, Interval

BOXES, POINTS = 3000, 20
SPECIAL = [-np.inf, -3, -2, -1, -0.5, -0.0, 0.0, 0.5, 1, 2, 3, np.inf]
"""Signs, poles and whole exponents are where a rule goes wrong, so most ends are among these."""
ARITIES = {"select": 3, "confine": 3, "erf": 1}
ARITIES |= dict.fromkeys(["lt", "le", "eq", "ne", "and", "or"], 2) | {"not": 1, "isnan": 1}


def intervals_with_points(rng):
    """Return random intervals, a fifth of them single numbers, and finite points in each."""
    shape = 2, BOXES
    ends = np.where(rng.random(shape) < 0.7, rng.choice(SPECIAL, shape), rng.normal(0, 4, shape))
    low, high = np.sort(np.where(rng.random(BOXES) < 0.2, ends[0], ends), axis=0)
    low, high = np.minimum(low, 50), np.maximum(high, -50)
    least, most = np.maximum(low, -50), np.minimum(high, 50)
    points = least + (most - least) * rng.uniform(-0.1, 1.1, (POINTS, BOXES))
    points = np.where(rng.random(points.shape) < 0.5, points.round(), points)
    return Interval(low, high), np.clip(points, least, most)


@pytest.mark.parametrize("repeats_an_argument", [False, True])
@pytest.mark.parametrize("op", NUMPY)
def test_a_box_holds_the_sampled_values(op, repeats_an_argument):
    rng = np.random.default_rng(1)
    arity = ARITIES.get(op) or NUMPY[op].nin
    args = [name("x" if repeats_an_argument else f"x{k}") for k in range(arity)]
    drawn = {a: intervals_with_points(rng) for a in dict.fromkeys(args)}
    low, high = Box({a: interval for a, (interval, _) in drawn.items()}).enclose(node(op, args))
    with np.errstate(all="ignore"):
        values = NUMPY[op](*(drawn[a][1] for a in args))
        rounding = 1e-12 * abs(values)
        is_inside = (low <= values + rounding) & (values - rounding <= high)
    is_defined = np.isfinite(values)
    assert is_defined.mean() > 0.25
    assert is_inside[is_defined].all()
