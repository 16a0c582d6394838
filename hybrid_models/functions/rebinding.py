"""Copy a function so that the ``np.zeros``, ``math.sin`` and ``max`` that it sees take symbols.

Only the copy's own globals and closure are replaced. No module and no function is changed.
"""

import builtins
import contextlib
import dis
import functools
import math
import random
import sys
from collections.abc import Callable
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.functions.branches import interrupt
from hybrid_models.functions.symbols import Symbol, lift

NO_RANDOMNESS = (
    "must depend on its arguments alone. Randomness comes from dW, and from draws such as "
    '"normal(0, 1)" in start values, resets and `after`.'
)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def rebound(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a callable that does the same to numbers, and can also be run on symbols."""
    if isinstance(function, functools.partial):
        return functools.partial(_stand_in(function.func), *function.args, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(rebound(function.__func__), function.__self__)
    if isinstance(function, FunctionType):
        return _copy(function) if is_users(function) else function
    if isinstance(call := type(function).__call__, FunctionType):
        return MethodType(rebound(call), function)
    return function


def is_users(function: FunctionType) -> bool:
    """Return whether a function comes from outside NumPy, SciPy and the standard library."""
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    return package not in ("numpy", "scipy") and package not in sys.stdlib_module_names


def _copy(function: FunctionType) -> FunctionType:
    namespace = {key: _stand_in(value) for key, value in globals_of(function).items()}
    namespace["__builtins__"] = vars(builtins) | _BUILTINS
    closure = tuple(map(_cell, function.__closure__ or ()))
    defaults = tuple(map(_stand_in, function.__defaults__ or ()))
    copy = FunctionType(function.__code__, namespace, function.__name__, defaults, closure)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def globals_of(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a function, or one defined inside it, may read."""
    codes = [function.__code__]
    for code in codes:
        codes.extend(c for c in code.co_consts if isinstance(c, type(code)))
    instructions = (i for code in codes for i in dis.get_instructions(code))
    used = (i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    return {key: function.__globals__[key] for key in used if key in function.__globals__}


def _cell(cell: CellType) -> CellType:
    with contextlib.suppress(ValueError):  # The cell is empty.
        return CellType(_stand_in(cell.cell_contents))
    return CellType()


def _stand_in(value: Any) -> Any:
    """Return what the copy of a function sees in place of a global or a captured value."""
    if id(value) in _REPLACEMENTS:
        return _REPLACEMENTS[id(value)]
    if value is np or value is math or value is np.random or value is random:
        return _Module(value)
    if isinstance(value, _GENERATORS) or (
        callable(value) and isinstance(getattr(value, "__self__", None), _GENERATORS)
    ):
        return _Generator()
    if isinstance(value, FunctionType) and is_users(value):  # Copied when called: it may recurse.
        return functools.wraps(value)(lambda *args, **kwargs: _copy(value)(*args, **kwargs))
    return value


class _Module:
    """A stand-in for a module, whose attributes are stand-ins too."""

    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, key: str) -> Any:
        return _stand_in(getattr(self._module, key))


class _Generator:
    """A stand-in for a random generator, which refuses to be used."""

    def __getattr__(self, key: str) -> Any:
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        interrupt(ModelError(f"it draws random numbers, but {NO_RANDOMNESS}"))


class _Float:
    """A stand-in for ``float``, both as a conversion and as a dtype."""

    dtype = np.dtype(object)

    def __call__(self, value: Any = 0.0) -> Any:
        if isinstance(value, np.ndarray):
            value = value.item()
        return Symbol(value.expression) if isinstance(value, Symbol) else float(value)


def _constructor(make: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap an array constructor to give objects in place of floats, so symbols can be stored."""

    def stand_in(*args: Any, **options: Any) -> Any:
        array = make(*args, **options)
        is_real = isinstance(array, np.ndarray) and array.dtype == np.float64
        return lift(array.astype(object) if is_real else array)

    return stand_in


def _extreme(builtin: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    """Wrap ``min`` or ``max`` so that on symbols it records one operation, and not a branch."""

    def stand_in(*args: Any, **options: Any) -> Any:
        items = list(args[0] if len(args) == 1 else args)
        if options or not any(isinstance(item, Symbol) for item in items):
            return builtin(items, **options)
        return functools.reduce(ufunc, items)

    return stand_in


def _math(real: Callable[..., Any], symbolic: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: (symbolic if any(isinstance(a, Symbol) for a in args) else real)(*args)


def _log(value: Any, base: Any = math.e) -> Any:
    return np.log(value) / np.log(base)


_BUILTINS = {"float": _Float(), "max": _extreme(max, np.maximum), "min": _extreme(min, np.minimum)}
_CONSTRUCTORS = (
    *(np.array, np.asarray, np.atleast_1d, np.atleast_2d, np.copy, np.diag, np.eye, np.identity),
    *(np.zeros, np.ones, np.full, np.zeros_like, np.ones_like, np.full_like),
)
_SAME_IN_NUMPY = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2", "asinh"),
    *("acosh", "atanh", "exp", "expm1", "log2", "log10", "log1p", "sqrt", "cbrt", "pow", "fabs"),
    *("floor", "ceil", "hypot", "fmod", "copysign", "isnan", "radians", "degrees"),
)
_REPLACEMENTS: dict[int, Any] = {
    **{id(make): _constructor(make) for make in _CONSTRUCTORS},
    **{id(vars(math)[key]): _math(vars(math)[key], getattr(np, key)) for key in _SAME_IN_NUMPY},
    id(np.empty): _constructor(np.zeros),
    id(np.empty_like): _constructor(np.zeros_like),
    id(np.float64): _Float(),
    id(math.log): _math(math.log, _log),
}
