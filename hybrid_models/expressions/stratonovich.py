"""Convert equations from Stratonovich's calculus to Itô's."""

from collections.abc import Mapping

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.derivative import derivative, gradient_in
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Array,
    Expr,
    apply,
    name,
    substitute,
    total,
    walk,
)
from hybrid_models.messages import quote

_NEWTON_STEPS = 20
"""This many steps of Newton's method move a trial state onto the surface of a comparison."""
_LEAST_JUMP = 1e-6
"""A change across that surface is a jump if it exceeds this share of the coefficient's size."""
_PRODUCT_DEPTH = 20
"""A square root is sought this many factors deep in a product, which bounds the recursion."""


def in_ito_form(
    equations: Mapping[str, dict[str, Expr]], states: Mapping[str, Array]
) -> dict[str, dict[str, Expr]]:
    """Return the Itô equations that have the same solution as these Stratonovich equations.

    With g_ik the coefficient of the Wiener process k in the equation of x_i, the drift of x_i gains

        ½ Σ_k Σ_j g_jk ∂g_ik/∂x_j.

    Each variable's equation is the coefficient of ``dt`` and of each Wiener process. ``states`` has
    trial values of every name, at which to look for jumps in g.
    """
    columns: dict[str, dict[Expr, Expr]] = {}
    for variable, terms in equations.items():
        for noise in (key for key in terms if key != "dt"):
            columns.setdefault(noise, {})[name(variable)] = terms[noise]
    found = {variable: {"dt": ZERO, **terms} for variable, terms in equations.items()}
    for column in columns.values():
        for x, slope in zip(column, derivative([*column.values()], column), strict=True):
            entry = column[x]
            _refuse_jumps(x, entry, column, states)
            # Where a square root in g is 0, g ∂g is 0 × ∞, but the equal ∂(g²) / 2 is finite.
            if (squared := _squared(entry, _PRODUCT_DEPTH)) is not None:
                others = {y: rate for y, rate in column.items() if y is not x}
                slope = derivative([entry], others)[0] + 0.5 * derivative([squared], {x: ONE})[0]
            found[x.value]["dt"] += 0.5 * slope
    return found


def _squared(e: Expr, depth: int) -> Expr | None:
    """Return the square of a product that has a square root as a factor, written without that root.

    For any other expression, return None.
    """
    if e.op == "sqrt" or (e.op == "pow" and e.args[1].op == "const" and e.args[1].value == 0.5):
        inside = e.args[0]
        if inside.op == "max" and ZERO in inside.args:  # sqrt(max(v, 0)) counts as sqrt(v).
            return inside.args[1] if inside.args[0] is ZERO else inside.args[0]
        return inside
    if e.op not in ("mul", "div", "neg") or not depth:
        return None
    squares = [_squared(a, depth - 1) for a in e.args]
    if all(square is None for square in squares):
        return None
    parts = [a * a if square is None else square for a, square in zip(e.args, squares, strict=True)]
    return parts[0] if e.op == "neg" else apply(e.op, *parts)


def _refuse_jumps(
    x: Expr, entry: Expr, column: Mapping[Expr, Expr], states: Mapping[str, Array]
) -> None:
    """Raise an error if the noise moves the state across a jump in its own coefficient.

    The two calculi then differ by a local time, which no drift can express.
    """
    moved = {y for y, rate in column.items() if rate is not ZERO}
    for n in (n for n in walk([entry]) if n.op in ("lt", "le", "floor", "table")):
        if moved.isdisjoint(walk([n])) or (n.op == "table" and n.value.is_continuous):
            continue
        if n.op in ("floor", "table") or _jumps_at(n, entry, moved, states):
            raise ModelError(
                f"the noise of {quote(x.value)} jumps at a place that it moves the state across, "
                "and Stratonovich's calculus has no drift for that. Smooth the jump, as with tanh, "
                "or write the model in a variable whose noise is constant."
            )


def _jumps_at(test: Expr, entry: Expr, moved: set[Expr], states: Mapping[str, Array]) -> bool:
    """Return whether the coefficient ``entry`` jumps where the comparison ``test`` changes."""
    gap = test.args[0] - test.args[1]
    given: dict[Expr, Array | float] = {name(key): value for key, value in states.items()}
    given |= {n: 0.0 for n in walk([entry]) if n.op == "mode"}
    (usual,), slopes = evaluate([abs(entry)], given), gradient_in(moved)(gap)
    size = total(slope * slope for slope in slopes.values())
    nearer = [y - gap * (slope / size) for y, slope in slopes.items()]
    for _ in range(_NEWTON_STEPS):
        given |= zip(slopes, evaluate(nearer, given), strict=True)
    one, other = (substitute([entry], {test: outcome})[0] for outcome in (ZERO, ONE))
    return bool(
        np.any(
            evaluate([abs(one - other)], given)[0] > _LEAST_JUMP * np.fmax.reduce(np.ravel(usual))
        )
    )
