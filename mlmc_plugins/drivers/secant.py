"""Where the line through two noisy points meets a bound, and how sure that is.

A probability is taken in log odds, in which it is far straighter, a rare one above all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmc_plugins.results.result import Errors, Result

_STEEP = 2.0
_LEAST_BEND = 0.25
"""Of its own error, where no change of slope stands out."""
_OFF_THE_LINE = 2.0
"""Standard errors. A false alarm costs only another pair."""
_ITERATIONS = 20


@dataclass(frozen=True)
class Point:
    at: float
    y: float
    """The value less the bound, on the straightened scale, as the next three are."""
    sampling: float
    reach: float
    """Of the sampling interval."""
    bias: float
    side: int
    """1 or -1 if it is surely above or below the bound, and otherwise 0."""
    is_known: bool
    """False for a probability that may be 0 or 1."""

    @classmethod
    def of(cls, at: float, result: Result, bound: float, is_probability: bool) -> "Point":
        assert result.estimate is not None
        assert result.rmse is not None
        value, (low, high), errors = result.estimate, result.interval, result.errors
        y, scale, is_known = value - bound, 1.0, True
        if is_probability:
            least = max(min(result.rmse, bound / 2, (1 - bound) / 2), 1e-300)
            p, q = max(value, least), max(1 - value, least)
            y, scale = math.log(p / q) - log_odds(bound), 1 / (p * q)
            is_known = min(value, 1 - value) > result.rmse
        bias = (errors.bias or 0) + (errors.smoothing or 0)
        sizes = errors.sampling or 0, max(value - low, high - value) - bias, bias
        sampling, reach, bias = (scale * size for size in sizes)
        return cls(at, y, sampling, reach, bias, (low > bound) - (high < bound), is_known)


class Line(NamedTuple):
    """Through two points with independent samples."""

    a: Point
    b: Point

    @property
    def width(self) -> float:
        return abs(self.b.at - self.a.at)

    @property
    def slope(self) -> float:
        return (self.b.y - self.a.y) / (self.b.at - self.a.at)

    @property
    def slope_error(self) -> float:
        return math.hypot(*(size for p in self for size in (p.sampling, p.bias))) / self.width

    @property
    def crossing(self) -> float:
        return self.a.at - self.a.y / self.slope

    def errors(self, others: Sequence[Point], sag: float = 0.0) -> Errors:
        """Of the crossing. The first is for the function's bend."""
        bias, bend = self._band(self.crossing, lambda p: p.bias, 1), max(self._bend(others), sag)
        return Errors(bend, bias, self._band(self.crossing, lambda p: p.sampling, 2))

    def sag(self, middle: Point) -> float:
        """How far off the crossing may be, if a point half way is clearly off the line.

        A knee or a stair between the ends shows in no other point. It moves the crossing by up to
        twice as much as it moves that one.
        """
        miss = abs(middle.y - (self.a.y + self.b.y) / 2)
        noise = math.hypot(middle.sampling, self.a.sampling / 2, self.b.sampling / 2)
        furthest = max(abs(self.crossing - end.at) for end in self)
        return min(2 * miss / abs(self.slope), furthest) if miss > _OFF_THE_LINE * noise else 0.0

    def doubt(self, others: Sequence[Point]) -> float:
        """The likely error of the crossing, for placing the next pair.

        Beside a rare bound the outer points may be 0 or 1, and ``errors`` then assumes the worst
        bend. For a guess, any known point will do in their place.
        """
        errors = self.errors(others)
        known = [self._to(p) for p in others if p.is_known and p not in self]
        if known and not any(own.a.is_known for own in self._outer(others)):
            clearest = max(known, key=lambda own: own.width)
            errors = replace(errors, smoothing=self._shift([clearest]))
        return errors.rmse or 0.0

    def interval(self, others: Sequence[Point], sag: float = 0.0) -> tuple[float, float]:
        """To where the edges of the line's band meet the bound."""
        ends = []
        for sign in (-1, 1):
            at = self.crossing
            for _ in range(_ITERATIONS):
                reach = self._band(at, lambda p: p.reach, 2) + self._band(at, lambda p: p.bias, 1)
                at = self.crossing + sign * reach
            ends.append(at + sign * max(self._bend(others), sag))
        return ends[0], ends[1]

    def _band(self, at: float, spread: Callable[[Point], float], order: int) -> float:
        """Biases add, with the order 1, and sampling errors add in squares."""
        parts = ((at - q.at) * spread(p) / self.width for p, q in (self, self[::-1]))
        return math.pow(sum(abs(part) ** order for part in parts), 1 / order) / abs(self.slope)

    def _to(self, third: Point) -> "Line":
        """From a third point to the nearer end."""
        return Line(third, min(self, key=lambda end: abs(end.at - third.at)))

    def _outer(self, others: Sequence[Point]) -> list["Line"]:
        """From the nearest point on each side that is more than a width away."""
        below = [p for p in others if p.at < self.a.at - self.width]
        above = [p for p in others if p.at > self.b.at + self.width]
        return [self._to(p) for p in below[-1:] + above[:1]]

    def _bend(self, others: Sequence[Point]) -> float:
        """How far the function may meet the bound from where the line does.

        If the line is far steeper than the function beside it, that may jump anywhere between.
        """
        outer = self._outer(others)
        if outer and all(
            own.slope / self.slope + own.slope_error / abs(self.slope) < 1 / _STEEP for own in outer
        ):
            return max(abs(self.crossing - end.at) for end in self)
        return self._shift([own for own in outer if own.a.is_known])

    def _shift(self, thirds: Sequence["Line"]) -> float:
        """How far a parabola through a third point meets the bound from where the line does."""
        bends = []
        for own in thirds:
            noise = math.hypot(own.slope_error, self.slope_error)
            change = max(abs(own.slope - self.slope) - noise, _LEAST_BEND * noise)
            bends.append(change / abs(self.slope) / max(abs(own.a.at - end.at) for end in self))
        before, after = (abs(self.crossing - end.at) for end in self)
        return before * after * max(bends, default=1 / self.width)


def log_odds(p: float) -> float:
    return math.log(p / (1 - p))
