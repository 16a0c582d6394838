"""The margins of a guard or of a property's goal. The outcome is how often it has been met.

A finer path might meet it once more, and the margin for that is the nearest miss of one of its
boundaries. It might meet it once less, and there are two margins for that: how near the last
meeting was to the horizon, and how shallow a crossing was.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Array, Expr, Substitution, apply, select
from mlmc_plugins.diagnostics.crossable import chance_unexplained, is_plainly_noisy
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.delays import as_at_its_source, variance_of_the_past
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.discontinuities import has_jumps
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.poles import may_have_a_pole
from mlmc_plugins.simulation.substep import Substep


class ConditionMargins:
    """Records how often one condition was met, and how nearly that count was different."""

    def __init__(self, path: Path, condition: Condition, subject: str, end: float) -> None:
        """``end`` is the last time at which the condition can be met."""
        self._program, self._condition = path.program, condition
        self._subject, self._end = subject, end
        new = path.program.variable
        self._count, self._last = new("times met"), new("last met")
        self._unexplained = new("chance unexplained")
        self._parts = [_BoundaryMargins(path, b) for b in condition.boundaries if b.normal]
        self.outputs = [self._count, self._last, self._unexplained] if self._parts else []
        self.outputs += [row for p in self._parts for row in (p.nearest, p.step_noise, p.depth)]

    def start(self) -> None:
        self._program.assign({self._count: 0, self._last: 0, self._unexplained: 0})
        for part in self._parts:
            part.start()

    def follow(self, substep: Substep, crossing: CrossingRule) -> None:
        for part in self._parts:
            would_hold = self._condition.active & self._condition.if_passed[part.boundary]
            part.follow(substep, crossing, would_hold)

    def note_miss(self) -> None:
        """Note an event at which the condition is false. A window may have no other instant."""
        condition = self._condition
        counts = condition.active | (apply("eq", TIME, self._end) & (self._count < 1))
        for part in self._parts:
            part.note_miss(counts & condition.if_passed[part.boundary])

    def note_met(self, past: Callable[[Boundary], Expr], length: Expr) -> None:
        """Note an event at which the condition holds. ``length`` is that of a step of level 0."""
        chance = self._unexplained
        for part in self._parts:
            chance = apply(
                "max", chance, select(past(part.boundary), part.chance_unexplained_now(length), 0)
            )
        self._program.assign(
            {self._count: self._count + 1, self._last: TIME, self._unexplained: chance}
        )
        for part in self._parts:
            part.note_met(past(part.boundary))

    def forget_arrival(self) -> None:
        """Forget the last substep's crossing, which explains only the first event after it."""
        self._program.assign({part.closed: NONE for part in self._parts})
        for part in self._parts:
            part.stop_leaving()

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        """Yield the margin in time, and then each boundary's nearest miss and least depth."""
        if not self._parts:
            return
        count, last = rows[self._count], rows[self._last]
        # In 1 / t, a time that doubles with each level is seen to be heading for infinity.
        with np.errstate(all="ignore"):
            time_left = np.where(last > 0, (self._end - last) / last, np.inf)
        yield Margin(self._subject, -count, time_left, unexplained=rows[self._unexplained])
        for part in self._parts:
            yield Margin(self._subject, count, rows[part.nearest], rows[part.step_noise])
            yield Margin(self._subject, -count, rows[part.depth])


