"""Where each point stands: its best reading, its interval, and whether that is enough."""

import functools
import math
from dataclasses import dataclass

from mlmc_plugins.drivers import intervals
from mlmc_plugins.drivers.assessment import Assessment, Reading
from mlmc_plugins.drivers.driver import Goal
from mlmc_plugins.ledger import Problem
from mlmc_plugins.results.result import Status

PROBABILITY_EPS, EXPECTATION_EPS = 1e-3, 2e-3
_ROOM_SHARE = 0.1
"""A verdict's default eps is at most this share of the way from its bound to 0 or 1."""
_UNFINISHED = 2 / (math.sqrt(2) - 1)
"""Until the levels that bound the bias have their samples, a mean may hide in two standard errors,
and be followed by others that shrink by only √2."""
SMOOTHING_SHARE = 0.3
"""The most of the error that smoothing may take."""
OPEN_SHARE = 0.5
"""The same for open paths. If they take more, the interval is all that can be had."""
_OF_THE_OPEN, _OF_THE_VALUE = 0.02, 0.02
"""The rest of the error need then be only this share of theirs, or if infinite of the value."""
_RISK_BESIDE_THE_OPEN = 0.01
"""If they never settle, the truth is at an end of their range. Beside that, caution is cheap."""
_NOISES = 3.0
_TAIL_SAMPLES, _TAIL_COST = 2e6, 0.01
"""A tail is given up on after so many samples, or this share of the budget."""


def probability_eps(goal: Goal) -> float:
    """The default."""
    room = min(goal.bound, 1 - goal.bound) if goal.relation and not goal.is_format_1 else 0
    return min(PROBABILITY_EPS, _ROOM_SHARE * room) if room > 0 else PROBABILITY_EPS


@dataclass(frozen=True)
class Standing:
    problem: Problem
    goal: Goal
    options: list[Assessment]
    """Plain first if that is allowed, then each width from the widest."""
    look: int
    """How many rounds there have been."""

    @functools.cached_property
    def eps(self) -> float:
        goal, option = self.goal, self.options[0]
        size = abs(option.reading.value)
        if goal.eps is not None:
            return goal.eps
        if goal.rel_eps is not None:
            return goal.rel_eps * size
        if goal.probability:
            return probability_eps(goal)
        spread = math.sqrt(option.best_known.seen)
        if spread > 1e-12 * size:
            return EXPECTATION_EPS * spread
        return EXPECTATION_EPS * (size or float(self.problem.random))

    @functools.cached_property
    def aim(self) -> float:
        """The error to plan for, apart from that of the open paths."""
        option = self.options[0]
        if (reach := option.openness.reach) <= OPEN_SHARE * self.eps:
            return self.eps - reach
        if reach == math.inf:
            return max(self.eps, _OF_THE_VALUE * (abs(option.reading.value) or 1))
        return max(OPEN_SHARE * self.eps, _OF_THE_OPEN * reach)

    @property
    def has_heavy_tail(self) -> bool:
        """With no time bound a mean may be infinite, and then a few samples always dominate."""
        first = self.reading.first
        is_long = (
            first.count > _TAIL_SAMPLES
            or first.count * first.cost > _TAIL_COST * self.goal.max_cost
        )
        return self._is_dominated and is_long and first.seen > 0

    @property
    def _is_dominated(self) -> bool:
        first = self.reading.first
        return self.problem.is_open_ended and not self._is_bounded and first.count < first.fewest

    @property
    def _is_bounded(self) -> bool:
        return self.problem.binary or self.problem.is_probability

    @functools.cached_property
    def chosen(self) -> Assessment:
        """A plain reading if one is good enough; otherwise the best."""
        if enough := [o for o in self.options if o.reading.trusted_to <= self.aim]:
            return min(enough, key=lambda o: (o.width is not None, o.reading.rmse))
        safe = [o for o in self.options if o.reading.smoothing <= SMOOTHING_SHARE * o.reading.rmse]
        return min(safe or self.options, key=lambda o: (o.reading.trusted_to, o.reading.rmse))

    @property
    def reading(self) -> Reading:
        return self.chosen.reading

    @functools.cached_property
    def interval(self) -> tuple[float, float]:
        if self.status != "budget" or self.goal.is_format_1:
            return self._interval(0.0)
        ladder = self.chosen.ladder
        top = max(ladder.corrections, default=0)
        if top and ladder.corrections[top].seen > ladder.bases[top].seen > 0:
            return self._interval(math.inf)  # Its fine and coarse paths have little in common.
        return self._interval(self.reading.bias + _UNFINISHED * self.reading.evidence_error)

    def _interval(self, allowance: float) -> tuple[float, float]:
        goal, binary, reading = self.goal, self.problem.binary, self.reading
        risk = 1 - goal.confidence
        if goal.relation is not None:
            risk = intervals.risk_at_look(goal.confidence, self.look)
        if self.chosen.openness.reach > OPEN_SHARE * self.eps:
            risk *= _RISK_BESIDE_THE_OPEN
        first = reading.first.mean, reading.first.count, reading.first.error
        exact = binary and self.problem.random
        down, up = intervals.sampling_reach(first, reading.rest, exact, risk)
        margin = reading.smoothing + reading.bias + allowance
        if not binary:
            margin += 1e-13 * abs(reading.value)  # Rounding.
        low, high = reading.value - down - margin, reading.value + up + margin
        low, high = low - self.chosen.openness.below, high + self.chosen.openness.above
        if self._is_dominated:
            low, high = (low, math.inf) if reading.value > 0 else (-math.inf, high)
        # An estimate that strays out of [0, 1] keeps its interval's width.
        if self._is_bounded:
            low, high = min(low, 1 - down - margin), max(high, up + margin)
        return intervals.clipped(low, self._is_bounded), intervals.clipped(high, self._is_bounded)

    @functools.cached_property
    def status(self) -> Status:
        goal, reading = self.goal, self.reading
        if reading.trusted_to + self.chosen.openness.reach <= self.eps:
            return "converged"
        clear = reading.trusted_to <= max(reading.rmse, abs(reading.value - goal.bound) / 4)
        if goal.relation and clear and intervals.verdict(goal, *self._interval(0.0)) != "undecided":
            return "decided"
        return "budget"

    @property
    def stuck(self) -> bool:
        """Whether the smoothing error is too large at every width."""
        if self.problem.has_one_width:  # Another costs little more, so it is given up on sooner.
            error, noise = self.chosen.smoothing_error(self.reading.base, self.reading.finest)
            if error - _NOISES * noise > OPEN_SHARE * self.eps:
                return True
            if error < _NOISES * noise:  # A few outliers, which a narrower one would only hide.
                return False
        readings, most = [option.reading for option in self.options], 0.8 * self.eps
        return all(r.smoothing > max(most, 4 * r.sampling) for r in readings) or all(
            r.smoothing > most >= 2 * r.sampling for r in readings
        )

    @property
    def shortfall(self) -> float:
        """How many times too large the error is; 0 if more samples are of no use."""
        reading = self.reading
        reached = reading.trusted_to
        if self.stuck and self.problem.has_one_width:
            return 0.0
        if self.stuck and reached < math.inf:
            reached = max(math.hypot(reading.bias, reading.sampling), reading.evidence_error)
        if self.status != "budget" or reached <= self.aim or self.has_heavy_tail:
            return 0.0
        return reached / self.aim if self.aim else math.inf
