"""The drivers of a rare event: when to change from plain paths to splitting, and after that."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.drivers.error_terms.unseen_tail import UnseenTail
from mlmc_plugins.drivers.goal import EPS_PER_SIZE, Goal
from mlmc_plugins.drivers.intervals import RULE_OF_THREE
from mlmc_plugins.drivers.level_statistics import all_equal, most_sampled
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats
from mlmc_plugins.moments import HIGH, LOW, MEAN
from mlmc_plugins.results.result import Relation
from mlmc_plugins.splitting import PilotProgress

_PLAIN_PHASE_COST = 1e6
"""Plain paths get so many path-steps to show how rare the event is."""

_WORTH_A_PILOT = 1e8
"""Splitting is tried if plain paths would need more path-steps than this."""

_PATHS_OF_A_PILOT = 1e4
"""Learning where to split costs about as much as this many paths, which counts if they are long."""

_WORTH_CHEAP_SPLITTING = 1e7
"""The limit is this low if splitting is cheap beside plain paths. It is so if a nearby point of a
study has already learnt a score, or if one unit can stand for a population. Plain paths then stop
as soon as they are enough to show that the event is rare."""

_LARGEST_RARE_CHANCE = 2e-3
"""Splitting gains little on an event with a larger chance than this."""

_LEVELS_FOR_VARIANCE = 3.0
"""All the levels together cost about so many times what one does, to reach a variance."""

_LEVELS_FOR_BIAS = 20.0
"""They cost about so many times as much to show that finer steps do not change the outcome."""

_SHARE_OF_THE_DISTANCE = 0.25
"""A verdict needs an error of about this share of the distance from the value to its bound."""

FAR_BELOW = 1e-5
"""For a probability below this share of eps, the error bar allows for a tree as large as eps. Even
a poor score will then do."""

_MIRRORED: dict[Relation, Relation] = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
"""Each relation, as it applies to 1 less the value."""


class EarlierStages(NamedTuple):
    """How a long-run value has been measured on shorter paths."""

    cost: float
    """The path-steps that have been spent on them."""
    was_split: bool
    """It is true if the latest of them were split."""


class PlainSamplingPhase:
    """A driver that plans as another does, until plain paths show that splitting would be
    cheaper."""

    def __init__(
        self,
        driver: Driver,
        problem: Problem,
        goal: Goal,
        is_cheap_to_split: bool = False,
        earlier: EarlierStages | None = None,
    ) -> None:
        self._earlier = earlier
        self._driver, self._problem, self._goal = driver, problem, goal
        self._is_cheap_to_split = is_cheap_to_split
        self._worth_splitting = _WORTH_CHEAP_SPLITTING if is_cheap_to_split else _WORTH_A_PILOT
        self.forecast = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        if self._has_seen_enough(ledger) and self.calls_for_splitting(ledger):
            return []
        requests = self._driver.plan(ledger)
        self.forecast = self._driver.forecast
        return requests

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        return self._driver.conclude(ledger)

    def calls_for_splitting(self, ledger: Ledger) -> bool:
        """Return whether the plain samples so far show that the run should change to splitting."""
        if not ledger.singles or any(s.open and s.open.abandoned for s in ledger.singles.values()):
            return False
        (estimate,) = self._driver.conclude(ledger)
        terms = estimate.budget.terms
        if estimate.status != "budget" or any(term.needs_a_search for term in terms):
            return False
        if self._earlier and self._earlier.was_split:  # Its score makes splitting cheap.
            return True
        if tail := next((term for term in terms if isinstance(term, UnseenTail)), None):
            plain = most_sampled(ledger.singles)
            of_a_pilot = _PATHS_OF_A_PILOT * plain.cost / plain.term.count
            cost, problem = tail.plain_cost, self._problem
            if problem.is_long_run and all_equal(plain, 0) and not problem.tuning.exact:
                cost *= _LEVELS_FOR_BIAS  # Every level must show the rare states, as for an event.
            return cost > max(self._worth_splitting, of_a_pilot)
        if self._problem.points > 1 or self._problem.may_have_no_mean:
            # With no time bound, a heavy tail that samples show comes from long paths.
            return False
        return self._is_costly(most_sampled(ledger.singles), estimate.value or 0.0)

    def first_progress(self, ledger: Ledger) -> PilotProgress:
        """Return the state from which the pilot of splitting starts.

        An expectation is centred on the end of its samples' range that is away from its tail, so
        that nearly all the deviations have one sign. If it is an unseen tail that calls for
        splitting, the pilot follows that tail alone.
        """
        (estimate,) = self._driver.conclude(ledger)
        if self._problem.binary:  # A coarse level alone may put the chance near the wrong end.
            return PilotProgress(is_complement=(estimate.value or 0.0) > 0.5)
        values = most_sampled(ledger.singles).fine
        mean, low, high = values.table[[MEAN, LOW, HIGH], 0].tolist()
        if self._problem.points > 1:  # The samples of a conditional question are centred already.
            mean = self._problem.tuning.centres(1)[0]
            low, high = mean + low, mean + high
        found = ledger.search.found if ledger.search else ()
        tail_contribution = sum(rare.chance * (rare.value - mean) for rare in found)
        rises = tail_contribution > 0 if tail_contribution else high - mean >= mean - low
        progress = PilotProgress(centre=low if rises else high)
        if ledger.search and any(isinstance(term, UnseenTail) for term in estimate.budget.terms):
            return replace(progress, usual=ledger.search.stakes[0].usual)
        return progress

    def _has_seen_enough(self, ledger: Ledger) -> bool:
        """Return whether plain paths have had their turn to show how rare the event is."""
        if self._earlier:  # Longer plain paths need as many steps to show what shorter ones did.
            return self._earlier.was_split or ledger.cost >= 2 * self._earlier.cost
        if ledger.cost >= _PLAIN_PHASE_COST or (ledger.search and ledger.search.found):
            return True
        count = most_sampled(ledger.singles).fine.count if ledger.singles else 0
        return self._is_cheap_to_split and count * _LARGEST_RARE_CHANCE >= RULE_OF_THREE

    def _is_costly(self, plain: Stats, mean: float) -> bool:
        """Return whether a few samples carry the answer, and plain ones would cost too much."""
        goal, values = self._goal, plain.fine
        if self._problem.binary:
            chance, jump, variance = min(mean, 1 - mean), 1.0, mean * (1 - mean)
        elif all_equal(plain, 0):
            return bool(goal.rel_eps and not mean)
        else:
            chance, jump, variance = (
                1 / (values.kurtosis() or 1),
                values.largest_deviation(),
                values.variance(),
            )
        error = goal.eps or (goal.rel_eps or 0) * abs(mean)
        if goal.eps is None and goal.rel_eps is None:
            error = goal.default_probability_eps if goal.probability else EPS_PER_SIZE * abs(mean)
        if goal.relation is not None:
            error = max(error, _SHARE_OF_THE_DISTANCE * abs(mean - goal.bound))
        if not error:
            return chance < _LARGEST_RARE_CHANCE
        for_variance, for_bias = variance / error / error, jump / error
        if not self._problem.tuning.exact:
            for_variance *= _LEVELS_FOR_VARIANCE
            for_bias *= _LEVELS_FOR_BIAS
        cost = (for_variance + for_bias) * plain.cost / values.count
        return chance < _LARGEST_RARE_CHANCE and cost > self._worth_splitting


class TreeDriver:
    """A driver whose samples are trees of split paths.

    For a probability near 1, the ledger is that of the complement, where small numbers keep their
    digits.
    """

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
        is_far_below = (
            goal.probability and max(map(abs, self._splitting.estimates)) < FAR_BELOW * eps
        )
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
