"""Turn the text of an expression into one graph for each value of its indices.

A key such as ``"dx[i]"`` stands for one *copy* for each value of i. With no index there is one
copy.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expansion import Binding, Expansion, bindings
from hybrid_models.expressions.expr import ZERO, Expr, walk
from hybrid_models.expressions.reader import (
    equation_template,
    expression_template,
)
from hybrid_models.expressions.scope import Role, Scope
from hybrid_models.expressions.templates import Index
from hybrid_models.messages import quote

Terms: TypeAlias = dict[str, Expr]
"""An expression that is linear in dt and the dWs, held as the coefficient of each."""


@dataclass(frozen=True)
class Copies:
    """The copies that a key or a transition stands for."""

    indices: Sequence[Index] = ()
    bindings: Sequence[Binding] = ({},)
    """The value of every index, for each copy."""

    @classmethod
    def over(cls, indices: Iterable[Index], scope: Scope) -> "Copies":
        """Make a copy for every combination of the indices' values."""
        distinct = [*dict.fromkeys(indices)]
        if distinct:
            scope.count_operations(math.prod(index.size for index in distinct))
        return cls(distinct, [*bindings(distinct)])

    def only(self, wanted: Iterable[bool]) -> "Copies":
        return Copies(self.indices, [*itertools.compress(self.bindings, wanted)])

    def of(self, template: Expr, scope: Scope) -> list[Expr]:
        """Write a template out for each copy."""
        if not self.indices and _is_plain([template]):
            return [template]
        expansion = self.expansion([template], scope)
        return [expansion.at(template, binding) for binding in self.bindings]

    def of_equation(self, given: object, scope: Scope) -> list[Terms]:
        """Read the right-hand side of an equation, and write it out for each copy."""
        template = equation_template(given, scope)
        roots = [*template, *template.values()]
        if not self.indices and _is_plain(roots):
            return [{key.value: coefficient for key, coefficient in template.items()}]
        expansion, found = self.expansion(roots, scope), []
        for binding in self.bindings:
            terms: Terms = {}
            for key, coefficient in template.items():
                for summed in bindings([i for i in expansion.indices_of(key) if i.serial]):
                    if (term := expansion.at(coefficient, {**binding, **summed})) is not ZERO:
                        differential = expansion.at(key, {**binding, **summed}).value
                        terms[differential] = terms.get(differential, ZERO) + term
            found.append(terms)
        return found

    def expansion(self, roots: Sequence[Expr], scope: Scope) -> Expansion:
        for index in unbound_indices(roots):
            if index not in self.indices:
                raise ModelError(
                    f"the index {quote(index.word)} has no value here. Give one, as in x[0], or "
                    f"run over it, as in sum(x[{index.word}] for {index.word}); all, any, min and "
                    "max do so too."
                )
        return Expansion(roots, scope, self.indices)


def read_expression(given: object, scope: Scope, role: Role) -> Expr:
    """Return the graph of a number, or of the text of an expression with no free index."""
    return Copies().of(expression_template(given, scope, role), scope)[0]


def with_parts(template: Expr, scope: Scope) -> tuple[Expr, dict[Expr, Expr]]:
    """Write out a template with no free index. Also return what each such part of it became."""
    if _is_plain([template]):
        return template, {}
    expansion = Copies().expansion([template], scope)
    return expansion.at(template, {}), expansion.single_parts()


def unbound_indices(templates: Sequence[Expr]) -> list[Index]:
    """List the indices that no sum runs over, in order of appearance."""
    return [n.value for n in walk(templates) if n.op == "index" and not n.value.serial]


def _is_plain(templates: Sequence[Expr]) -> bool:
    return not any(n.op in ("index", "element", "over") for n in walk(templates))
