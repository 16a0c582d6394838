"""The check of a component that declares itself ``traceable``.

The host falls back on batches if a trace fails, and trusts one that succeeds. So a trace
that differs from a call would otherwise show only as a wrong answer.
"""

from mlmc_plugins.plugins.tracing import OnRows, trace_agrees
from mlmc_plugins.records import Array
from mlmc_plugins.testing.subject import Subject


def require_faithful_trace(subject: Subject, method: str, on_rows: OnRows, rows: Array) -> None:
    """Require that a trace of the method gives the same numbers as a call of it."""
    try:
        agrees = trace_agrees(on_rows, rows)
    except Exception as error:
        raise subject.failure(
            f"declares that it is traceable, but {method} cannot run on symbols "
            f"({type(error).__name__}: {error}); use only arithmetic and elementwise functions"
        ) from error
    subject.require(
        agrees,
        f"declares that it is traceable, but the trace of {method} differs from a call of it",
    )
