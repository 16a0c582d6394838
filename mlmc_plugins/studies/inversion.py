"""The search for the value of a parameter at which a noisy function meets a bound.

A scan (``scan.py``) brackets the first crossing. Where the function is smooth, pairs of points then
close in on it, and the answer is read from the secant through the last pair. Where it may have a
jump or a kink, the bracket is bisected, which assumes nothing.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.error_budget import ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.evaluations import Estimator, Evaluations, Stopped
from mlmc_plugins.studies.root import Crossing, Holds, Root, root_at, root_without_a_crossing
from mlmc_plugins.studies.scan import LOG_ODDS_ERROR, Guide, Scan
from mlmc_plugins.studies.secant import Point, Secant, log_odds

_PAIR_IN_EPS = 4.0
"""A pair lies at least so many eps either side of the guess, so that its slope is clear."""

_PAIR_IN_ERRORS = 2.5
"""It also lies so many of the guess's errors either side, so that it brackets the crossing."""

_POINT_ERROR = 1.05
"""Each point of a last pair may be off by so many eps, since the secant between them is better."""

_ERROR_OF_A_SECANT = 0.1
"""A guess that is a secant's crossing is taken to be off by this share of its bracket."""

_ERROR_OF_A_MIDDLE = 1 / 15
"""The error of a guess that is only a bracket's middle, which puts the next pair at its thirds."""

_CLEAR_SLOPE = 3.0
"""A pair's secant is used only if its slope is so many standard errors from 0."""

_NARROWING = 1.1
"""After a last pair fails, the next is narrower by this factor, or by 2 if the curve bends."""

_BISECTION_ERROR = 1 / 8
"""A point that divides a bracket aims at this share of the function's change across it."""

_SHARPENING = 3
"""If no point in a bracket can be told from the bound, the next are so many times as accurate."""

_MOST_ITERATIONS = 60
"""So many bisections or pairs exhaust double precision, and the search then ends."""

_MOST_LOG_ODDS = 2
"""A point's value is never expected to be further than this from the bound, in log odds."""


@dataclass
class _Guess:
    """Where the crossing seems to be."""

    at: float
    error: float
    slope: float
    """The size of the function's slope near there."""
    last_step: float
    """How far to either side a last pair lies."""

    @property
    def is_final(self) -> bool:
        """Whether the next pair can be the last."""
        return self.error <= self.last_step / 2

    def step(self, bracket: Secant) -> float:
        """Return how far to either side the next pair lies."""
        return max(self.last_step, min(_PAIR_IN_ERRORS * self.error, bracket.width / 3))


