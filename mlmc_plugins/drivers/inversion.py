"""Finding the value of a parameter at which a noisy function meets a bound.

A scan brackets it. Then pairs of points close in on it, each more accurate than the last, and the
answer is read from the line between the last two, once a point half way is seen to lie on it. Every
point has samples of its own, so the search that placed them does not bias them.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mlmc_plugins.drivers.secant import Line, Point, log_odds
from mlmc_plugins.drivers.intervals import risk_at_look
from mlmc_plugins.results.result import Errors, Result

Holds = Literal["above", "below", "everywhere", "nowhere"]
_SCAN, _RARE_SCAN, _RARE = 9, 5, 1e-5
"""Points. A bound below the last number needs splitting at each."""
_SCAN_ERROR, _MOST_SCAN_EPS = 0.3, 0.02
"""In log odds; and for a probability."""
_RESCANS = 1, 4
"""If a scan finds no crossing, its unclear points are taken again, so many times as accurately."""
_NEAREST, _SPREAD, _AIM = 4.0, 2.5, 1.05
"""A pair is at least so many eps, and so many of the guess's errors, either side of the guess. A
last pair's errors are each so many eps, as the line between them has less."""
_FIRST_DOUBT, _TRISECTING = 0.1, 1 / 15
"""Of a guess, as a share of its bracket: from a line, and in the middle for want of one."""
_CLEAR, _MOST_STAGES = 3.0, 60


class Ask(NamedTuple):
    at: float
    eps: float | None
    confidence: float
    may_stop: bool
    """Whether it is enough to know on which side of the bound the value is."""


class Root(NamedTuple):
    holds: Holds | None
    interval: tuple[float, float]
    estimate: float | None = None
    errors: Errors = Errors(None, None, None)
    warnings: tuple[str, ...] = ()


class Axis(NamedTuple):
    """The search runs over *places*, which are the parameter's values or their logarithms."""

    is_logarithmic: bool

    def place(self, value: float) -> float:
        return math.log(value) if self.is_logarithmic else value

    def value(self, place: float) -> float:
        return math.exp(place) if self.is_logarithmic else place

    def stretch(self, value: float) -> float:
        """The change in the value for each unit of place."""
        return value if self.is_logarithmic else 1.0

    def root(self, found: Root) -> Root:
        """In values."""
        if found.estimate is None:
            return found
        value, (low, high) = self.value(found.estimate), map(self.value, found.interval)
        errors = Errors(*(size * self.stretch(value) for size in vars(found.errors).values()))
        return found._replace(estimate=value, interval=(low, high), errors=errors)


class Stopped(Exception):
    """No more points can be had."""


@dataclass
class _Guess:
    at: float
    doubt: float
    """About its error."""
    slope: float
    """The size of the function's, near there."""
    nearest: float
    """How far to either side a last pair lies."""

    @property
    def is_final(self) -> bool:
        return self.doubt <= self.nearest / 2

    def step(self, bracket: Line) -> float:
        """How far to either side the next pair lies."""
        return max(self.nearest, min(_SPREAD * self.doubt, bracket.width / 3))


