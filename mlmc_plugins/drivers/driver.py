"""The protocol that every driver follows, and the estimate that it concludes with."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

from mlmc_plugins.drivers.error_budget import ErrorBudget, ErrorTerm
from mlmc_plugins.ledger import Ledger, Request
from mlmc_plugins.results.result import Errors, Level, Status


@dataclass(frozen=True)
class Estimate:
    """What the samples say about one point."""

    budget: ErrorBudget
    levels: tuple[Level, ...] = ()
    """The terms of the telescoping sum, as the result shows them."""
    delta: float | None = None
    """The smoothing width, if the estimate is smoothed."""
    remarks: tuple[str, ...] = ()
    """What the user should know about the run, apart from its accuracy."""
    sum_of: tuple[int, int] | None = None
    """The first and the finest level of the telescoping sum."""
    is_too_wide: bool = False
    """Whether the smoothing width is what keeps the estimate from its goal."""

    def plus(self, terms: Iterable[ErrorTerm]) -> "Estimate":
        """Return the same estimate with further error terms."""
        return replace(self, budget=self.budget.plus(terms))

    @property
    def value(self) -> float | None:
        return self.budget.value

    @property
    def errors(self) -> Errors:
        return self.budget.errors

    @property
    def eps(self) -> float | None:
        return self.budget.eps

    @property
    def status(self) -> Status:
        return self.budget.status


class Planner(Protocol):
    """Something that decides which samples to take, from the ledger alone."""

    @property
    def forecast(self) -> float:
        """The whole cost of the run as the latest plan foresees it, or 0 if it does not."""

    def plan(self, ledger: Ledger) -> list[Request]:
        """Return the requests of the next round, or none if there is no more to do."""


class Driver(Planner, Protocol):
    """A planner that also draws the conclusion."""

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        """Return an estimate for each point, with the status ``budget`` if it is not good
        enough."""
