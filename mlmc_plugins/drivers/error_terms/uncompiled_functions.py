"""The error from a pulse or a layer in a Python function, which the steps do not resolve."""

import math
from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Every level may pass over such a feature alike, so no correction bounds its effect."""
    if (feature := evidence.problem.tuning.unresolved_feature) is not None:
        yield ErrorTerm(
            math.inf,
            f"{feature}. The function cannot be compiled, so the paths may miss its effect",
            "write it as an expression or a table, or write a brief pulse as a transition",
            is_lasting=True,
        )
