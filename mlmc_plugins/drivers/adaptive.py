"""The default driver: Algorithm 6's three-way split of the error, with each choice measured."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mlmc_plugins.drivers.allocation import DEEPEST, LARGEST_BIAS, Plan, cheapest
from mlmc_plugins.drivers.assessment import Assessment
from mlmc_plugins.drivers.bias import window
from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.error_budget import MORE_WORK, ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.error_terms import unseen_tail
from mlmc_plugins.drivers.exploration import confirmation, look_ahead, may_settle
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.progress import SMOOTHING_SHARE, PointProgress
from mlmc_plugins.drivers.resolution import Resolution, resolve
from mlmc_plugins.drivers.staging import BASE_PILOT, PILOT, stage
from mlmc_plugins.drivers.terms import summary, usable
from mlmc_plugins.findings import SMALLEST_CHANCE
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats

_AIM = 0.97
"""Aim a little under the target, so that a slightly higher variance does not cost a round."""
_SMOOTHING_MUST_SAVE = 1.3
_SMOOTHING_TRIAL = 0.02
"""The share of the cost after which ``auto`` gives up smoothing, if it is not paying."""
_WIDTHS = {"auto": 5, "on": 14, "off": 0}
_SETTLED_AT_ONCE = (
    "every path was settled by its start values, at time 0; check that the property's condition is "
    "the right way round"
)


class Adaptive:
    def __init__(self, problem: Problem, goals: Sequence[Goal]) -> None:
        """A goal for each point. They have the same budget and smoothing."""
        self._problem, self._goals, self._goal = problem, goals, goals[0]
        self.forecast = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        resolution = resolve(ledger, self._problem)
        singles, pairs = usable(ledger, resolution)
        widths = self._widths(ledger, resolution)
        levels = range(resolution.lowest + 1, resolution.trusted_above + window(self._problem) + 1)
        pilots = [self._pilot(level, widths) for level in levels if level not in pairs]
        if not singles:
            count = BASE_PILOT if self._problem.random else 1
            pilots.insert(0, Request("single", resolution.lowest, count, widths))
        if pilots:
            return pilots
        if self._problem.tuning.unresolved_feature:
            return []  # No number of samples would bound its effect.
        points = self._points(ledger, resolution)
        terms = [term for point in points for term in point.budget.terms]
        if any(term.needs_a_search for term in terms):
            return [self._search(points, resolution)]
        for point in sorted(points, key=lambda point: -point.shortfall):
            if point.shortfall and (requests := self._improve(point, ledger, resolution, widths)):
                return requests
        if requests := next(([*term.requests] for term in terms if term.requests), []):
            return [replace(request, widths=widths) for request in requests]
        finished = (point for point in points if not point.shortfall)
        count = max((look_ahead(point.evidence) for point in finished), default=0)
        return [Request("pair", max(pairs) + 1, count, widths)] if count else []

    def _search(self, points: Sequence[PointProgress], resolution: Resolution) -> Request:
        """The search for large rare values. One set of stressed paths serves every point."""
        each, levels = [point.evidence for point in points], [*points[0].singles.values()]
        fired = {i for stats in (*levels, *points[0].pairs.values()) for i in stats.fired}
        return Request(
            "search",
            resolution.lowest,
            max(map(unseen_tail.paths_for_a_search, each)),
            stakes=tuple(map(unseen_tail.stake_of, each)),
            fired=tuple(sorted(fired)),
        )

    def _improve(
        self,
        point: PointProgress,
        ledger: Ledger,
        resolution: Resolution,
        widths: tuple[float, ...],
    ) -> list[Request]:
        """Nothing, if no more samples can help it."""
        singles, pairs = usable(ledger, resolution)
        top, reading = max(pairs, default=DEEPEST), point.reading
        if (doubt := point.chosen.tail.doubt(top)).bias > LARGEST_BIAS * point.aim:
            if may_settle(point.evidence, pairs):
                return [self._pilot(top + 1, widths)]
            count = confirmation(point.evidence, pairs[top], doubt)
            return [Request("pair", top, count, widths)] if count else []
        if reading.bias == math.inf or not self._problem.random:
            return [self._pilot(top + 1, widths)] if top < DEEPEST else []
        if not (point.aim or singles[reading.base].cost):
            return []  # Paths that are all settled at 0 will never give a size to be relative to.
        return self._refine(point, ledger, singles, pairs, widths)

    def _refine(
        self,
        point: PointProgress,
        ledger: Ledger,
        singles: dict[int, Stats],
        pairs: dict[int, Stats],
        widths: tuple[float, ...],
    ) -> list[Request]:
        """Plan for the target, or for the best that the budget allows, and take the next stage."""
        reached, left = point.reading.rmse, self._goal.max_cost - ledger.cost
        target = max(point.aim, reached / (1e4 if point.goal.relation is None else 2)) * _AIM
        first_target = target
        while (found := self._best_plan(point, target)) is None or found[0].cost > 0.95 * left:
            target *= 1.2
            if target > max(0.97 * reached, first_target) and not self._unproven(point, target):
                return []
        for _ in range(20):
            plan, width = found
            self.forecast = ledger.cost + plan.cost
            if self._goal.smoothing == "auto" and width is None:
                widths = widths if ledger.cost < _SMOOTHING_TRIAL * self.forecast else ()
            elif width is not None:
                widths = tuple(w for w in widths if w <= 2 * width)
            if requests := stage(plan, ledger.cost, point.reading.base, singles, pairs, widths):
                return requests
            # The forecast is met but the reading is not, so ask for more.
            target *= 0.93
            if (found := self._best_plan(point, target)) is None or found[0].cost > left:
                break
        return []

    def _unproven(self, point: PointProgress, target: float) -> bool:
        """Whether a loose target would still add something: a reading that can be trusted."""
        reading = point.reading
        return reading.trusted_to > target and target < 100 * reading.rmse

    def _best_plan(self, point: PointProgress, target: float) -> tuple[Plan, float | None] | None:
        """The plan and its δ. Smoothing must pay well before ``auto`` takes its risk."""
        plans = []
        for option, smoothing in self._worth_planning(point, target):
            plan = cheapest(option.ladder, option.tail, option.trusted_above, target, smoothing)
            if plan is not None:
                handicap = 1.0 if option.width is None else _SMOOTHING_MUST_SAVE
                plans.append((plan.cost * handicap, plan, option.width))
        return min(plans, key=lambda found: found[0])[1:] if plans else None

    def _worth_planning(
        self, point: PointProgress, target: float
    ) -> list[tuple[Assessment, float]]:
        """Plain, and the widest δ that may fit, each with the smoothing error to expect."""
        found = [(option, 0.0) for option in point.options if option.width is None]
        for option in (option for option in point.options if option.width is not None):
            reading = option.reading
            error, noise = option.smoothing_error(reading.base, reading.finest)
            shrink = min(1.0, 0.7 * target / (reading.first.error or target))
            expected = error if shrink == 1 else max(error - 3 * noise, 0) + 1.8 * noise * shrink
            if expected <= SMOOTHING_SHARE * target:
                return [*found, (option, expected)]
        return found or [(point.options[-1], 0.0)]

    def _pilot(self, level: int, widths: tuple[float, ...]) -> Request:
        return Request("pair", level, PILOT if self._problem.random else 1, widths)

    def _widths(self, ledger: Ledger, resolution: Resolution) -> tuple[float, ...]:
        """The δs still in play. All are tallied together, so a change of δ wastes no sample."""
        singles, pairs = usable(ledger, resolution)
        if held := [stats.widths for stats in (*singles.values(), *pairs.values())]:
            return tuple(w for w in held[0] if all(w in others for others in held))
        widest, smoothing = self._problem.widest, self._goal.smoothing
        if self._problem.has_one_width:
            return (widest,)
        if widest == math.inf:
            widest = float(smoothing == "on")
        if not widest or (
            smoothing == "auto" and (self._problem.tuning.exact or not self._problem.random)
        ):
            return ()
        return tuple(widest / 2**k for k in range(_WIDTHS[smoothing]))

    def _points(self, ledger: Ledger, resolution: Resolution) -> list[PointProgress]:
        singles, pairs = usable(ledger, resolution)
        widths: list[float | None] = list(self._widths(ledger, resolution))
        if not widths or self._goal.smoothing != "on":
            widths.insert(0, None)
        problem, trusted_above = self._problem, resolution.trusted_above
        options = (
            [Assessment(problem, singles, pairs, trusted_above, point, width) for width in widths]
            for point in range(problem.points)
        )
        both = zip(self._goals, options, strict=True)
        return [
            PointProgress(problem, goal, singles, pairs, ledger.search, each, ledger.rounds)
            for goal, each in both
        ]

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        resolution = resolve(ledger, self._problem)
        remarks: tuple[str, ...] = ()
        if ledger.failures:
            level = max(ledger.failures)
            remarks = (
                f"levels of up to {self._problem.steps(level)} steps were given up, because "
                f"{ledger.failures[level].message}",
            )
        if not usable(ledger, resolution)[0]:
            return [self._guess(point, remarks) for point in range(len(self._goals))]
        points = self._points(ledger, resolution)
        return [self._estimate(point, ledger, remarks) for point in points]

    def _guess(self, point: int, remarks: tuple[str, ...]) -> Estimate:
        """The pilot's mean, for a run that has no samples yet."""
        problem, goal = self._problem, self._goals[point]
        mean = problem.tuning.guess[point] if problem.tuning.guess else None
        term = ErrorTerm(math.inf, "the run ended before it had any samples", is_verified=False)
        budget = ErrorBudget(mean, (term,), goal, goal.eps, problem.lies_in_unit_interval)
        return Estimate(budget, remarks=remarks)

    def _estimate(self, point: PointProgress, ledger: Ledger, remarks: tuple[str, ...]) -> Estimate:
        problem, option, reading, budget = self._problem, point.chosen, point.reading, point.budget
        used = [(reading.base, ledger.singles[reading.base])]
        used += [(k + 1, ledger.pairs[k + 1]) for k in range(reading.base, reading.finest)]
        if ledger.search and ledger.search.undefined > SMALLEST_CHANCE:
            remarks += (
                f"with a chance of about {ledger.search.undefined:.1g} or more, a path comes to "
                "where the model is not defined, and the estimate leaves such paths out; keep the "
                "arguments of sqrt, log, / and tables in range",
            )
        if budget.status == "budget":
            budget = replace(budget, more_work=self._forecast_of_work(point))
        return Estimate(
            budget,
            levels=tuple(
                summary(problem.steps(level), stats, stats.column(option.width, option.point))
                for level, stats in used
            ),
            delta=option.width,
            remarks=(*remarks, *self._remarks_on(used[0][1])),
            sum_of=(reading.base, reading.finest),
            is_too_wide=budget.status == "budget" and point.has_an_atom(),
        )

    def _remarks_on(self, first_level: Stats) -> Iterator[str]:
        """Signs that the question is not the one that the user meant to ask."""
        if not first_level.cost:
            yield _SETTLED_AT_ONCE
        if first_level.unfinished and not self._problem.binary:
            share = first_level.unfinished / first_level.term.count
            yield (
                f"{100 * share:.3g}% of the paths had not left by the horizon of the time of exit, "
                "and count as leaving then; the mean time to leave is longer"
            )

    def _forecast_of_work(self, point: PointProgress) -> str:
        """The remedy for the errors that more work would reduce."""
        if not point.eps:
            return (
                "the estimate is 0 so far, which no relative accuracy can be met for, so allow a "
                "larger max_cost, or give eps if the answer may be 0"
            )
        if point.reading.bias == math.inf or not point.shortfall:
            return MORE_WORK
        if (found := self._best_plan(point, point.aim * _AIM)) is None:
            steps = self._problem.steps(DEEPEST)
            return f"eps {point.eps:.3g} would need more than {steps} steps a path, so ask for less"
        return (
            f"eps {point.eps:.3g} would take about {found[0].cost:.1e} more path-steps, so "
            f"{MORE_WORK}, or ask for less"
        )
