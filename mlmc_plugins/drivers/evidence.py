"""The evidence from which the terms of the error budget are computed."""

from collections.abc import Callable
from dataclasses import dataclass

from mlmc_plugins.drivers.assessment import Assessment, TelescopingSum
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.findings import TailSearch
from mlmc_plugins.ledger import Problem, Stats


@dataclass(frozen=True)
class Evidence:
    """All that is known about one point of a question, at one smoothing width.

    A *point* is one of the estimates that share the same paths, such as one value of a distribution
    function. A single property has only the point 0.
    """

    problem: Problem
    goal: Goal
    eps: float
    """The accuracy that is aimed at, after defaults and ``rel_eps``."""
    singles: dict[int, Stats]
    """The statistics of single-level samples, by level."""
    pairs: dict[int, Stats]
    """The statistics of coupled pairs, by the level of their fine path."""
    search: TailSearch | None
    """The search for large rare values, once it has been made."""
    assessment: Assessment
    """Each level's mean and variance, and the bound on the bias that follows from them."""
    has_an_atom: Callable[[], bool]
    """Says whether the smoothing error is too large at every width."""

    @property
    def best_sum(self) -> TelescopingSum:
        """The telescoping sum that gives the estimate."""
        return self.assessment.best_sum

    @property
    def accuracy_needed(self) -> float:
        """This is eps, or for a verdict the distance from the estimate to its bound if larger."""
        if self.goal.relation is None:
            return self.eps
        return max(self.eps, abs(self.best_sum.value - self.goal.bound))

    @property
    def point(self) -> int:
        """The column of the statistics that belongs to this point."""
        return self.assessment.point
