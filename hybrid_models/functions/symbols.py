"""Stand-ins for numbers and arrays, which record what NumPy code does to them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Expr, choose, const, node
from hybrid_models.expressions.table import Table
from hybrid_models.functions.branches import Untraceable, decide, interrupt
from hybrid_models.functions.ufuncs import (
    ON_TRUTH_VALUES,
    TESTS,
    apply_ufunc,
    truth,
)
from hybrid_models.messages import quote, suggest


class _Recorder:
    """The base class that takes over NumPy's ufuncs and functions, so that they give symbols."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, /, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", [None])
        options.pop("dtype", None)
        if ufunc.nout != 1 or (ufunc.signature and ufunc is not np.matmul):
            interrupt(Untraceable(f"it calls {ufunc.__name__}"))
        if ufunc is not np.matmul:
            rule = functools.partial(_on_elements, ufunc, method in ("reduce", "accumulate"))
            ufunc = np.frompyfunc(rule, ufunc.nin, 1, identity=None)
        result = lift(getattr(ufunc, method)(*map(_bare, inputs), **options))
        if not isinstance(out, np.ndarray):
            return result
        out[...] = result
        return out

    def __array_function__(
        self, func: Callable[..., Any], types: Any, args: Any, kwargs: Mapping[str, Any]
    ) -> Any:
        if func in _FUNCTIONS:
            return _FUNCTIONS[func](*args, **kwargs)
        try:
            return lift(func(*_bare(args), **{key: _bare(v) for key, v in kwargs.items()}))
        except (TypeError, AttributeError):  # It needs real numbers, which constants can give.
            return lift(func(*_as_numbers(args, func.__name__), **kwargs))


class Symbol(_Recorder, NDArrayOperatorsMixin):
    """A number that is known only as an expression."""

    shape, ndim, size = (), 0, 1

    def __init__(self, expression: Expr, is_truth_value: bool = False) -> None:
        self.expression, self.is_truth_value = expression, is_truth_value

    def __bool__(self) -> bool:
        return decide(truth(self.expression))

    def __float__(self) -> float:
        if self.expression.op != "const":
            interrupt(Untraceable("it hands the state to code that needs an actual number"))
        return float(self.expression.value)

    def __int__(self) -> int:
        return int(float(self))


class SymbolArray(_Recorder, np.ndarray[Any, np.dtype[np.object_]]):  # type: ignore[misc]
    """An array of symbols and numbers."""


class ModeSymbol:
    """The current mode's name, which can only be compared."""

    def __init__(self, modes: Collection[str]) -> None:
        self._modes = modes

    def __eq__(self, other: object) -> Any:
        if other not in self._modes:
            advice = suggest(str(other), self._modes, "modes")
            interrupt(ModelError(f"unknown mode {quote(str(other))}. {advice}"))
        return Symbol(node("mode", value=other), is_truth_value=True)

    def __ne__(self, other: object) -> Any:
        return ~(self == other)

    def __str__(self) -> str:
        interrupt(Untraceable("it uses the mode's name as text"))


# This function, with its docstring, is in stored fingerprints. See conventions.py.
def lift(value: Any) -> Any:
    """An array of objects as one that keeps recording. Anything else is left as it is."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def expression_of(value: Any) -> Expr:
    if isinstance(value, np.ndarray):
        value = value.item()
    return value.expression if isinstance(value, Symbol) else const(value)


def elementwise(function: Callable[[Expr], Expr]) -> Callable[[Any], Any]:
    """Make a function of expressions work on a symbol, or on each symbol in an array."""
    each = np.frompyfunc(lambda value: Symbol(function(expression_of(value))), 1, 1)
    return lambda values: lift(each(_bare(values)))


def _is_truth_value(value: Any) -> bool:
    return value.is_truth_value if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def _on_elements(ufunc: np.ufunc, reducing: bool, *operands: Any) -> Symbol:
    if all(map(_is_truth_value, operands)):
        if ufunc is np.add and not reducing:
            interrupt(Untraceable("it adds truth values, which NumPy may take to mean 'or'"))
        ufunc = ON_TRUTH_VALUES.get(ufunc, ufunc)
    return Symbol(apply_ufunc(ufunc, *map(expression_of, operands)), ufunc in TESTS)


def _bare(value: Any) -> Any:
    """Put a value's symbols in plain arrays of objects, on which NumPy does not call back here."""
    if isinstance(value, list | tuple):
        return [*map(_bare, value)] if isinstance(value, list) else (*map(_bare, value),)
    return np.asarray(value, dtype=object) if isinstance(value, _Recorder) else value


def _as_numbers(args: Any, caller: str) -> list[Any]:
    """Convert arguments that are constant to numbers. With any other, the trace ends."""
    held = [item for a in args if isinstance(a, _Recorder) for item in _bare(a).flat]
    if not held or any(expression_of(item).op != "const" for item in held):
        interrupt(Untraceable(f"it calls {caller}"))
    return [_bare(a).astype(np.float64) if isinstance(a, _Recorder) else a for a in args]


def _where(condition: Any, then: Any, otherwise: Any) -> Any:
    def pick(c: Any, a: Any, b: Any) -> Symbol:
        chosen = choose(truth(expression_of(c)), expression_of(a), expression_of(b))
        return Symbol(chosen, _is_truth_value(a) and _is_truth_value(b))

    return lift(np.frompyfunc(pick, 3, 1)(*_bare([condition, then, otherwise])))


def _clip(value: Any, a_min: Any, a_max: Any) -> Any:
    value = value if a_min is None else np.maximum(value, a_min)
    return value if a_max is None else np.minimum(value, a_max)


def _nan_to_num(*args: Any, **options: Any) -> Any:
    """NumPy would leave an array of objects as it is, so the trace would keep each NaN."""
    return lift(np.nan_to_num(*_as_numbers(args, "nan_to_num"), **options))


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Record ``np.interp`` on constant arrays as a table."""
    data = [np.array([*map(expression_of, np.ravel(_bare(each)))]) for each in (xp, fp)]
    if any(e.op != "const" for each in data for e in each):
        x, xp, fp = _as_numbers([x, xp, fp], "interp")
        return lift(np.interp(x, xp, fp, left, right, period))
    knots, values = (np.array([e.value for e in each]) for each in data)
    if period is not None:
        knots, first = np.unique(knots % abs(period), return_index=True)
        values = values[first]
    if len(knots) < 2 or not (np.diff(knots) > 0).all() or not np.isfinite([knots, values]).all():
        interrupt(Untraceable("it calls interp on points that do not rise, or are not finite"))
    table = Table.through(
        "np.interp", knots, values, holds=False, period=period and abs(period), is_bounded=False
    )
    found = elementwise(table.of)(x)
    if left is not None and period is None:
        found = _where(x < knots[0], left, found)
    return found if right is None or period is not None else _where(x > knots[-1], right, found)


_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.nan_to_num: _nan_to_num,
    np.sum: lambda terms, axis=None, **options: np.add.reduce(terms, axis, **options),
    np.linalg.norm: lambda vector: np.sqrt(np.sum(np.square(vector))),
}
