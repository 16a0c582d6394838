"""Hermite's cubic, which stands in for the course of a smooth quantity within a step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from hybrid_models.expressions.expr import Expr, apply, select
from mlmc_plugins.compiler.program import Program

_ROOT_TOLERANCE = 1e-13
"""A root is found once Newton's step changes it by less than this share, near rounding."""
_MOST_ITERATIONS = 60
"""This many bisections would exhaust the digits of a double."""


@dataclass(frozen=True)
class Cubic:
    """The cubic in the share s of the step, from 0 to 1, with these end values and slopes."""

    start: Expr
    end: Expr
    start_slope: Expr
    end_slope: Expr
    straight: bool = False
    """Whether it is known to be a line, which needs fewer instructions."""

    @classmethod
    def line(cls, start: Expr, end: Expr) -> Cubic:
        return cls(start, end, end - start, end - start, straight=True)

    def scaled(self, factor: Expr | float) -> Cubic:
        values = self.start, self.end, self.start_slope, self.end_slope
        start, end, start_slope, end_slope = (factor * value for value in values)
        return Cubic(start, end, start_slope, end_slope, self.straight)

    def shifted(self, amount: Expr) -> Cubic:
        return replace(self, start=self.start + amount, end=self.end + amount)

    def at(self, s: Expr) -> Expr:
        return self.start + s * (self.start_slope + s * (self._square + s * self._cube))

    def slope_at(self, s: Expr) -> Expr:
        return self.start_slope + s * (2 * self._square + 3 * s * self._cube)

    @property
    def lower_bound(self) -> Expr:
        """A lower bound after the start, which is the least of the other Bézier control points."""
        if self.straight:
            return self.end
        third = 1 / 3
        inner = apply(
            "min", self.start + third * self.start_slope, self.end - third * self.end_slope
        )
        return apply("min", inner, self.end)

    @property
    def lowest_share(self) -> Expr:
        """The share at which the cubic has a local minimum within the step, or else 1."""
        b, a = self._square, self._cube
        root = apply("sqrt", b * b - 3 * a * self.start_slope)
        s = select(b > 0, -self.start_slope, root - b) / select(b > 0, b + root, 3 * a)
        return select((s > 0) & (s < 1), s, 1)

    @property
    def lowest(self) -> Expr:
        """The least value within the step."""
        ends = apply("min", self.start, self.end)
        return ends if self.straight else apply("min", ends, self.at(self.lowest_share))

    def first_root(self, program: Program, depth: Expr) -> Expr:
        """Return where it first falls through 0, or infinity if it stays above ``-depth``.

        The cubic must not start below 0.
        """
        if self.straight:
            return select(self.end <= -depth, self.start / (self.start - self.end), math.inf)
        dip = self.lowest_share
        share = program.let(select(self.at(dip) <= -depth, dip, 1))
        root = program.local("first root", math.inf)
        with program.when((share < 1) | (self.end <= -depth)):
            program.assign({root: self.root_before(program, share)})
        return root

    def root_before(self, program: Program, share: Expr) -> Expr:
        """Return where it falls through 0, given that it does so just once by ``share``.

        This is Newton's method, with bisection whenever that would leave the bracket.
        """
        # The coefficients are worked out once, as they may call a Python function.
        let = program.let
        cubic = Cubic(let(self.start), let(self.end), let(self.start_slope), let(self.end_slope))
        low, high = program.local("low", 0), program.local("high", share)
        secant = high * cubic.start / (cubic.start - cubic.at(high))
        s = program.local("root", select((secant > 0) & (secant <= high), secant, 0.5 * high))
        left = program.local("iterations left", _MOST_ITERATIONS)
        with program.repeat_while(left > 0):
            value = cubic.at(s)
            program.assign({low: select(value > 0, s, low), high: select(value > 0, high, s)})
            newton = s - value / cubic.slope_at(s)
            guess = select((newton > low) & (newton <= high), newton, 0.5 * (low + high))
            found = abs(newton - s) <= _ROOT_TOLERANCE * s
            program.assign({s: select(found, newton, guess), left: select(found, 0, left - 1)})
        return s

    @property
    def _square(self) -> Expr:
        """The coefficient of s²."""
        return 3 * (self.end - self.start) - 2 * self.start_slope - self.end_slope

    @property
    def _cube(self) -> Expr:
        """The coefficient of s³."""
        return 2 * (self.start - self.end) + self.start_slope + self.end_slope
