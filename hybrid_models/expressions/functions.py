"""Define the functions that are written out in terms of simpler operations."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from hybrid_models.expressions.expr import Expr, apply, select, total


def sign(x: Expr) -> Expr:
    return (x > 0) - (x < 0)


def mod(x: Expr, y: Expr) -> Expr:
    """Return the remainder with the sign of y, as in Python."""
    return x - y * apply("floor", x / y)


def ceil(x: Expr) -> Expr:
    return -apply("floor", -x)


def hypot(*sides: Expr) -> Expr:
    return apply("sqrt", total(side * side for side in sides))


def atan2(y: Expr, x: Expr) -> Expr:
    """Return the angle of the point (x, y). Each branch divides by the longer side, so has no
    pole."""
    turn = select(y < 0, -math.pi, math.pi)
    flat = apply("atan", y / select(apply("eq", x, 0), 1, x)) + (x < 0) * turn
    return select(y * y <= x * x, flat, 0.5 * turn - apply("atan", x / y))


def asin(x: Expr) -> Expr:
    return 2 * apply("atan", x / (1 + apply("sqrt", (1 - x) * (1 + x))))


def acos(x: Expr) -> Expr:
    return 0.5 * math.pi - asin(x)


def cosh(x: Expr) -> Expr:
    return (apply("exp", x) + apply("exp", -x)) / 2


def log10(x: Expr) -> Expr:
    return apply("log", x) / math.log(10)


class Composite(NamedTuple):
    arguments: tuple[str, ...]
    """The names of the arguments. ``...`` stands for any number of further ones."""
    formula: Callable[..., Expr]


COMPOSITES: Mapping[str, Composite] = {
    "sign": Composite(("x",), sign),
    "mod": Composite(("x", "y"), mod),
    "ceil": Composite(("x",), ceil),
    "round": Composite(("x",), lambda x: apply("floor", x + 0.5)),
    "clip": Composite(
        ("x", "low", "high"), lambda x, low, high: apply("min", apply("max", x, low), high)
    ),
    "atan": Composite(("x",), lambda x: apply("atan", x)),
    "atan2": Composite(("y", "x"), atan2),
    "asin": Composite(("x",), asin),
    "acos": Composite(("x",), acos),
    "sinh": Composite(("x",), lambda x: apply("tanh", x) * cosh(x)),
    "cosh": Composite(("x",), cosh),
    "hypot": Composite(("x", "y", "..."), hypot),
    "erf": Composite(("x",), lambda x: apply("erf", x)),
    "log10": Composite(("x",), log10),
}
