"""Read a model's formulas, whether they are numbers, text or Python functions."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from hybrid_models.expressions.copies import Copies, Terms, unbound_indices
from hybrid_models.expressions.expansion import Binding
from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.reader import condition_template, expression_template
from hybrid_models.expressions.scope import GUARD, Role, Scope
from hybrid_models.expressions.templates import Index
from hybrid_models.functions.translate import Translator
from hybrid_models.messages import Place

T = TypeVar("T")


@dataclass(frozen=True)
class Formulas:
    """Reads the formulas of one model.

    Each method takes what the user gave, the modes in which it applies, and its place in the model.
    """

    scope: Scope
    initial: Mapping[str, Expr]
    warnings: list[str]
    traces: dict[Hashable, Any]
    """The result of each Python function when the model was first made. A function is not run again
    for other values of the parameters, since what it reads from outside may have changed by then.
    """

    def values(
        self, given: object, role: Role, modes: Sequence[str], place: Place, copies: Copies
    ) -> list[Expr]:
        """Return the formula's expression for each copy."""
        if callable(given):
            read = Translator.guard if role is GUARD else Translator.number
            return [self.traced(lambda t: read(t, given), modes, place, b) for b in copies.bindings]
        with place.blamed():
            return copies.of(self._template(given, role), self.scope)

    def equations(
        self, given: object, modes: Sequence[str], place: Place, copies: Copies
    ) -> list[Terms]:
        """Return the coefficients of dt and the dWs for each copy."""
        if callable(given):
            return [
                self.traced(lambda t: t.equation(given), modes, place, binding)
                for binding in copies.bindings
            ]
        with place.blamed():
            return copies.of_equation(given, self.scope)

    def indices(self, given: object, role: Role, modes: Sequence[str], place: Place) -> list[Index]:
        """List the indices that are free in the formula."""
        if not self.scope.vocabulary.indices:
            return []
        if callable(given):
            words = self.traced(lambda t: t.indices(given), modes, place / "indices", {})
            return [*map(self.scope.index, words)]
        with place.blamed():
            return unbound_indices([self._template(given, role)])

    def traced(
        self, read: Callable[[Translator], T], modes: Sequence[str], place: Place, binding: Binding
    ) -> T:
        """Call ``read`` with a translator for this place, unless its result is already in
        ``traces``."""
        vocabulary = self.scope.vocabulary
        tables = (*vocabulary.tables.values(), *vocabulary.definitions.values())
        key = place.path, (*modes,), (*binding.items(),), (*vocabulary.shapes.items(),), tables
        if key not in self.traces:
            indices = {index.word: value for index, value in binding.items()}
            translator = Translator(self.scope, self.initial, tuple(modes), place, [], indices)
            with place.blamed():
                self.traces[key] = read(translator), translator.warnings
        found: T = self.traces[key][0]
        self.warnings.extend(self.traces[key][1])
        return found

    def _template(self, given: object, role: Role) -> Expr:
        read = condition_template if role is GUARD else expression_template
        return read(given, self.scope, role)
