"""Finding the coarsest levels that can be trusted, before any is sampled in earnest."""

from dataclasses import dataclass

from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import Ledger, Problem, Request

SURVEY_SAMPLES = 128
_MOST_STEPS, _MOST_STABLE_STEPS = 2**17, 2**14
"""The search ends at the first; or at the second if the steps are stable and all are taken."""


@dataclass(frozen=True)
class Resolution:
    stable: int
    """The coarsest level that may be used."""
    sharp: int
    """The coarsest level above which the level means are evidence about the bias."""


def resolve(ledger: Ledger, problem: Problem, sharp: bool = True) -> Resolution | Request | str:
    """The levels, or the next survey towards them, or why they cannot be found.

    Without ``sharp``, the stable level stands for both.
    """
    level, stable = _first_unbroken(ledger, problem), None
    samples = SURVEY_SAMPLES if problem.random else 1
    while level in ledger.surveys:
        survey, steps = ledger.surveys[level], problem.steps(level)
        if survey.rough is not None:
            stable = None
        else:
            stable = level if stable is None else stable
            if survey.shifted is None or not sharp:
                return Resolution(stable, level)
        level += 1
        costly = stable is not None and ledger.cost > steps * samples
        if level not in ledger.surveys and steps >= (_MOST_STABLE_STEPS if costly else _MOST_STEPS):
            return f"even with {steps} steps, {survey.rough or survey.shifted}"
    return Request("survey", level, samples)


def _first_unbroken(ledger: Ledger, problem: Problem) -> int:
    """A level on which a path broke down is given up whole, with all the levels below it."""
    if not ledger.failures:
        return 0
    level = max(ledger.failures)
    failure, steps = ledger.failures[level], problem.steps(level)
    if steps >= failure.patience:
        persists = f" (this persists with {steps} steps)" if failure.patience else ""
        raise SimulationError(failure.message + persists)
    return level + (1 if steps < 2**8 else 2)
