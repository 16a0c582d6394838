"""Decide what ``name(arguments)`` means: a function, a table, a random draw or a functional."""

import math
from collections.abc import Sequence

from hybrid_models.errors import ModelError
from hybrid_models.expressions.distributions import DISTRIBUTIONS, draw
from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, const, fold, node, walk
from hybrid_models.expressions.functions import COMPOSITES
from hybrid_models.expressions.operations import FUNCTIONS
from hybrid_models.expressions.past import earlier
from hybrid_models.expressions.scope import PARAMETER, Role, Scope
from hybrid_models.messages import NO_COMPLEX, listing, quote, suggest

_ADVICE = {
    "ln": "The natural logarithm is 'log'.",
    "pow": "Write a power as 'a ^ b'.",
    "sum": "A sum runs over an index, as in sum(x[j] for j).",
    "mean": "Write a mean as sum(x[j] for j) / N.",
    "randn": "White noise is dW, in an equation. Start values, resets and `after` can draw "
    "normal(0, 1).",
    **dict.fromkeys(["all", "any"], "It runs over an index, as in all(x[j] < 1 for j)."),
    **dict.fromkeys(["real", "imag", "conj", "complex"], NO_COMPLEX),
}
_USUAL_FUNCTIONALS = (
    *("final", "maximum", "minimum", "integral", "exit_time"),
    *("hitting_time", "at_hit", "at_maximum", "longest", "average", "count"),
    *("long_run", "long_run_rate"),
)
"""The built-in functionals. What each takes and does is known from its declarations alone."""
HITTING_TIME = ("hitting_time", "builtin:hitting_time")
"""A call of this may be the second argument of another functional, in place of a horizon."""


def call(word: str, args: Sequence[Expr], scope: Scope, role: Role, as_functional: bool) -> Expr:
    """Build the node of a call. ``as_functional`` says whether its name and place allow a
    functional."""
    if word in FUNCTIONS:
        return _function(word, args)
    if word in scope.vocabulary.tables:
        return _from_table(word, args, scope)
    is_draw = word in DISTRIBUTIONS and not (_has_state(args, scope) or word in scope.functionals)
    if as_functional and not is_draw:
        return _functional(word, args, scope)
    if word in COMPOSITES:
        return _composite(word, args)
    if word in DISTRIBUTIONS and not _is_a_product(word, args, scope, role):
        return draw(word, args, scope, role)
    if _has_a_past(word, scope) and len(args) == 1 and TIME in walk(args):
        return earlier(scope.lookup(word, role), args[0], scope)
    raise ModelError(_explain(word, scope, role))


def rise_of_a_counter(counter: Expr, ends: Sequence[Expr], scope: Scope) -> Expr:
    """Return what a counter gains by a horizon or a hitting time, or in a window."""
    args = counter, *ends
    if len(ends) == 2:
        return built_in("maximum", args, scope) - built_in("minimum", args, scope)
    return built_in("maximum" if ends[0].op == "call" else "final", args, scope)


def may_be_functional(word: str, scope: Scope) -> bool:
    """Return whether the name is free to mean a functional, as nothing else has a claim to it."""
    if word in FUNCTIONS or word in scope.vocabulary.tables:
        return False
    if _has_a_past(word, scope) and not is_known_functional(word, scope):
        return False
    return word not in COMPOSITES or word in scope.functionals


def fewest_arguments(word: str) -> int:
    known = COMPOSITES.get(word) or DISTRIBUTIONS.get(word)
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


