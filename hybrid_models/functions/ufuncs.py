"""Express NumPy's ufuncs as operations on expressions."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions import functions
from hybrid_models.expressions.expr import (
    ZERO,
    Array,
    Expr,
    apply,
    const,
    external,
    is_condition,
    select,
)
from hybrid_models.expressions.operations import FUNCTIONS

_SERIES_BELOW = 1e-4
"""Below this size, ``expm1`` and ``log1p`` use three terms of their Taylor series, as exp(a) - 1
and log(1 + a) would lose digits."""


@dataclass(frozen=True)
class Ufunc:
    """The ``External`` for a ufunc that has no expression, such as cbrt. It is called on whole
    batches."""

    ufunc: np.ufunc

    @property
    def fingerprint(self) -> str:
        return f"ufunc {self.ufunc.__name__}"

    def __call__(self, arguments: Array) -> Array:
        return np.array([self.ufunc(*arguments)], dtype=np.float64)


def truth(a: Expr) -> Expr:
    """Return a condition as it is, and a number as the condition that it is not 0."""
    return a if is_condition(a) else apply("ne", a, 0)


def _floor(a: Expr) -> Expr:
    return apply("floor", a)


def _expm1(a: Expr) -> Expr:
    return select(abs(a) < _SERIES_BELOW, a * (1 + a / 2 * (1 + a / 3)), apply("exp", a) - 1)


def _log1p(a: Expr) -> Expr:
    return select(abs(a) < _SERIES_BELOW, a * (1 - a * (1 / 2 - a / 3)), apply("log", 1 + a))


def _operations(**ops: str) -> dict[np.ufunc, Callable[..., Expr]]:
    return {getattr(np, ufunc): functools.partial(apply, op) for ufunc, op in ops.items()}


TESTS: dict[np.ufunc, Callable[..., Expr]] = {
    **_operations(less="lt", less_equal="le", equal="eq", not_equal="ne", isnan="isnan"),
    np.greater: lambda a, b: a > b,
    np.greater_equal: lambda a, b: a >= b,
    np.logical_and: lambda a, b: truth(a) & truth(b),
    np.logical_or: lambda a, b: truth(a) | truth(b),
    np.logical_xor: lambda a, b: apply("ne", truth(a), truth(b)),
    np.logical_not: lambda a: ~truth(a),
}
"""These are the ufuncs that give truth values."""

ON_TRUTH_VALUES: dict[np.ufunc, np.ufunc] = {
    **dict.fromkeys([np.bitwise_and, np.multiply, np.minimum], np.logical_and),
    **dict.fromkeys([np.bitwise_or, np.maximum], np.logical_or),
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
"""These ufuncs act as logical ones when all of their operands are truth values."""

_RULES: dict[np.ufunc, Callable[..., Expr]] = {
    **TESTS,
    **_operations(**{op: op for op, arity in FUNCTIONS.items() if arity == 1}),
    **_operations(add="add", subtract="sub", multiply="mul", negative="neg", fabs="abs"),
    **_operations(power="pow", float_power="pow", minimum="min", maximum="max"),
    np.divide: lambda a, b: ZERO if a is ZERO else a / b,
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1 / a,
    np.hypot: functions.hypot,
    np.ceil: functions.ceil,
    np.floor_divide: lambda a, b: _floor(a / b),
    np.remainder: functions.mod,
    np.sign: functions.sign,
    np.heaviside: lambda a, b: select(apply("eq", a, 0), b, a > 0),
    np.expm1: _expm1,
    np.log1p: _log1p,
    np.exp2: lambda a: 2**a,
    np.log2: lambda a: apply("log", a) / math.log(2),
    np.log10: functions.log10,
    np.sinh: lambda a: (_expm1(a) - _expm1(-a)) / 2,
    np.cosh: functions.cosh,
}
_RULES_BY_NAME: dict[str, Callable[..., Expr]] = {
    "arctan": functools.partial(apply, "atan"),
    "arctan2": functions.atan2,
    "arcsin": functions.asin,
    "arccos": functions.acos,
    "erf": functools.partial(apply, "erf"),
}
"""These rules are used only where an argument varies, since the ufunc itself is more exact for
constants. They go by name, so that SciPy need not be imported for its ``erf``."""


def apply_ufunc(ufunc: np.ufunc, *args: Expr) -> Expr:
    """Return the ufunc as an expression, or else as a call of the ufunc itself."""
    if ufunc in _RULES:
        return _RULES[ufunc](*args)
    if all(a.op == "const" for a in args):
        return const(ufunc(*(a.value for a in args)))
    if ufunc.__name__ in _RULES_BY_NAME:
        return _RULES_BY_NAME[ufunc.__name__](*args)
    return external(Ufunc(ufunc), args, 0)
