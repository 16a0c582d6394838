"""Symbolic derivatives."""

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
from hybrid_models.expressions.table import Table

Key = TypeVar("Key", bound=Hashable)
_RELATIVE_STEP = 6e-6  # The cube root of the machine epsilon, best for central differences.


class Slopes(Generic[Key]):
    """The derivatives of expressions in many directions, leaving out those that are 0.

    ``seeds`` has, for each node that moves, its rate in each direction. What has been found for one
    root is kept for the next. Jumps count for nothing, and whatever does not move contributes 0
    even where its slope is infinite, as that of ``sqrt(max(v, 0))`` is at 0.
    """

    def __init__(self, seeds: Mapping[Expr, Mapping[Key, Expr]]) -> None:
        self._found = dict(seeds)

    def __call__(self, root: Expr) -> Mapping[Key, Expr]:
        found = self._found
        for n in walk([root], known=found):
            inner = [found[a] for a in n.args]
            if n.op in CONDITIONS or n.op == "floor" or not any(inner):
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
    return Slopes({x: {x: ONE} for x in variables})


def derivative_along(direction: Mapping[Expr, Expr]) -> Callable[[Expr], Expr]:
    """An expression's rate of change when each node in ``direction`` moves at its rate there."""
    slopes = Slopes({x: {0: rate} for x, rate in direction.items() if rate is not ZERO})
    return lambda root: slopes(root).get(0, ZERO)


def derivative(roots: Sequence[Expr], direction: Mapping[Expr, Expr]) -> list[Expr]:
    return [*map(derivative_along(direction), roots)]


def chain_rule(n: Expr, inner: list[Expr]) -> Expr:
    """The rate of change of an operation, given that of each of its arguments."""
    a, b, da, db = n.args[0], n.args[-1], inner[0], inner[-1]
    match n.op:
        case "add" | "sub" | "neg":
            return apply(n.op, *inner)
        case "mul":
            return da * b + a * db
        case "div":
            return (da - n * db) / b
        case "pow" if b.op == "const" and b.value >= 1:
            return b * a ** (b - 1) * da
        case "pow":
            return _steep(da, b * a ** (b - 1)) + _steep(db, n * apply("log", a))
        case "select":
            return select(a, inner[1], db)
        case "min":
            return select(a < b, da, db)
        case "max":
            return select(a > b, da, db)
        case "abs":
            return select(a < 0, -da, da)
        case "sqrt":
            return _steep(da, 0.5 / n)
        case "exp":
            return n * da
        case "log":
            return da / a
        case "sin":
            return apply("cos", a) * da
        case "cos":
            return -apply("sin", a) * da
        case "tan":
            return (1 + n * n) * da
        case "tanh":
            return (1 - n * n) * da
        case "atan":
            return da / (1 + a * a)
        case "erf":
            return 2 / math.sqrt(math.pi) * apply("exp", -(a * a)) * da
        case "confine":  # It only keeps a stepper's stages from straying, and is no kink.
            return da
        case "table":
            table: Table = n.value
            return table.slope.of(a) * da
        case "external":
            return total(r * _difference(n, i) for i, r in enumerate(inner) if r is not ZERO)
    raise ValueError(f"{n.op} has no derivative")


def _steep(rate: Expr, slope: Expr) -> Expr:
    """A finite slope stays, even with no rate, for the sake of the second derivative."""
    return rate * select(apply("eq", rate, 0) & ~(abs(slope) < math.inf), 0, slope)


def _difference(n: Expr, index: int) -> Expr:
    """A central difference of Python code in one of its arguments."""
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
