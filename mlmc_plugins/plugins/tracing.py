"""Running a component's NumPy code on symbols, so that what it does can be compiled."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from hybrid_models.expressions.expr import Expr
from hybrid_models.functions.routine import describe
from hybrid_models.functions.symbols import Symbol, lift
from mlmc_plugins.plugins.selected import Selected

T = TypeVar("T")


def symbolic(expressions: Sequence[Expr]) -> Any:
    """An array of shape (rows, 1): a batch of one path, which stands for them all."""
    return lift(np.array([Symbol(e) for e in expressions], dtype=object).reshape(-1, 1))


def try_tracing(selected: Selected, trace: Callable[[], T]) -> T | None:
    """The trace of a component that declares itself ``traceable``, if it succeeds.

    Otherwise the component is called on real batches, and a failed trace leaves a warning.
    """
    if not selected.declared("traceable"):
        return None
    try:
        return trace()
    except Exception as error:
        if not selected.warnings:
            selected.warnings.append(
                f"{selected} declares that it is traceable, but cannot run on symbols "
                f"({describe(error.__cause__ or error)}). It is called from Python instead, which "
                "is slower. Use only arithmetic and NumPy's elementwise functions in it, with no "
                "'if' on a value, or remove the declaration"
            )
        return None
