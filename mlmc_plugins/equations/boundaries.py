"""Conditions as and/or combinations of boundaries, the smooth surfaces that a path can meet."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.ranges import is_never_negative
from hybrid_models.expressions.undefined import undefined
from mlmc_plugins.equations.angles import with_plain_angles
from mlmc_plugins.equations.dynamics import Dynamics, square

_HAIRS, _LEAST_HAIR = 64, 1e-100
"""A hair is so many times a gap's rounding error, and is not 0 even where that is."""
_TIE = 1.000001
"""Makes a tie between two Wiener processes fall the same way for parallel boundaries."""
INFINITY = const(math.inf)


@dataclass(frozen=True, eq=False)
class Boundary:
    """The edge of the set where ``gap`` is at most 0, or below 0 if strict."""

    dynamics: Dynamics
    gap: Expr
    strict: bool = False
    matters: Expr = ONE
    """False where reaching it can have no effect. This changes only at events."""
    free_rate: Expr | None = None
    """Of a wall's gap: its rate if that wall did not push."""

    @functools.cached_property
    def gradient(self) -> dict[Expr, Expr]:
        """With respect to whatever moves, time included."""
        slopes = self.dynamics.gradient(self.gap)
        return {x: slopes.get(x, ZERO) for x in walk([self.gap]) if x in self.dynamics.moving}

    @functools.cached_property
    def normal(self) -> dict[Expr, Expr]:
        return {x: slope for x, slope in self.gradient.items() if x is not TIME}

    def state_at(self, gap: Expr) -> dict[Expr, Expr]:
        """The point along the normal that has this gap, by one step of Newton's method."""
        size = total(map(square, self.normal.values()))
        return {x: (x - self.gap * (n / size)) + gap * (n / size) for x, n in self.normal.items()}

    @functools.cached_property
    def rate(self) -> Expr:
        """How fast the gap grows, without the noise."""
        return self.dynamics.rate_of_change(self.gap) if self.free_rate is None else self.free_rate

    @functools.cached_property
    def noise_coefficients(self) -> dict[int, Expr]:
        """How much each Wiener process widens the gap."""
        return dict(sorted(self.dynamics.noise_coefficients(self.gap).items()))

    @functools.cached_property
    def variance(self) -> Expr:
        """Of the gap, for each unit of time."""
        return self.dynamics.variance_rate(self.gap)

    @functools.cached_property
    def has_noise(self) -> Expr:
        slopes = {x: slope for x, slope in self.gradient.items() if x in self.dynamics.noisy}
        if len(slopes) == 1 and all(
            x in self.dynamics.always_noisy and s.op == "const" for x, s in slopes.items()
        ):
            return ZERO if ZERO in slopes.values() else ONE
        return self.variance > 0

    @functools.cached_property
    def rounding(self) -> Expr:
        """The gap's own rounding error."""
        return self.dynamics.precision.error(self.gap)

    @property
    def least_gap(self) -> Expr:
        """The least gap that is surely not 0."""
        return _HAIRS * self.rounding + _LEAST_HAIR

    @functools.cached_property
    def tolerance(self) -> Expr:
        """A gap no larger than this may be 0, but for rounding in the state or in the time."""
        if self.has_noise is ONE:
            return self.rounding
        return self.rounding + self.dynamics.timing_error(self.gap, self.rate)

    @property
    def ahead(self) -> Expr:
        return self.gap > self.tolerance

    @property
    def reached(self) -> Expr:
        return self.gap <= self.tolerance

    @property
    def on(self) -> Expr:
        return abs(self.gap) <= self.tolerance

    @property
    def holds(self) -> Expr:
        """Whether the comparison is true, as arithmetic has it."""
        return self.gap < -self.tolerance if self.strict else self.reached

    @functools.cached_property
    def is_passable(self) -> Expr:
        """False where a wall keeps the path from getting there."""
        moving, confined = self.normal.keys(), self.dynamics.within_walls(self.gap)
        walls = (self.dynamics.walls[x] for x in moving & self.dynamics.walls.keys())
        if not any(len(moving - {*walk(bounds)}) == 1 for bounds in walls):
            return ONE  # Some other variable can take it there.
        wanted = -self.least_gap if self.strict else ZERO
        free, held = substitute([self.gap, confined], self.state_at(wanted))
        return ~((held > free) & (held > wanted + 0.5 * self.least_gap))

    @functools.cached_property
    def flat(self) -> bool:
        """Whether the gap is affine in whatever moves."""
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
        """Whether noise can take a path round a point of it, ever closer, as in the plane."""
        return len(self.noise_coefficients) > 1 and not self.flat

    @functools.cached_property
    def level(self) -> tuple[Expr, Expr] | None:
        """If it is a level of one variable: that variable, and its value on the boundary."""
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
    """One side of a variable's walls."""

    x: Expr
    bound: Expr
    inwards: int
    """The direction of its push: 1 for a low wall, and -1 for a high one."""
    boundary: Boundary

    @property
    def is_resting(self) -> Expr:
        """Whether the path is on it, with no noise to take it off."""
        return ~self.boundary.has_noise & self.boundary.reached


def walls_of(dynamics: Dynamics) -> list[Wall]:
    """Those that a path can come to between transitions."""
    found = []
    for x in (x for x in dynamics.walls if x in dynamics.moving):
        for bound, inwards in zip(dynamics.confined[x].args[1:], (1, -1), strict=True):
            if bound is not const(-inwards * math.inf):
                rate = dynamics.drift.get(x, ZERO) - dynamics.rate_of_change(bound)
                gap, rate = (x - bound, rate) if inwards > 0 else (bound - x, -rate)
                found.append(Wall(x, bound, inwards, Boundary(dynamics, gap, free_rate=rate)))
    return found


