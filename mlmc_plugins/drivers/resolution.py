"""The coarsest levels that can be used."""

from dataclasses import dataclass

from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import Ledger, Problem

_FEW_STEPS = 2**8
"""Below this, a level that breaks down is followed by the next. Above it, one is skipped."""


@dataclass(frozen=True)
class Resolution:
    lowest: int
    """The coarsest level that may be used."""
    trusted_above: int
    """Only the corrections above this level are evidence about the bias."""


def resolve(ledger: Ledger, problem: Problem) -> Resolution:
    lowest = _lowest_level(ledger, problem)
    return Resolution(lowest, max(lowest, problem.tuning.trusted_above))


def _lowest_level(ledger: Ledger, problem: Problem) -> int:
    """A level on which a path broke down is given up whole, with all the levels below it."""
    if not ledger.failures:
        return problem.tuning.lowest
    level = max(ledger.failures)
    failure, steps = ledger.failures[level], problem.steps(level)
    if problem.tuning.exact or steps >= failure.patience:
        persists = (
            f" (this persists with {steps} steps)"
            if failure.patience and not problem.tuning.exact
            else ""
        )
        raise SimulationError(failure.message + persists)
    return max(level + (1 if steps < _FEW_STEPS else 2), problem.tuning.lowest)
