"""The default driver: Algorithm 6's three-way split of the error, with each choice measured."""

import math
from dataclasses import dataclass

from mlmc_plugins.drivers import intervals
from mlmc_plugins.drivers.allocation import DEEPEST, Plan, cheapest
from mlmc_plugins.drivers.assessment import Assessment, Reading
from mlmc_plugins.drivers.bias import WINDOW
from mlmc_plugins.drivers.driver import Estimate, Goal
from mlmc_plugins.drivers.resolution import Resolution, resolve
from mlmc_plugins.drivers.terms import all_equal, summary, usable
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats
from mlmc_plugins.results.result import Errors, Status

PROBABILITY_EPS, EXPECTATION_EPS = 1e-3, 2e-3
_PILOT, _BASE_PILOT = 248, 2040
_AIM = 0.97
"""Aim a little under the target, so that a slightly higher variance does not cost a round."""
_GROWTH, _FIRST_ROUND = 3.0, 3e5
"""A round costs at most this multiple of all before it, or this many path-steps."""
_SMOOTHING_SHARE = 0.3
_SMOOTHING_MUST_SAVE = 1.5
_WIDTHS = {"auto": 5, "on": 14, "off": 0}


@dataclass(frozen=True)
class _Point:
    """Where one point stands."""

    options: list[Assessment]
    """Plain first if that is allowed, then each width from the widest."""
    chosen: Assessment
    eps: float
    interval: tuple[float, float]
    status: Status
    stuck: bool
    """Whether the smoothing error is too large at every width."""

    @property
    def shortfall(self) -> float:
        reading = self.chosen.reading
        reached = reading.trusted_to
        if self.stuck and reached < math.inf:
            reached = max(math.hypot(reading.bias, reading.sampling), reading.blur)
        if self.status != "budget" or reached <= self.eps:
            return 0.0
        return reached / self.eps if self.eps else math.inf


