"""Whether a function has a thin *skin* by a surface, as r⁻⁶ has by a wall at a small r.

The surface is a wall, a boundary or the fold of an ``abs``. There need be no front that a path
crosses. So the function's values are compared at a few distances from the surface: it has a skin if
most of its change within a step's reach lies close to that surface.
"""

from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import ZERO, Dependence, Expr, apply, fold, substitute, walk
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.stepsize.features import HIGH_POWER

_REACH = 3.0
"""In standard deviations of a step of level 0. With less, the stages of a longer step would often
land on the surface, and weight its value there by the whole step."""
_CLOSE, _MOST = 0.2, 0.7
"""So much of the reach may hold so much of the change. A step then spans two e-folds or fewer."""
_LITTLE = 1e-3
"""Of the change, within a hair of the surface. A jump or a pole on the surface itself has more. It
is as sharp on every scale, so no halving would resolve it."""
_ROUNDING = 1e-9
"""A smaller relative change is none."""


def hides_a_skin(b: Boundary, roots: Sequence[Expr], length: Expr) -> Expr:
    """Whether a step's noise reaches a flat surface, and would pass through a skin of a root."""
    uses = Dependence(b.normal.keys() & b.dynamics.noisy)
    steep = [root for root in dict.fromkeys(roots) if uses(root) and _may_be_steep(root, uses)]
    if not (steep and b.flat):
        return ZERO
    reach = _REACH * apply("sqrt", b.variance * length)
    return b.matters & (abs(b.gap) < reach) & fold("or", _are_sharp(b, steep, reach), ZERO)


def _are_sharp(b: Boundary, roots: Sequence[Expr], reach: Expr) -> Iterator[Expr]:
    places = (b.state_at(gap) for gap in (ZERO, b.least_gap, _CLOSE * reach, reach))
    for on, at, close, far in zip(*(substitute(roots, place) for place in places), strict=True):
        change = abs(far - on) + _ROUNDING * abs(on)
        yield (abs(close - on) > _MOST * change) & (abs(at - on) < _LITTLE * change)


def _may_be_steep(root: Expr, uses: Dependence) -> bool:
    """Python code is left out, as it may refuse a state that no path comes to."""
    nodes = [n for n in walk([root]) if n.args and uses(n)]
    return all(n.op != "external" for n in nodes) and any(_is_steep(n, uses) for n in nodes)


def _is_steep(n: Expr, uses: Dependence) -> bool:
    if n.op == "pow":
        return not (n.args[1].op == "const" and 0 < n.args[1].value <= HIGH_POWER)
    return n.op in ("exp", "log", "tan", "tanh", "atan", "erf", "table") or (
        n.op == "div" and uses(n.args[1])
    )
