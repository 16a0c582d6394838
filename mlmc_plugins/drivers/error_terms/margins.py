"""The bias that no correction shows yet, as the margins of the paths' comparisons reveal it."""

from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.hidden_bias import explanation


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield the largest hidden bias on the estimate's finest level or above it."""
    finest = evidence.best_sum.finest
    if (hidden := evidence.assessment.bias_bound.hidden(finest)).bias:
        reason, remedy = explanation(hidden, evidence.problem.describe_steps(finest))
        yield ErrorTerm(hidden.bias, f"the bias is not verified: {reason}", remedy)
