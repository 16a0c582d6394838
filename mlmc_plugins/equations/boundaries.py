"""The smooth surfaces that a path can meet: the boundaries of conditions, and walls.

A boundary is the surface g(t, x) = 0 of one inequality. The function g is its *gap*, which is
positive while the inequality is false. The guard ``x >= 1`` has the gap 1 - x. Along a path dx = f
dt + G dW, the gap moves as

    dg = (∂g/∂t + ∇g · f) dt + Σ_k (∇g · G[k]) dW[k],

apart from Itô's term for a curved surface. ``Boundary`` gives these coefficients as expressions.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.rounding import DOUBTFUL_RANGE
from mlmc_plugins.equations.dynamics import Dynamics, square

_LEAST_GAP_IN_ROUNDING_ERRORS = 64
"""A gap of this many rounding errors is surely not 0."""
_SMALLEST_LEAST_GAP = 1e-100
"""This keeps the least gap above 0 where the rounding error is 0."""
_TIE_BREAKING_FACTOR = 1.000001
"""A later Wiener process must be this much stronger to count as the strongest, so that parallel
boundaries break a tie in the same way whatever their rounding."""
INFINITY = const(math.inf)


@dataclass(frozen=True, eq=False)
class Boundary:
    """The edge of the set where ``gap`` is at most 0, or below 0 if the boundary is strict."""

    dynamics: Dynamics
    gap: Expr
    strict: bool = False
    matters: Expr = ONE
    """This is false while reaching the boundary can have no effect. It changes only at events."""
    free_rate: Expr | None = None
    """For a wall, this is the rate that the gap would have if the wall did not push."""

    @functools.cached_property
    def gradient(self) -> dict[Expr, Expr]:
        """The gap's derivative in each variable that moves, and in the time."""
        slopes = self.dynamics.gradient(self.gap)
        return {x: slopes.get(x, ZERO) for x in walk([self.gap]) if x in self.dynamics.moving}

    @functools.cached_property
    def normal(self) -> dict[Expr, Expr]:
        """The gradient ∇g in the state alone. It is not scaled to length 1."""
        return {x: slope for x, slope in self.gradient.items() if x is not TIME}

    def state_at(self, gap: Expr) -> dict[Expr, Expr]:
        """Return the point along the normal that has this gap, by one step of Newton's method."""
        size = total(map(square, self.normal.values()))
        return {x: (x - self.gap * (n / size)) + gap * (n / size) for x, n in self.normal.items()}

    @functools.cached_property
    def rate(self) -> Expr:
        """The rate ∂g/∂t + ∇g · f at which the gap grows without the noise."""
        return self.dynamics.rate_of_change(self.gap) if self.free_rate is None else self.free_rate

    @functools.cached_property
    def noise_coefficients(self) -> dict[int, Expr]:
        """The coefficient ∇g · G[k] of each Wiener process k that moves the gap."""
        return dict(sorted(self.dynamics.noise_coefficients(self.gap).items()))

    @functools.cached_property
    def variance(self) -> Expr:
        """The variance that the noise adds to the gap in a unit of time."""
        return self.dynamics.variance_rate(self.gap)

    @functools.cached_property
    def has_noise(self) -> Expr:
        """The condition that the variance is above 0. It is ``ONE`` if that is always so."""
        slopes = {x: slope for x, slope in self.gradient.items() if x in self.dynamics.noisy}
        if len(slopes) == 1 and all(
            x in self.dynamics.always_noisy and s.op == "const" for x, s in slopes.items()
        ):
            return ZERO if ZERO in slopes.values() else ONE
        return self.variance > 0

    @property
    def seldom_lacks_noise(self) -> bool:
        """Whether no mode or switch turns the noise off, so that it vanishes only at points."""
        dynamics, nodes = self.dynamics, walk([self.variance])
        still = set(dynamics.x) - dynamics.moving
        choices = (n for n in nodes if n.op in ("select", "max", "min"))
        return still.isdisjoint(nodes) and not any(ZERO in n.args for n in choices)

    @functools.cached_property
    def rounding(self) -> Expr:
        """The gap's own rounding error."""
        return self.dynamics.precision.error(self.gap)

    @property
    def least_gap(self) -> Expr:
        """The smallest gap that is surely not 0. It serves to look just beside the boundary."""
        return _LEAST_GAP_IN_ROUNDING_ERRORS * self.rounding + _SMALLEST_LEAST_GAP

    @functools.cached_property
    def tolerance(self) -> Expr:
        """The largest gap that counts as 0, given the rounding of the state and of the time."""
        if self.has_noise is ONE:
            return self.rounding
        return self.rounding + self.dynamics.timing_error(self.gap, self.rate)

    @property
    def ahead(self) -> Expr:
        """The condition that the path has not come to the boundary."""
        return self.gap > self.tolerance

    @property
    def reached(self) -> Expr:
        """The condition that the path is on the boundary or beyond it."""
        return self.gap <= self.tolerance

    @property
    def on(self) -> Expr:
        """The condition that the path is on the boundary, to within the tolerance."""
        return abs(self.gap) <= self.tolerance

    @property
    def holds(self) -> Expr:
        """The condition that the inequality is true. For a strict one, ``on`` is not enough."""
        return self.gap < -self.tolerance if self.strict else self.reached

    @functools.cached_property
    def is_passable(self) -> Expr:
        """The condition that no wall keeps the path from making the inequality true."""
        moving, confined = self.normal.keys(), self.dynamics.within_walls(self.gap)
        past = {y: own for y, own in self.dynamics.delayed_walls.items() if y in moving}
        if past:
            (confined,) = substitute([confined], {y: apply("confine", y, *past[y]) for y in past})
        walls = [self.dynamics.walls[x] for x in moving & self.dynamics.walls.keys()]
        walls += past.values()
        if not any(len(moving - {*walk(bounds)}) == 1 for bounds in walls):
            return ONE  # Some other variable can take it there.
        wanted = -self.least_gap if self.strict else ZERO
        free, held = substitute([self.gap, confined], self.state_at(wanted))
        return ~((held > free) & (held > wanted + 0.5 * self.least_gap))

    @functools.cached_property
    def flat(self) -> bool:
        """Whether the gap is affine in the time and in the variables that move."""
        moves: set[Expr] = set()
        for n in walk([self.gap]):
            which = [a in moves for a in n.args]
            if n in self.dynamics.moving or any(which):
                moves.add(n)
                linear = {
                    "mul": not all(which),
                    "div": which == [True, False],
                    "select": which[:1] == [False],
                }
                if not linear.get(n.op, n.op in ("name", "add", "sub", "neg")):
                    return False
        return True

    @property
    def can_be_circled(self) -> bool:
        """Whether noise can take a path ever closer round a point of it, as in the plane."""
        return len(self.noise_coefficients) > 1 and not self.flat

    @functools.cached_property
    def level(self) -> tuple[Expr, Expr] | None:
        """For a boundary of the form x = c(t), the variable x and the value c. Otherwise None."""
        variables = [x for x in self.gradient if x is not TIME]
        if not self.flat or len(variables) != 1:
            return None
        (x,) = variables
        slope = self.gradient[x]
        value = -substitute([self.gap], {x: ZERO})[0] / slope
        if any(
            n.op == "name" and n.value not in self.dynamics.model.parameters for n in walk([slope])
        ):
            return x, select(apply("eq", slope, 0), x, value)
        return x, value


