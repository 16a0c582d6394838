"""Where the secant through two noisy points meets a bound, and how large the error of that is.

A probability is taken in log odds, in which it is far straighter, above all if it is rare.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.results.result import Result

_JUMP_RATIO = 2.0
"""If a secant is so many times steeper than those beside it, the function may jump within it."""

_LEAST_BEND = 0.25
"""If no change of slope is significant, it is taken to be this share of its own standard error."""

_OFF_THE_LINE = 2.0
"""A point is off the secant if it misses by so many standard errors. The number is low because a
false alarm costs only another pair of points."""

_SMALLEST_CHANCE = 1e-300
"""A probability is taken to be at least this far from 0 and 1, so that its log odds are finite."""

_ITERATIONS = 20
"""So many fixed-point iterations find where the edge of the confidence band meets the bound."""


@dataclass(frozen=True)
class Point:
    """An estimate of the function at one place. For a probability, all are in log odds."""

    at: float
    y: float
    """The value less the bound."""
    sampling: float
    """Its standard error."""
    half_width: float
    """The half-width of its sampling interval."""
    bias: float
    """The bound on its bias and smoothing error."""
    side: int
    """1 or -1 if its interval is wholly above or below the bound, and otherwise 0."""
    is_known: bool
    """False for a probability that cannot be told from 0 or 1, whose log odds may be infinite."""

    @classmethod
    def of(cls, at: float, result: Result, bound: float, is_probability: bool) -> "Point":
        """Convert a result. Errors go into log odds by the derivative 1 / (p (1 - p))."""
        assert result.estimate is not None
        assert result.rmse is not None
        value, (low, high), errors = result.estimate, result.interval, result.errors
        y, scale, is_known = value - bound, 1.0, True
        if is_probability:
            least = max(min(result.rmse, bound / 2, (1 - bound) / 2), _SMALLEST_CHANCE)
            p, q = max(value, least), max(1 - value, least)
            y, scale = math.log(p / q) - log_odds(bound), 1 / (p * q)
            is_known = min(value, 1 - value) > result.rmse
        bias = (errors.bias or 0) + (errors.smoothing or 0)
        sizes = errors.sampling or 0, max(value - low, high - value) - bias, bias
        sampling, half_width, bias = (scale * size for size in sizes)
        return cls(at, y, sampling, half_width, bias, (low > bound) - (high < bound), is_known)


class Secant(NamedTuple):
    """The line through two points that have independent samples."""

    a: Point
    b: Point

    @property
    def width(self) -> float:
        return abs(self.b.at - self.a.at)

    @property
    def middle(self) -> float:
        return (self.a.at + self.b.at) / 2

    @property
    def slope(self) -> float:
        return (self.b.y - self.a.y) / (self.b.at - self.a.at)

    @property
    def slope_error(self) -> float:
        return math.hypot(*(size for p in self for size in (p.sampling, p.bias))) / self.width

    @property
    def crossing(self) -> float:
        """The place at which the line meets the bound."""
        return self.a.at - self.a.y / self.slope

    def error_terms(self, others: Sequence[Point], shift: float) -> tuple[ErrorTerm, ...]:
        """Return the crossing's terms: the bend of the curve, the bias and the sampling error.

        ``shift`` comes from ``shift_shown_by``. The interval runs to where the edges of the
        secant's confidence band meet the bound.
        """
        low, high = map(self._edge_of_band, (-1, 1))
        bend = max(self._bend(others), shift)
        return (
            ErrorTerm(bend, "the curve bends between the last two points", source="smoothing"),
            ErrorTerm(
                self._bias(self.crossing),
                "the time step still biases the last two points",
                below=self._bias(low),
                above=self._bias(high),
            ),
            ErrorTerm(
                self._random(self.crossing, lambda p: p.sampling),
                "the last two points have too few samples",
                source="sampling",
                below=self._random(low, lambda p: p.half_width),
                above=self._random(high, lambda p: p.half_width),
            ),
        )

    def shift_shown_by(self, middle: Point) -> float:
        """Return how far off the crossing may be, if a point half way is clearly off the line.

        A kink between the ends shows in no other point. It moves the crossing by up to twice as
        much as it moves that one.
        """
        miss = abs(middle.y - (self.a.y + self.b.y) / 2)
        noise = math.hypot(middle.sampling, self.a.sampling / 2, self.b.sampling / 2)
        if miss <= _OFF_THE_LINE * noise:
            return 0.0
        return min(2 * miss / abs(self.slope), self._to_the_far_end)

    def likely_error(self, others: Sequence[Point]) -> float:
        """Return the likely error of the crossing, for placing the next pair of points.

        Beside a rare bound the outer points may be 0 or 1, and ``error_terms`` then assumes the
        worst bend. For a guess, any known point will do in their place.
        """
        bend = self._bend(others)
        known = [self._to(p) for p in others if p.is_known and p not in self]
        if known and not any(outer.a.is_known for outer in self._outer(others)):
            bend = self._shift_of_parabola([max(known, key=lambda secant: secant.width)])
        sampling = self._random(self.crossing, lambda p: p.sampling)
        return math.hypot(bend + self._bias(self.crossing), sampling)

    @property
    def _to_the_far_end(self) -> float:
        return max(abs(self.crossing - end.at) for end in self)

    def _edge_of_band(self, sign: int) -> float:
        """Return where the confidence band ends, below (-1) or above (1) the crossing."""
        at = self.crossing
        for _ in range(_ITERATIONS):
            at = self.crossing + sign * (self._random(at, lambda p: p.half_width) + self._bias(at))
        return at

    def _bias(self, at: float) -> float:
        """Return how far the two points' biases can move the line sideways. They add in full."""
        return sum(self._moves(at, lambda p: p.bias))

    def _random(self, at: float, error: Callable[[Point], float]) -> float:
        """Return how far independent errors move it sideways. They add in squares."""
        return math.hypot(*self._moves(at, error))

    def _moves(self, at: float, error: Callable[[Point], float]) -> list[float]:
        """Return each point's error, times its weight in the interpolation, over the slope."""
        pairs = (self, self[::-1])
        return [abs((at - other.at) * error(p) / self.width / self.slope) for p, other in pairs]

    def _to(self, third: Point) -> "Secant":
        """Return the secant from a third point to the nearer end."""
        return Secant(third, min(self, key=lambda end: abs(end.at - third.at)))

    def _outer(self, others: Sequence[Point]) -> list["Secant"]:
        """Return the secants from the nearest point on each side that is over a width away."""
        below = [p for p in others if p.at < self.a.at - self.width]
        above = [p for p in others if p.at > self.b.at + self.width]
        return [self._to(p) for p in below[-1:] + above[:1]]

    def _bend(self, others: Sequence[Point]) -> float:
        """Return how far from the line's crossing the function itself may meet the bound."""
        outer = self._outer(others)
        ratios = [
            secant.slope / self.slope + secant.slope_error / abs(self.slope) for secant in outer
        ]
        if ratios and max(ratios) < 1 / _JUMP_RATIO:
            return self._to_the_far_end
        return self._shift_of_parabola([secant for secant in outer if secant.a.is_known])

    def _shift_of_parabola(self, outer: Sequence["Secant"]) -> float:
        """Return how far from the line's crossing x a parabola through a third point c has its own.

        That is (x - a) (b - x) f[a, b, c] / f[a, b], with Newton's divided differences.
        """
        curvatures = []
        for secant in outer:
            noise = math.hypot(secant.slope_error, self.slope_error)
            change = max(abs(secant.slope - self.slope) - noise, _LEAST_BEND * noise)
            span = max(abs(secant.a.at - end.at) for end in self)
            curvatures.append(change / abs(self.slope) / span)
        before, after = (abs(self.crossing - end.at) for end in self)
        return before * after * max(curvatures, default=1 / self.width)


def log_odds(p: float) -> float:
    return math.log(p / (1 - p))
