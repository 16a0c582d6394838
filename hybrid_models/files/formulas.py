"""Read a model's formulas, whether they are numbers, text or Python functions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.reader import Terms, read_condition, read_equation, read_expression
from hybrid_models.expressions.scope import GUARD, Role, Scope
from hybrid_models.files.tables import table
from hybrid_models.functions.sdeint_mode import SdeintMode
from hybrid_models.functions.translate import Translator
from hybrid_models.messages import Place, quote, suggest


@dataclass(frozen=True)
class Formulas:
    """Each method takes what the user gave, the modes in which it applies, and its place."""

    scope: Scope
    initial: Mapping[str, Expr]
    warnings: list[str] = field(default_factory=list)

    def value(self, given: object, role: Role, modes: Sequence[str], place: Place) -> Expr:
        with place.blamed():
            if callable(given):
                return self._translator(modes, place).number(given)
            return read_expression(given, self.scope, role)

    def guard(self, given: object, modes: Sequence[str], place: Place) -> Expr:
        with place.blamed():
            if callable(given):
                return self._translator(modes, place).guard(given)
            return read_condition(given, self.scope, GUARD)

    def equations(self, given: object, mode: str, place: Place) -> dict[str, Terms]:
        """A whole mode: the terms of each variable that has an equation."""
        if isinstance(given, SdeintMode):
            with place.blamed():
                return given.equations(self._translator([mode], place))
        return {
            self._variable(key, place / key): self._equation(equation, mode, place / key)
            for key, equation in table(given, place).items()
        }

    def _equation(self, given: object, mode: str, place: Place) -> Terms:
        with place.blamed():
            if callable(given):
                return self._translator([mode], place).equation(given)
            return read_equation(given, self.scope)

    def _translator(self, modes: Sequence[str], place: Place) -> Translator:
        return Translator(self.scope, self.initial, tuple(modes), place, self.warnings)

    def _variable(self, key: str, place: Place) -> str:
        if key.startswith("d") and key[1:] in self.scope.variables:
            return key[1:]
        advice = suggest(key, (f"d{v}" for v in self.scope.variables), "possible keys")
        if key in self.scope.variables:
            raise place.error(f"an equation's key starts with d. Write {quote(f'd{key}')}.")
        if key.startswith("d") and key[1:].isidentifier():
            raise place.error(
                f"this is an equation for {quote(key[1:])}, which [initial] does not declare. "
                f"{advice} A new variable needs a start value in [initial]."
            )
        raise place.error(
            f"unknown key {quote(key)}: a mode holds only equations, such as "
            f'dx = "a * dt + b * dW". {advice}'
        )