class Inversion:
    """One search. ``root`` has its best answer at any time, even if ``run`` is stopped."""

    def __init__(
        self,
        estimator: Estimator,
        guide: Guide,
        goal: Goal,
        axis: Axis,
        ends: tuple[float, float],
        eps_at: Callable[[float], float],
    ) -> None:
        """``goal`` has the bound, ``ends`` are places, and ``eps_at`` gives a value's accuracy."""
        self._guide, self._goal, self._axis, self._eps_of_value = guide, goal, axis, eps_at
        self._evaluations = Evaluations(estimator, goal)
        self._scan = Scan(self._evaluations, goal, axis, *ends)
        self._brackets: list[Secant] = []
        """The brackets that the scan found, once it has finished."""
        self._crossing: Crossing | None = None
        self._attempts = 0
        """How many pairs have been taken that could have been the last."""

    @property
    def root(self) -> Root:
        scan, evaluations = self._scan, self._evaluations
        if not (brackets := self._brackets or evaluations.brackets()):
            return root_without_a_crossing(scan, evaluations, self._goal, self._axis)
        crossing = self._crossing or self._from_bracket(brackets[0])
        return root_at(crossing, brackets, scan, evaluations, self._axis)

    def run(self) -> None:
        """Search the range. This raises ``Stopped`` if an estimate cannot be had."""
        self._scan.run(self._guide)
        self._brackets = self._evaluations.brackets()
        if self._brackets:
            self._crossing = self._from_bracket(self._brackets[0])
            self._close_in(self._bisect(self._brackets[0], self._suits_a_secant))

    @property
    def _points(self) -> list[Point]:
        return self._evaluations.points

    @property
    def _is_located(self) -> bool:
        """Whether the crossing is known to within eps."""
        return self._crossing is not None and self._crossing.budget.status == "converged"

    def _crossing_at(
        self, at: float, terms: Sequence[ErrorTerm], bracket: Secant, read_from: Secant
    ) -> Crossing:
        """Return a crossing at a place, from error terms that are in places too."""
        wanted_side = 1 if self._goal.relation in (">", ">=") else -1
        holds: Holds = "above" if bracket.slope * wanted_side > 0 else "below"
        value, goal = self._axis.value(at), replace(self._goal, relation=None)
        in_values, eps = self._axis.in_values(at, terms), self._eps_of_value(value)
        budget = ErrorBudget(value, in_values, goal, eps, is_probability=False)
        return Crossing(holds, budget, (read_from.a.at, read_from.b.at))

    def _from_bracket(self, bracket: Secant) -> Crossing:
        """Return the answer that assumes nothing of the function between the bracket's ends.

        For a threshold on a count, the estimate is the bracket's whole number, if it has just one.
        """
        low, high = (self._axis.value(end.at) for end in bracket)
        at = bracket.middle
        if self._guide.changes_at_whole_numbers and math.ceil(low) == math.floor(high):
            at = self._axis.place(math.ceil(low))
        below, above = at - bracket.a.at, bracket.b.at - at
        anywhere = ErrorTerm(
            max(below, above),
            f"the verdict is only known to change between {low:.6g} and {high:.6g}",
            source="smoothing",
            below=below if bracket.a.side else math.inf,
            above=above if bracket.b.side else math.inf,
        )
        # The ends' own errors are in the choice of the bracket: their intervals exclude the bound.
        of_the_ends = [ErrorTerm(0.0, "", source=source) for source in ("bias", "sampling")]
        return self._crossing_at(at, [anywhere, *of_the_ends], bracket, read_from=bracket)

    def _eps(self, place: float) -> float:
        """Return the accuracy that is wanted, in places."""
        return self._eps_of_value(self._axis.value(place)) / self._axis.derivative(place)

    def _suits_a_secant(self, bracket: Secant) -> bool:
        """Return whether the function is smooth and monotone, as far as a last pair could reach."""
        eps = self._eps(bracket.middle)
        low = max(bracket.a.at - _PAIR_IN_EPS * eps, self._points[0].at)
        high = min(bracket.b.at + _PAIR_IN_EPS * eps, self._points[-1].at)
        is_monotone = not any(low <= at <= high for at in self._scan.landmarks)
        return self._guide.is_smooth(low, high, eps) and is_monotone

    def _bisect(
        self, bracket: Secant, is_enough: Callable[[Secant], bool] = lambda bracket: False
    ) -> Secant:
        """Narrow the bracket until it is the answer, or until it is enough for the caller."""
        share, look = _BISECTION_ERROR, self._evaluations.look
        for _ in range(_MOST_ITERATIONS):
            if self._is_located or is_enough(bracket):
                break
            eps = self._error_in_value(share * abs(bracket.b.y - bracket.a.y), 0)
            narrower = _narrowed(bracket, [_required(look(bracket.middle, eps))])
            if narrower == bracket:  # The middle is too near the crossing to tell.
                quarters = (bracket.middle + sign * bracket.width / 4 for sign in (-1, 1))
                narrower = _narrowed(bracket, [_required(look(at, eps)) for at in quarters])
            if narrower == bracket:
                share /= _SHARPENING
            bracket, self._crossing = narrower, self._from_bracket(narrower)
        return bracket

    def _close_in(self, bracket: Secant) -> None:
        """Apply the secant method, with pairs of points that are ever more accurate."""
        assert self._crossing is not None
        sign, guess = 1 if bracket.slope > 0 else -1, self._first_guess(bracket)
        for _ in range(_MOST_ITERATIONS):
            self._crossing = min(self._crossing, self._from_bracket(bracket), key=lambda c: c.rmse)
            if self._is_located:
                return
            pair = self._pair(guess, bracket)
            bracket = _narrowed(bracket, pair)
            if not (pair.a.is_known and pair.b.is_known):
                guess = _trisecting(bracket, guess)
            elif sign * pair.slope > _CLEAR_SLOPE * pair.slope_error:
                bracket = self._follow_secant(pair, guess, bracket)
            elif bracket.width <= pair.width:  # The function is steeper within than across it.
                self._bisect(bracket)
                return
            else:  # The function is flatter than expected, so the next pair must be more accurate.
                guess.slope /= 2
                if not bracket.a.at < guess.at < bracket.b.at:
                    guess = _trisecting(bracket, guess)

    def _first_guess(self, bracket: Secant) -> _Guess:
        """Guess from the first two points in the bracket whose estimates straddle the bound."""
        within = (point for point in self._points if bracket.a.at <= point.at <= bracket.b.at)
        straddling = (Secant(a, b) for a, b in itertools.pairwise(within) if a.y * b.y < 0)
        first = next(straddling, bracket)
        last_step = _PAIR_IN_EPS * self._eps(first.crossing)
        return _Guess(first.crossing, _ERROR_OF_A_SECANT * first.width, abs(first.slope), last_step)

    def _follow_secant(self, pair: Secant, guess: _Guess, bracket: Secant) -> Secant:
        """Move the guess to a pair's crossing, which becomes the answer if the pair is a last one.

        The result is the bracket, which a point half way between a last pair may have narrowed.
        """
        at, shift = pair.crossing, 0.0
        if guess.is_final and pair.a.at <= at <= pair.b.at:
            middle = self._point_near(guess, pair.middle, bracket)
            shift, bracket = pair.shift_shown_by(middle), _narrowed(bracket, [middle])
            bend, *_ = terms = pair.error_terms(self._points, shift)
            self._crossing = self._crossing_at(at, terms, bracket, read_from=pair)
            guess.last_step /= 2 if bend.bound > self._eps(at) / 2 else _NARROWING
        guess.at, guess.slope = min(max(at, bracket.a.at), bracket.b.at), abs(pair.slope)
        guess.error = min(max(pair.likely_error(self._points), shift), bracket.width / 4)
        return bracket

    def _pair(self, guess: _Guess, bracket: Secant) -> Secant:
        """Estimate two new points, one on either side of the guess."""
        if guess.is_final:
            self._attempts += 1
        step = guess.step(bracket)
        low = max(guess.at - step, bracket.a.at - guess.last_step, self._points[0].at)
        high = min(guess.at + step, bracket.b.at + guess.last_step, self._points[-1].at)
        return Secant(*(self._point_near(guess, at, bracket) for at in (low, high)))

    def _point_near(self, guess: _Guess, at: float, bracket: Secant) -> Point:
        """Estimate a point accurately enough for a pair around the guess."""
        error = guess.step(bracket) / _PAIR_IN_EPS
        if guess.is_final:
            error = min(error, self._eps(guess.at))
        expected = math.copysign(guess.slope, bracket.slope) * (at - guess.at)
        eps = self._error_in_value(_POINT_ERROR * guess.slope * error, expected)
        if guess.is_final:
            return _required(self._evaluations.measure(at, eps, self._attempts))
        return _required(self._evaluations.look(at, eps))

    def _error_in_value(self, error: float, y: float) -> float:
        """Convert an error in ``Point.y`` to one in the function's value, near that y.

        For a probability p, whose y is in log odds, the factor is p (1 - p).
        """
        if not self._goal.probability:
            return error
        y = min(max(y, -_MOST_LOG_ODDS), _MOST_LOG_ODDS)
        odds = math.exp(-abs(log_odds(self._goal.bound) + y))
        return min(error, LOG_ODDS_ERROR) * odds / (1 + odds) ** 2


def _required(point: Point | None) -> Point:
    """Return a point without which the search cannot go on."""
    if point is None:
        raise Stopped
    return point


def _trisecting(bracket: Secant, last: _Guess) -> _Guess:
    """Return a guess for when a pair's secant says nothing, as where the function is flat."""
    last_step = min(last.last_step, bracket.width / 6)
    return _Guess(bracket.middle, _ERROR_OF_A_MIDDLE * bracket.width, abs(bracket.slope), last_step)


def _narrowed(bracket: Secant, points: Iterable[Point]) -> Secant:
    """Return the bracket, with an end moved to each point within it whose side is clear."""
    a, b = bracket
    for point in points:
        if point.side and a.at < point.at < b.at:
            a, b = (a, point) if point.side * bracket.slope > 0 else (point, b)
    return Secant(a, b)
