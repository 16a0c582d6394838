"""Tells which expressions can vary, and which variables a variation spreads to."""

from collections.abc import Container, Iterable, Set
from dataclasses import dataclass

from hybrid_models.expressions.expr import Dependence, Expr, walk


def varies_given(parameters: Container[str]) -> Dependence:
    """Return a function that tells whether an expression needs more than these parameters."""
    return Dependence(_VaryingLeaves(parameters))


@dataclass(frozen=True)
class _VaryingLeaves:
    """The set of the draws, the tests of the mode, and all names other than these parameters."""

    parameters: Container[str]

    def __contains__(self, n: object) -> bool:
        if not isinstance(n, Expr):
            return False
        return n.op in ("draw", "mode") or (n.op == "name" and n.value not in self.parameters)


def downstream(sources: Iterable[Expr], rules: Iterable[tuple[Expr, Expr]]) -> Set[Expr]:
    """Return the sources, and each variable whose rule reads one, however indirectly.

    A rule is a variable and an expression that drives it, such as its drift. Any node may stand in
    for a variable, as ``sin(t)`` does in a system of linear equations.
    """
    rules, sources = [*rules], {*sources}
    readers: dict[Expr, list[Expr]] = {}
    for x, expression in rules:
        readers.setdefault(expression, []).append(x)
    for n in walk(expression for _, expression in rules):
        for a in n.args:
            readers.setdefault(a, []).append(n)
    found, waiting = {*sources}, [*sources]
    while waiting:
        waiting += (new := {*readers.get(waiting.pop(), ())} - found)
        found |= new
    return sources | {x for x, _ in rules if x in found}
