"""Define the ways of calling a user's function. Each returns a flat list of results.

They work alike on the numbers of one path, the arrays of a batch, and symbols.

The fingerprint of an uncompiled function covers the bytecode of the convention that calls it, with
the names and docstrings of the functions that this uses. After a change to any of those, old
checkpoints of such models can no longer be confirmed. That is why the functions here have no
docstrings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.spelling import is_differential
from hybrid_models.expressions.vocabulary import entry_name
from hybrid_models.functions.record import Names
from hybrid_models.functions.symbols import Symbol, lift
from hybrid_models.messages import quote, suggest

Function: TypeAlias = Callable[..., Any]
Values: TypeAlias = Names
Convention: TypeAlias = Callable[[Function, Values], list[Any]]


class State:
    """The record ``s``: ``s.theta``, or ``s["lambda"]`` where Python forbids the attribute."""

    def __init__(self, values: Values, increment: Callable[[str], float] | None = None) -> None:
        self.__values, self.__increment = values, increment

    def __getattr__(self, key: str) -> Any:
        if key.startswith("__"):
            raise AttributeError(key)
        return self[key]

    def __getitem__(self, key: str) -> Any:
        if key in self.__values:
            return self.__values[key]
        if not is_differential(key):
            raise ModelError(f"unknown name {quote(key)}. {suggest(key, self.__values, 'names')}")
        if self.__increment is None:
            raise ModelError(f"{quote(key)} can appear only in a mode's equations.")
        if key == "dt" or not self.__values.has_arrays:
            return self.__increment(key)
        return _Increments(self.__increment, key)


class _Increments(float):
    """The value of ``s.dW`` in a model with arrays. It is one increment, and ``s.dW[3]`` is
    another."""

    _increment: Callable[[str], float]
    _key: str

    def __new__(cls, increment: Callable[[str], float], key: str) -> "_Increments":
        made = super().__new__(cls, increment(key))
        made._increment, made._key = increment, key
        return made

    def __getitem__(self, at: int | tuple[int, ...]) -> float:
        return self._increment(entry_name(self._key, at if isinstance(at, tuple) else [at]))


def number(function: Function, values: Values) -> list[Any]:
    return [function(State(values))]


def truth_value(function: Function, values: Values) -> list[Any]:
    result = function(State(values))
    if not isinstance(result, Symbol) and np.asarray(result).dtype != bool:
        raise ModelError("a guard must return true or false. Compare, as in 's.x >= 1'.")
    return [result]


@dataclass(frozen=True)
class AtRest:
    """Calls an equation with dt and every dW set to 0, and notes which of them it reads."""

    seen: dict[str, float] = field(default_factory=dict)

    def __call__(self, function: Function, values: Values) -> list[Any]:
        return [function(State(values, lambda key: self.seen.setdefault(key, 0.0)))]


@dataclass(frozen=True)
class Increments:
    """Calls an equation once for each of several choices of dt and the dWs."""

    differentials: Sequence[str]
    choices: Sequence[Sequence[float]]

    def __call__(self, function: Function, values: Values) -> list[Any]:
        rows = (dict(zip(self.differentials, row, strict=True)) for row in self.choices)
        return [function(State(values, row.__getitem__)) for row in rows]


@dataclass(frozen=True)
class Vector:
    """Calls sdeint's ``f(y, t)``, or the function for one column of its ``G``."""

    variables: Sequence[str]
    scalar: bool

    def __call__(self, function: Function, values: Values) -> list[Any]:
        result = self._result(function, values)
        return [result] if self.scalar else self._rows(result)

    def _result(self, function: Function, values: Values) -> Any:
        y = lift(np.array([values[variable] for variable in self.variables]))
        return function(y[0] if self.scalar else y, values["t"])

    def _rows(self, result: Any) -> list[Any]:
        rows = _items(result)
        if len(rows) != len(self.variables):
            raise ModelError(
                f"y has {len(self.variables)} components, so the result needs that many rows, "
                f"not {len(rows)}."
            )
        return rows


@dataclass(frozen=True)
class Matrix(Vector):
    """Calls sdeint's ``G(y, t)``, and lists the entries row by row."""

    def __call__(self, function: Function, values: Values) -> list[Any]:
        result = self._result(function, values)
        if len(self.variables) == 1 and not _is_sequence(_items(result)[0]):
            return [result]
        rows = self._rows(result)
        if not all(map(_is_sequence, rows)) or len({len(row) for row in rows}) > 1:
            raise ModelError(
                "G must return a matrix, with a row for each variable and a column for each "
                "Wiener process. For independent noise on each variable, use np.diag."
            )
        return [entry for row in rows for entry in row]


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _items(value: Any) -> list[Any]:
    if isinstance(value, np.matrix):
        value = np.asarray(value)
    return list(value) if _is_sequence(value) else [value]
