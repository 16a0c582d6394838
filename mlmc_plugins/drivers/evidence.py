"""What an error term may look at."""

from collections.abc import Callable
from dataclasses import dataclass

from mlmc_plugins.drivers.assessment import Assessment, Reading
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.findings import TailSearch
from mlmc_plugins.ledger import Problem, Stats


@dataclass(frozen=True)
class Evidence:
    """All that is known about one point of a question, at one smoothing width."""

    problem: Problem
    goal: Goal
    eps: float
    """The accuracy that is aimed at, after defaults and ``rel_eps``."""
    singles: dict[int, Stats]
    """The statistics of lone paths, by level."""
    pairs: dict[int, Stats]
    """The statistics of pairs, by the level of their fine path."""
    search: TailSearch | None
    """The search for large rare values, once it has been made."""
    assessment: Assessment
    has_an_atom: Callable[[], bool]
    """Says whether the smoothing error is too large at every width."""

    @property
    def reading(self) -> Reading:
        """The telescoping sum that gives the estimate."""
        return self.assessment.reading

    @property
    def point(self) -> int:
        """The column of the statistics that belongs to this point."""
        return self.assessment.point
