"""The default crossing rule, which finds the first crossing within a substep.

Across a boundary with noise, the path is taken for a Brownian bridge between the trial's ends, and
``brownian_bridge`` has the formulas. Without noise, ``curve`` finds the crossing.

Boundaries and maxima have the same *noise direction* if the same sign of the same Wiener process
leads towards them. They then share one maximum's draw, so a path never passes the far one of two
boundaries without meeting the near one. Different directions draw independently. That is right once
steps are too short to reach both, which step control sees to.
"""

import functools
import math
from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    select,
    total,
)
from mlmc_plugins.compiler.random_bits import LARGEST_EXPONENTIAL
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.gap_jumps import clearance, goes_on_falling
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.simulation.crossing import brownian_bridge
from mlmc_plugins.simulation.crossing.approach import Approach
from mlmc_plugins.simulation.crossing.curve import Curve
from mlmc_plugins.simulation.crossing.draws import BridgeDraws, Candidate
from mlmc_plugins.simulation.crossing.maxima import BridgeMaxima
from mlmc_plugins.simulation.crossing.projection import (
    land_after_crossing,
    move_onto,
    move_onto_tangent,
)
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Pin, Substep


class Bridge(CrossingRule):
    """Finds crossings between grid points, with the weak order of the stepper."""

    order = math.inf

    def __init__(
        self, path: Path, brownian: BrownianPath, scheme: Scheme, watched: WatchedSurfaces
    ) -> None:
        super().__init__(path, brownian, scheme, watched)
        self._curve = Curve(path, scheme, watched)
        self.discontinuities = self._curve.discontinuities
        self.searches = bool(watched.boundaries or self.discontinuities)
        self._draws = BridgeDraws(path.program, brownian)
        self._maxima = BridgeMaxima(path, brownian, scheme, watched, self._curve)

    def start(self) -> None:
        self._curve.start()

    def begin(self, substep: Substep) -> None:
        for boundary in (b for b in self.watched.noisy if b.seldom_lacks_noise):
            self.path.program.expect(boundary.has_noise)
        self._draws.prepare()
        self._maxima.forget_draws()
        self._curve.sliding.look()

    def foresee(self, substep: Substep) -> None:
        self._curve.foresee(substep)

    def drift(self, entries: Sequence[Expr]) -> list[Expr]:
        return self._curve.sliding.mixed(entries)

    def start_state(self) -> list[Expr]:
        return self._curve.sliding.just_above(self.path.dynamics.x)

    def search_curve(self, substep: Substep) -> None:
        self._curve.search(substep)

    def search_noise(self, substep: Substep) -> None:
        """Test the noise directions from the likeliest down, and keep the earliest crossing."""
        program = self.path.program
        approaches = [self._curve.approach(substep, b) for b in self.watched.noisy]
        if not approaches:
            return
        remoteness = {
            a: program.local("remoteness", self._remoteness(substep, a)) for a in approaches
        }
        least = functools.reduce(lambda a, b: select(a < b, a, b), remoteness.values())
        with program.repeat_while(
            least < 0.5 * LARGEST_EXPONENTIAL * substep.dt, usually_once=True
        ):
            candidate = self._least_remote(remoteness, least)
            done = {
                a: apply("eq", a.noise_direction, candidate.noise_direction) for a in approaches
            }
            program.assign({r: select(done[a], INFINITY, r) for a, r in remoteness.items()})
            self._test(substep, candidate)

    def finish(self, substep: Substep) -> None:
        self._curve.finish(substep, self.brownian.width)

    def land(self, substep: Substep) -> None:
        """Put the path exactly on the boundary that was met. The stepper only ends near it."""
        program = self.path.program
        for boundary in self.watched.boundaries:
            noisy = self._curve.is_noisy(substep, boundary)
            # When one boundary is met, the free part of the noise can overshoot another.
            overshot = boundary.ahead & substep.at_end(boundary.reached) & (self.met >= 0)
            there = select(noisy, overshot if boundary.level else ZERO, substep.at_end(boundary.on))
            with program.when(boundary.matters & there):
                move_onto(self.path, substep, boundary)
        for boundary in (b for b in self.watched.boundaries if b.noise_coefficients):
            with program.when(self.is_met(boundary)):
                is_real = land_after_crossing(self.path, substep, boundary)
                program.assign({self.met: select(is_real, self.met, NONE)})
        for stop in self.watched.gap_jumps:
            with program.when(self.is_met(stop)):
                move_onto_tangent(self.path, substep, stop, clearance(stop))

    def highest(self, substep: Substep, maximand: Expr) -> Expr:
        return self._maxima.highest(substep, maximand, self.met >= 0 if self.searches else ZERO)

    def share_before_highest(self, substep: Substep, maximand: Expr, top: Expr) -> Expr:
        return self._maxima.share_before_highest(substep, maximand, top)

    def last_crossing(self, substep: Substep, boundary: Boundary) -> Expr:
        """Draw the first crossing of the bridge run backwards, alike from both sides."""
        approach = self._curve.approach(substep, boundary)
        own = self.brownian.key.child(
            Purpose.LAST_CROSSING, apply("floor", 0.5 * approach.noise_direction)
        )
        distance = abs(approach.distances[1])
        draws = own.normals(1)[0], own.child(Purpose.MORE).uniform()
        share = brownian_bridge.crossing_share(distance, ZERO, substep.dt, *draws)
        return substep.t_end - select(share > 0, share, 0) * substep.dt

    def least_gap(self, substep: Substep, boundary: Boundary) -> Expr:
        program = self.path.program
        least = program.local("least gap", super().least_gap(substep, boundary))
        with program.when(~self._curve.is_noisy(substep, boundary)):
            course = self._curve.course(substep, boundary)
            with program.when(course.lower_bound < least):
                program.assign({least: course.lowest})
        return least

    def is_ambiguous(self, expressions: Sequence[Expr]) -> Expr:
        return self._curve.sliding.is_ambiguous(expressions)

    def look(self) -> None:
        self._curve.sliding.look()

    def entering(self, boundary: Boundary) -> Expr:
        inwards = boundary.has_noise | ((boundary.rate < 0) & ~self._curve.sliding.anywhere)
        is_there = self.is_met(boundary) | (boundary.on & inwards & boundary.is_passable)
        return is_there & goes_on_falling(boundary)

    def leaving(self, boundary: Boundary) -> Expr:
        is_outwards = Boundary(boundary.dynamics, boundary.rate).ahead
        return is_outwards & ~self._curve.sliding.anywhere

    def _remoteness(self, substep: Substep, approach: Approach) -> Expr:
        """Return d0 d1, which sets the chance of a crossing, or infinity if none can count.

        A trial that ends beyond the boundary surely crosses it. It gets a value below 0, which is
        the lower the earlier its chord crosses.
        """
        boundary, (d0, d1) = approach.boundary, approach.distances
        counts = boundary.matters & boundary.ahead & self._curve.is_noisy(substep, boundary)
        remoteness = select(d1 > 0, d0 * d1, d1 / (d0 - d1))
        return select(counts & (remoteness < INFINITY), remoteness, INFINITY)

    def _least_remote(self, remoteness: Mapping[Approach, Expr], least: Expr) -> Candidate:
        """Return the boundary whose remoteness is ``least``, which differs from path to path."""
        number = start = end = noise_direction = ZERO
        unit_vector: dict[int, Expr] = {}
        for i, (approach, own) in enumerate(reversed([*remoteness.items()])):
            chosen = own <= least if i else ONE
            number = select(chosen, self.numbers[approach.boundary], number)
            start = select(chosen, approach.distances[0], start)
            end = select(chosen, approach.distances[1], end)
            noise_direction = select(chosen, approach.noise_direction, noise_direction)
        let = self.path.program.let
        number = let(number)
        for approach in remoteness:
            chosen = (
                apply("eq", number, self.numbers[approach.boundary]) if len(remoteness) > 1 else ONE
            )
            for k, part in approach.unit_vector.items():
                unit_vector[k] = select(chosen, part, unit_vector.get(k, ZERO))
        return Candidate(
            number=number,
            start=let(start),
            end=let(end),
            noise_direction=let(noise_direction),
            unit_vector={k: let(n) for k, n in unit_vector.items()},
        )

    def _test(self, substep: Substep, candidate: Candidate) -> None:
        """If the candidate is crossed before any other event, shorten the trial to that time."""
        program, d0, d1 = self.path.program, candidate.start, candidate.end
        # Only the first noise direction may use the middle, so that the draws are independent.
        sees_middle = program.let(substep.sees_middle)
        with_middle = program.let(
            sees_middle & (self.met < 0) & ~self._leaves_middle_to_a_maximum(substep, candidate)
        )
        draw = self._draws.maximum_draw(
            substep, candidate.noise_direction, candidate.unit_vector, d0 - d1, with_middle
        )
        self._maxima.share(substep, candidate.noise_direction, draw)
        with program.when((d1 <= 0) | (2 * d0 * d1 < draw * substep.dt), rare=True):
            share = program.let(self._draws.crossing_share(substep, candidate, with_middle))
            with program.when((share * substep.dt < substep.wanted) | (self.met < 0)):
                everywhere = {k: candidate.unit_vector.get(k, ZERO) for k in range(len(substep.dW))}
                pin = Pin(everywhere, d0 + share * (d1 - d0), self._feedback(substep, candidate))
                substep.shorten(share * substep.dt, pin)
                # The middle is still a free point of the bridge only if it led to this crossing.
                unused = with_middle | (substep.middle_unused & (self.met < 0) & ~sees_middle)
                program.assign({self.met: candidate.number, substep.middle_unused: unused})
                # Up to its first crossing, the path has not been further that way.
                self._maxima.forget_draws()
                self._maxima.share(substep, candidate.noise_direction, ZERO)

    def _leaves_middle_to_a_maximum(self, substep: Substep, candidate: Candidate) -> Expr:
        """Only one noise direction can use the middle, and a running maximum's comes first."""
        directions = (self._maxima.noise_direction(substep, e) for e in self.watched.maxima)
        return fold("and", (apply("ne", h, candidate.noise_direction) for h in directions), ZERO)

    def _feedback(self, substep: Substep, candidate: Candidate) -> Expr:
        """Return the candidate's feedback. It is 0 for a stepper of first order."""
        noisy = self.watched.noisy if self.scheme.weak_order >= 2 else []
        own = {self.numbers[b]: self._curve.approach(substep, b).feedback for b in noisy}
        return total(select(apply("eq", candidate.number, i), value, 0) for i, value in own.items())