class Adaptive:
    def __init__(self, problem: Problem, goal: Goal, probability: bool) -> None:
        self._problem, self._goal, self._probability = problem, goal, probability
        self.forecast = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        resolution = resolve(ledger, self._problem)
        if not isinstance(resolution, Resolution):
            return [] if isinstance(resolution, str) else [resolution]
        singles, pairs = usable(ledger, resolution)
        widths = self._widths(ledger, resolution)
        levels = range(resolution.stable + 1, resolution.sharp + WINDOW + 1)
        pilots = [self._pilot(level, widths) for level in levels if level not in pairs]
        if not singles:
            count = _BASE_PILOT if self._problem.random else 1
            pilots.insert(0, Request("single", resolution.stable, count, widths))
        if pilots:
            return pilots
        point = max(self._points(ledger, resolution), key=lambda point: point.shortfall)
        if not point.shortfall:
            return []
        top, reading = max(pairs), point.chosen.reading
        if reading.bias == math.inf or not self._problem.random:
            return [self._pilot(top + 1, widths)] if top < DEEPEST else []
        return self._refine(point, ledger, singles, pairs, widths)

    def _refine(
        self,
        point: _Point,
        ledger: Ledger,
        singles: dict[int, Stats],
        pairs: dict[int, Stats],
        widths: tuple[float, ...],
    ) -> list[Request]:
        """Plan for the target, or for the best that the budget allows, and take the next stage."""
        reached, left = point.chosen.reading.rmse, self._goal.max_cost - ledger.cost
        target = max(point.eps, reached / (1e4 if self._goal.relation is None else 2)) * _AIM
        first_target = target
        while (found := self._best_plan(point, target)) is None or found[0].cost > 0.95 * left:
            target *= 1.2
            if target > max(0.97 * reached, first_target) and not self._unproven(point, target):
                return []
        for _ in range(20):
            plan, width = found
            self.forecast = ledger.cost + plan.cost
            if self._goal.smoothing == "auto" and width is None:
                widths = ()
            elif width is not None:
                widths = tuple(w for w in widths if w <= 2 * width)
            if requests := self._stage(plan, ledger, singles, pairs, widths):
                return requests
            # The forecast is met but the reading is not, so ask for more.
            target *= 0.93
            if (found := self._best_plan(point, target)) is None or found[0].cost > left:
                break
        return []

    def _unproven(self, point: _Point, target: float) -> bool:
        """Whether a loose target would still add something: a reading that can be trusted."""
        reading = point.chosen.reading
        return reading.trusted_to > target and target < 100 * reading.rmse

    def _best_plan(self, point: _Point, target: float) -> tuple[Plan, float | None] | None:
        """The plan and its δ. Smoothing must pay well before ``auto`` takes its risk."""
        plans = []
        for option, smoothing in self._worth_planning(point, target):
            plan = cheapest(option.ladder, option.tail, option.sharp, target, smoothing)
            if plan is not None:
                handicap = 1.0 if option.width is None else _SMOOTHING_MUST_SAVE
                plans.append((plan.cost * handicap, plan, option.width))
        return min(plans, key=lambda found: found[0])[1:] if plans else None

    def _worth_planning(self, point: _Point, target: float) -> list[tuple[Assessment, float]]:
        """Plain, and the widest δ that may fit, each with the smoothing error to expect."""
        found = [(option, 0.0) for option in point.options if option.width is None]
        for option in (option for option in point.options if option.width is not None):
            reading = option.reading
            error, noise = option.smoothing_error(reading.base, reading.finest)
            shrink = min(1.0, 0.7 * target / (reading.first.error or target))
            expected = error if shrink == 1 else max(error - 3 * noise, 0) + 1.8 * noise * shrink
            if expected <= _SMOOTHING_SHARE * target:
                return [*found, (option, expected)]
        return found or [(point.options[-1], 0.0)]

    def _stage(
        self,
        plan: Plan,
        ledger: Ledger,
        singles: dict[int, Stats],
        pairs: dict[int, Stats],
        widths: tuple[float, ...],
    ) -> list[Request]:
        """As much of the plan as one round may take. Evidence comes first, as it may change it."""
        allowance = max(_GROWTH * ledger.cost, _FIRST_ROUND)
        have = {k: s.term.count for k, s in pairs.items()}
        price = {k: s.cost / s.term.count for k, s in pairs.items()}
        urgent = {k: max(n - have[k], 0) for k, n in plan.evidence.items() if k in have}
        urgent_cost = sum(n * price[k] for k, n in urgent.items())
        extra = {k: n * min(1, allowance / (urgent_cost or 1)) for k, n in urgent.items()}
        requests = []
        if urgent_cost < 0.5 * ledger.cost or plan.cost < allowance:
            top = max(pairs)
            if plan.finest > top:
                new = range(top + 1, min(plan.finest, top + 2) + 1)
                requests += [self._pilot(k, widths, plan.counts[k] / 8) for k in new]
            share = min(1, allowance / (plan.cost or 1)) / (2 if requests else 1)
            for level in plan.counts.keys() & have.keys():
                extra[level] = max(extra.get(level, 0), (plan.counts[level] - have[level]) * share)
            had = singles[plan.base].term.count if plan.base in singles else 0
            if plan.base <= top and plan.base_count > had:
                count = max((plan.base_count - had) * share, had / 50, _PILOT)
                requests.append(Request("single", plan.base, math.ceil(count), widths))
        return requests + [
            Request("pair", level, math.ceil(max(count, have[level] / 20)), widths)
            for level, count in sorted(extra.items())
            if count > 0
        ]

    def _pilot(self, level: int, widths: tuple[float, ...], wanted: float = 0) -> Request:
        count = round(min(max(wanted, _PILOT), 8 * _PILOT)) if self._problem.random else 1
        return Request("pair", level, count, widths)

    def _widths(self, ledger: Ledger, resolution: Resolution) -> tuple[float, ...]:
        """The δs still in play. All are tallied together, so a change of δ wastes no sample."""
        singles, pairs = usable(ledger, resolution)
        if held := [stats.widths for stats in (*singles.values(), *pairs.values())]:
            return tuple(w for w in held[0] if all(w in others for others in held))
        widest, smoothing = self._problem.widest, self._goal.smoothing
        if widest == math.inf:
            widest = ledger.surveys[resolution.sharp].spread or float(smoothing == "on")
        if not widest or (smoothing == "auto" and not self._problem.random):
            return ()
        return tuple(widest / 2**k for k in range(_WIDTHS[smoothing]))

    def _points(self, ledger: Ledger, resolution: Resolution) -> list[_Point]:
        singles, pairs = usable(ledger, resolution)
        widths: list[float | None] = list(self._widths(ledger, resolution))
        if not widths or self._goal.smoothing != "on":
            widths.insert(0, None)
        return [
            self._point(
                [Assessment(self._problem, singles, pairs, resolution.sharp, i, w) for w in widths],
                ledger.rounds,
            )
            for i in range(self._problem.points)
        ]

    def _point(self, options: list[Assessment], look: int) -> _Point:
        goal, eps = self._goal, self._eps(options[0])
        # Of the readings that are good enough, take the one that smooths least.
        enough = [o for o in options if o.reading.trusted_to <= eps]
        safe = [o for o in options if o.reading.smoothing <= _SMOOTHING_SHARE * o.reading.rmse]
        chosen = (
            min(enough, key=lambda o: (o.width is not None, o.reading.rmse))
            if enough
            else min(safe or options, key=lambda o: (o.reading.trusted_to, o.reading.rmse))
        )
        reading = chosen.reading
        low, high = self._interval(reading, look)
        status: Status = "converged" if enough else "budget"
        if not enough and intervals.verdict(goal, low, high) in ("holds", "fails"):
            clearance = max(reading.rmse, abs(reading.value - goal.bound) / 4)
            status = "decided" if reading.trusted_to <= clearance else status
        stuck = all(o.reading.smoothing > max(0.8 * eps, 4 * o.reading.sampling) for o in options)
        stuck |= all(o.reading.smoothing > 0.8 * eps >= 2 * o.reading.sampling for o in options)
        return _Point(options, chosen, eps, (low, high), status, stuck)

    def _eps(self, option: Assessment) -> float:
        goal, size = self._goal, abs(option.reading.value)
        if goal.eps is not None:
            return goal.eps
        if goal.rel_eps is not None:
            return goal.rel_eps * size
        if self._probability:
            return PROBABILITY_EPS
        spread = math.sqrt(option.best_known.seen)
        if spread > 1e-12 * size:
            return EXPECTATION_EPS * spread
        return EXPECTATION_EPS * (size or float(self._problem.random))

    def _interval(self, reading: Reading, look: int) -> tuple[float, float]:
        goal, binary = self._goal, self._problem.binary
        risk = 1 - goal.confidence
        if goal.relation is not None:
            risk = intervals.risk_at_look(goal.confidence, look)
        first = reading.first.mean, reading.first.count, reading.first.error
        exact = binary and self._problem.random
        down, up = intervals.sampling_reach(first, reading.rest, exact, risk)
        margin = reading.smoothing + reading.bias
        if not binary:
            margin += 1e-13 * abs(reading.value)  # Rounding.
        low, high = reading.value - down - margin, reading.value + up + margin
        # An estimate that strays out of [0, 1] keeps its interval's width.
        if binary:
            low, high = min(low, 1 - down - margin), max(high, up + margin)
        return intervals.clipped(low, binary), intervals.clipped(high, binary)

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        resolution = resolve(ledger, self._problem)
        notes = []
        if ledger.failures:
            level = max(ledger.failures)
            notes.append(
                f"levels of up to {self._problem.steps(level)} steps were given up, because "
                f"{ledger.failures[level].message}"
            )
        if not isinstance(resolution, Resolution) or not usable(ledger, resolution)[0]:
            why = resolution if isinstance(resolution, str) else "the run ended in its first steps"
            return self._guess(ledger, [*notes, f"the bias cannot be bounded: {why}"])
        return [self._estimate(point, ledger, notes) for point in self._points(ledger, resolution)]

    def _guess(self, ledger: Ledger, warnings: list[str]) -> list[Estimate]:
        means = ledger.surveys[max(ledger.surveys)].means if ledger.surveys else None
        interval = (0.0, 1.0) if self._problem.binary else (-math.inf, math.inf)
        return [
            Estimate(
                means[i] if means else None,
                Errors(None, None, None),
                interval,
                "budget",
                eps=self._goal.eps,
                verdict=None if self._goal.relation is None else "undecided",
                warnings=tuple(warnings),
            )
            for i in range(self._problem.points)
        ]

    def _estimate(self, point: _Point, ledger: Ledger, notes: list[str]) -> Estimate:
        problem, option, reading = self._problem, point.chosen, point.chosen.reading
        used = [(reading.base, ledger.singles[reading.base])]
        used += [(k + 1, ledger.pairs[k + 1]) for k in range(reading.base, reading.finest)]
        columns = [stats.smoothed(option.width, option.point) for _, stats in used]
        warnings = list(notes)
        if problem.random and not problem.binary and all_equal(used[0][1], columns[0]):
            warnings.append(
                f"all {reading.first.count} samples are equal; the error bar assumes that a rarer "
                f"value would differ by no more than {math.sqrt(reading.first.unseen):.3g}"
            )
        verdict = intervals.verdict(self._goal, *point.interval)
        if point.status == "budget":
            warnings.append(self._shortfall(point))
            verdict = verdict and "undecided"
        bias = reading.bias if reading.bias < math.inf else None
        return Estimate(
            value=intervals.clipped(reading.value, problem.binary),
            errors=Errors(reading.smoothing, bias, reading.sampling),
            interval=point.interval,
            status=point.status,
            levels=tuple(
                summary(problem.steps(level), stats, column)
                for (level, stats), column in zip(used, columns, strict=True)
            ),
            delta=option.width,
            eps=point.eps,
            verdict=verdict,
            warnings=tuple(warnings),
        )

    def _shortfall(self, point: _Point) -> str:
        if point.stuck:
            return (
                "the smoothing error does not shrink with δ, so the quantity probably has an atom "
                "at the threshold; use the smoother auto or none"
            )
        if point.chosen.reading.bias == math.inf:
            return "the bias cannot be bounded yet: the level means are too few, or still growing"
        if not point.eps:
            return "the estimate is 0, which no relative accuracy can be met for; give eps"
        found = self._best_plan(point, point.eps * _AIM)
        if found is None:
            steps = self._problem.steps(DEEPEST)
            return f"eps {point.eps:.3g} would need more than {steps} steps a path; ask for less"
        return (
            f"eps {point.eps:.3g} was not reached; that would take about {found[0].cost:.1e} more "
            f"path-steps, with up to {self._problem.steps(found[0].finest)} steps a path"
        )
