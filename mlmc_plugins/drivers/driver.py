"""What a driver does, and what it concludes."""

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
    delta: float | None = None
    remarks: tuple[str, ...] = ()
    """What the user should know about the run, apart from its accuracy."""
    sum_of: tuple[int, int] | None = None
    """The first and the finest level of the telescoping sum."""
    is_too_wide: bool = False
    """Whether the smoothing width is what keeps the estimate from its goal."""

    def plus(self, terms: Iterable[ErrorTerm]) -> "Estimate":
        """The same estimate, with further error terms."""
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
    @property
    def forecast(self) -> float:
        """The whole cost of the run as the latest plan foresees it, or 0 if it does not."""

    def plan(self, ledger: Ledger) -> list[Request]:
        """The next round of work, or nothing if there is no more to do."""


class Driver(Planner, Protocol):
    def conclude(self, ledger: Ledger) -> list[Estimate]:
        """What the ledger says of each point. Its status is ``budget`` if that is not enough."""
