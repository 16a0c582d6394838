"""What each operation of an expression means, as a function of numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_models.expressions.constants import as_meant

FUNCTIONS = {
    **dict.fromkeys(["abs", "sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "floor"], 1),
    "min": 2,
    "max": 2,
}
"""The number of arguments of each function that is a node of its own and has a name in text."""


def _ufunc_as_float(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *values: ufunc(*values).astype(np.float64)


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


NUMPY: Mapping[str, Callable[..., Any]] = {
    **{op: getattr(np, op) for op, arity in FUNCTIONS.items() if arity == 1},
    "atan": np.arctan,
    "erf": _erf,
    "confine": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "lt": _ufunc_as_float(np.less),
    "le": _ufunc_as_float(np.less_equal),
    "eq": _ufunc_as_float(np.equal),
    "ne": _ufunc_as_float(np.not_equal),
    "and": _ufunc_as_float(np.logical_and),
    "or": _ufunc_as_float(np.logical_or),
    "not": _ufunc_as_float(np.logical_not),
    "isnan": _ufunc_as_float(np.isnan),
    "select": np.where,
}
"""The NumPy function that computes each operation."""


def of_constants(op: str, values: Sequence[float]) -> float:
    """Compute an operation of ``NUMPY`` on single numbers, by the rules of ``constants.py``."""
    return as_meant(op, [*map(float, values)], float(NUMPY[op](*values)))
