"""Finds where a path meets a boundary or a discontinuity that no noise moves it across.

The gap then follows a smooth curve, and the cubic through the trial's ends stands in for that. The
trial is cut where the cubic first reaches 0. If the stepper then ends short of the boundary, the
next substep comes closer. If it ends beyond, the trial is cut again. So the boundary is met on the
stepper's own curve, to within the rounding error of the time.

A gap that is known to close at a constant speed needs no search. Its time is *foreseen*, so the
first trial already ends there.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Substitution,
    apply,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.rounding import carried
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.branches import switch_of
from mlmc_plugins.equations.gap_jumps import has_jumped
from mlmc_plugins.equations.precision import MOST_CARRIED, shortest_step
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.simulation.crossing.approach import Approach
from mlmc_plugins.simulation.crossing.sliding import Sliding
from mlmc_plugins.simulation.cubic import Cubic
from mlmc_plugins.simulation.discontinuities import Discontinuity, discontinuities, has_jumps
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep

_TINY_STEP_SHARE = 1e-5
"""A substep is *tiny* if it was cut to below this share of its interval."""
_MOST_TINY_STEPS = 16
"""After this many tiny substeps in a row, a path is taken to be caught where several surfaces meet.
It then takes one whole step, unless there are no levels to show the error of that."""
_MOST_CUTS = 12
"""A root is found in far fewer cuts. After this many, each cut halves the trial, so that they
end."""
_LONGEST_HOP_SHARE = 1e-6
"""A hop over a discontinuity takes at most this share of the trial, however slow the path is."""
_LEAST_CUT_SHARE = 0.125
"""If only the cubic's dip shows a crossing, the next trial keeps at least this share."""


