"""Splits a guard or a goal into an and/or combination of smooth boundaries.

For example, ``abs(x) >= 1 & mode == on`` has the two boundaries x = 1 and x = -1, and both matter
only in the mode ``on``. The simulation searches for each boundary by itself, and then asks whether
the whole condition holds.
"""

import functools
from collections.abc import Callable, Iterator

from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    Substitution,
    apply,
    fold,
    is_condition,
    name,
    substitute,
)
from hybrid_models.expressions.ranges import is_never_negative
from hybrid_models.expressions.undefined import undefined
from mlmc_plugins.equations.angles import with_plain_angles
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import Dynamics


class Condition:
    """A condition that must be caught at the first instant at which it holds."""

    def __init__(
        self, dynamics: Dynamics, condition: Expr, active: Expr, is_watched: Expr | None = None
    ) -> None:
        """The condition is looked for within a substep while ``active`` holds, and at an event
        while ``is_watched`` holds. By default the two are the same."""
        self.source, self.active = condition, active
        self.is_watched = active if is_watched is None else is_watched
        self.boundaries: list[Boundary] = []
        self._dynamics = dynamics
        (condition,) = with_plain_angles([dynamics.with_mode_numbers(condition)])
        self.undefined = undefined(condition)
        """This is true where the condition compares a NaN."""
        self._formula = self._split(condition, False, active)

    def given(self, past: Callable[[Boundary], Expr]) -> Expr:
        """Return the condition's truth, if ``past`` says which boundaries the path has passed."""
        slots = {_slot(i): past(boundary) for i, boundary in enumerate(self.boundaries)}
        return substitute([self._formula], slots)[0]

    def holds(self, past: Callable[[Boundary], Expr]) -> Expr:
        """Like ``given``, but false while the condition is not active."""
        return self.active & self.given(past)

    @functools.cached_property
    def if_passed(self) -> dict[Boundary, Expr]:
        """For each boundary, the condition's truth if the path were past that one as well.

        The formula is a tree of ands and ors. Seen from any part p of it, it is a | (b & p), and a
        and b are handed down from the root. So the work is linear in the number of boundaries.
        """
        slots = {_slot(i): boundary for i, boundary in enumerate(self.boundaries)}
        now = Substitution({slot: boundary.holds for slot, boundary in slots.items()})
        found = dict.fromkeys(self.boundaries, now(self._formula))
        waiting = [(self._formula, ZERO, ONE)]
        while waiting:
            part, a, b = waiting.pop()
            if part in slots:
                found[slots[part]] = a | b
            elif part.op in ("and", "or"):
                for own, other in (part.args, part.args[::-1]):
                    if part.op == "or":
                        waiting.append((own, a | (b & now(other)), b))
                    else:
                        waiting.append((own, a, b & now(other)))
        return found

    def _split(self, c: Expr, negated: bool, matters: Expr) -> Expr:
        """Return ``c`` or its negation as a formula with a placeholder for each boundary.

        A term of an ``and`` that cannot change between events is added to ``matters`` for the other
        terms.
        """
        while c.op == "not":
            c, negated = c.args[0], not negated
        if not self._dynamics.moves(c):
            c = self._dynamics.resolve(c)
            if is_condition(c):
                return ~c if negated else c
            return apply("eq" if negated else "ne", c, 0)
        if c.op in ("and", "or"):
            parts = list(_operands(c))
            if (c.op == "and") == negated:
                return fold("or", [self._split(p, negated, matters) for p in parts], ZERO)
            still = (self._split(p, negated, matters) for p in parts if not self._dynamics.moves(p))
            matters = fold("and", [matters, *still], ONE)
            return fold("and", [self._split(p, negated, matters) for p in parts], ONE)
        if (simpler := simplified_once(c, self._dynamics.moves)) is not None:
            return self._split(simpler, negated, matters)
        low, high = c.args[::-1] if negated else c.args
        # The boundary has a tolerance of its own, so only the switches within its gap get theirs.
        gap = self._dynamics.resolve(*self._dynamics.with_staircases([low - high]))
        return self._boundary(gap, (c.op == "lt") != negated, matters)

    def _boundary(self, gap: Expr, strict: bool, matters: Expr) -> Expr:
        """Record a boundary, and return its placeholder.

        A variable that a noisy wall pushes along crosses the boundary when the wall does, so the
        wall's own crossing is recorded as an alternative.
        """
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
    """Return the placeholder for "the path is past the boundary with this index"."""
    return name(f"@boundary{index}")


def _operands(chain: Expr) -> Iterator[Expr]:
    """Yield the terms of a chain of one operation, such as a, b and c for a & b & c."""
    stack = [chain]
    while stack:
        n = stack.pop()
        if n.op == chain.op:
            stack.extend(n.args[::-1])
        else:
            yield n


def simplified_once(c: Expr, moves: Callable[[Expr], bool]) -> Expr | None:
    """Return the same condition with one kink, jump or pole fewer in its comparison.

    For example, ``max(x, y) < 1`` becomes ``x < 1 & y < 1``, and ``floor(x) >= 2`` becomes ``x >=
    2``. The result is None for an inequality that cannot be made simpler.
    """
    if c.op == "select":
        test, then, otherwise = c.args
        return (test & then) | (~test & otherwise)
    if c.op not in COMPARISONS:
        return apply("ne", c, 0)
    low, high = c.args
    if c.op in ("eq", "ne"):
        return (low <= high) & (high <= low) if c.op == "eq" else (low < high) | (high < low)
    for is_high_side, side in enumerate(c.args):
        other = c.args[1 - is_high_side]
        if side.op == "floor" and not moves(other):
            rounds_up = (c.op == "le") == bool(is_high_side)
            whole = -apply("floor", -other) if rounds_up else apply("floor", other) + 1
            return whole <= side.args[0] if is_high_side else side.args[0] < whole
        if side.op == "div" and moves(side.args[1]) and is_never_negative(side.args[1]):
            numerator, divisor = side.args
            if is_high_side:
                return apply(c.op, low * divisor, numerator)
            return apply(c.op, numerator, high * divisor)
        if side.op in ("abs", "min", "max"):
            terms = [*_operands(side)]
            if side.op == "abs":
                terms = [side.args[0], -side.args[0]]
                if not moves(other):  # This keeps abs(x) < 0 false where its two boundaries meet.
                    terms.append(ZERO)
            cases = (apply(c.op, low, t) if is_high_side else apply(c.op, t, high) for t in terms)
            return fold("and" if (side.op == "min") == bool(is_high_side) else "or", cases, ZERO)
    return None
