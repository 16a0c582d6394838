"""Meeting a boundary or a discontinuity that no noise moves the path across.

The gap follows a smooth curve, for which a cubic through the trial's ends stands in. The trial is
cut where the cubic first reaches 0. If the stepper then ends short of the boundary, the next
substep comes closer, and if beyond it, the trial is cut again. So the boundary is met on the
stepper's own curve, to within an instant.
"""

from dataclasses import replace

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, select, total
from mlmc_plugins.sampling.moving.boundaries import INFINITY, Boundary
from mlmc_plugins.sampling.moving.crossing.sliding import Sliding
from mlmc_plugins.sampling.moving.cubic import Cubic
from mlmc_plugins.sampling.moving.discontinuities import Discontinuity, discontinuities, has_jumps
from mlmc_plugins.sampling.moving.instants import instant
from mlmc_plugins.sampling.moving.lookout import Lookout
from mlmc_plugins.sampling.moving.path import Path
from mlmc_plugins.sampling.moving.scheme import Scheme
from mlmc_plugins.sampling.moving.substep import Substep

_MOST_CRAWLING, _CRAWL = 16, 1e-5
"""After so many substeps in a row, each cut to below this share of its interval, a path is taken
to be caught where several surfaces meet. It then takes one whole step, unless there are no levels
to show the error of that."""
_MOST_CUTS = 12
"""A root is found in far fewer. After so many, each cut halves the trial, so that cuts end."""
_LONGEST_HOP, _LEAST_CUT = 1e-6, 0.125
"""As shares of the trial."""


class Curve:
    def __init__(self, path: Path, scheme: Scheme, lookout: Lookout) -> None:
        self._path, self._boundaries = path, lookout.boundaries
        self._along_chord = scheme.noiseless_order < 2
        additive = path.dynamics.noise_class == "additive" and not scheme.first_order_events
        self.follows_noise = scheme.follows_noise or additive
        self.discontinuities = discontinuities(path.dynamics, scheme, lookout)
        self.sliding = Sliding(path, [d.nearest for d in self.discontinuities if d.may_attract])
        self._crawling = path.program.variable("crawling")
        self._may_stop = ONE if scheme.exact else self._crawling < _MOST_CRAWLING

    def start(self) -> None:
        self._path.program.assign({self._crawling: 0})

    def search(self, substep: Substep) -> None:
        self.sliding.hold(substep)
        # An expression has no course to follow until the trial is clear of the jumps within it.
        for discontinuity in self.discontinuities:
            surface, slide = discontinuity.surface, self.sliding.along.get(discontinuity.nearest)
            with self._path.program.when(
                self._is_due(substep, surface) & (~slide.is_on if slide else ONE)
            ):
                foreseen = _safe_wait(slide.surface, slide.rate) if slide else INFINITY
                self._cross(substep, discontinuity, foreseen)
        for boundary in self._boundaries:
            with self._path.program.when(self._is_due(substep, boundary)):
                self._meet(substep, boundary)

    def finish(self, substep: Substep, interval: Expr) -> None:
        crawls = (substep.cuts > 0) & (substep.dt < _CRAWL * interval + 4 * self._instant())
        self._path.program.assign({self._crawling: select(crawls, self._crawling + 1, 0)})

    def is_noisy(self, substep: Substep, boundary: Boundary) -> Expr:
        at_end = substep.at_end(boundary.has_noise) if self.follows_noise else ZERO
        return boundary.has_noise | at_end

    def course(self, substep: Substep, boundary: Boundary) -> Cubic:
        """Of the gap. A first-order stepper's curve is its chord. Others follow the drift."""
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

    def _instant(self, later: Expr = ZERO) -> Expr:
        return instant(self._path.dynamics, TIME + later)

    def _is_due(self, substep: Substep, b: Boundary) -> Expr:
        is_clear = substep.stands if has_jumps(b) else ONE
        return b.matters & ~self.is_noisy(substep, b) & is_clear

    def _meet(self, substep: Substep, boundary: Boundary) -> None:
        """A path that starts on the boundary, and is not entering, may come back to it."""
        program = self._path.program
        leaving = boundary.on & (boundary.rate >= 0) & self._may_stop
        gap = self.course(substep, boundary)
        gap = replace(gap, start=apply("max", gap.start, 0))
        depth = select(boundary.ahead, 0, boundary.tolerance)
        with program.when((boundary.ahead | leaving) & (gap.lower_bound < -depth)):
            wait = self._first_root(gap, depth) * substep.dt
            # A surface may let go late in the trial, so a chord's root may be far too early.
            wait = select(self.sliding.anywhere, apply("max", wait, 0.5 * substep.dt), wait)
            self._shorten(substep, apply("max", wait, self._instant()))

    def _cross(self, substep: Substep, discontinuity: Discontinuity, foreseen: Expr) -> None:
        """No step may straddle it. One ends just short of it, and the next hops over."""
        program, surface = self._path.program, discontinuity.surface
        for gap in discontinuity.gaps(self.course(substep, surface)):
            may_cross = select(gap.start > 0, gap.lower_bound <= 0, gap.end < 0)
            may_cross |= ZERO if foreseen is INFINITY else foreseen < substep.dt
            with program.when(may_cross & self._may_stop):
                wait = select(gap.start > 0, self._first_root(gap, ZERO) * substep.dt, 0)
                wait = select(foreseen < substep.dt, foreseen, wait)
                # Rounding in the state may hide a hop of one instant.
                hop = apply("min", surface.tolerance / abs(surface.rate), _LONGEST_HOP * substep.dt)
                hop = select(hop > self._instant(wait), hop, self._instant(wait))
                stops_short = ZERO if discontinuity.is_gentle else wait > 3 * hop
                self._shorten(substep, select(stops_short, wait - 2 * hop, wait + 2 * hop))

    def _first_root(self, gap: Cubic, depth: Expr) -> Expr:
        """A cubic may dip where the gap does not. The next trial shows, so go at least some way."""
        root = gap.first_root(self._path.program, depth)
        return root if gap.straight else select(gap.end > 0, apply("max", root, _LEAST_CUT), root)

    def _shorten(self, substep: Substep, dt: Expr) -> None:
        with self._path.program.when(dt + self._instant(dt) < substep.wanted):
            halves = (substep.cuts >= _MOST_CUTS) & (dt > 0.5 * substep.dt)
            substep.shorten(select(halves, apply("min", 0.5 * substep.dt, dt), dt))


def _safe_wait(surface: Boundary, rate: Expr) -> Expr:
    """A time in which the drift comes close to a surface, and does not cross it.

    Stages beyond a surface that pushes back can leave a step's end short of it, so the trial is no
    guide. This is Newton's step, less an allowance for curvature that vanishes with it.
    """
    wait = -surface.gap / rate
    curvature = abs(surface.dynamics.rate_of_change(rate) * wait / rate)
    return select(
        wait > 0, wait / (1 + apply("min", 2 * curvature, apply("sqrt", 2 * curvature))), INFINITY
    )
