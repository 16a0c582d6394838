"""Finds where an expression jumps or has a kink, as ``t < 0.3 ? a : b`` and ``abs(v)`` do.

A step across such a surface makes an error that stays the same for several levels and then drops,
and that looks like convergence. So steps stop at the surface. Noise across the surface blurs it,
and then no stop is needed.
"""

import collections
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, name, select, walk
from hybrid_models.expressions.ranges import ceiling
from hybrid_models.expressions.table import Table
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.branches import is_jump, nearest_knot, switch_of, to_knots
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.ledger import Feature
from mlmc_plugins.simulation.cubic import Cubic
from mlmc_plugins.simulation.scheme import Scheme


@dataclass(frozen=True)
class Discontinuity:
    """A jump or a kink, which lies where the gap of ``surface`` is 0."""

    surface: Boundary

    @property
    def may_attract(self) -> bool:
        """Whether the rate of the surface's own gap jumps on it, so that a path may slide."""
        surface = self.surface
        jumps = (switch_of(n) for n in walk([surface.rate]) if is_jump(n))
        return surface.has_noise is not ONE and surface.gap in jumps

    @property
    def nearest(self) -> Boundary:
        """The one surface that a path may be on now."""
        return self.surface

    @property
    def is_gentle(self) -> bool:
        """Whether a step may end just beyond it, as only the slope of a coefficient jumps."""
        return False

    def is_crossed(self, start: Expr, end: Expr) -> Expr:
        """Return the condition that it lies between these gaps, at the two ends of a substep."""
        return apply("ne", start > 0, end > 0)

    def gaps(self, course: Cubic) -> list[Cubic]:
        """Return the course of the distance to each surface that the trial might cross first."""
        side = select(apply("eq", course.start, 0), -course.end, course.start)
        return [course.scaled(select(side < 0, -1, 1))]

    @property
    def closing_speed(self) -> Expr:
        """About one over the time until the drift crosses it, or brings the path back to it."""
        surface, gap = self.surface, self.gap_ahead
        speed = select(abs(gap) > surface.tolerance, apply("max", -surface.rate / gap, 0), 0)
        speed += bending_back(gap, surface.rate, surface.dynamics.rate_of_change(surface.rate))
        return select(surface.matters & ~surface.has_noise & (speed < INFINITY), speed, 0)

    @property
    def gap_ahead(self) -> Expr:
        """The signed gap to the surface that the drift would meet next."""
        return self.surface.gap


@dataclass(frozen=True)
class Steps(Discontinuity):
    """A discontinuity at each knot of a table, or else at each whole value of the gap."""

    table: Table | None
    only_in_coefficients: bool
    """Whether only the drift and the noise read it, and no rate, boundary or functional."""

    @property
    def may_attract(self) -> bool:
        return (self.table is None or not self.table.is_continuous) and super().may_attract

    @functools.cached_property
    def nearest(self) -> Boundary:
        x = self.surface.gap
        return replace(self.surface, gap=x - nearest_knot(self.table, x))

    @property
    def is_gentle(self) -> bool:
        return self.table is not None and self.table.is_continuous and self.only_in_coefficients

    def is_crossed(self, start: Expr, end: Expr) -> Expr:
        below, above = to_knots(self.table, start)
        return (end - start >= above) | (start - end > below)

    def gaps(self, course: Cubic) -> list[Cubic]:
        (below, above), moved = to_knots(self.table, course.start), course.shifted(-course.start)
        return [moved.shifted(below), moved.scaled(-1).shifted(above)]

    @property
    def gap_ahead(self) -> Expr:
        below, above = to_knots(self.table, self.surface.gap)
        return select(self.surface.rate > 0, -above, below)


def bending_back(gap: Expr, rate: Expr, bend: Expr) -> Expr:
    """Return about one over the time in which the gap's second derivative ``bend`` closes it."""
    return select(bend * gap <= 0, abs(bend) / (abs(rate) + apply("sqrt", abs(bend * gap))), 0)


