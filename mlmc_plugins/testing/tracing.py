"""The check of a component that declares itself ``traceable``.

The host falls back on batches if a trace fails, and trusts one that succeeds. So a trace
that differs from a call would otherwise show only as a wrong answer.
"""

from collections.abc import Callable, Iterable

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import name
from hybrid_models.functions.symbols import expression_of
from mlmc_plugins.plugins.tracing import symbolic
from mlmc_plugins.records import Array
from mlmc_plugins.testing.subject import Subject, close


def require_faithful_trace(
    subject: Subject, method: str, on_rows: Callable[[Array], Iterable[Array]], rows: Array
) -> None:
    """Require that a trace of the method gives the same numbers as a call of it.

    ``on_rows`` calls the method on arguments made from ``rows``, and returns the rows of its
    result.
    """
    symbols = [name(f"@row{i}") for i in range(len(rows))]
    try:
        trace = [*map(expression_of, on_rows(symbolic(symbols)))]
    except Exception as error:
        raise subject.failure(
            f"declares that it is traceable, but {method} cannot run on symbols "
            f"({type(error).__name__}: {error}); use only arithmetic and elementwise functions"
        ) from error
    traced, called = evaluate(trace, dict(zip(symbols, rows, strict=True))), [*on_rows(rows.copy())]
    subject.require(
        len(traced) == len(called) and all(map(close, map(np.asarray, traced), called)),
        f"declares that it is traceable, but the trace of {method} differs from a call of it",
    )