def noise_direction_of(loadings: Mapping[int, Expr]) -> Expr:
    """Of the Wiener process k that does most to close a gap: 2 k if by rising, else 2 k + 1."""
    heading, hardest = ZERO, None
    for k, a in loadings.items():
        harder = ONE if hardest is None else abs(a) > _TIE * hardest
        heading = select(harder, select(a > 0, 2 * k + 1, 2 * k), heading)
        hardest = select(harder, abs(a), ZERO if hardest is None else hardest)
    return heading


class Condition:
    """A condition that the host must catch at the first instant when it holds."""

    def __init__(
        self, dynamics: Dynamics, condition: Expr, active: Expr, is_watched: Expr | None = None
    ) -> None:
        """It is ``active`` in a substep, and ``is_watched`` at an event, by default alike."""
        self.source, self.active = condition, active
        self.is_watched = active if is_watched is None else is_watched
        self.boundaries: list[Boundary] = []
        self._dynamics = dynamics
        (condition,) = with_plain_angles([dynamics.with_mode_numbers(condition)])
        self.undefined = undefined(condition)
        self._formula = self._split(condition, False, active)

    def given(self, past: Callable[[Boundary], Expr]) -> Expr:
        """The condition, if ``past`` says which of its boundaries the path has passed."""
        slots = {_slot(i): past(boundary) for i, boundary in enumerate(self.boundaries)}
        return substitute([self._formula], slots)[0]

    def holds(self, past: Callable[[Boundary], Expr]) -> Expr:
        return self.active & self.given(past)

    def _split(self, c: Expr, negated: bool, matters: Expr) -> Expr:
        while c.op == "not":
            c, negated = c.args[0], not negated
        if not self._dynamics.moves(c):
            return apply("eq" if negated else "ne", self._dynamics.resolve(c), 0)
        if c.op in ("and", "or"):
            parts = list(_operands(c))
            if (c.op == "and") == negated:
                return fold("or", [self._split(p, negated, matters) for p in parts], ZERO)
            still = (self._split(p, negated, matters) for p in parts if not self._dynamics.moves(p))
            matters = fold("and", [matters, *still], ONE)
            return fold("and", [self._split(p, negated, matters) for p in parts], ONE)
        if (simpler := plainer(c, self._dynamics.moves)) is not None:
            return self._split(simpler, negated, matters)
        low, high = c.args[::-1] if negated else c.args
        # The boundary has a tolerance of its own, so only the switches within its gap get theirs.
        gap = self._dynamics.resolve(low - high)
        return self._boundary(gap, (c.op == "lt") != negated, matters)

    def _boundary(self, gap: Expr, strict: bool, matters: Expr) -> Expr:
        """A variable that a moving wall pushes across it gets there when the wall does."""
        dynamics = self._dynamics
        boundary = Boundary(dynamics, gap, strict, matters)
        if boundary.is_passable is not ONE:
            boundary = Boundary(dynamics, gap, strict, matters & boundary.is_passable)
        self.boundaries.append(boundary)
        formula = _slot(len(self.boundaries) - 1)
        for x in (x for x in boundary.normal if x in dynamics.walls and boundary.flat):
            slope = boundary.normal[x]
            if slope.op == "const" and dynamics.is_noisy(
                bound := dynamics.walls[x][slope.value > 0]
            ):
                (beside,) = substitute([gap], {x: bound})
                if dynamics.noise_coefficients(beside):
                    formula |= self._boundary(beside, strict, matters)
        return formula


def _slot(index: int) -> Expr:
    return name(f"@boundary{index}")


def _operands(chain: Expr) -> Iterator[Expr]:
    """The terms of a chain of one operation."""
    stack = [chain]
    while stack:
        n = stack.pop()
        if n.op == chain.op:
            stack.extend(n.args[::-1])
        else:
            yield n


def plainer(c: Expr, moves: Callable[[Expr], bool]) -> Expr | None:
    """The same condition with one corner or pole fewer, or None if it is a plain inequality."""
    if c.op == "select":
        test, then, otherwise = c.args
        return (test & then) | (~test & otherwise)
    if c.op not in COMPARISONS:
        return apply("ne", c, 0)
    low, high = c.args
    if c.op in ("eq", "ne"):
        return (low <= high) & (high <= low) if c.op == "eq" else (low < high) | (high < low)
    for side, corner in enumerate(c.args):
        if corner.op == "floor" and not moves(other := c.args[1 - side]):
            rounds_up = (c.op == "le") == bool(side)
            whole = -apply("floor", -other) if rounds_up else apply("floor", other) + 1
            return whole <= corner.args[0] if side else corner.args[0] < whole
        if corner.op == "div" and moves(below := corner.args[1]) and is_never_negative(below):
            above = corner.args[0]
            return apply(c.op, low * below, above) if side else apply(c.op, above, high * below)
        if corner.op in ("abs", "min", "max"):
            terms = [*_operands(corner)]
            if corner.op == "abs":  # The 0 keeps abs(x) < 0 false where its two boundaries meet.
                terms = [corner.args[0], -corner.args[0], *[ZERO] * (not moves(c.args[1 - side]))]
            cases = (apply(c.op, low, t) if side else apply(c.op, t, high) for t in terms)
            return fold("and" if (corner.op == "min") == bool(side) else "or", cases, ZERO)
    return None
