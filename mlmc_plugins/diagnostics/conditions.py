"""The margins of a guard or a goal. The outcome is how often it has been met.

It might be met once more, by the nearest miss of one of its boundaries. It might be met once less,
if the last time slipped past the horizon, or if a shallow crossing became a miss.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Array, Expr, apply, select
from mlmc_plugins.diagnostics.crossable import chance_unexplained, is_plainly_noisy
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, Condition
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.discontinuities import has_jumps
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.poles import may_have_a_pole
from mlmc_plugins.simulation.substep import Substep


class ConditionMargins:
    def __init__(self, path: Path, condition: Condition, subject: str, end: float) -> None:
        """It cannot be met after the time ``end``."""
        self._program, self._condition, self._subject, self._end = (
            path.program,
            condition,
            subject,
            end,
        )
        new = path.program.variable
        self._count, self._last, self._unexplained = new("times met"), new("last met"), new("doubt")
        self._parts = [_Part(path, b) for b in condition.boundaries if b.normal]
        self.outputs = [self._count, self._last, self._unexplained] if self._parts else []
        self.outputs += [row for p in self._parts for row in (p.nearest, p.step_noise, p.depth)]

    def start(self) -> None:
        self._program.assign({self._count: 0, self._last: 0, self._unexplained: 0})
        for part in self._parts:
            part.start()

    def follow(self, substep: Substep, crossing: CrossingRule) -> None:
        condition = self._condition
        for part in self._parts:
            would_hold = condition.holds(lambda b: ONE if b is part.boundary else b.holds)  # noqa: B023
            part.follow(substep, crossing, would_hold)

    def note_miss(self) -> None:
        """At an event where it does not hold. A window may have no other instant."""
        condition = self._condition
        counts = condition.active | (apply("eq", TIME, self._end) & (self._count < 1))
        for part in self._parts:
            lacks_only_it = condition.given(lambda b: ONE if b is part.boundary else b.holds)  # noqa: B023
            part.note_miss(counts & lacks_only_it)

    def note_met(self, past: Callable[[Boundary], Expr], length: Expr) -> None:
        """At an event where it holds. ``length`` is that of a step of level 0."""
        chance = self._unexplained
        for part in self._parts:
            chance = apply("max", chance, select(past(part.boundary), part.doubt(length), 0))
        self._program.assign(
            {self._count: self._count + 1, self._last: TIME, self._unexplained: chance}
        )
        for part in self._parts:
            part.note_met(past(part.boundary))

    def forget_arrival(self) -> None:
        self._program.assign({part.closed: NONE for part in self._parts})

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        if not self._parts:
            return
        count, last = rows[self._count], rows[self._last]
        # In 1 / t, a time that doubles with each level is seen to be heading for infinity.
        time_left = np.divide(self._end - last, last, np.full(len(last), np.inf), where=last > 0)
        yield Margin(self._subject, -count, time_left, unexplained=rows[self._unexplained])
        for part in self._parts:
            yield Margin(self._subject, count, rows[part.nearest], rows[part.step_noise])
            yield Margin(self._subject, -count, rows[part.depth])


class _Part:
    """One boundary of a condition."""

    def __init__(self, path: Path, boundary: Boundary) -> None:
        self._program, self.boundary, new = path.program, boundary, path.program.variable
        self.nearest, self.step_noise = new("nearest miss"), new("noise there")
        """Since the condition was last met, unless the drift turned back from a nearer one."""
        self._nearest_turn = new("nearest turn")
        self.depth = new("shallowest crossing")
        self._farthest = new("farthest gap")
        self.closed = new("gap closed")
        """By the last substep, if that crossed the boundary. Otherwise ``NONE``."""

    def start(self) -> None:
        distances = dict.fromkeys([self.nearest, self._nearest_turn, self.depth], INFINITY)
        self._program.assign(
            {**distances, self.step_noise: 0, self._farthest: 0, self.closed: NONE}
        )

    def follow(self, substep: Substep, crossing: CrossingRule, would_hold: Expr) -> None:
        """``would_hold`` says whether this boundary is all that the condition lacks."""
        b, program = self.boundary, self._program
        with program.when(b.matters):
            gap = program.let(crossing.least_gap(substep, b))
            misses = would_hold & b.ahead & (gap > substep.at_end(b.tolerance))
            nearer = misses & (gap < self.nearest)
            # A turn counts only if the noise is too weak to have made it.
            turns = (b.rate < 0) & (substep.at_end(b.rate) >= 0) & (b.variance * TIME < gap * gap)
            crosses = ~b.holds & (substep.has_passed(b) | crossing.is_met(b))
            # The way to a crossing was no miss, even if the path ends before the guard can fire.
            nearest = select(crosses & would_hold, self._nearest_turn, self.nearest)
            program.assign(
                {
                    self.nearest: select(nearer, gap, nearest),
                    self.step_noise: select(nearer, b.variance * substep.dt, self.step_noise),
                    self._nearest_turn: select(
                        misses & turns & (gap < self._nearest_turn), gap, self._nearest_turn
                    ),
                    self._farthest: apply("max", self._farthest, b.gap),
                    self.closed: select(crosses, apply("max", b.gap, 0), NONE),
                }
            )

    def note_miss(self, would_hold: Expr) -> None:
        b = self.boundary
        with self._program.when(would_hold & b.ahead & (b.gap < self.nearest)):
            self._program.assign({self.nearest: b.gap, self.step_noise: 0})

    def doubt(self, length: Expr) -> Expr:
        """A path that is put on a boundary, or past it, needs no explaining."""
        b, closed = self.boundary, apply("max", self.closed, 0)
        walls = (bound for x in b.normal for bound in b.dynamics.walls.get(x, ()))
        is_regular = b.has_noise is ONE and not may_have_a_pole(b.dynamics, b.rate)
        if is_regular or has_jumps(b) or any(map(b.dynamics.moves, walls)):
            return ZERO
        by_motion = (self.closed >= 0) | (b.on if b.strict else ZERO)
        chance = self._program.local("chance unexplained", 0)
        with self._program.when(by_motion & ~is_plainly_noisy(b, closed, length)):
            self._program.assign({chance: chance_unexplained(b, closed, self._farthest, length)})
        return chance

    def note_met(self, is_past: Expr) -> None:
        """A path that moves across would go as deep as the parabola of its drift."""
        b = self.boundary
        braking = b.dynamics.rate_of_change(b.rate)
        foreseen = select((b.rate < 0) & (braking > 0), 0.5 * b.rate * b.rate / braking, INFINITY)
        depth = select(self.closed >= 0, foreseen, 0) + select(b.on, 0, -b.gap)
        self._program.assign(
            {
                self.depth: select(is_past & (depth < self.depth), depth, self.depth),
                self.nearest: self._nearest_turn,
                self.step_noise: 0,
            }
        )