class _BoundaryMargins:
    """Records the misses and the crossings of one boundary of a condition."""

    def __init__(self, path: Path, boundary: Boundary) -> None:
        self._program, self.boundary, new = path.program, boundary, path.program.variable
        self.nearest = new("nearest miss")
        """The least gap since the condition was last met, or ``_nearest_turn`` if that is less."""
        self.step_noise = new("noise there")
        """The variance of one step's noise in the gap, where that was least."""
        self._nearest_turn = new("nearest turn")
        """The least gap at which the drift has turned the path back."""
        self.depth = new("shallowest crossing")
        """The least depth to which a crossing would have gone, had the path not been stopped."""
        self._farthest = new("farthest gap")
        self._is_leaving = ZERO if boundary.has_noise is ONE else new("is leaving")
        """Whether the gap has only grown since the path was on the boundary, as it may be on
        entering a mode. That is no near miss, though finer steps see smaller gaps."""
        self.closed = new("gap closed")
        """The gap at the start of the last substep, if that crossed the boundary, or else NONE."""

    def start(self) -> None:
        distances = dict.fromkeys([self.nearest, self._nearest_turn, self.depth], INFINITY)
        self._program.assign(
            {**distances, self.step_noise: 0, self._farthest: 0, self.closed: NONE}
        )
        self.stop_leaving()

    def stop_leaving(self) -> None:
        """Count small gaps as near misses again, as an event may have moved the path."""
        if self._is_leaving is not ZERO:
            self._program.assign({self._is_leaving: 0})

    def follow(self, substep: Substep, crossing: CrossingRule, would_hold: Expr) -> None:
        """``would_hold`` says whether this boundary is all that the condition lacks."""
        b, program = self.boundary, self._program
        with program.when(b.matters):
            gap = program.let(crossing.least_gap(substep, b))
            misses = would_hold & b.ahead & (gap > substep.at_end(b.tolerance))
            if self._is_leaving is not ZERO:
                grows = ~b.has_noise & (gap >= b.gap - b.tolerance)
                has_left = self._is_leaving | (would_hold & b.on)
                program.assign({self._is_leaving: has_left & grows})
                misses &= ~self._is_leaving
            nearer = misses & (gap < self.nearest)
            turns = (b.rate < 0) & (substep.at_end(b.rate) >= 0) & self._is_noise_weak(gap)
            crosses = ~b.holds & (substep.has_passed(b) | crossing.is_met(b))
            # The way to a crossing was no miss, even if the path ends before the guard can fire.
            nearest = select(crosses & would_hold, self._nearest_turn, self.nearest)
            program.assign(
                {
                    self.nearest: select(nearer, gap, nearest),
                    self.step_noise: select(
                        nearer, variance_of_the_past(b) * substep.dt, self.step_noise
                    ),
                    self._nearest_turn: select(
                        misses & turns & (gap < self._nearest_turn), gap, self._nearest_turn
                    ),
                    self._farthest: apply("max", self._farthest, b.gap),
                    self.closed: select(crosses, apply("max", b.gap, 0), NONE),
                }
            )

    def _is_noise_weak(self, gap: Expr) -> Expr:
        """Return whether the noise so far is too weak to have made a turn at this gap.

        It must be small beside the gap, and beside the drift's own change of the gap's rate. Noise
        that carries a path over a zero of the drift also changes the sign of that rate, and a finer
        grid sees more such changes.
        """
        b, dynamics = self.boundary, self.boundary.dynamics
        braking = dynamics.rate_of_change(b.rate)
        is_by_noise = braking * braking * TIME < dynamics.variance_rate(b.rate)
        return (b.variance * TIME < gap * gap) & ~is_by_noise

    def note_miss(self, would_hold: Expr) -> None:
        b = self.boundary
        with self._program.when(would_hold & b.ahead & (b.gap < self.nearest)):
            self._program.assign({self.nearest: b.gap, self.step_noise: 0})

    def chance_unexplained_now(self, length: Expr) -> Expr:
        """Return the chance that the true process would not have made the crossing just made.

        It is 0 for a path that a reset, a discontinuity or a moving wall has put there.
        """
        b, closed = self.boundary, apply("max", self.closed, 0)
        b, delayed = as_at_its_source(b) or (b, Substitution({}))
        walls = (bound for x in b.normal for bound in b.dynamics.walls.get(x, ()))
        # The mode in which a delayed variable's source got there is not kept, so any noise counts.
        is_additive = b is not self.boundary and not b.dynamics.moves(b.variance)
        is_regular = (b.has_noise is ONE or is_additive) and not may_have_a_pole(b.dynamics, b.rate)
        if is_regular or has_jumps(b) or any(map(b.dynamics.moves, walls)):
            return ZERO
        by_motion = (self.closed >= 0) | (self.boundary.on if b.strict else ZERO)
        chance = self._program.local("chance unexplained", 0)
        with self._program.when(by_motion & ~delayed(is_plainly_noisy(b, closed, length))):
            found = chance_unexplained(b, closed, self._farthest, length)
            self._program.assign({chance: delayed(found)})
        return chance

    def note_met(self, is_past: Expr) -> None:
        """Record how deep a crossing would go.

        A gap that closes at the rate r and brakes at the rate a > 0 follows a parabola, which turns
        at the depth r² / (2 a).
        """
        b = self.boundary
        braking = b.dynamics.with_drift_calls(b.dynamics.rate_of_change(b.rate))
        foreseen = select((b.rate < 0) & (braking > 0), 0.5 * b.rate * b.rate / braking, INFINITY)
        depth = select(self.closed >= 0, foreseen, 0) + select(b.on, 0, -b.gap)
        self._program.assign(
            {
                self.depth: select(is_past & (depth < self.depth), depth, self.depth),
                self.nearest: self._nearest_turn,
                self.step_noise: 0,
            }
        )