def discontinuities(
    dynamics: Dynamics, scheme: Scheme, watched: WatchedSurfaces
) -> list[Discontinuity]:
    """Return the discontinuities at which a substep must stop under this scheme."""
    followed = [*watched.rates, *watched.followed, *watched.gaps]
    only_in_coefficients = {*walk(dynamics.coefficients)} - {*walk(followed)}
    found: dict[object, Discontinuity] = {}
    for n in walk([*dynamics.coefficients, *followed]):
        if (gap := switch_of(n)) is None or not dynamics.moves(gap):
            continue
        if scheme.first_order_events and not (is_jump(n) and _is_plain(dynamics, gap)):
            continue
        if n.op in ("floor", "table"):
            found[n] = Steps(Boundary(dynamics, gap), n.value, n in only_in_coefficients)
        elif gap not in found:
            matters = _takes_both_signs(dynamics, gap)
            found[gap] = Discontinuity(Boundary(dynamics, gap, matters=matters))
    for x, jumps in jump_tables(scheme.features).items():
        found[x, jumps] = Steps(Boundary(dynamics, x), jumps, only_in_coefficients=False)
    # A path stops on coming to a wall, as its speed jumps there.
    for b in (wall.boundary for wall in watched.walls if not scheme.first_order_events):
        found[b] = Discontinuity(replace(b, matters=b.gap > 0))
    return [d for d in found.values() if d.surface.has_noise is not ONE]


def _takes_both_signs(dynamics: Dynamics, gap: Expr) -> Expr:
    """Return the condition that the gap's form lets it change sign. An exponential never does."""
    bounds = [ceiling(side, dynamics.moving) for side in (gap, -gap)]
    return ~fold("or", (bound <= 0 for bound in bounds), ZERO)


def can_slide(dynamics: Dynamics) -> bool:
    """Return whether some drift jumps at a surface that it can itself push the path back to."""
    return any(_steers_itself(dynamics, x) for x in dynamics.drift)


def has_jumps(b: Boundary) -> bool:
    """Return whether the boundary's gap can jump as the path moves."""
    return any(is_jump(n) and b.dynamics.moves(n) for n in walk([b.gap]))


def _is_plain(dynamics: Dynamics, gap: Expr) -> bool:
    """Return whether the gap's variables have no noise, and none of them can slide."""
    variables = (n for n in walk([gap]) if n in dynamics.moving and n is not TIME)
    return not any(x in dynamics.noisy or _steers_itself(dynamics, x) for x in variables)


def _steers_itself(dynamics: Dynamics, x: Expr) -> bool:
    """Return whether the variable's drift jumps at a surface whose gap the variable drives."""
    switches = (switch_of(n) for n in walk([dynamics.drift.get(x, ZERO)]) if is_jump(n))
    return x in upstream(dynamics, [s for s in switches if s is not None])


def upstream(dynamics: Dynamics, expressions: Iterable[Expr]) -> Iterator[Expr]:
    """Yield the variables that the expressions read, those in the drifts of these, and so on."""
    seen: set[Expr] = set()
    stack = list(expressions)
    while stack:
        for x in (n for n in walk([stack.pop()]) if n in dynamics.moving and n not in seen):
            seen.add(x)
            stack.append(dynamics.drift.get(x, ZERO))
            yield x


def jump_tables(features: Sequence[Feature]) -> dict[Expr, Table]:
    """For each variable along which some function jumps, a table with a knot at each jump."""
    places = collections.defaultdict(list)
    for feature in features:
        if feature.width == 0:
            places[name(feature.variable)].append(feature.low)
    tables = {}
    for x, jumps in places.items():
        # A table needs two knots, so there is one more, too far off for any path.
        breakpoints = np.unique([*jumps, 1e100])
        steps = np.arange(len(breakpoints), dtype=np.float64)
        tables[x] = Table.through(
            "jumps", breakpoints, steps, holds=True, period=None, is_bounded=False
        )
    return tables
