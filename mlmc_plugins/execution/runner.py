"""Run a planner's rounds until it has no more, or a budget, the user or lost workers end the run.

A *round* is the samples that the planner asks for at once. It is cut into tasks, and their outcomes
are entered in the ledger in order, so that the ledger does not depend on who performed them.
"""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from mlmc_plugins.drivers.driver import Planner
from mlmc_plugins.execution.dispatcher import Dispatcher
from mlmc_plugins.execution.signals import TimeIsUp, alarm_at
from mlmc_plugins.execution.tasks import GRAIN, numbered, tasks_of, within_one_round
from mlmc_plugins.execution.workers import WorkersLost
from mlmc_plugins.ledger import Failure, Ledger
from mlmc_plugins.sampling.sampler import Sampler

Ending = Literal["done", "max_cost", "max_seconds", "interrupted", "lost_workers"]

_LEAST_TASKS_IN_A_BUDGET = 16
"""A small budget gets small tasks, since the task that exhausts it is thrown away."""


def ending_of(stop: KeyboardInterrupt) -> Ending:
    return "max_seconds" if isinstance(stop, TimeIsUp) else "interrupted"


@dataclass
class Runner:
    """The state of one run."""

    sampler: Sampler
    dispatcher: Dispatcher
    ledger: Ledger
    """It is replaced whole at each change, so that an interrupt never finds it half written."""
    max_cost: float
    deadline: float
    """The time at which to stop, on the clock of ``time.monotonic``."""
    on_change: Callable[[Ledger, float], None]
    """This is called after each task, with the ledger and a forecast of the run's whole cost."""
    wasted: int = 0
    """The path-steps of the task that a budget cut off. They are not in the ledger."""

    def run(self, planner: Planner) -> Ending:
        """Take samples until the run ends, and return why it did."""
        try:
            with alarm_at(self.deadline):
                while self.ledger.pending or self._begin_round(planner):
                    if (ending := self._finish_round(planner.forecast)) != "done":
                        return ending
        except KeyboardInterrupt as stop:
            return ending_of(stop)
        except WorkersLost:
            return "lost_workers"
        return "done"

    def _begin_round(self, planner: Planner) -> bool:
        """Put the planner's next requests in the ledger, and return whether there are any."""
        ledger = self.ledger.copy()
        grain = int(min(GRAIN, self.max_cost / _LEAST_TASKS_IN_A_BUDGET + 1))
        requests = within_one_round(planner.plan(ledger), self.sampler, grain)
        ledger.pending = numbered(requests, ledger, self.sampler)
        if ledger.pending:
            ledger.rounds += 1
            ledger.grain, ledger.done = grain, 0
        self.ledger = ledger
        return bool(ledger.pending)

    def _finish_round(self, forecast: float) -> Ending:
        """Perform the tasks that remain of the round. A path failure ends the round early."""
        tasks = tasks_of(self.ledger, self.sampler)[self.ledger.done :]
        end_of_round = self.ledger.cost + sum(task.size for task in tasks)
        outcomes = self.dispatcher.outcomes(tasks, self._limits, max(forecast - end_of_round, 0))
        with contextlib.closing(outcomes):
            for task, outcome in zip(tasks, outcomes, strict=False):
                seconds, allowance = self._limits()
                if outcome.result is None and seconds <= 0:
                    self.wasted = outcome.cost
                    return "max_seconds"
                if outcome.result is None or outcome.cost > allowance:
                    self.wasted = max(int(allowance), 0)
                    return "max_cost"
                ledger = self.ledger.copy()
                ledger.enter(task.request, outcome)
                ledger.done += 1
                if task is tasks[-1] or isinstance(outcome.result, Failure):
                    ledger.pending = []
                self.ledger = ledger
                self.on_change(ledger, max(forecast, end_of_round))
                if not ledger.pending:
                    break
        return "done"

    def _limits(self) -> tuple[float, float]:
        """Return the seconds and the path-steps that are left."""
        return self.deadline - time.monotonic(), self.max_cost - self.ledger.cost
