"""Traces a component: runs its NumPy code on symbols, so that what it does can be compiled.

The expressions that come out are its *trace*. Start at ``try_tracing``, which decides whether the
trace may stand in for the component.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Expr, name
from hybrid_models.functions.branches import only_outcome
from hybrid_models.functions.routine import describe
from hybrid_models.functions.symbols import Symbol, expression_of, lift
from mlmc_plugins.plugins.kinds import leaves_out
from mlmc_plugins.plugins.purity import is_pure
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import Array

T = TypeVar("T")
OnRows: TypeAlias = Callable[[Array], Iterable[Array]]
"""A component as a function of one array, with a row for each number that it is given and a column
for each path. It returns the rows of the result. The array may hold numbers or symbols."""

_TRACED_METHODS = {
    "stepper": ("step",),
    "coupling": ("couple", "first_level"),
    "functional": ("start", "update", "is_settled"),
}
_TRIAL_PATHS = 64
"""A trace is compared with a call on so many paths, which is enough to take each side of a test."""


def symbolic(expressions: Sequence[Expr]) -> Any:
    """Return the expressions as an array of shape (rows, 1). Its one path stands for all paths."""
    return lift(np.array([Symbol(e) for e in expressions], dtype=object).reshape(-1, 1))


def trial_rows(count: int) -> Array:
    """Return fixed rows of either sign, with a few zeros, on which to try a trace."""
    rows = 2 * np.random.default_rng(0).standard_normal((count, _TRIAL_PATHS))
    return np.where(abs(rows) < 0.1, 0.0, rows)


def trace_agrees(on_rows: OnRows, rows: Array) -> bool:
    """Return whether a trace gives the numbers that a call gives, but for rounding.

    They differ if the component draws noise of its own, or if one path depends on the others.
    """
    symbols = [name(f"@row{i}") for i in range(len(rows))]
    with np.errstate(all="ignore"):
        trace = only_outcome(lambda: [*map(expression_of, on_rows(symbolic(symbols)))])
        called = [*on_rows(rows.copy())]
    traced = evaluate(trace, dict(zip(symbols, rows, strict=True)))
    return len(traced) == len(called) and all(
        np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True)
        for a, b in zip(traced, called, strict=True)
    )


def try_tracing(
    selected: Selected, trace: Callable[[], T], trial: Callable[[], tuple[OnRows, Array]]
) -> T | None:
    """Return the result of ``trace``, or None if the component must be called on real batches.

    A component that declares itself ``traceable`` is trusted, and gets a warning if the trace
    fails. One that does not say is traced only if it has no side effects (see ``purity``) and
    passes ``trace_agrees``. ``trial`` gives the arguments for that test.
    """
    if leaves_out(selected.kind, selected.component, "traceable"):
        try:
            is_sure = is_pure(selected.component, _TRACED_METHODS[selected.kind])
            return trace() if is_sure and trace_agrees(*trial()) else None
        except Exception:  # If the component is faulty, its first real call will say so.
            return None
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
