"""The default driver, which samples in rounds until every point's error budget is within eps.

Like Algorithm 6 of the paper (docs/paper.md), it divides the error into smoothing, bias and
sampling. Unlike that, it measures each part and chooses their shares by cost.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from mlmc_plugins.drivers import tail_search
from mlmc_plugins.drivers.allocation import FINEST_LEVEL, LARGEST_BIAS
from mlmc_plugins.drivers.assessment import Assessment
from mlmc_plugins.drivers.bias import levels_needed
from mlmc_plugins.drivers.conclusion import estimate_of, estimate_without_samples
from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.exchanges import exchanges_fail
from mlmc_plugins.drivers.finer_levels import look_ahead, may_resolve, pairs_to_confirm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.hidden_bias import HiddenBias, hidden_biases
from mlmc_plugins.drivers.planning import AIM_SHARE, best_plan
from mlmc_plugins.drivers.progress import PointProgress
from mlmc_plugins.drivers.rounds import FIRST_PAIRS, FIRST_SINGLES, next_round
from mlmc_plugins.drivers.usable_levels import UsableLevels, usable_levels
from mlmc_plugins.ledger import Ledger, Problem, Request

_NUMBER_OF_WIDTHS = {"auto": 5, "on": 14, "off": 0}
"""How many smoothing widths are tallied, each half the last, for each setting of smoothing."""

_SMOOTHING_TRIAL = 0.02
"""``auto`` stops tallying widths that do not pay once this share of the foreseen cost is spent."""

_MOST_GAIN = 1e4
"""One plan reduces the error by at most this factor, which keeps its sample counts finite."""

_MOST_GAIN_FOR_A_VERDICT = 2
"""A verdict may become clear long before eps is reached, so its plans are short."""

_SHARE_OF_THE_BUDGET = 0.95
"""A plan is affordable if it takes at most this share of the cost that is left."""

_LOOSENING = 1.2
"""A target that is not affordable is raised by this factor, until it is."""

_WORTHWHILE_SHARE = 0.97
"""A raised target is worth sampling for only if it is below this share of the present error."""

_LOOSEST_TARGET = 100
"""To verify an estimate, the target may be raised even to this multiple of the present error."""

_TIGHTENING = 0.93
"""If the samples meet the plan and the error is still too large, the target shrinks by this."""

_MOST_TIGHTENINGS = 20
"""After so many such attempts, the driver concludes that more samples would not help."""

_MANY_POINTS = 48
_LEADING_POINTS = 9
"""Judging each of many points takes longer than a round of samples. So a few evenly spaced ones
lead, and the others are judged only once those need nothing more."""


class Adaptive:
    """The driver of ``--method adaptive``."""

    def __init__(self, problem: Problem, goals: Sequence[Goal]) -> None:
        """``goals`` has one for each point. They must agree on the budget and on smoothing."""
        self._problem, self._goals, self._goal = problem, goals, goals[0]
        self.forecast = 0.0
        self._judged: tuple[Ledger, list[PointProgress]] | None = None

    def plan(self, ledger: Ledger) -> list[Request]:
        """Return the first kind of work that is needed, in the order of the steps below."""
        levels = usable_levels(ledger, self._problem)
        widths = self._widths(levels)
        if requests := self._first_samples(levels, widths):
            return requests
        if self._problem.tuning.unresolved_feature:
            return []  # No number of samples would bound its effect.
        if exchanges_fail(self._problem, ledger):
            return []  # The run starts again, with the units together.

        if len(self._goals) > _MANY_POINTS:
            last = len(self._goals) - 1
            chosen = [k * last // (_LEADING_POINTS - 1) for k in range(_LEADING_POINTS)]
            leading = self._judge(ledger, levels, chosen)
            has_a_tail = any(t.needs_a_search for point in leading for t in point.budget.terms)
            if not has_a_tail and (requests := self._for_the_worst(leading, ledger, widths)):
                return requests

        points = self._points(ledger, levels)
        terms = [term for point in points for term in point.budget.terms]
        if any(term.needs_a_search for term in terms):
            return [_search_request(points, levels)]

        if requests := self._for_the_worst(points, ledger, widths):
            return requests

        for term in terms:
            if term.requests:
                return [replace(request, widths=widths) for request in term.requests]

        # Before an accurate answer stands, a finer level may have to confirm it.
        finished = (point for point in points if not point.shortfall)
        count = max((look_ahead(point.evidence) for point in finished), default=0)
        return [Request("pair", max(levels.pairs) + 1, count, widths)] if count else []

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        levels = usable_levels(ledger, self._problem)
        if not levels.singles:
            return [
                estimate_without_samples(self._problem, goal, point, ledger)
                for point, goal in enumerate(self._goals)
            ]
        return [estimate_of(point, ledger) for point in self._points(ledger, levels)]

    def _first_samples(self, levels: UsableLevels, widths: tuple[float, ...]) -> list[Request]:
        """Request a few samples on each level that is needed before anything can be planned."""
        requests = []
        if not levels.singles:
            count = self._problem.fewest(FIRST_SINGLES) if self._problem.random else 1
            requests.append(Request("single", levels.lowest, count, widths))
        finest = levels.trusted_above + levels_needed(self._problem)
        for level in range(levels.lowest + 1, finest + 1):
            if level not in levels.pairs:
                requests.append(self._first_pairs(level, widths))
        return requests

    def _first_pairs(self, level: int, widths: tuple[float, ...]) -> Request:
        count = self._problem.fewest(FIRST_PAIRS) if self._problem.random else 1
        return Request("pair", level, count, widths)

    def _for_the_worst(
        self, points: Sequence[PointProgress], ledger: Ledger, widths: tuple[float, ...]
    ) -> list[Request]:
        """Work on the point that is furthest from its goal, among those that samples can help."""
        for point in sorted(points, key=lambda point: -point.shortfall):
            if point.shortfall and (requests := self._improve(point, ledger, widths)):
                return requests
        return []

    def _improve(
        self, point: PointProgress, ledger: Ledger, widths: tuple[float, ...]
    ) -> list[Request]:
        """Request samples that reduce a point's error, or nothing if none can."""
        top, best_sum = max(point.pairs, default=FINEST_LEVEL), point.best_sum
        hidden = point.chosen.bias_bound.hidden(top)
        if hidden.bias > LARGEST_BIAS * point.aim:
            if may_resolve(point.evidence):
                return [self._first_pairs(top + 1, widths)]
            count = pairs_to_confirm(point.evidence, point.pairs[top], hidden)
            return [Request("pair", top, count, widths)] if count else []
        if best_sum.bias == math.inf or not self._problem.random:
            return [self._first_pairs(top + 1, widths)] if top < FINEST_LEVEL else []
        if not (point.aim or point.singles[best_sum.base].cost):
            return []  # Paths that are all settled at 0 will never give a size to be relative to.
        return self._refine(point, ledger, widths)

    def _refine(
        self, point: PointProgress, ledger: Ledger, widths: tuple[float, ...]
    ) -> list[Request]:
        """Plan for the aim, or for the best that the budget allows, and request the next round."""
        reached, cost_left = point.best_sum.rmse, self._goal.max_cost - ledger.cost
        most_gain = _MOST_GAIN if point.goal.relation is None else _MOST_GAIN_FOR_A_VERDICT
        target = first_target = max(point.aim, reached / most_gain) * AIM_SHARE
        affordable = _SHARE_OF_THE_BUDGET * cost_left
        while (found := best_plan(point, target)) is None or found[0].cost > affordable:
            target *= _LOOSENING
            gains_little = target > max(_WORTHWHILE_SHARE * reached, first_target)
            would_verify = target < min(point.best_sum.verified_error, _LOOSEST_TARGET * reached)
            if gains_little and not would_verify:
                return []
        for _ in range(_MOST_TIGHTENINGS):
            plan, width = found
            self.forecast = ledger.cost + plan.cost
            if width is not None:
                widths = tuple(w for w in widths if w <= 2 * width)
            elif self._goal.smoothing == "auto" and ledger.cost >= _SMOOTHING_TRIAL * self.forecast:
                widths = ()
            if requests := next_round(plan, ledger.cost, point, widths):
                return requests
            target *= _TIGHTENING
            if (found := best_plan(point, target)) is None or found[0].cost > cost_left:
                break
        return []

    def _widths(self, levels: UsableLevels) -> tuple[float, ...]:
        """Return the widths δ that are still candidates.

        All are tallied on the same paths, so a change of δ wastes no samples.
        """
        if held := [stats.widths for stats in (*levels.singles.values(), *levels.pairs.values())]:
            return tuple(w for w in held[0] if all(w in others for others in held))
        problem, smoothing = self._problem, self._goal.smoothing
        widest = problem.widest
        if problem.has_one_width:
            return (widest,)
        if widest == math.inf:  # The quantity has shown no scale for δ.
            widest = 1.0 if smoothing == "on" else 0.0
        has_noisy_corrections = problem.random and not problem.tuning.exact
        if not widest or (smoothing == "auto" and not has_noisy_corrections):
            return ()
        return tuple(widest / 2**k for k in range(_NUMBER_OF_WIDTHS[smoothing]))

    def _points(self, ledger: Ledger, levels: UsableLevels) -> list[PointProgress]:
        """Judge each point. That is kept, since one ledger serves both a plan and a conclusion."""
        if self._judged is None or not self._judged[0].has_same_evidence(ledger):
            self._judged = ledger.copy(), self._judge(ledger, levels, range(len(self._goals)))
        return self._judged[1]

    def _judge(
        self, ledger: Ledger, levels: UsableLevels, chosen: Sequence[int]
    ) -> list[PointProgress]:
        widths: list[float | None] = list(self._widths(levels))
        if not widths or self._goal.smoothing != "on":
            widths.insert(0, None)
        points = []
        for point in chosen:
            problem, goal = self._problem, self._goals[point]
            hidden = hidden_biases(problem, levels.pairs, point)
            if point in problem.certain_points:
                problem = replace(problem, random=False)
                hidden = dict.fromkeys(hidden, HiddenBias())
            options = [Assessment(problem, levels, point, width, hidden) for width in widths]
            progress = PointProgress(
                problem, goal, levels.singles, levels.pairs, ledger.search, options, ledger.rounds
            )
            if tail_search.is_spread_negligible(progress.evidence_of(options[0])):
                options = [
                    Assessment(problem, levels, point, width, hidden, is_spread_negligible=True)
                    for width in widths
                ]
                progress = replace(progress, options=options)
            points.append(progress)
        return points


def _search_request(points: Sequence[PointProgress], levels: UsableLevels) -> Request:
    """Request the search for large rare values. One set of stressed paths serves every point."""
    evidence = [point.evidence for point in points]
    sampled = (*levels.singles.values(), *levels.pairs.values())
    return Request(
        "search",
        levels.lowest,
        max(map(tail_search.paths_for_a_search, evidence)),
        stakes=tuple(map(tail_search.search_target, evidence)),
        fired=tuple(sorted({transition for stats in sampled for transition in stats.fired})),
    )