class Curve:
    """The search along the noiseless course of each gap."""

    def __init__(self, path: Path, scheme: Scheme, watched: WatchedSurfaces) -> None:
        self._path = path
        self._foreseen = [b for b in watched.boundaries if _closes_steadily(b, scheme)]
        self._boundaries = [b for b in watched.boundaries if b not in self._foreseen]
        self._along_chord = scheme.noiseless_order < 2
        additive = path.dynamics.noise_class == "additive" and not scheme.first_order_events
        self.follows_noise = scheme.follows_noise or additive
        """Whether a bridge should allow for the noise changing between the ends of a trial."""
        self.discontinuities = discontinuities(path.dynamics, scheme, watched)
        self._foresees_switches = not self._boundaries and _may_step_past(
            self.discontinuities, scheme, watched
        )
        self.sliding = Sliding(path, [d.nearest for d in self.discontinuities if d.may_attract])
        self._tiny_steps = path.program.variable("tiny steps in a row")
        self._may_stop = ONE if scheme.exact else self._tiny_steps < _MOST_TINY_STEPS

    def start(self) -> None:
        self._path.program.assign({self._tiny_steps: 0})

    def foresee(self, substep: Substep) -> None:
        """End the first trial at the earliest boundary or discontinuity whose time is known."""
        if self._foreseen:
            self._foresee_boundaries(substep)
        if self._foresees_switches:
            self._foresee_switches(substep)

    def _foresee_switches(self, substep: Substep) -> None:
        """End the trial a hop beyond the next discontinuity, as ``_cross`` defines a hop."""
        first = INFINITY
        for discontinuity in self.discontinuities:
            surface, gap = discontinuity.surface, discontinuity.gap_ahead
            distance, speed = select(surface.rate > 0, -gap, gap), abs(surface.rate)
            wait, hop = distance / speed, surface.tolerance / speed
            wait += select(hop > shortest_step(wait), hop, shortest_step(wait))
            first = select(surface.matters & (distance >= 0) & (wait < first), wait, first)
        self._shorten(substep, self._path.program.let(first))

    def _foresee_boundaries(self, substep: Substep) -> None:
        dynamics, let = self._path.dynamics, self._path.program.let
        waits = {
            b: let(select(b.matters & b.ahead & (b.rate < 0), b.gap / abs(b.rate), INFINITY))
            for b in self._foreseen
        }
        first = let(functools.reduce(lambda a, b: select(b < a, b, a), waits.values()))
        precision, error = dynamics.precision, ZERO
        speeds = {x: speed for x, speed in dynamics.velocity.items() if x in precision.timers}
        after_a_step = Substitution(
            {carried(x): precision.carried_after_step(x, x + v, v) for x, v in speeds.items()}
        )
        for b, wait in waits.items():
            own = precision.carried_into_time(b.gap, b.rate, after_a_step, TIME + first)
            error = select(wait <= first, own, error)
        self._shorten(substep, apply("max", first, shortest_step()), error)

    def search(self, substep: Substep) -> None:
        """Shorten the trial to the first discontinuity or noiseless boundary that it crosses."""
        self.sliding.hold(substep)
        # An expression has no course to follow until the trial is clear of the jumps within it.
        for discontinuity in () if self._foresees_switches else self.discontinuities:
            surface, slide = discontinuity.surface, self.sliding.along.get(discontinuity.nearest)
            with self._path.program.when(
                self._needs_search(substep, surface) & (~slide.is_on if slide else ONE)
            ):
                foreseen = _safe_wait(slide.surface, slide.rate) if slide else INFINITY
                self._cross(substep, discontinuity, foreseen)
        for boundary in self._boundaries:
            with self._path.program.when(
                self._needs_search(substep, boundary) & ~_hops(substep, boundary)
            ):
                self._meet(substep, boundary)

    def finish(self, substep: Substep, interval: Expr) -> None:
        """Count the substep if it was tiny beside ``interval``, the length of its interval."""
        is_tiny = (substep.cuts > 0) & (
            substep.dt < _TINY_STEP_SHARE * interval + 4 * shortest_step()
        )
        self._path.program.assign({self._tiny_steps: select(is_tiny, self._tiny_steps + 1, 0)})

    def approach(self, substep: Substep, boundary: Boundary) -> Approach:
        """Return the boundary as a Brownian bridge sees it in this trial."""
        return Approach(boundary, substep, self.follows_noise)

    def is_noisy(self, substep: Substep, boundary: Boundary) -> Expr:
        """Return the condition that noise moves the gap in this trial, so that a bridge is used."""
        at_end = substep.at_end(boundary.has_noise) if self.follows_noise else ZERO
        return boundary.has_noise | at_end

    def course(self, substep: Substep, boundary: Boundary) -> Cubic:
        """Return the gap's course through the trial.

        A first-order stepper moves along its chord. For any other, the slopes at the ends are the
        drift's.
        """
        start, end = boundary.gap, substep.at_end(boundary.gap)
        if not self._path.dynamics.moves(boundary.rate) or (boundary.flat and self._along_chord):
            return Cubic.line(start, end)
        slopes = [boundary.rate * substep.dt, substep.at_end(boundary.rate) * substep.dt]
        if self._along_chord:
            moves = [substep.at_end(x) - x for x in boundary.gradient]
            gradients = [*boundary.gradient.values()]
            slopes = [
                total(slope * move for slope, move in zip(gradient, moves, strict=True))
                for gradient in (gradients, substep.all_at_end(gradients))
            ]
        follows_drift = ~self.sliding.anywhere
        start_slope, end_slope = (
            select(follows_drift & (abs(s) < INFINITY), s, end - start) for s in slopes
        )
        return Cubic(start, end, start_slope, end_slope)

    def _needs_search(self, substep: Substep, b: Boundary) -> Expr:
        is_clear = substep.stands if has_jumps(b) else ONE
        return b.matters & ~self.is_noisy(substep, b) & is_clear

    def _meet(self, substep: Substep, boundary: Boundary) -> None:
        """Shorten the trial to the boundary. A path that starts on it may come back."""
        program = self._path.program
        leaving = boundary.on & (boundary.rate >= 0) & self._may_stop
        gap = self.course(substep, boundary)
        gap = replace(gap, start=apply("max", gap.start, 0))
        depth = select(boundary.ahead, 0, boundary.tolerance)
        with program.when((boundary.ahead | leaving) & (gap.lower_bound < -depth), rare=True):
            wait = self._first_root(gap, depth) * substep.dt
            # A surface may let go late in the trial, so a chord's root may be far too early.
            wait = select(self.sliding.anywhere, apply("max", wait, 0.5 * substep.dt), wait)
            wait = apply("max", wait, shortest_step())
            self._shorten(substep, wait, self._time_error(substep, boundary, wait))
        if not (boundary.normal or gap.straight):
            self._stop_at_a_graze(substep, boundary, gap)

    def _stop_at_a_graze(self, substep: Substep, boundary: Boundary, gap: Cubic) -> None:
        """Stop where a function of time alone grazes its threshold, as in ``cos(t) >= 1``.

        The cubic stays a little above the threshold. But the gap itself can be read where the cubic
        turns, and if it is much lower there, the trial ends at that turn.
        """
        wait = gap.lowest_share * substep.dt
        (true_gap,) = substitute([boundary.gap], {TIME: TIME + wait})
        may_touch = true_gap < (-boundary.tolerance if boundary.strict else 0.5 * gap.lowest)
        is_clear = boundary.ahead & substep.at_end(boundary.ahead) & (substep.cuts < _MOST_CUTS)
        with self._path.program.when(is_clear & (gap.lowest > 0) & may_touch, rare=True):
            self._shorten(substep, apply("max", wait, shortest_step()))

    def _cross(self, substep: Substep, discontinuity: Discontinuity, foreseen: Expr) -> None:
        """Keep the trial from straddling a discontinuity: end a hop short of it, or a hop beyond.

        A *hop* is the time in which the path crosses the surface's tolerance. The rule for rounding
        moves a jump by just that much. So of two steps in a row, one ends where the jump is meant
        to be, and a condition such as ``mod(t, 0.3) == 0`` holds there. ``foreseen`` is a safe wait
        that is known already.
        """
        program, surface = self._path.program, discontinuity.surface
        for gap in discontinuity.gaps(self.course(substep, surface)):
            may_cross = select(gap.start > 0, gap.lower_bound <= 0, gap.end < 0)
            may_cross |= ZERO if foreseen is INFINITY else foreseen < substep.dt
            with program.when(may_cross & self._may_stop, rare=True):
                wait = select(gap.start > 0, self._first_root(gap, ZERO) * substep.dt, 0)
                wait = select(foreseen < substep.dt, foreseen, wait)
                hop = surface.tolerance / abs(surface.rate)
                if self._path.dynamics.moves(surface.rate):  # It may be slow only at the start.
                    hop = apply("min", hop, _LONGEST_HOP_SHARE * substep.dt + MOST_CARRIED * TIME)
                hop = select(hop > shortest_step(wait), hop, shortest_step(wait))
                stops_short = ZERO if discontinuity.is_gentle else wait > 2 * hop
                dt = select(stops_short, wait - hop, wait + hop)
                error = select(stops_short, 0, self._time_error(substep, surface, wait))
                self._shorten(substep, dt, error, by_any_amount=stops_short)

    def _time_error(self, substep: Substep, b: Boundary, wait: Expr) -> Expr:
        precision = self._path.dynamics.precision
        return precision.carried_into_time(b.gap, b.rate, substep.at_end, TIME + wait)

    def _first_root(self, gap: Cubic, depth: Expr) -> Expr:
        """Return the share of the trial at which the cubic first falls through 0.

        A cubic may dip where the gap does not. The next trial will show which, so it goes at least
        some way.
        """
        root = gap.first_root(self._path.program, depth)
        return (
            root
            if gap.straight
            else select(gap.end > 0, apply("max", root, _LEAST_CUT_SHARE), root)
        )

    def _shorten(
        self, substep: Substep, dt: Expr, error: Expr = ZERO, by_any_amount: Expr = ZERO
    ) -> None:
        """Cut the trial, unless it ends at the same instant. ``error`` is that of the new time.

        With ``by_any_amount`` it is cut even then. A stepper may read the drift at the trial's end,
        so a jump there would spoil the whole step.
        """
        program = self._path.program
        same_instant = select(by_any_amount, dt, dt + shortest_step(dt) + 0.5 * error)
        with program.when(same_instant < substep.wanted):
            halves = (substep.cuts >= _MOST_CUTS) & (dt > 0.5 * substep.dt)
            program.assign({substep.time_error: error})
            substep.shorten(select(halves, apply("min", 0.5 * substep.dt, dt), dt))


