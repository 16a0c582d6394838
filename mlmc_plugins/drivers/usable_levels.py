"""The levels whose samples may be used, given the pilot's limits and the paths that have failed."""

from dataclasses import dataclass

from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import Ledger, Problem, Stats

_FEW_STEPS = 2**8
"""After a failure on a level with fewer steps than this, the next level is tried. With more, one
level is skipped, so that a failure which no step size cures is reported sooner."""


@dataclass(frozen=True)
class UsableLevels:
    """The part of a ledger from which an estimate may be formed."""

    lowest: int
    """The coarsest level that may be used."""
    trusted_above: int
    """Only the corrections above this level are evidence about the bias."""
    singles: dict[int, Stats]
    """The single-level samples from the lowest level up."""
    pairs: dict[int, Stats]
    """The coupled pairs above the lowest level, as far as no level is missing."""


def usable_levels(ledger: Ledger, problem: Problem) -> UsableLevels:
    """Raises ``SimulationError`` if a path has failed in a way that finer steps do not cure."""
    lowest = _lowest_level(ledger, problem)
    singles = {level: stats for level, stats in ledger.singles.items() if level >= lowest}
    pairs: dict[int, Stats] = {}
    while (level := lowest + len(pairs) + 1) in ledger.pairs:
        pairs[level] = ledger.pairs[level]
    return UsableLevels(lowest, max(lowest, problem.tuning.trusted_above), singles, pairs)


def _lowest_level(ledger: Ledger, problem: Problem) -> int:
    """Return the first level above all those on which a path failed.

    Such a level is given up whole, because leaving out only the failed path would bias its mean.
    """
    if not ledger.failures:
        return problem.tuning.lowest
    level = max(ledger.failures)
    failure, steps = ledger.failures[level], problem.steps(level)
    if problem.tuning.exact or not failure.patience:
        raise SimulationError(failure.message)
    if steps >= failure.patience:
        raise SimulationError(f"{failure.message} (this persists with {steps} steps)")
    return max(level + (1 if steps < _FEW_STEPS else 2), problem.tuning.lowest)
