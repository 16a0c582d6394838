"""The default driver: Algorithm 6's three-way split of the error, with each choice measured."""

import math
from collections.abc import Sequence

from mlmc_plugins.drivers import intervals
from mlmc_plugins.drivers.allocation import DEEPEST, LARGEST_BIAS, Plan, cheapest
from mlmc_plugins.drivers.assessment import Assessment
from mlmc_plugins.drivers.bias import window
from mlmc_plugins.drivers.driver import Estimate, Goal
from mlmc_plugins.drivers.exploration import confirmation, look_ahead, may_settle
from mlmc_plugins.drivers.resolution import Resolution, resolve
from mlmc_plugins.drivers.saturation import explanation
from mlmc_plugins.drivers.staging import BASE_PILOT, PILOT, stage
from mlmc_plugins.drivers.standing import OPEN_SHARE, SMOOTHING_SHARE, Standing
from mlmc_plugins.drivers.terms import all_equal, silent, summary, usable
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats
from mlmc_plugins.results.result import Errors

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
        points = self._points(ledger, resolution)
        for point in sorted(points, key=lambda point: -point.shortfall):
            if point.shortfall and (requests := self._improve(point, ledger, resolution, widths)):
                return requests
        count = max((look_ahead(point) for point in points if not point.shortfall), default=0)
        return [Request("pair", max(pairs) + 1, count, widths)] if count else []

    def _improve(
        self, point: Standing, ledger: Ledger, resolution: Resolution, widths: tuple[float, ...]
    ) -> list[Request]:
        """Nothing, if no more samples can help it."""
        singles, pairs = usable(ledger, resolution)
        top, reading = max(pairs, default=DEEPEST), point.reading
        if (doubt := point.chosen.tail.doubt(top)).bias > LARGEST_BIAS * point.aim:
            if may_settle(point, pairs):
                return [self._pilot(top + 1, widths)]
            count = confirmation(point, pairs[top], doubt)
            return [Request("pair", top, count, widths)] if count else []
        if reading.bias == math.inf or not self._problem.random:
            return [self._pilot(top + 1, widths)] if top < DEEPEST else []
        if not (point.aim or singles[reading.base].cost):
            return []  # Paths that are all settled at 0 will never give a size to be relative to.
        return self._refine(point, ledger, singles, pairs, widths)

    def _refine(
        self,
        point: Standing,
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

    def _unproven(self, point: Standing, target: float) -> bool:
        """Whether a loose target would still add something: a reading that can be trusted."""
        reading = point.reading
        return reading.trusted_to > target and target < 100 * reading.rmse

    def _best_plan(self, point: Standing, target: float) -> tuple[Plan, float | None] | None:
        """The plan and its δ. Smoothing must pay well before ``auto`` takes its risk."""
        plans = []
        for option, smoothing in self._worth_planning(point, target):
            plan = cheapest(option.ladder, option.tail, option.trusted_above, target, smoothing)
            if plan is not None:
                handicap = 1.0 if option.width is None else _SMOOTHING_MUST_SAVE
                plans.append((plan.cost * handicap, plan, option.width))
        return min(plans, key=lambda found: found[0])[1:] if plans else None

    def _worth_planning(self, point: Standing, target: float) -> list[tuple[Assessment, float]]:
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

    def _points(self, ledger: Ledger, resolution: Resolution) -> list[Standing]:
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
        return [Standing(problem, goal, each, ledger.rounds) for goal, each in both]

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        resolution = resolve(ledger, self._problem)
        notes = []
        if ledger.failures:
            level = max(ledger.failures)
            notes.append(
                f"levels of up to {self._problem.steps(level)} steps were given up, because "
                f"{ledger.failures[level].message}"
            )
        if not usable(ledger, resolution)[0]:
            return self._guess(
                [*notes, "the bias cannot be bounded: the run ended in its first steps"]
            )
        return [self._estimate(point, ledger, notes) for point in self._points(ledger, resolution)]

    def _guess(self, warnings: list[str]) -> list[Estimate]:
        means = self._problem.tuning.guess
        interval = (
            (0.0, 1.0)
            if self._problem.binary or self._problem.is_probability
            else (-math.inf, math.inf)
        )
        return [
            Estimate(
                means[i] if means else None,
                Errors(None, None, None),
                interval,
                "budget",
                eps=goal.eps,
                verdict=None if goal.relation is None else "undecided",
                warnings=tuple(warnings),
            )
            for i, goal in enumerate(self._goals)
        ]

    def _estimate(self, point: Standing, ledger: Ledger, notes: list[str]) -> Estimate:
        problem, option, reading = self._problem, point.chosen, point.reading
        used = [(reading.base, ledger.singles[reading.base])]
        used += [(k + 1, ledger.pairs[k + 1]) for k in range(reading.base, reading.finest)]
        columns = [stats.smoothed(option.width, option.point) for _, stats in used]
        warnings = [*notes, *[_SETTLED_AT_ONCE] * (not used[0][1].cost)]
        if (
            problem.random
            and not (problem.binary or problem.is_probability)
            and all_equal(used[0][1], columns[0])
        ):
            warnings.append(
                f"all {reading.first.count} samples are equal; the error bar assumes that a rarer "
                f"value would differ by no more than {math.sqrt(reading.first.unseen):.3g}"
            )
        if unseen := silent(problem, [*ledger.singles.values(), *ledger.pairs.values()]):
            more = f" (nor did {len(unseen) - 1} more)" if unseen[1:] else ""
            warnings.append(
                f"{unseen[0]} never fired{more}, so the error bar does not allow for it"
            )
        if (first := used[0][1]).unfinished and not problem.binary:
            share = f"{100 * first.unfinished / first.term.count:.3g}%"
            warnings.append(
                f"{share} of the paths had not left by the horizon "
                "of the time of exit, and count as leaving then; the mean time to leave is longer"
            )
        verdict, status = intervals.verdict(point.goal, *point.interval), point.status
        if status == "budget":
            warnings.append(self._shortfall(point))
        elif look_ahead(point) and not self._goal.is_format_1:
            status = "budget"
            warnings.append(
                "fine and coarse paths are coming no closer, and the run ended before it had "
                "looked at the finer levels that would show whether their errors only cancel"
            )
        if status == "budget":
            verdict = verdict and "undecided"
        bias = reading.bias + option.openness.reach
        return Estimate(
            value=intervals.clipped(reading.value, problem.binary or problem.is_probability),
            errors=Errors(reading.smoothing, bias if bias < math.inf else None, reading.sampling),
            interval=point.interval,
            status=status,
            levels=tuple(
                summary(problem.steps(level), stats, column)
                for (level, stats), column in zip(used, columns, strict=True)
            ),
            delta=option.width,
            eps=point.eps,
            verdict=verdict,
            warnings=tuple(warnings),
            sum_of=(reading.base, reading.finest),
            is_too_wide=status == "budget" and point.stuck,
        )

    def _shortfall(self, point: Standing) -> str:
        if point.stuck:
            return (
                "the smoothing error does not shrink with δ, so the quantity probably has an atom "
                "at the threshold; use the smoother auto or none"
            )
        if point.has_heavy_tail:
            return (
                f"the longest few of {point.reading.first.count:,} paths still carry most of the "
                "spread, so the mean may be infinite; ask for a probability, or give a time bound"
            )
        if point.chosen.openness.reach > OPEN_SHARE * point.eps:
            return point.chosen.openness.explanation
        finest = point.reading.finest
        if (doubt := point.chosen.tail.doubt(finest)).bias > LARGEST_BIAS * point.eps:
            return f"the bias is in doubt: {explanation(doubt, self._problem.steps(finest))}"
        if point.reading.bias == math.inf:
            return "the bias cannot be bounded yet: the level means are too few, or still growing"
        if not point.eps:
            return (
                "the estimate is 0 so far, which no relative accuracy can be met for; allow a "
                "larger budget, or give eps if the answer may be 0"
            )
        found = self._best_plan(point, point.aim * _AIM)
        if found is None:
            steps = self._problem.steps(DEEPEST)
            return f"eps {point.eps:.3g} would need more than {steps} steps a path; ask for less"
        return (
            f"eps {point.eps:.3g} was not reached; that would take about {found[0].cost:.1e} more "
            f"path-steps, with up to {self._problem.steps(found[0].finest)} steps a path"
        )
