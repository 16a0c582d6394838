"""The bias that no correction shows yet, as the margins of the paths' comparisons reveal it."""

from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.saturation import explanation


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    finest = evidence.reading.finest
    if (doubt := evidence.assessment.tail.doubt(finest)).bias:
        reason, remedy = explanation(doubt, evidence.problem.steps(finest))
        yield ErrorTerm(doubt.bias, f"the bias is in doubt: {reason}", remedy)
