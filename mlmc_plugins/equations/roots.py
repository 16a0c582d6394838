"""Square roots and other fractional powers that drain their own argument, as in an emptying tank.

The solution of dh = -√h dt reaches 0 in a finite time and stays there. The slope of the root is
infinite at 0, and just beyond 0 the root is undefined, so a stepper can neither arrive nor rest.
This module finds such roots in a drift, and makes each of them 0, with the slope 0, once its
argument is within rounding of 0. ``simulation.roots`` puts a path on that point when it arrives.
"""

from collections.abc import Callable, Mapping, Set
from typing import NamedTuple

from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import Expr, apply, names, node, rebuild, walk
from hybrid_models.expressions.ranges import is_never_negative
from mlmc_plugins.equations.relevance import relevance

ZERO_WITHIN_ROUNDING_ERRORS = 4
"""A root is 0 where its argument is below this many times the argument's rounding error."""


class DrainingRoot(NamedTuple):
    """A root u^p, with 0 < p < 1 and no noise in u, in the drift of a variable that u reads."""

    argument: Expr
    variable: Expr
    as_written: Expr
    """The root itself, which is NaN for a negative argument."""
    is_used: Expr
    """The condition under which the drift reads the root, such as being in a certain mode."""


def with_resting_roots(
    drift: Mapping[Expr, Expr],
    noisy: Set[Expr],
    parameters: Mapping[str, float],
    rounding_error: Callable[[Expr], Expr],
) -> tuple[dict[Expr, Expr], list[DrainingRoot]]:
    """Return the drift with each draining root u^p as max(u - tolerance, 0)^p, and those roots."""
    nodes = walk(drift.values())
    drained = {
        root: x
        for root in nodes
        if is_root(root, parameters) and (x := _drained_variable(root, drift, noisy)) is not None
    }
    if not drained:
        return dict(drift), []
    new: dict[Expr, Expr] = {}
    as_written = {}
    for n in nodes:
        new[n] = rebuild(n, [new[a] for a in n.args])
        if n in drained:
            as_written[n] = new[n]
            argument, *exponent = new[n].args
            tolerance = ZERO_WITHIN_ROUNDING_ERRORS * rounding_error(argument)
            cut_off = apply("max", argument - node("allowance", value=tolerance), 0)
            new[n] = apply(n.op, cut_off, *exponent)
    resting = {x: new[entry] for x, entry in drift.items()}
    is_used = relevance([*resting.values()], {})
    return resting, [
        DrainingRoot(root.args[0], drained[n], root, is_used[new[n]])
        for n, root in as_written.items()
    ]


def is_root(n: Expr, parameters: Mapping[str, float]) -> bool:
    """Return whether the operation is a power with a fixed exponent between 0 and 1."""
    if n.op == "pow" and names([n.args[1]]) <= parameters.keys():
        return 0 < number(n.args[1], parameters) < 1
    return n.op == "sqrt"


def _drained_variable(root: Expr, drift: Mapping[Expr, Expr], noisy: Set[Expr]) -> Expr | None:
    """Return a variable that is in the root's argument and has the root in its drift, if any.

    A smooth argument that is never negative, such as a sum of squares, has no simple zero.
    """
    argument = walk(root.args[:1])
    has_kink = any(n.op in ("abs", "min", "max", "select", "confine") for n in argument)
    if not noisy.isdisjoint(argument) or (is_never_negative(root.args[0]) and not has_kink):
        return None
    return next((x for x in argument if x in drift and root in walk([drift[x]])), None)
