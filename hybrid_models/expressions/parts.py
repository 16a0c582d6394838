"""Look up what an expression says of a system's parts: ``crew.busy``, ``since`` and ``count``.

Each becomes an expression of plain variables. ``hybrid_models.bookkeeping`` adds the variables of
``since`` and ``count`` to a model that turns out to need them.
"""

from collections.abc import Sequence

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import TIME, Expr, apply, name, node, rebuild, total, walk
from hybrid_models.expressions.scope import Role, Scope
from hybrid_models.expressions.vocabulary import COUNT, ENTRY_TIME
from hybrid_models.messages import quote, suggest


def component(scope: Scope, word: str, subscripts: Sequence[Expr], prefix: str = "") -> Expr:
    """Return the template of a component's variable, or with a prefix, of one that it has."""
    if word not in (components := scope.vocabulary.components):
        if word == "mode":
            raise ModelError("the model's own mode is tested as in 'mode == on'.")
        if word in scope.variables or word in scope.parameters or word in scope.vocabulary.shapes:
            raise ModelError(f"{quote(word)} is a number, and only a component has modes.")
        known = [key for key in components if "[" not in key]
        advice = suggest(word, known, "components") if known else "Declare it in [components]."
        raise ModelError(f"unknown component {quote(word)}. {advice}")
    return _entry(scope, word, subscripts, prefix)


def mode_number(scope: Scope, word: str, mode: str) -> int:
    """Return the value that a component's variable has in one of its modes."""
    if mode not in (modes := scope.vocabulary.components[word]):
        advice = suggest(mode, modes, "modes")
        raise ModelError(f"{quote(word)} has no mode {quote(mode)}. {advice}")
    return modes.index(mode)


def is_in_mode(scope: Scope, word: str, subscripts: Sequence[Expr], mode: str, role: Role) -> Expr:
    """Return the template of ``word[subscripts].mode``."""
    variable = component(scope, word, subscripts)
    scope.allow(word, role.time_and_mode, role)
    return apply("eq", variable, mode_number(scope, word, mode))


def since(scope: Scope, word: str, subscripts: Sequence[Expr], role: Role) -> Expr:
    """Return the template of the time since a component, or ``mode``, last entered a mode."""
    scope.allow("since", role.time_and_mode, role)
    if word == "mode" and not subscripts:
        return TIME - name(ENTRY_TIME + word)
    return TIME - component(scope, word, subscripts, ENTRY_TIME)


def with_ages_compared(expression: Expr) -> Expr:
    """Compare two ``since`` by their entry times, which do not move and so need no watching."""

    def is_age(n: Expr) -> bool:
        return n.op == "sub" and n.args[0] is TIME and str(n.args[1].value).startswith(ENTRY_TIME)

    new: dict[Expr, Expr] = {}
    for n in walk([expression]):
        if n.op in ("lt", "le", "eq", "ne") and all(map(is_age, n.args)):
            new[n] = apply(n.op, n.args[1].args[1], n.args[0].args[1])
        else:
            new[n] = rebuild(n, map(new.__getitem__, n.args))
    return new[expression]


def firings(scope: Scope, word: str, subscripts: Sequence[Expr]) -> Expr:
    """Return the template of how often a named transition, or one copy of it, has fired."""
    if subscripts:
        return _entry(scope, word, subscripts, COUNT)
    return total(name(COUNT + copy) for copy in scope.vocabulary.transitions[word])


def _entry(scope: Scope, word: str, subscripts: Sequence[Expr], prefix: str) -> Expr:
    if word not in scope.vocabulary.shapes:
        if subscripts:
            raise ModelError(f"there is only one {quote(word)}, and it takes no index. Remove it.")
        return name(prefix + word)
    scope.check_subscripts(word, subscripts)
    return node("element", subscripts, prefix + word)
