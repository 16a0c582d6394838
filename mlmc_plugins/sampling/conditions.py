"""Conditions as and/or combinations of faces, the smooth boundaries that a path can meet."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from mlmc_plugins.sampling.dynamics import Dynamics
from mlmc_plugins.sampling.undefined import strictly, undefined

INSTANT = name("@instant")
"""Times closer than this are the same instant. It absorbs the rounding in a long sum of steps."""
_ROUNDING, _INFINITY = 4e-15, float("inf")


@dataclass(frozen=True, eq=False)
class Face:
    """The half-space where ``raw`` is at most 0, or below 0 if strict."""

    dynamics: Dynamics
    raw: Expr
    strict: bool
    gate: Expr
    """False where reaching this face cannot matter. It changes only at transitions."""

    @functools.cached_property
    def gradient(self) -> dict[Expr, Expr]:
        """With respect to whatever moves, time included."""
        inputs = [n for n in walk([self.raw]) if n in self.dynamics.moving]
        return {x: derivative([self.raw], {x: ONE})[0] for x in inputs}

    @functools.cached_property
    def distance(self) -> Expr:
        """``raw``, but exactly 0 when rounding alone could be keeping it from 0."""
        return select(abs(self.raw) <= self._slack, 0, self.raw)

    @functools.cached_property
    def reached(self) -> Expr:
        """``distance <= 0``, in fewer operations."""
        return self.raw <= self._slack

    @functools.cached_property
    def ahead(self) -> Expr:
        return self.raw > self._slack

    @functools.cached_property
    def holds(self) -> Expr:
        return self.raw < -self._slack if self.strict else self.reached

    @functools.cached_property
    def _slack(self) -> Expr:
        size = total(_size(slope) * abs(x) for x, slope in self.gradient.items())
        # Timing counts only without noise. A drift may be infinite at the horizon.
        variance = total(a * a for a in self.dynamics.loadings(self.raw).values())
        timing = INSTANT * _size(self.dynamics.rate_of_change(self.raw))
        slack = _ROUNDING * size + select((variance > 0) | ~(timing < _INFINITY), 0, timing)
        return slack if self.flat else select(slack < _INFINITY, slack, 0)

    @property
    def diffuses(self) -> bool:
        """Whether it is a level of a variable with noise in every mode, which dwarfs rounding."""
        modes = self.dynamics.model.modes.values()
        noisy = ({variable for variable, _ in mode.diffusion} for mode in modes)
        return self.level is not None and all(self.level[0].value in each for each in noisy)

    @functools.cached_property
    def flat(self) -> bool:
        """Whether the distance is affine in whatever moves."""
        moves: set[Expr] = set()
        for n in walk([self.raw]):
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

    @functools.cached_property
    def level(self) -> tuple[Expr, Expr] | None:
        """If the face is a level of one variable: that variable, and its value on the face."""
        variables = [x for x in self.gradient if x is not TIME]
        if not self.flat or len(variables) != 1:
            return None
        (x,) = variables
        slope = self.gradient[x]
        value = -substitute([self.raw], {x: ZERO})[0] / slope
        if any(
            n.op == "name" and n.value not in self.dynamics.model.parameters for n in walk([slope])
        ):
            return x, select(apply("eq", slope, 0), x, value)
        return x, value


class Condition:
    """A condition that the host must catch at the first instant when it holds."""

    def __init__(self, dynamics: Dynamics, condition: Expr, active: Expr) -> None:
        self.active = active
        self.faces: list[Face] = []
        self._dynamics = dynamics
        condition = dynamics.resolve(condition)
        self.undefined = undefined(condition)
        self._formula = self._split(condition, False, active)

    def given(self, truths: Mapping[Face, Expr]) -> Expr:
        """The condition, with these truth values for its faces."""
        slots = {_slot(i): truths[face] for i, face in enumerate(self.faces)}
        return substitute([self._formula], slots)[0]

    def _moves(self, expression: Expr) -> bool:
        return not self._dynamics.moving.isdisjoint(walk([expression]))

    def _split(self, c: Expr, negated: bool, gate: Expr) -> Expr:
        while c.op == "not":
            c, negated = c.args[0], not negated
        if not self._moves(c):
            return apply("eq" if negated else "ne", c, 0)
        if c.op in ("and", "or"):
            parts = list(_operands(c))
            if (c.op == "and") == negated:
                return fold("or", [self._split(p, negated, gate) for p in parts], ZERO)
            still = (self._split(p, negated, gate) for p in parts if not self._moves(p))
            gate = fold("and", [gate, *still], ONE)
            return fold("and", [self._split(p, negated, gate) for p in parts], ONE)
        if (plainer := _plainer(c, self._moves)) is not None:
            return self._split(plainer, negated, gate)
        low, high = c.args[::-1] if negated else c.args
        self.faces.append(Face(self._dynamics, low - high, (c.op == "lt") != negated, gate))
        return _slot(len(self.faces) - 1)


def _size(e: Expr) -> Expr:
    """The absolute value, as one node for either sign, so that opposite faces share it."""
    return abs(e.args[0] if e.op == "neg" else e)


def _slot(index: int) -> Expr:
    return name(f"@face{index}")


def _operands(chain: Expr) -> Iterator[Expr]:
    """The terms of a chain of one operation."""
    stack = [chain]
    while stack:
        n = stack.pop()
        if n.op == chain.op:
            stack.extend(n.args[::-1])
        else:
            yield n


def _plainer(c: Expr, moves: Callable[[Expr], bool]) -> Expr | None:
    """The same condition with one corner fewer, or None if it is a plain inequality."""
    if c.op == "select":
        test, then, otherwise = c.args
        return (test & then) | (~test & otherwise)
    if c.op not in COMPARISONS:
        return apply("ne", c, 0)
    low, high = c.args
    if c.op in ("eq", "ne"):
        return (low <= high) & (high <= low) if c.op == "eq" else (low < high) | (high < low)
    for side, corner in enumerate(c.args):
        if corner.op in ("abs", "min", "max"):
            terms = [*_operands(corner)]
            if corner.op == "abs":  # The 0 keeps abs(x) < 0 false where its two faces meet.
                terms = [corner.args[0], -corner.args[0], *[ZERO] * (not moves(c.args[1 - side]))]
            cases = (apply(c.op, low, t) if side else apply(c.op, t, high) for t in terms)
            return fold("and" if (corner.op == "min") == bool(side) else "or", cases, ZERO)
    return None


def seams(dynamics: Dynamics, coefficients: Sequence[Expr], watched: Sequence[Expr]) -> list[Face]:
    """Where to pause a step because an expression jumps there, as ``t < 0.3 ? a : b`` does.

    Without the pause, the error would stall for several levels and then drop, and a stall looks
    like convergence. Noise blurs such jumps, so only those of smooth variables need it. A step
    pauses just past the jump, and also just short of it if functionals watch the expression.
    """
    rough = _rough_variables(dynamics)
    faces: list[Face] = []
    for roots, sides in ((coefficients, (1,)), (watched, (1, -1))):
        for gap in dict.fromkeys(_jumps(roots)):
            inputs = set(walk([gap]))
            if inputs.isdisjoint(rough) and not inputs.isdisjoint(dynamics.moving):
                margin = 8 * INSTANT * abs(dynamics.rate_of_change(gap))
                faces += [
                    Face(dynamics, strictly([signed + side * margin])[0], False, ONE)
                    for signed in (gap, -gap)
                    for side in sides
                ]
    return faces


def _jumps(roots: Iterable[Expr]) -> Iterator[Expr]:
    """For each jump in the roots, an expression that changes sign there."""
    for n in walk(roots):
        if n.op in ("lt", "le"):
            yield n.args[0] - n.args[1]
        elif n.op == "floor":
            yield apply("sin", 3.141592653589793 * n.args[0])


def _rough_variables(dynamics: Dynamics) -> set[Expr]:
    """Those with noise, and those that could chatter on a seam of their own drift."""
    rough = set(dynamics.noisy)
    for x, drift in dynamics.ito_drift.items():
        deciders = set(walk(_jumps([drift]))) - {TIME}
        if x in deciders or any(_feeds(dynamics, x, y) for y in deciders & dynamics.moving):
            rough.add(x)
    return rough


def _feeds(dynamics: Dynamics, source: Expr, target: Expr) -> bool:
    """Whether ``source`` enters the drift of ``target``, however indirectly."""
    seen, stack = {target}, [target]
    while stack:
        inputs = set(walk([dynamics.ito_drift.get(stack.pop(), ZERO)])) & dynamics.moving
        stack += inputs - seen
        seen |= inputs
    return source in seen