class Inversion:
    def __init__(
        self,
        ask: Callable[[Ask], Result | None],
        bound: float,
        is_lower: bool,
        is_probability: bool,
        confidence: float,
        axis: Axis,
    ) -> None:
        """``ask`` gives None where the model cannot be simulated, and may raise ``Stopped``."""
        self._ask, self._bound, self._is_probability = ask, bound, is_probability
        self._wanted, self._risk = 1 if is_lower else -1, 1 - confidence
        self._points: list[Point] = []
        self._axis = axis
        self._looks = self._attempts = 0
        self.root = Root(None, (-math.inf, math.inf))
        """The best so far."""

    def run(self, low: float, high: float, eps_at: Callable[[float], float]) -> None:
        """All are in places."""
        room = min(self._bound, 1 - self._bound) if self._is_probability else 1
        count = _RARE_SCAN if room < _RARE else _SCAN
        unsure = [low + (high - low) * k / (count - 1) for k in range(count)]
        accuracy = min(_SCAN_ERROR * room, _MOST_SCAN_EPS) if self._is_probability else None
        for sharpness in _RESCANS if accuracy else _RESCANS[:1]:
            for at in unsure:
                self._look(at, accuracy and accuracy / sharpness, is_last=False)
            if brackets := self._brackets():
                break
            unsure = [point.at for point in self._points if not point.side]
        if not brackets:
            self.root = self._without_a_crossing(low, high)
            return
        places = " and ".join(f"from {self._text(a.at)} to {self._text(b.at)}" for a, b in brackets)
        notes = (f"the verdict changes {len(brackets)} times, {places}; this is the first",)
        self._close_in(Line(*brackets[0]), eps_at, notes * (len(brackets) > 1))

    def _brackets(self) -> list[tuple[Point, Point]]:
        sure = [point for point in self._points if point.side]
        found = [(a, b) for a, b in itertools.pairwise(sure) if a.side != b.side]
        if found or not sure:
            return found
        ends = (self._points[0], sure[0]), (sure[-1], self._points[-1])  # Too near to tell.
        return [(a, b) for a, b in ends if (a.y > 0) != (b.y > 0)][:1]

    def _text(self, place: float) -> str:
        return f"{self._axis.value(place):.6g}"

    def _without_a_crossing(self, low: float, high: float) -> Root:
        sides, anywhere = {point.side for point in self._points}, (-math.inf, math.inf)
        where = f"{len(self._points)} points from {self._text(low)} to {self._text(high)}"
        if sides == {self._wanted}:
            return Root("everywhere", anywhere, warnings=(f"the bound is met at all {where}",))
        if sides == {-self._wanted}:
            return Root("nowhere", anywhere, warnings=(f"the bound is met at none of {where}",))
        near = ", ".join(f"{self._text(point.at)}" for point in self._points if not point.side)
        note = (
            f"the verdict does not clearly change over {where}; at {near} the value is too near "
            "the bound to tell. Try another range"
        )
        return Root(None, anywhere, warnings=(note,))

    def _close_in(
        self, bracket: Line, eps_at: Callable[[float], float], notes: tuple[str, ...]
    ) -> None:
        sign = 1 if bracket.slope > 0 else -1
        holds: Holds = "above" if sign == self._wanted else "below"
        within = (point for point in self._points if bracket.a.at <= point.at <= bracket.b.at)
        first = next((Line(a, b) for a, b in itertools.pairwise(within) if a.y * b.y < 0), bracket)
        guess = _Guess(
            first.crossing,
            _FIRST_DOUBT * first.width,
            abs(first.slope),
            _NEAREST * eps_at(first.crossing),
        )
        for _ in range(_MOST_STAGES):
            eps = eps_at(guess.at)
            if bracket.width / 2 < (self.root.errors.rmse or math.inf):
                ends = (
                    p.at if p.side else far
                    for p, far in zip(bracket, (-math.inf, math.inf), strict=True)
                )
                errors = Errors(bracket.width / 2, 0.0, 0.0)
                at = bracket.crossing if all(p.is_known for p in bracket) else _middle(bracket)
                self.root = Root(holds, (next(ends), next(ends)), at, errors, notes)
            if (self.root.errors.rmse or 0) <= eps_at(self.root.estimate or 0.0):
                return
            pair = self._pair(guess, bracket, eps)
            bracket = _narrowed(bracket, pair)
            if not (pair.a.is_known and pair.b.is_known):
                guess = _trisecting(bracket, guess)
            elif sign * pair.slope <= _CLEAR * pair.slope_error:
                guess.slope /= 2
                if not bracket.a.at < guess.at < bracket.b.at:
                    guess = _trisecting(bracket, guess)
            else:
                at, sag = pair.crossing, 0.0
                if guess.is_final and pair.a.at <= at <= pair.b.at:
                    middle = self._near(guess, _middle(pair), bracket, eps)
                    sag, bracket = pair.sag(middle), _narrowed(bracket, [middle])
                    errors = pair.errors(self._points, sag)
                    self.root = Root(holds, pair.interval(self._points, sag), at, errors, notes)
                    guess.nearest /= 2 if (errors.smoothing or 0) > eps / 2 else 1.1
                guess.at, guess.slope = min(max(at, bracket.a.at), bracket.b.at), abs(pair.slope)
                guess.doubt = min(max(pair.doubt(self._points), sag), bracket.width / 4)

    def _pair(self, guess: _Guess, bracket: Line, eps: float) -> Line:
        """Either side of the guess."""
        self._attempts += guess.is_final
        step = guess.step(bracket)
        low = max(guess.at - step, self._points[0].at)
        high = min(guess.at + step, self._points[-1].at)
        return Line(*(self._near(guess, at, bracket, eps) for at in (low, high)))

    def _near(self, guess: _Guess, at: float, bracket: Line, eps: float) -> Point:
        """A point that is accurate enough for a pair around the guess."""
        reach = min(guess.step(bracket) / _NEAREST, eps if guess.is_final else math.inf)
        expected = math.copysign(guess.slope, bracket.slope) * (at - guess.at)
        accuracy = self._in_values(_AIM * guess.slope * reach, expected)
        if (point := self._look(at, accuracy, guess.is_final)) is None:
            raise Stopped
        return point

    def _look(self, at: float, eps: float | None, is_last: bool) -> Point | None:
        """The k-th last pair has 1 / (k (k + 1)) of the risk, which sums to all of it."""
        self._looks += not is_last
        risk = risk_at_look(1 - self._risk, self._looks)
        if is_last:
            risk = self._risk / (self._attempts * (self._attempts + 1))
        if (result := self._ask(Ask(at, eps, 1 - risk, not is_last))) is None:
            return None
        if result.estimate is None or result.rmse is None:
            raise Stopped
        point = Point.of(at, result, self._bound, self._is_probability)
        self._points = sorted([*(p for p in self._points if p.at != at), point], key=lambda p: p.at)
        return point

    def _in_values(self, error: float, y: float) -> float:
        """An error on the straightened scale, where that has about the value y."""
        if not self._is_probability:
            return error
        odds = math.exp(-abs(log_odds(self._bound) + min(max(y, -2), 2)))
        return min(error, _SCAN_ERROR) * odds / (1 + odds) ** 2


def _middle(line: Line) -> float:
    return (line.a.at + line.b.at) / 2


def _trisecting(bracket: Line, last: _Guess) -> _Guess:
    """For where a pair's line says nothing, as on a flat stretch."""
    nearest = min(last.nearest, bracket.width / 6)
    return _Guess(_middle(bracket), _TRISECTING * bracket.width, abs(bracket.slope), nearest)


def _narrowed(bracket: Line, points: Iterable[Point]) -> Line:
    a, b = bracket
    for point in points:
        if point.side and a.at < point.at < b.at:
            a, b = (a, point) if point.side * bracket.slope > 0 else (point, b)
    return Line(a, b)