def _functional(word: str, args: Sequence[Expr], scope: Scope) -> Expr:
    """Build the call of a functional. ``average(e, T)`` is short for ``integral(e, T) / T``."""
    values = [scope.constant(argument) for argument in args[1:]]
    if not args:
        raise ModelError(f"{quote(word)} needs arguments, as in 'final(expression, horizon)'.")
    if not all(math.isfinite(value or 0) for value in values):
        raise ModelError(f"the horizon and further arguments of {quote(word)} must be finite.")
    further = (
        a if value is None else const(value) for a, value in zip(args[1:], values, strict=True)
    )
    if len(args) == 2 and word in ("average", "builtin:average") and word not in scope.functionals:
        (end,) = further
        if end is ZERO and scope.is_on_a_curve:
            return built_in("final", args, scope)
        if end.op == "const" and end.value <= 0:
            raise ModelError(f"the horizon of average must be positive, not {end.value:g}.")
        return built_in("integral", args, scope) / end
    return node("call", (args[0], *further), word)


def _has_a_past(word: str, scope: Scope) -> bool:
    return word in scope.variables or word in scope.vocabulary.definitions


def built_in(word: str, args: Sequence[Expr], scope: Scope) -> Expr:
    """Build the call of a built-in functional, even if a plugin has taken over its name."""
    return _functional(f"builtin:{word}" if word in scope.functionals else word, args, scope)


def _has_state(args: Sequence[Expr], scope: Scope) -> bool:
    return len(args) > 1 and scope.constant(args[0]) is None


def _is_a_product(word: str, args: Sequence[Expr], scope: Scope, role: Role) -> bool:
    """Return whether ``beta(x + 1)`` is no valid draw, but may lack a ``*`` after a name."""
    is_valid = role.draws and len(args) == len(DISTRIBUTIONS[word].arguments)
    return len(args) == 1 and not is_valid and (word in scope.parameters or word in scope.variables)


def _explain(word: str, scope: Scope, role: Role) -> str:
    """Say why a call is not understood, and what was probably meant."""
    if word == "since":
        return (
            "since takes a component alone, as in since(pump), or the word mode. It is the time "
            "since that last entered a mode. For one mode, write pump.up & since(pump) > 1."
        )
    if modes := scope.vocabulary.components.get(word):
        advice = (
            f'For the past of a component, define a condition, as in was = "{word}.{modes[-1]}", '
            "and ask for was(t - lag)."
        )
    elif _has_a_past(word, scope):
        product, past = quote(f"{word} * (...)"), quote(f"{word}(t - lag)")
        advice = f"For a product, write {product}, and for an earlier value {past}."
    elif word in scope.parameters or word in ("t", "pi"):
        advice = f"For a product, write {quote(f'{word} * (...)')}; a name needs no '(t)'."
    elif word in scope.vocabulary.shapes:
        advice = f"An index goes in square brackets, as in {word}[i]."
    elif not is_known_functional(word, scope):
        advice = _advice_on_functions(word, scope, role)
        if role is PARAMETER:
            advice += " A parameter cannot use a table; a definition can."
    elif role.functionals:
        advice = "Add a variable to the model that keeps track of the inner one."
        if word in HITTING_TIME:
            advice = "It can only replace a horizon, as in integral(x, hitting_time(x > 1))."
        return (
            f"{quote(word)} is inside another functional, and functionals cannot be nested. "
            f"{advice}"
        )
    else:
        advice = f"A functional cannot be used in {role.noun}."
    return f"unknown function {quote(word)}. {advice}"


def _advice_on_functions(word: str, scope: Scope, role: Role) -> str:
    """Give the likeliest meaning of an unknown function, and list all that may stand here."""
    kinds = {
        "functions": sorted([*FUNCTIONS, *COMPOSITES]),
        "tables": [*scope.vocabulary.tables],
        "draws": sorted(DISTRIBUTIONS) if role.draws else [],
    }
    known = [each for words in kinds.values() for each in words]
    guess = suggest(word.rpartition(".")[2].replace("arc", "a"), known, "functions")
    advice = _ADVICE.get(word) or (guess if guess.endswith("?") else "")
    lists = (f"The {kind} are: {listing(own, len(known))}." for kind, own in kinds.items() if own)
    return " ".join([advice, *lists]).lstrip()
