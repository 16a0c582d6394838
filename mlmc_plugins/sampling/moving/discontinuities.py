"""Where an expression jumps or has a kink, as ``t < 0.3 ? a : b`` and ``abs(v)`` do.

A step across such a surface makes an error that stalls for several levels and then drops, and a
stall looks like convergence. Noise blurs the surface, so this matters only without it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, select, walk
from hybrid_models.expressions.ranges import ceiling
from mlmc_plugins.sampling.moving.boundaries import INFINITY, Boundary
from mlmc_plugins.sampling.moving.cubic import Cubic
from mlmc_plugins.sampling.moving.dynamics import Dynamics
from mlmc_plugins.sampling.moving.lookout import Lookout
from mlmc_plugins.sampling.moving.scheme import Scheme

_JUMPS = ("lt", "le", "floor")


@dataclass(frozen=True)
class Discontinuity:
    surface: Boundary
    whole_numbers: bool
    """Whether it is at every whole value of the surface's gap, and not only at 0."""

    @property
    def may_attract(self) -> bool:
        """Whether the drift of the surface's own gap jumps on it."""
        surface = self.surface
        jumps = (switch_of(n) for n in walk([surface.rate]) if n.op in ("lt", "le"))
        return not self.whole_numbers and surface.has_noise is not ONE and surface.gap in jumps

    def side(self, gap: Expr) -> Expr:
        """A number that changes when the path crosses."""
        return apply("floor", gap) if self.whole_numbers else gap > 0

    @property
    def closing_speed(self) -> Expr:
        """About one over the time until the drift crosses it, or brings the path back to it."""
        surface = self.surface
        gap, rate = surface.gap, surface.rate
        if self.whole_numbers:
            gap -= apply("floor", gap) + (rate > 0)
        speed = select(abs(gap) > surface.tolerance, apply("max", -rate / gap, 0), 0)
        speed += bending_back(gap, rate, surface.dynamics.rate_of_change(rate))
        return select(surface.matters & ~surface.has_noise & (speed < INFINITY), speed, 0)

    def gaps(self, course: Cubic) -> list[Cubic]:
        """The distances to the nearest on each side, given the course of the surface's gap."""
        if self.whole_numbers:
            below = apply("floor", course.start)
            return [course.shifted(-below), course.shifted(-below - 1).scaled(-1)]
        side = select(apply("eq", course.start, 0), -course.end, course.start)
        return [course.scaled(select(side < 0, -1, 1))]


def bending_back(gap: Expr, rate: Expr, bend: Expr) -> Expr:
    """About one over the time in which the gap's second derivative ``bend`` closes it."""
    return select(bend * gap <= 0, abs(bend) / (abs(rate) + apply("sqrt", abs(bend * gap))), 0)


def discontinuities(dynamics: Dynamics, scheme: Scheme, lookout: Lookout) -> list[Discontinuity]:
    roots = [*dynamics.coefficients, *lookout.rates, *lookout.streams]
    if not scheme.first_order_events:
        roots += [boundary.gap for boundary in lookout.boundaries]
    found: dict[tuple[Expr, bool], None] = {}
    for n in walk(roots):
        if (gap := switch_of(n)) is None or not dynamics.moves(gap):
            continue
        if not scheme.first_order_events or (n.op in _JUMPS and _is_plain(dynamics, gap)):
            found[gap, n.op == "floor"] = None
    return [
        Discontinuity(
            Boundary(dynamics, gap, matters=ONE if whole else _takes_both_signs(dynamics, gap)),
            whole,
        )
        for gap, whole in found
    ]


def _takes_both_signs(dynamics: Dynamics, gap: Expr) -> Expr:
    """As far as its form shows. An exponential comes ever closer to 0, and never crosses."""
    bounds = [ceiling(side, dynamics.moving) for side in (gap, -gap)]
    return ~fold("or", (bound <= 0 for bound in bounds), ZERO)


def switch_of(n: Expr) -> Expr | None:
    """What decides an operation's branch, if it has branches."""
    if n.op in ("lt", "le", "min", "max"):
        return n.args[0] - n.args[1]
    return n.args[0] if n.op in ("abs", "floor") else None


def can_slide(dynamics: Dynamics) -> bool:
    """Whether some drift jumps at a surface that it can itself push the path back to."""
    return any(_steers_itself(dynamics, x) for x in dynamics.drift)


def has_jumps(b: Boundary) -> bool:
    """Whether its gap can jump as the path moves."""
    return any(n.op in _JUMPS and b.dynamics.moves(n) for n in walk([b.gap]))


def _is_plain(dynamics: Dynamics, gap: Expr) -> bool:
    variables = (n for n in walk([gap]) if n in dynamics.moving and n is not TIME)
    return not any(x in dynamics.noisy or _steers_itself(dynamics, x) for x in variables)


def _steers_itself(dynamics: Dynamics, x: Expr) -> bool:
    switches = (switch_of(n) for n in walk([dynamics.drift.get(x, ZERO)]) if n.op in _JUMPS)
    return x in upstream(dynamics, [s for s in switches if s is not None])


def upstream(dynamics: Dynamics, expressions: Iterable[Expr]) -> Iterator[Expr]:
    """The variables that the expressions use, and those in the drifts of these, and so on."""
    seen: set[Expr] = set()
    stack = list(expressions)
    while stack:
        for x in (n for n in walk([stack.pop()]) if n in dynamics.moving and n not in seen):
            seen.add(x)
            stack.append(dynamics.drift.get(x, ZERO))
            yield x
