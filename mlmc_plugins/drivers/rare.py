"""When splitting pays, and what the trees of a rare event say."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.progress import EPS_PER_SIZE
from mlmc_plugins.drivers.terms import all_equal, most_sampled, silent
from mlmc_plugins.ledger import Ledger, Problem, Request
from mlmc_plugins.results.result import Relation

_SCOUTING, _WORTH_A_PILOT = 1e6, 1e8
"""In path-steps: plain paths get so many to show how rare the event is; and splitting is tried if
they would need so many."""
_SELDOM = 2e-3
"""Splitting gains little on a commoner event."""
_UNSEEN = 10.0
"""No sample has made a jump that the form shows, if it is so many times their range."""
_EVIDENCE = 3.0, 20.0
"""What finer levels add to the cost of one: for a variance, and for showing that none flips."""
FAR_BELOW = 1e-5
"""Of eps. The error bar of so small a value allows for a tree as large as eps, and so even a poor
score will do."""
_MIRRORED: dict[Relation, Relation] = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


class Prospect(NamedTuple):
    """A reason to try splitting."""

    is_complement: bool = False
    light: float = math.inf
    """If it is finite, plain paths have met the goal. Splitting is then needed only if paths with a
    smaller chance than this turn out to matter."""


class Scouting:
    """Plans as its driver does, until there is a ``prospect``."""

    def __init__(self, driver: Driver, problem: Problem, goal: Goal) -> None:
        self._driver, self._problem, self._goal = driver, problem, goal
        self.forecast = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        if ledger.cost >= _SCOUTING and self._for_cost(ledger):
            return []
        requests = self._driver.plan(ledger)
        self.forecast = self._driver.forecast
        return requests

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        return self._driver.conclude(ledger)

    def prospect(self, ledger: Ledger) -> Prospect | None:
        """Once there are no more plans."""
        problem, (estimate,) = self._problem, self._driver.conclude(ledger)
        if not ledger.singles or any(stats.open for stats in ledger.singles.values()):
            return None
        if estimate.status == "budget":
            return self._for_cost(ledger)
        best, everything = (
            most_sampled(ledger.singles),
            [*ledger.singles.values(), *ledger.pairs.values()],
        )
        is_blind = not problem.binary and (all_equal(best, 0) or silent(problem, everything))
        return Prospect(light=1 / best.term.count) if is_blind else None

    def _for_cost(self, ledger: Ledger) -> Prospect | None:
        if not ledger.singles or (best := most_sampled(ledger.singles)).open:
            return None
        goal, values = self._goal, best.fine
        mean, variance = self._driver.conclude(ledger)[0].value or 0.0, values.variance()
        if self._problem.binary:
            chance, jump, variance = min(mean, 1 - mean), 1.0, mean * (1 - mean)
        elif self._problem.tuning.jump > _UNSEEN * values.reach() + abs(mean):
            chance, jump = 0.0, self._problem.tuning.jump
        elif all_equal(best, 0):
            return Prospect() if goal.rel_eps and not mean else None
        else:
            chance, jump = 1 / (values.kurtosis() or 1), values.reach()
        error = goal.eps or (goal.rel_eps or 0) * abs(mean)
        if goal.eps is None and goal.rel_eps is None:
            error = goal.default_probability_eps if goal.probability else EPS_PER_SIZE * abs(mean)
        if goal.relation is not None:
            error = max(error, abs(mean - goal.bound) / 4)
        for_variance, for_flips = (1, 1) if self._problem.tuning.exact else _EVIDENCE
        samples = (
            for_variance * variance / error**2 + for_flips * jump / error if error else math.inf
        )
        pays = chance < _SELDOM and samples * best.cost / values.count > _WORTH_A_PILOT
        return Prospect(self._problem.binary and mean > 0.5) if pays else None


class Weighted:
    """Drives trees. Their ledger may be of the complement, where small numbers keep their
    digits."""

    def __init__(
        self, problem: Problem, goal: Goal, make: Callable[[Problem, Goal], Driver]
    ) -> None:
        assert problem.tuning.splitting is not None
        self._splitting, goal = problem.tuning.splitting, replace(goal, smoothing="off")
        if not (goal.probability or goal.eps or goal.rel_eps):
            goal = replace(goal, rel_eps=EPS_PER_SIZE)
        if self._splitting.is_complement:
            relation = goal.relation and _MIRRORED[goal.relation]
            goal = replace(
                goal,
                eps=goal.eps or goal.rel_eps,
                rel_eps=None,
                relation=relation,
                bound=1 - goal.bound,
            )
        eps = goal.eps or (0 if goal.rel_eps else goal.default_probability_eps)
        is_far_below = max(map(abs, self._splitting.estimates)) < FAR_BELOW * eps
        problem = replace(
            problem, tuning=replace(problem.tuning, jump=eps if is_far_below else 0.0)
        )
        self._driver, self.forecast = make(problem, goal), 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        requests = self._driver.plan(ledger)
        self.forecast = self._driver.forecast
        return requests

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        (estimate,) = self._driver.conclude(ledger)
        budget = replace(estimate.budget, is_complement=self._splitting.is_complement)
        return [replace(estimate, budget=budget)]
