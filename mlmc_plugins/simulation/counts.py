"""Keeps counts such as ``sum(!unit[i].up for i)`` up to date, so that no event adds them afresh.

Each count is a variable of the path. A transition's effect adds the change in the few terms that
read what it sets. The terms are 0 or 1, so no rounding error builds up.
"""

from collections.abc import Container, Mapping, Sequence

from hybrid_models.expressions.expr import CONDITIONS, Expr, substitute, total, walk
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.equations.deadlines import is_read_exactly
from mlmc_plugins.simulation.effects import Effect

_FEWEST_TERMS = 8
"""A shorter sum is about as quick to add afresh."""


class Counts:
    """The long sums of conditions within some expressions, each with its variable."""

    def __init__(self, program: Program, roots: Sequence[Expr], steady: Container[Expr]) -> None:
        """Only sums that read nothing but the ``steady`` names are kept."""
        self._terms: dict[Expr, list[Expr]] = {}
        """The terms of each count, by its variable."""
        self._readers: dict[Expr, list[tuple[Expr, int]]] = {}
        """For each name, the terms that read it, as their count and their place in it."""
        for whole, terms in _sums_of_conditions(roots).items():
            if len(terms) >= _FEWEST_TERMS and is_read_exactly(terms, steady):
                program.kept[whole] = count = program.variable("count")
                self._terms[count] = terms
                for k, term in enumerate(terms):
                    for x in (n for n in walk([term]) if n.op == "name"):
                        self._readers.setdefault(x, []).append((count, k))

    def in_state(self, state: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
        """Return the value of each count where the model's variables have these values."""
        return {count: total(substitute(terms, state)) for count, terms in self._terms.items()}

    def added_to(self, effect: Effect) -> Effect:
        """Return an effect that also updates the counts."""
        state = dict(zip(effect.variables, effect.values, strict=True))
        changes: dict[Expr, Expr] = {}
        for count, k in dict.fromkeys(term for x in state for term in self._readers.get(x, ())):
            term = self._terms[count][k]
            changes[count] = changes.get(count, count) + (substitute([term], state)[0] - term)
        state |= changes
        return effect._replace(variables=[*state], values=[*state.values()])


def _sums_of_conditions(roots: Sequence[Expr]) -> dict[Expr, list[Expr]]:
    """Return the outermost sums whose terms are all conditions, each with its terms."""
    terms: dict[Expr, list[Expr]] = {}
    outermost = dict.fromkeys(roots)
    for n in walk(roots):
        if n.op in CONDITIONS:
            terms[n] = [n]
        if n.op == "add" and all(a in terms for a in n.args):
            terms[n] = [term for a in n.args for term in terms[a]]
        else:
            outermost |= dict.fromkeys(n.args)
    return {n: terms[n] for n in outermost if n.op == "add" and n in terms}