def _closes_steadily(b: Boundary, scheme: Scheme) -> bool:
    """Return whether the gap is a straight line in time, on the stepper's own curve too."""
    is_straight = b.flat and not (b.noise_coefficients or b.dynamics.moves(b.rate) or has_jumps(b))
    return is_straight and (scheme.exact or not b.normal)


def _may_step_past(
    switches: Sequence[Discontinuity], scheme: Scheme, watched: WatchedSurfaces
) -> bool:
    """Return whether a step may go straight to the far side of the next of these discontinuities.

    Their times must be known, and nothing may notice the jump at the step's end. A stepper that
    solves linear equations does not, since it keeps the coefficients of the start.
    """
    if not (switches and scheme.exact and scheme.stepper.declared("solves_linear")):
        return False
    moves = switches[0].surface.dynamics.moves
    read = walk([*watched.rates, *watched.followed, *watched.gaps, *watched.maxima])
    notices = any(switch_of(n) is not None and moves(n) for n in read) or bool(watched.maxima)
    return not (notices or watched.walls or any(moves(each.surface.rate) for each in switches))


def _hops(substep: Substep, b: Boundary) -> Expr:
    """Return the condition that the trial only hops over a jump of the gap, which has no root."""
    if not has_jumps(b):
        return ZERO
    return (substep.dt <= MOST_CARRIED * TIME) & has_jumped(b, substep.at_end)


def _safe_wait(surface: Boundary, rate: Expr) -> Expr:
    """Return a time in which the drift comes close to a surface, but does not cross it.

    Stages beyond a surface that pushes back can leave a step's end short of it, so the trial is no
    guide. This is Newton's step, less an allowance for curvature that vanishes with the step.
    """
    wait = -surface.gap / rate
    curvature = abs(surface.dynamics.rate_of_change(rate) * wait / rate)
    return select(
        wait > 0, wait / (1 + apply("min", 2 * curvature, apply("sqrt", 2 * curvature))), INFINITY
    )
