"""What ``name(arguments)`` means: a function, a random draw or a functional."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import FUNCTIONS, ZERO, Expr, apply, const, fold, node, walk
from hybrid_models.expressions.scope import Role, Scope
from hybrid_models.messages import quote, suggest


class _Distribution(NamedTuple):
    arguments: tuple[str, ...]
    rule: str
    allows: Callable[..., bool]


_DISTRIBUTIONS = {
    "normal": _Distribution(("mean", "sd"), "sd >= 0", lambda mean, sd: not sd < 0),
    "uniform": _Distribution(("low", "high"), "low <= high", lambda low, high: not low > high),
    "exponential": _Distribution(("rate",), "rate > 0", lambda rate: not rate <= 0),
    "bernoulli": _Distribution(("p",), "0 <= p <= 1", lambda p: not (p < 0 or p > 1)),
}
_ADVICE = {
    "ln": "The natural logarithm is 'log'.",
    "pow": "Write a power as 'a ^ b'.",
    "sign": "Write a sign as '(x > 0) - (x < 0)'.",
}


def call(word: str, args: Sequence[Expr], scope: Scope, role: Role) -> Expr:
    if word in FUNCTIONS:
        return _function(word, args)
    if role.functionals and (word not in _DISTRIBUTIONS or _has_state(args, scope)):
        return _functional(word, args, scope)
    if word in _DISTRIBUTIONS:
        return _draw(word, args, scope, role)
    raise ModelError(f"unknown function {quote(word)}. {_advice(word, args, scope, role)}")


def _function(word: str, args: Sequence[Expr]) -> Expr:
    if FUNCTIONS[word] == 1:
        if len(args) != 1:
            raise ModelError(f"{word} takes one argument, not {len(args)}.")
        return apply(word, args[0])
    if len(args) < 2:
        raise ModelError(
            f"{word} takes two arguments or more. In a property, the extreme along a path is "
            f"{word}imum(expression, horizon)."
        )
    return fold(word, args, ZERO)


def _draw(word: str, args: Sequence[Expr], scope: Scope, role: Role) -> Expr:
    if not role.draws:
        raise ModelError(
            f"{role.noun} cannot draw from {word}: only start values and resets can. Draw into a "
            "variable, and use that."
        )
    distribution = _DISTRIBUTIONS[word]
    signature = f"{word}({', '.join(distribution.arguments)})"
    if len(args) != len(distribution.arguments):
        raise ModelError(f"wrong number of arguments. Write {signature}.")
    values = [math.nan if (value := scope.constant(a)) is None else value for a in args]
    if not distribution.allows(*values):
        raise ModelError(f"{signature} needs {distribution.rule}.")
    return node("draw", args, (word, next(scope.serials)))


def _functional(word: str, args: Sequence[Expr], scope: Scope) -> Expr:
    if len(args) < 2:
        raise ModelError(
            f"{quote(word)} is not a function, and as a functional it needs a horizon: "
            f"{quote(f'{word}(expression, horizon)')}. {_advice_on_functions(word)}"
        )
    if any(n.op == "call" for n in walk(args)):
        raise ModelError(
            f"{quote(word)} has another functional inside it, and functionals cannot be nested. "
            "Add a variable to the model that keeps track of the inner one."
        )
    values = []
    for argument in args[1:]:
        value = scope.constant(argument)
        if value is None or not math.isfinite(value):
            raise ModelError(
                f"the horizon and further arguments of {quote(word)} must be finite, and made of "
                "numbers and parameters. The expression of the state comes first."
            )
        values.append(value)
    if values[0] <= 0:
        raise ModelError(f"the horizon of {quote(word)} must be positive, not {values[0]:g}.")
    return node("call", (args[0], *map(const, values)), word)


def _has_state(args: Sequence[Expr], scope: Scope) -> bool:
    return len(args) > 1 and scope.constant(args[0]) is None


def _advice(word: str, args: Sequence[Expr], scope: Scope, role: Role) -> str:
    if word in scope.parameters or word in scope.variables or word in ("t", "pi"):
        return f"For a product, write {quote(f'{word} * (...)')}; a name needs no '(t)'."
    advice = _advice_on_functions(word, role.draws)
    if _has_state(args, scope) and word not in _ADVICE:
        return f"A functional cannot be used in {role.noun}. {advice}"
    return advice


def _advice_on_functions(word: str, draws: bool = False) -> str:
    known = [*FUNCTIONS, *(_DISTRIBUTIONS if draws else ())]
    return _ADVICE.get(word) or suggest(word.rpartition(".")[2], known, "functions")