@dataclass(frozen=True, eq=False)
class Wall:
    """A lower or an upper bound that the variable ``x`` is pushed to stay within."""

    x: Expr
    bound: Expr
    inwards: int
    """The direction of its push: 1 for a low wall, and -1 for a high one."""
    boundary: Boundary

    @property
    def is_resting(self) -> Expr:
        """The condition that the path is on the wall, with no noise to take it off."""
        return ~self.boundary.has_noise & self.boundary.reached


def walls_of(dynamics: Dynamics) -> list[Wall]:
    """Return the finite walls that a path can come to between transitions."""
    found = []
    for x in (x for x in dynamics.walls if x in dynamics.moving):
        for bound, inwards in zip(dynamics.confined[x].args[1:], (1, -1), strict=True):
            if bound is not const(-inwards * math.inf):
                rate = dynamics.drift.get(x, ZERO) - dynamics.rate_of_change(bound)
                gap, rate = (x - bound, rate) if inwards > 0 else (bound - x, -rate)
                found.append(Wall(x, bound, inwards, Boundary(dynamics, gap, free_rate=rate)))
    return found


def is_too_close_to_call(
    gap: Expr, tolerance: Expr, changes_if_on: Expr, has_lost_a_term: Expr
) -> Expr:
    """Return the condition that rounding may have decided on which side of a boundary a path is.

    That is so if a tolerance ``DOUBTFUL_RANGE`` times as wide would put the path on the boundary,
    and the outcome ``changes_if_on`` it. It is also so if the path is on the boundary, but rounding
    has lost a term of the gap.
    """
    is_on = abs(gap) <= tolerance
    is_near = ~is_on & (abs(gap) <= DOUBTFUL_RANGE * tolerance)
    return (is_near & changes_if_on) | (is_on & has_lost_a_term)


def noise_direction_of(coefficients: Mapping[int, Expr]) -> Expr:
    """Return a number for the Wiener process that does most to close a gap, and for its sign.

    The number is 2 k if the process k closes the gap by rising, and 2 k + 1 if it does so by
    falling. Boundaries with the same noise direction share the draw that decides their crossings.
    """
    direction, strongest = ZERO, None
    for k, a in coefficients.items():
        is_stronger = ONE if strongest is None else abs(a) > _TIE_BREAKING_FACTOR * strongest
        direction = select(is_stronger, select(a > 0, 2 * k + 1, 2 * k), direction)
        strongest = select(is_stronger, abs(a), ZERO if strongest is None else strongest)
    return direction


def correlated(surfaces: Iterable[Boundary]) -> set[Boundary]:
    """Return the surfaces that share a Wiener process with one in other variables."""
    users: dict[int, list[Boundary]] = {}
    for b in surfaces:
        for k in b.noise_coefficients:
            users.setdefault(k, []).append(b)
    shared = (own for own in users.values() if len({frozenset(b.normal) for b in own}) > 1)
    return {b for own in shared for b in own}
