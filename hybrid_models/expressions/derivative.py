"""Differentiate expressions symbolically, by forward-mode automatic differentiation."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from hybrid_models.expressions.expr import (
    CONDITIONS,
    ONE,
    ZERO,
    Expr,
    apply,
    node,
    select,
    total,
    walk,
)
from hybrid_models.expressions.subroutines import written_out
from hybrid_models.expressions.table import Table

Key = TypeVar("Key", bound=Hashable)
_RELATIVE_STEP = 6e-6
"""This is the cube root of the machine epsilon. In a central difference, it balances the error of
truncation against that of rounding."""


class Slopes(Generic[Key]):
    """A function that gives an expression's derivatives in many directions, leaving out those that
    are 0.

    ``seeds`` has, for each node that moves, its rate of change in each direction. Results are kept
    from one expression to the next. Jumps are ignored. A node that does not move contributes 0 even
    where its slope is infinite, as that of ``sqrt(max(v, 0))`` is at 0.
    """

    def __init__(self, seeds: Mapping[Expr, Mapping[Key, Expr]]) -> None:
        self._found = dict(seeds)

    def __call__(self, root: Expr) -> Mapping[Key, Expr]:
        found = self._found
        for n in walk([root], known=found):
            inner = [found[a] for a in n.args]
            if n.op == "result":
                found[n] = self(written_out(n))
            elif n.op in CONDITIONS or n.op in ("floor", "subroutine") or not any(inner):
                found[n] = {}
            elif n.op == "add":
                a, b = inner
                found[n] = {**a, **b, **{key: a[key] + b[key] for key in b if key in a}}
            else:
                keys = dict.fromkeys(key for slopes in inner for key in slopes)
                found[n] = {
                    key: chain_rule(n, [each.get(key, ZERO) for each in inner]) for key in keys
                }
            if ZERO in found[n].values():
                found[n] = {key: slope for key, slope in found[n].items() if slope is not ZERO}
        return found[root]


def gradient_in(variables: Iterable[Expr]) -> Slopes[Expr]:
    """Return a function that gives an expression's nonzero partial derivatives, by variable."""
    return Slopes({x: {x: ONE} for x in variables})


def derivative_along(direction: Mapping[Expr, Expr]) -> Callable[[Expr], Expr]:
    """Return a function that gives the derivative Σ direction[x] ∂e/∂x of an expression e."""
    slopes = Slopes({x: {0: rate} for x, rate in direction.items() if rate is not ZERO})
    return lambda root: slopes(root).get(0, ZERO)


def derivative(roots: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    return [*map(derivative_along(direction), roots)]


def chain_rule(n: Expr, inner: list[Expr]) -> Expr:
    """Return the rate of change of an operation, given that of each of its arguments."""
    a, b, da, db = n.args[0], n.args[-1], inner[0], inner[-1]
    match n.op:
        case "add" | "sub" | "neg":
            return apply(n.op, *inner)
        case "mul":
            return a * db if da is ZERO else da * b if db is ZERO else da * b + a * db
        case "div":
            return (da if db is ZERO else da - n * db) / b
        case "pow" if b.op == "const" and b.value >= 1:
            return b * a ** (b - 1) * da
        case "pow":
            return _times_slope(da, b * a ** (b - 1)) + _times_slope(db, n * apply("log", a))
        case "select":
            return select(a, inner[1], db)
        case "min":
            return select(a < b, da, db)
        case "max":
            return select(a > b, da, db)
        case "abs":
            return select(a < 0, -da, da)
        case "sqrt":
            return _times_slope(da, 0.5 / n)
        case "exp":
            return _times(n, da)
        case "log":
            return da / a
        case "sin":
            return _times(apply("cos", a), da)
        case "cos":
            return _times(-apply("sin", a), da)
        case "tan":
            return (1 + n * n) * da
        case "tanh":
            return _times(1 - n * n, da)
        case "atan":
            return da / (1 + a * a)
        case "erf":
            return 2 / math.sqrt(math.pi) * apply("exp", -(a * a)) * da
        case "confine":  # It only keeps a stepper's stages within the walls, so it is no kink.
            return da
        case "table":
            table: Table = n.value
            return table.slope.of(a) * da
        case "external":
            return total(
                r * _central_difference(n, i) for i, r in enumerate(inner) if r is not ZERO
            )
    raise ValueError(f"{n.op} has no derivative")


def _times(slope: Expr, rate: Expr) -> Expr:
    """Return the product in a form in which the slopes of f(a - b) in a and b share their work."""
    return -slope if rate.op == "const" and rate.value == -1 else slope * rate


def _times_slope(rate: Expr, slope: Expr) -> Expr:
    """Return rate × slope, with 0 × ∞ taken as 0.

    A finite slope is kept even where the rate is 0, because the second derivative needs it.
    """
    return rate * select(apply("eq", rate, 0) & ~(abs(slope) < math.inf), 0, slope)


def _central_difference(n: Expr, index: int) -> Expr:
    """Approximate the derivative of uncompiled Python code in one of its arguments."""
    at = n.args[index]
    step = _RELATIVE_STEP * select(apply("eq", at, 0), _RELATIVE_STEP, abs(at))
    high, low, width = at + step, at - step, 2 * step
    if at.op == "confine":  # It must not see a state beyond a wall.
        high, low = apply("min", high, at.args[2]), apply("max", low, at.args[1])
        width = apply("max", high - low, 0.5 * step)
    above, below = (
        node(n.op, (*n.args[:index], moved, *n.args[index + 1 :]), n.value) for moved in (high, low)
    )
    return (above - below) / width
