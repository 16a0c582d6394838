"""Traces a component: runs its NumPy code on symbols, so that what it does can be compiled."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from hybrid_models.expressions.expr import Expr
from hybrid_models.functions.routine import describe
from hybrid_models.functions.symbols import Symbol, lift
from mlmc_plugins.plugins.selected import Selected

T = TypeVar("T")


def symbolic(expressions: Sequence[Expr]) -> Any:
    """Return the expressions as a batch of one path, of shape (rows, 1), which stands for all
    paths."""
    return lift(np.array([Symbol(e) for e in expressions], dtype=object).reshape(-1, 1))


def try_tracing(selected: Selected, trace: Callable[[], T]) -> T | None:
    """Return the result of ``trace`` if the component declares itself ``traceable``, or else None.

    A trace that fails leaves a warning and gives None too. The caller then has the component called
    on real batches.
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
