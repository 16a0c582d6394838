"""Finds where an operation such as ``abs``, ``floor`` or a table changes its branch."""

import numpy as np

from hybrid_models.expressions.expr import Expr, apply, select
from hybrid_models.expressions.table import Table


def switch_of(n: Expr) -> Expr | None:
    """Return the expression that decides an operation's branch, or None if it has no branches.

    The branch changes where that expression is 0, a whole number (for ``floor``) or a knot of the
    table.
    """
    if n.op in ("lt", "le", "min", "max"):
        return n.args[0] - n.args[1]
    return n.args[0] if n.op in ("abs", "floor", "table") else None


def is_jump(n: Expr) -> bool:
    """Return whether the operation's value jumps between branches, rather than having a kink."""
    return n.op in ("lt", "le", "floor") or (n.op == "table" and not n.value.is_continuous)


def to_knots(table: Table | None, x: Expr) -> tuple[Expr, Expr]:
    """Return the distances from x down and up to the table's knots, or else to whole numbers."""
    if table is None:
        return x - apply("floor", x), apply("floor", x) + 1 - x
    return table.since_knot.of(x), table.until_knot.of(x)


def nearest_knot(table: Table | None, x: Expr) -> Expr:
    """Return the table's knot that is nearest to x, or else the nearest whole number.

    The knot is looked up, because x less its distance would carry the rounding error of a distant
    knot.
    """
    if table is None:
        return apply("floor", x + 0.5)
    below, above = to_knots(table, x)
    before = table.alongside(np.append(-np.inf, table.knots)).of(x)
    after = table.alongside(np.append(table.knots, np.inf)).of(x)
    knot = select(below < above, before, after)
    if table.period:
        knot += table.period * apply("floor", (x - float(table.knots[0])) / table.period)
    return knot
