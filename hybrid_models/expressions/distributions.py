"""The distributions that a model can draw from, and the rules on their arguments.

Start values, resets and the times of ``after`` can draw. A draw is a node whose value is the name
of its law and a serial number. The law of ``truncated(normal(m, s), low, high)`` is called
``truncated normal``, and has all four arguments.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Expr, apply, const, node, walk
from hybrid_models.expressions.scope import Role, Scope

INTEGER_LAWS = frozenset({"bernoulli", "binomial", "poisson"})
"""The laws whose values are whole numbers."""
_TRUNCATED = "truncated "
_NEARLY_WHOLE = 1e-6
"""A number of trials may be this far from a whole number, which allows for rounding."""


class _Distribution(NamedTuple):
    arguments: tuple[str, ...]
    rule: str
    """The condition on the arguments, as a message states it."""
    conditions: Callable[..., list[Expr]]
    """The parts of that condition. A constant one is tested as the model is read, and any other
    when a path draws."""
    support: Callable[..., tuple[float, float]] = lambda *arguments: (-math.inf, math.inf)
    """The least and the greatest value."""


def _positive(*arguments: Expr) -> list[Expr]:
    return [a > 0 for a in arguments]


def _has_a_scale(centre: Expr, scale: Expr) -> list[Expr]:
    return [scale >= 0]


def _is_ordered(low: Expr, high: Expr) -> list[Expr]:
    return [low <= high]


def _is_a_chance(p: Expr) -> list[Expr]:
    return [p >= 0, p <= 1]


def _are_trials(n: Expr, p: Expr) -> list[Expr]:
    is_whole = abs(n - apply("floor", n + 0.5)) < _NEARLY_WHOLE
    return [is_whole, n > -_NEARLY_WHOLE, *_is_a_chance(p)]


def _from_zero(*arguments: float) -> tuple[float, float]:
    return 0, math.inf


DISTRIBUTIONS = {
    "normal": _Distribution(("mean", "sd"), "sd >= 0", _has_a_scale),
    "uniform": _Distribution(("low", "high"), "low <= high", _is_ordered, lambda a, b: (a, b)),
    "exponential": _Distribution(("rate",), "rate > 0", _positive, _from_zero),
    "bernoulli": _Distribution(("p",), "0 <= p <= 1", _is_a_chance, lambda p: (0, 1)),
    "lognormal": _Distribution(("mu", "sigma"), "sigma >= 0", _has_a_scale, _from_zero),
    "gamma": _Distribution(("shape", "scale"), "both above 0", _positive, _from_zero),
    "weibull": _Distribution(("shape", "scale"), "both above 0", _positive, _from_zero),
    "poisson": _Distribution(("mean",), "mean >= 0", lambda mean: [mean >= 0], _from_zero),
    "binomial": _Distribution(
        ("n", "p"), "a whole number n >= 0, and 0 <= p <= 1", _are_trials, lambda n, p: (0, n)
    ),
    "beta": _Distribution(("a", "b"), "both above 0", _positive, lambda a, b: (0, 1)),
    "laplace": _Distribution(("mean", "scale"), "scale >= 0", _has_a_scale),
    "cauchy": _Distribution(("centre", "scale"), "scale >= 0", _has_a_scale),
    "rayleigh": _Distribution(("scale",), "scale > 0", _positive, _from_zero),
    "chi_square": _Distribution(("k",), "k > 0", _positive, _from_zero),
    "truncated": _Distribution(
        ("draw", "low", "high"), "low <= high", lambda draw, low, high: _is_ordered(low, high)
    ),
}


def draw(word: str, args: Sequence[Expr], scope: Scope, role: Role) -> Expr:
    """Build the node of a draw, or refuse it. A special case of another law is written as that."""
    if not role.draws:
        raise ModelError(
            f"{role.noun} cannot draw from {word}: only start values, resets and `after` can. Draw "
            "into a variable, and use that."
        )
    distribution = DISTRIBUTIONS[word]
    signature = f"{word}({', '.join(distribution.arguments)})"
    if len(args) != len(distribution.arguments):
        raise ModelError(f"wrong number of arguments. Write {signature}.")
    if any(scope.constant(condition) == 0 for condition in distribution.conditions(*args)):
        raise ModelError(f"{signature} needs {distribution.rule}.")
    match word:
        case "rayleigh":
            word, args = "weibull", (const(2), math.sqrt(2) * args[0])
        case "chi_square":
            word, args = "gamma", (0.5 * args[0], const(2))
        case "truncated":
            word, args = _truncated(args[0], args[1], args[2], scope)
    return node("draw", args, (word, next(scope.serials)))


def split_draw(law: str, args: Sequence[Expr]) -> tuple[str, Sequence[Expr], Sequence[Expr]]:
    """Return a draw's law before any truncation, that law's arguments, and the bounds, if any."""
    if law.startswith(_TRUNCATED):
        return law.removeprefix(_TRUNCATED), args[:-2], args[-2:]
    return law, args, ()


def drawn_nodes(roots: Iterable[Expr]) -> set[Expr]:
    """Return the draws in these expressions, and every node that is computed from one."""
    found: set[Expr] = set()
    for n in walk(roots):
        if n.op == "draw" or not found.isdisjoint(n.args):
            found.add(n)
    return found


def clipped(value: Expr, bounds: Sequence[Expr]) -> Expr:
    """Move a value to within the bounds that ``split_draw`` gave."""
    return apply("min", apply("max", value, bounds[0]), bounds[1]) if bounds else value


def _truncated(inner: Expr, low: Expr, high: Expr, scope: Scope) -> tuple[str, Sequence[Expr]]:
    """Return the law and the arguments of a draw, given that it lies between two bounds."""
    if inner.op != "draw":
        raise ModelError(
            "the first argument of truncated must be a draw and nothing more, as in "
            "truncated(normal(1, 2), 0, 5). Shift or scale the result instead."
        )
    law, args, earlier = split_draw(inner.value[0], inner.args)
    if earlier:
        low, high = apply("max", low, earlier[0]), apply("min", high, earlier[1])
    least, greatest = DISTRIBUTIONS[law].support(*_values(args, scope))
    a, b = _values([low, high], scope)
    if law in INTEGER_LAWS:
        is_empty = a > b or a > greatest or b < least or a > b // 1
    else:
        is_empty = a >= b or a >= greatest or b <= least
    if is_empty:
        raise ModelError("the draw has no chance of lying between those bounds. Widen them.")
    return _TRUNCATED + law, (*args, low, high)


def _values(args: Sequence[Expr], scope: Scope) -> list[float]:
    """Return the value of each argument, or NaN for one that varies."""
    return [math.nan if (value := scope.constant(a)) is None else value for a in args]
