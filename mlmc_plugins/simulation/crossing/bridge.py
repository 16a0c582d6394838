"""The default crossing rule: find the first touch within a substep, and put the path there.

Across a boundary with noise, the path is taken for a Brownian bridge between the trial's ends;
``brownian_bridge`` has the formulas. Without noise, ``curve`` finds the crossing.

Boundaries and peaks with one *heading*, which the same side of the same Wiener process leads
towards, share one maximum's draw. So a path never passes the far one of two boundaries without
meeting the near one. Different headings draw independently, which is right once steps are too
short to reach both; ``step_size`` sees to that.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    select,
    total,
)
from hybrid_models.expressions.ranges import ceiling
from mlmc_plugins.compiler.random_bits import LARGEST_EXPONENTIAL
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.gap_jumps import attained, clearance, flat_jumps, goes_on_falling
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.simulation.crossing import brownian_bridge
from mlmc_plugins.simulation.crossing.approach import Approach
from mlmc_plugins.simulation.crossing.curve import Curve
from mlmc_plugins.simulation.crossing.projection import (
    land_after_touch,
    move_onto,
    move_onto_tangent,
)
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Pin, Substep

_UNLIKELY = 3.0
"""A touch that needs so large a draw has the chance 5%."""


@dataclass(frozen=True)
class _Candidate:
    """A boundary that the present trial may touch. Distances are in units of the noise."""

    number: Expr
    start: Expr
    end: Expr
    heading: Expr
    direction: Mapping[int, Expr]


class Bridge(CrossingRule):
    order = math.inf

    def __init__(
        self, path: Path, brownian: BrownianPath, scheme: Scheme, watched: WatchedSurfaces
    ) -> None:
        super().__init__(path, brownian, scheme, watched)
        self._curve = Curve(path, scheme, watched)
        self.discontinuities = self._curve.discontinuities
        self.searches = bool(watched.boundaries or self.discontinuities)
        self._peaks = {peak: Boundary(path.dynamics, -peak) for peak in watched.maxima}
        self._peaks |= {-wall.boundary.gap: wall.boundary for wall in watched.walls}
        self._peak_draws = {peak: path.program.variable("peak's draw") for peak in self._peaks}
        """The maximum's draw of each peak, or negative until there is one."""

    def start(self) -> None:
        self._curve.start()

    def begin(self, substep: Substep) -> None:
        self.path.program.assign(dict.fromkeys(self._peak_draws.values(), NONE))
        self._curve.sliding.look()

    def drift(self, entries: Sequence[Expr]) -> list[Expr]:
        return self._curve.sliding.mixed(entries)

    def start_state(self) -> list[Expr]:
        return self._curve.sliding.just_above(self.path.dynamics.x)

    def search_curve(self, substep: Substep) -> None:
        self._curve.search(substep)

    def search_noise(self, substep: Substep) -> None:
        """Take the headings in turn, the likeliest first, and keep the earliest touch."""
        program = self.path.program
        approaches = [self._approach(substep, b) for b in self.watched.noisy]
        if not approaches:
            return
        remoteness = {
            a: program.local("remoteness", self._remoteness(substep, a)) for a in approaches
        }
        least = functools.reduce(lambda a, b: select(a < b, a, b), remoteness.values())
        with program.repeat_while(least < 0.5 * LARGEST_EXPONENTIAL * substep.dt):
            candidate = self._least_remote(remoteness, least)
            done = {a: apply("eq", a.heading, candidate.heading) for a in approaches}
            program.assign({r: select(done[a], INFINITY, r) for a, r in remoteness.items()})
            self._test(substep, candidate)

    def finish(self, substep: Substep) -> None:
        self._curve.finish(substep, self.brownian.width)

    def land(self, substep: Substep) -> None:
        """The stepper ends near the boundary that was met, and the path is put exactly on it."""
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
                is_real = land_after_touch(self.path, substep, boundary)
                program.assign({self.met: select(is_real, self.met, NONE)})
        for stop in self.watched.gap_jumps:
            with program.when(self.is_met(stop)):
                move_onto_tangent(self.path, substep, stop, clearance(stop))

    def highest(self, substep: Substep, peak: Expr) -> Expr:
        program, boundary = self.path.program, self._peaks[peak]
        higher = super().highest(substep, peak)
        top, noisy = program.local("top", higher), self._curve.is_noisy(substep, boundary)
        most = ceiling(peak, self.path.dynamics.moving)
        with program.when(noisy):
            if boundary.noise_coefficients:
                program.assign({top: higher + self._excess(substep, peak)})
            if boundary.noise_coefficients and flat_jumps(boundary):
                # A level branch has no tangent to follow, so the substep's other end gives it.
                held = -attained(boundary, -top)
                held = select(boundary.has_noise, held, substep.at_end(held))
                program.assign({top: select(top > most, top, apply("max", higher, held))})
        with program.when(ZERO if self.scheme.first_order_events else ~noisy):
            program.assign({top: -self._curve.course(substep, boundary).lowest})
        return top if most is INFINITY else select(top > most, apply("max", higher, most), top)

    def share_before_highest(self, substep: Substep, peak: Expr, top: Expr) -> Expr:
        boundary, rise, fall = self._peaks[peak], top - peak, top - substep.at_end(peak)
        turn = self._curve.course(substep, boundary).lowest_share
        drawn = turn
        if boundary.noise_coefficients:
            approach = self._approach(substep, boundary)
            key = self.brownian.key.child(Purpose.TIME_OF_MAXIMUM, approach.heading)
            draws = key.normals(1)[0], *(key.child(Purpose.MORE, k).uniform() for k in (0, 1))
            heights = rise / approach.sigma, fall / approach.sigma
            drawn = brownian_bridge.peak_share(*heights, substep.dt, *draws)
        share = select(boundary.has_noise, drawn, turn)
        return select(
            (rise > 0) & (fall > 0), share, super().share_before_highest(substep, peak, top)
        )

    def last_crossing(self, substep: Substep, boundary: Boundary) -> Expr:
        """It is the first touch of the bridge run backwards. Both sides take the same draws."""
        approach = self._approach(substep, boundary)
        own = self.brownian.key.child(Purpose.LAST_CROSSING, apply("floor", 0.5 * approach.heading))
        distance, draws = (
            abs(approach.distances[1]),
            (own.normals(1)[0], own.child(Purpose.MORE).uniform()),
        )
        share = brownian_bridge.touch_share(distance, ZERO, substep.dt, *draws)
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

    def _approach(self, substep: Substep, boundary: Boundary) -> Approach:
        return Approach(boundary, substep, self._curve.follows_noise)

    def _remoteness(self, substep: Substep, approach: Approach) -> Expr:
        """d0 d1, which sets the chance of a touch. Sure touches are below 0, the earliest least."""
        boundary, (d0, d1) = approach.boundary, approach.distances
        counts = boundary.matters & boundary.ahead & self._curve.is_noisy(substep, boundary)
        remoteness = select(d1 > 0, d0 * d1, d1 / (d0 - d1))
        return select(counts & (remoteness < INFINITY), remoteness, INFINITY)

    def _least_remote(self, remoteness: Mapping[Approach, Expr], least: Expr) -> _Candidate:
        number = start = end = heading = ZERO
        direction: dict[int, Expr] = {}
        for i, (approach, own) in enumerate(reversed([*remoteness.items()])):
            chosen = own <= least if i else ONE
            number = select(chosen, self.numbers[approach.boundary], number)
            start, end = map(select, [chosen] * 2, approach.distances, (start, end))
            heading = select(chosen, approach.heading, heading)
        let = self.path.program.let
        number = let(number)
        for approach in remoteness:
            chosen = (
                apply("eq", number, self.numbers[approach.boundary]) if len(remoteness) > 1 else ONE
            )
            for k, part in approach.direction.items():
                direction[k] = select(chosen, part, direction.get(k, ZERO))
        return _Candidate(
            number=number,
            start=let(start),
            end=let(end),
            heading=let(heading),
            direction={k: let(n) for k, n in direction.items()},
        )

    def _test(self, substep: Substep, candidate: _Candidate) -> None:
        """If the candidate is touched, and before any other, shorten the trial to that time."""
        program, d0, d1 = self.path.program, candidate.start, candidate.end
        # Only the first heading has the use of the middle, or their draws would not be independent.
        sees_middle = program.let(substep.sees_middle)
        with_middle = program.let(sees_middle & (self.met < 0) & ~self._yields(substep, candidate))
        draw = self._maximum_draw(
            substep, candidate.heading, candidate.direction, d0 - d1, with_middle
        )
        self._share_with_peaks(substep, candidate.heading, draw)
        with program.when((d1 <= 0) | (2 * d0 * d1 < draw * substep.dt)):
            share = program.let(self._touch_share(substep, candidate, with_middle))
            with program.when((share * substep.dt < substep.wanted) | (self.met < 0)):
                everywhere = {k: candidate.direction.get(k, ZERO) for k in range(len(substep.dW))}
                pin = Pin(everywhere, d0 + share * (d1 - d0), self._feedback(substep, candidate))
                substep.shorten(share * substep.dt, pin)
                # The middle is still a free point of the bridge only if it led to this very touch.
                unused = with_middle | (substep.middle_unused & (self.met < 0) & ~sees_middle)
                program.assign({self.met: candidate.number, substep.middle_unused: unused})
                # Up to its first touch, the path has not been further that way.
                program.assign(dict.fromkeys(self._peak_draws.values(), NONE))
                self._share_with_peaks(substep, candidate.heading, ZERO)

    def _yields(self, substep: Substep, candidate: _Candidate) -> Expr:
        """An unlikely touch leaves the middle to a peak that lies another way."""
        headings = [self._approach(substep, self._peaks[p]).heading for p in self.watched.maxima]
        if not headings:
            return ZERO
        is_unlikely = 2 * candidate.start * candidate.end > _UNLIKELY * substep.dt
        return fold("and", (apply("ne", h, candidate.heading) for h in headings), is_unlikely)

    def _feedback(self, substep: Substep, candidate: _Candidate) -> Expr:
        """Within a step of first order, the drift does not answer the noise."""
        noisy = self.watched.noisy if self.scheme.weak_order >= 2 else []
        own = {self.numbers[b]: self._approach(substep, b).feedback for b in noisy}
        return total(select(apply("eq", candidate.number, i), value, 0) for i, value in own.items())

    def _maximum_draw(
        self,
        substep: Substep,
        heading: Expr,
        direction: Mapping[int, Expr],
        rise: Expr,
        with_middle: Expr,
    ) -> Expr:
        """With a coarse path's middle, it is put together from the fine path's two draws."""
        program, brownian = self.path.program, self.brownian
        draw = program.local("maximum's draw", _draw(brownian.key, heading))
        with program.when(with_middle):
            share, middle = self._middle(substep, direction, rise)
            late = _draw(brownian.late_key, heading)
            joined = brownian_bridge.joined_draw(rise, middle, share, substep.dt, draw, late)
            program.assign({draw: joined, substep.middle_unused: 0})
        return draw

    def _middle(
        self, substep: Substep, direction: Mapping[int, Expr], rise: Expr
    ) -> tuple[Expr, Expr]:
        """The share of the trial before the middle, and the height of the bridge there."""
        share = (self.brownian.middle - TIME) / substep.dt
        off_chord = (
            n * (self.brownian.to_middle[k] - share * substep.dW[k]) for k, n in direction.items()
        )
        return share, share * rise + total(off_chord)

    def _touch_share(self, substep: Substep, candidate: _Candidate, with_middle: Expr) -> Expr:
        """With the middle, the touch is placed within the part that has it, as on the fine path."""
        program, brownian, d0, d1 = self.path.program, self.brownian, candidate.start, candidate.end
        before, width = program.local("share before", 0), program.local("share within", 1)
        start, end = program.local("start", d0), program.local("end", d1)
        key = Key(program.local("touch key", brownian.key.bits))
        with program.when(with_middle):
            share, height = self._middle(substep, candidate.direction, d0 - d1)
            middle, early = d0 - height, _draw(brownian.key, candidate.heading)
            late = 2 * d0 * middle > early * share * substep.dt
            program.assign(
                {
                    before: select(late, share, 0),
                    width: select(late, 1 - share, share),
                    start: select(late, middle, d0),
                    end: select(late, d1, middle),
                    key.bits: Key.either(late, brownian.late_key, brownian.key).bits,
                }
            )
        own = key.child(Purpose.CROSSING_TIME, candidate.heading)
        draws = own.normals(1)[0], own.child(Purpose.MORE).uniform()
        return before + width * brownian_bridge.touch_share(start, end, width * substep.dt, *draws)

    def _share_with_peaks(self, substep: Substep, heading: Expr, draw: Expr) -> None:
        for peak, own in self._peak_draws.items():
            alike = apply("eq", self._approach(substep, self._peaks[peak]).heading, heading)
            self.path.program.assign({own: select(alike & (own < 0), draw, own)})

    def _excess(self, substep: Substep, peak: Expr) -> Expr:
        """How far the bridge rises above the higher end of the substep."""
        program, draw = self.path.program, self._peak_draws[peak]
        approach, rise = self._approach(substep, self._peaks[peak]), substep.at_end(peak) - peak
        with program.when(draw < 0):
            fresh = _draw(
                self.brownian.key.child(Purpose.MAXIMUM_BEFORE_CROSSING), approach.heading
            )
            with program.when(self.met >= 0 if self.searches else ZERO):
                self._share_with_peaks(substep, approach.heading, fresh)
            with program.when(draw < 0):
                own = self._maximum_draw(
                    substep,
                    approach.heading,
                    approach.direction,
                    approach.rise,
                    substep.sees_middle,
                )
                self._share_with_peaks(substep, approach.heading, own)
        variance = approach.boundary.variance
        if not self._curve.follows_noise:
            return brownian_bridge.excess(rise, variance * substep.dt * draw)
        # The variance that counts is the one half way from the mean of the ends to the maximum.
        variance = 0.5 * (variance + substep.at_end(variance))
        guess = brownian_bridge.excess(rise, variance * substep.dt * draw)
        change = -approach.variance_slope * (0.25 * abs(rise) + 0.5 * guess)
        if change is ZERO:
            return guess
        variance += select(abs(change) < variance, change, 0)
        return brownian_bridge.excess(rise, variance * substep.dt * draw)


def _draw(key: Key, heading: Expr) -> Expr:
    return key.child(Purpose.BRIDGE_MAXIMUM, heading).exponential()
