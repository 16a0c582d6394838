"""The error of replacing an indicator by a smooth function."""

from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield the smoothing error, with another remedy if no narrower width would reduce it."""
    bound = evidence.best_sum.smoothing
    if bound and evidence.has_an_atom():
        yield ErrorTerm(
            bound,
            "the smoothing error does not shrink with δ, so the quantity probably has an atom at "
            "the threshold",
            "use the smoother auto or none",
            source="smoothing",
        )
    else:
        yield ErrorTerm(bound, f"the smoothing error is still {bound:.2g}", source="smoothing")
