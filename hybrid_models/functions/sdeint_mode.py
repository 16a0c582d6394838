"""Make a mode's equations from the ``f(y, t)`` and ``G(y, t)`` that sdeint takes."""

import contextlib
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from typing import Literal, TypeAlias

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.spelling import is_noise, plain_name
from hybrid_models.functions.conventions import Function, Matrix, Vector
from hybrid_models.functions.translate import Translator
from hybrid_models.messages import quote, suggest

Calculus: TypeAlias = Literal["ito", "stratonovich"]


@dataclass(frozen=True)
class SdeintMode:
    """The arguments of ``sdeint_mode``, kept until the rest of the model is known."""

    f: Function
    G: Function | Sequence[Function]
    calculus: Calculus
    variables: str | Sequence[str] | None
    noises: Sequence[str] | None

    def equations(self, translator: Translator) -> dict[str, dict[str, Expr]]:
        """Return each variable's coefficients of dt and the dWs, in this mode's own calculus."""
        y, drift = self._drift(translator)
        columns = self._columns(translator, y)
        noises = self._noises(len(columns))
        return {
            variable: {"dt": drift[i]} | {w: c[i] for w, c in zip(noises, columns, strict=True)}
            for i, variable in enumerate(y.variables)
        }

    def _drift(self, translator: Translator) -> tuple[Vector, list[Expr]]:
        variables = self._variables(translator)
        if self.variables is None and len(variables) == 1:  # y may be a scalar or a vector.
            with contextlib.suppress(ModelError):
                return _vector(translator, self.f, Vector(variables, scalar=True))
        return _vector(translator, self.f, Vector(variables, isinstance(self.variables, str)))

    def _variables(self, translator: Translator) -> tuple[str, ...]:
        declared = translator.scope.variables
        if self.variables is None:
            return tuple(declared)
        variables = variable_names(self.variables)
        for variable in variables:
            if variable not in declared:
                advice = suggest(variable, declared, "variables")
                raise ModelError(f"{quote(variable)} is not a variable. {advice}")
        return variables

    def _columns(self, translator: Translator, y: Vector) -> list[list[Expr]]:
        if not callable(self.G):
            return [_vector(translator, column, y)[1] for column in self.G]
        entries = translator.results(self.G, Matrix(y.variables, y.scalar), ("t", *y.variables))
        count = len(entries) // len(y.variables)
        return [entries[k::count] for k in range(count)]

    def _noises(self, count: int) -> Sequence[str]:
        if self.noises is None:
            return ["dW"] if count == 1 else [f"dW{k + 1}" for k in range(count)]
        if not count == len(self.noises) == len({w for w in self.noises if is_noise(w)}):
            raise ModelError(
                f"G has {count} columns, so noises must list {count} different names such as "
                f"dW1 or dW_name, not {self.noises!r}."
            )
        return self.noises


def sdeint_mode(
    f: Function,
    G: Function | Iterable[Function],
    *,
    calculus: Calculus = "ito",
    variables: str | Sequence[str] | None = None,
    noises: Sequence[str] | None = None,
) -> SdeintMode:
    """Make the mode dy = f(y, t) dt + G(y, t) dW for ``build``, from functions written for sdeint.

    ``variables`` names the components of y, by default all of the model's; a single name makes y
    a scalar. ``noises`` names the columns of G, by default dW, or dW1, dW2 and so on.
    """
    if calculus not in ("ito", "stratonovich"):
        raise ModelError(f'calculus must be "ito" or "stratonovich", not {calculus!r}.')
    if not callable(f):
        raise ModelError(f"f must be a function f(y, t), not a {type(f).__name__}.")
    return SdeintMode(f, G if callable(G) else _column_functions(G), calculus, variables, noises)


def _column_functions(G: object) -> tuple[Function, ...]:
    """Take G's column functions from a list, an array or anything else ordered, as sdeint does."""
    if isinstance(G, Iterable) and not isinstance(G, str | Set):
        with contextlib.suppress(TypeError):  # An array with no axes claims to be iterable.
            columns = tuple(G)
            if all(map(callable, columns)):
                return columns
    raise ModelError("G must be a function G(y, t), or a list or array of one for each column.")


def variable_names(variables: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(map(plain_name, [variables] if isinstance(variables, str) else variables))
    if not names or len(set(names)) < len(names):
        raise ModelError(f"variables must name each component of y once, not {variables!r}.")
    return names


def _vector(translator: Translator, function: Function, y: Vector) -> tuple[Vector, list[Expr]]:
    return y, translator.results(function, y, ("t", *y.variables))
