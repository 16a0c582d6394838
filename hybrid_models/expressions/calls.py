"""Decide what ``name(arguments)`` means: a function, a table, a random draw or a functional."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, const, fold, node, walk
from hybrid_models.expressions.functions import COMPOSITES
from hybrid_models.expressions.operations import FUNCTIONS
from hybrid_models.expressions.past import earlier
from hybrid_models.expressions.scope import PARAMETER, Role, Scope
from hybrid_models.messages import NO_COMPLEX, quote, suggest


class _Distribution(NamedTuple):
    arguments: tuple[str, ...]
    rule: str
    """The condition on the arguments, as a message states it."""
    allows: Callable[..., bool]
    """The test of that condition. It passes NaN, which stands for an argument that varies."""


def _both_positive(shape: float, scale: float) -> bool:
    return not (shape <= 0 or scale <= 0)


_DISTRIBUTIONS = {
    "normal": _Distribution(("mean", "sd"), "sd >= 0", lambda mean, sd: not sd < 0),
    "uniform": _Distribution(("low", "high"), "low <= high", lambda low, high: not low > high),
    "exponential": _Distribution(("rate",), "rate > 0", lambda rate: not rate <= 0),
    "bernoulli": _Distribution(("p",), "0 <= p <= 1", lambda p: not (p < 0 or p > 1)),
    "lognormal": _Distribution(("mu", "sigma"), "sigma >= 0", lambda mu, sigma: not sigma < 0),
    "gamma": _Distribution(("shape", "scale"), "both above 0", _both_positive),
    "weibull": _Distribution(("shape", "scale"), "both above 0", _both_positive),
    "poisson": _Distribution(("mean",), "mean >= 0", lambda mean: not mean < 0),
}
_ADVICE = {
    "ln": "The natural logarithm is 'log'.",
    "pow": "Write a power as 'a ^ b'.",
    "sum": "A sum runs over an index, as in sum(x[j] for j).",
    "mean": "Write a mean as sum(x[j] for j) / N.",
    "randn": "White noise is dW, in an equation. A start value or a reset can draw normal(0, 1).",
    **dict.fromkeys(["all", "any"], "It runs over an index, as in all(x[j] < 1 for j)."),
    **dict.fromkeys(["real", "imag", "conj", "complex"], NO_COMPLEX),
}
_USUAL_FUNCTIONALS = (
    *("final", "maximum", "minimum", "integral", "exit_time"),
    *("hitting_time", "at_hit", "at_maximum", "longest", "average"),
)
"""These names only improve the advice in errors about a model file, which is read before any plugin
is loaded. What a functional takes and does is known from its declarations alone."""


def call(word: str, args: Sequence[Expr], scope: Scope, role: Role, as_functional: bool) -> Expr:
    """Build the node of a call. ``as_functional`` says whether its name and place allow a
    functional."""
    if word in FUNCTIONS:
        return _function(word, args)
    if word in scope.vocabulary.tables:
        return _from_table(word, args, scope)
    is_draw = word in _DISTRIBUTIONS and not _has_state(args, scope)
    if as_functional and not is_draw:
        return _functional(word, args, scope)
    if word in COMPOSITES:
        return _composite(word, args)
    if word in _DISTRIBUTIONS:
        return _draw(word, args, scope, role)
    if _has_a_past(word, scope) and len(args) == 1 and TIME in walk(args):
        return earlier(scope.lookup(word, role), args[0], scope)
    raise ModelError(_explain(word, scope, role))


def may_be_functional(word: str, scope: Scope) -> bool:
    """Return whether the name is free to mean a functional, as nothing else has a claim to it."""
    if word in FUNCTIONS or word in scope.vocabulary.tables:
        return False
    if _has_a_past(word, scope) and not is_known_functional(word, scope):
        return False
    return word not in COMPOSITES or word in scope.functionals


def fewest_arguments(word: str) -> int:
    known = COMPOSITES.get(word) or _DISTRIBUTIONS.get(word)
    return FUNCTIONS.get(word, 2) if known is None else len(set(known.arguments) - {"..."})


def is_known_functional(word: str, scope: Scope) -> bool:
    return word in _USUAL_FUNCTIONALS or word in scope.functionals


def _from_table(word: str, args: Sequence[Expr], scope: Scope) -> Expr:
    table = scope.vocabulary.tables[word]
    if len(args) != 1:
        raise ModelError(f"the table {quote(word)} takes one argument, not {len(args)}.")
    if scope.constant(table.is_outside(args[0])):
        raise ModelError(f"{table.complaint(scope.constant(args[0]) or 0)}.")
    return table.of(args[0])


def _composite(word: str, args: Sequence[Expr]) -> Expr:
    arguments, formula = COMPOSITES[word]
    if len(args) != fewest_arguments(word) and not ("..." in arguments and len(args) > 2):
        raise ModelError(f"wrong number of arguments. Write {word}({', '.join(arguments)}).")
    return formula(*args)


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
    values = [scope.constant(argument) for argument in args[1:]]
    if not args:
        raise ModelError(f"{quote(word)} needs arguments, as in 'final(expression, horizon)'.")
    if not all(math.isfinite(value or 0) for value in values):
        raise ModelError(f"the horizon and further arguments of {quote(word)} must be finite.")
    further = (
        a if value is None else const(value) for a, value in zip(args[1:], values, strict=True)
    )
    return node("call", (args[0], *further), word)


def _has_a_past(word: str, scope: Scope) -> bool:
    return word in scope.variables or word in scope.vocabulary.definitions


def _has_state(args: Sequence[Expr], scope: Scope) -> bool:
    return len(args) > 1 and scope.constant(args[0]) is None


def _explain(word: str, scope: Scope, role: Role) -> str:
    """Say why a call is not understood, and what was probably meant."""
    if _has_a_past(word, scope):
        product, past = quote(f"{word} * (...)"), quote(f"{word}(t - lag)")
        advice = f"For a product, write {product}, and for an earlier value {past}."
    elif word in scope.parameters or word in ("t", "pi"):
        advice = f"For a product, write {quote(f'{word} * (...)')}; a name needs no '(t)'."
    elif word in scope.vocabulary.shapes:
        advice = f"An index goes in square brackets, as in {word}[i]."
    elif not is_known_functional(word, scope):
        advice = _advice_on_functions(word, scope, role.draws)
        if role is PARAMETER:
            advice += " A parameter cannot use a table; a definition can."
    elif role.functionals:
        return (
            f"{quote(word)} is inside another functional, and functionals cannot be nested. "
            "Add a variable to the model that keeps track of the inner one."
        )
    else:
        advice = f"A functional cannot be used in {role.noun}."
    return f"unknown function {quote(word)}. {advice}"


def _advice_on_functions(word: str, scope: Scope, draws: bool = False) -> str:
    known = [*FUNCTIONS, *COMPOSITES, *scope.vocabulary.tables, *(_DISTRIBUTIONS if draws else ())]
    bare = word.rpartition(".")[2].replace("arc", "a")
    return _ADVICE.get(word) or suggest(bare, known, "functions")
