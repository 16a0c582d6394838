"""Finds the smooth operations of a drift that are too many for step control to examine one by one.

To see whether a step may pass over one sigmoid takes forty times the work of evaluating it. So
where 200 variables act on each other through 40,000 of them, a simpler and stricter rule applies:
no step may take any of them out of its scale. Each is then nearly a polynomial within reach, and
has no edge, layer or pulse for another criterion to find.
"""

from collections.abc import Container

from hybrid_models.expressions.expr import Expr, node, rebuild, walk
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.stepsize import scales

_FEWEST_IN_AN_EQUATION = 16
"""An equation with fewer of them is examined as usual, at a cost in proportion to the model's."""
_FEWEST_IN_ALL = 1000
"""So is a model with fewer in its long equations together."""
_SMOOTH = (*scales.SIGMOIDS, "sin", "cos")


def crowded_operations(dynamics: Dynamics) -> dict[Expr, Expr]:
    """Return each such operation with its argument."""
    found, count = dict[Expr, Expr](), 0
    for drift in dynamics.drift.values():
        own = scales.arguments(drift, dynamics).items()
        smooth = {n: u for n, u in own if n.op in _SMOOTH or _is_logistic(n)}
        if len(smooth) >= _FEWEST_IN_AN_EQUATION:
            found |= smooth
            count += len(smooth)
    return found if count >= _FEWEST_IN_ALL else {}


def _is_logistic(n: Expr) -> bool:
    """Return whether it is a / (b + exp(u)) with b > 0, whose scale is that of the exponential."""
    if n.op != "div" or n.args[1].op != "add":
        return False
    offset, power = sorted(n.args[1].args, key=lambda term: term.op)
    return offset.op == "const" and offset.value > 0 and power.op == "exp"


def hide(root: Expr, crowded: Container[Expr], dynamics: Dynamics) -> Expr:
    """Put the parts whose only operations with a scale are ``crowded`` into allowances.

    An allowance has its content's value, but passes for a constant.
    """
    examined = {n for n in scales.arguments(root, dynamics) if n not in crowded}
    if not examined:
        return node("allowance", value=root)
    order, hidden, shown = walk([root]), set[Expr](), set[Expr]()
    for n in order:
        if n in examined or not shown.isdisjoint(n.args):
            shown.add(n)
        elif n in crowded or not hidden.isdisjoint(n.args):
            hidden.add(n)
    new: dict[Expr, Expr] = {}

    def part(n: Expr) -> Expr:
        return node("allowance", value=n) if n in hidden else new.get(n, n)

    for n in filter(shown.__contains__, order):
        new[n] = rebuild(n, map(part, n.args))
    return part(root)
