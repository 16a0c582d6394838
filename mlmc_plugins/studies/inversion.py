"""Finding the value of a parameter at which a noisy function meets a bound.

A scan brackets the crossing. It looks at evenly spaced places, at those where a guide says that the
function may turn, and between points that come near the bound. Where the function is smooth, pairs
of points then close in on the crossing, and the answer is read from the secant through the last
pair. Where it may have a jump or a kink, the bracket is bisected, which assumes nothing.

Every point has samples of its own, so the search that placed it does not bias it.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

from mlmc_plugins.drivers.error_budget import ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.intervals import risk_at_look
from mlmc_plugins.results.result import Result
from mlmc_plugins.studies.secant import Point, Secant, log_odds

Holds = Literal["above", "below", "everywhere", "nowhere"]

_SCAN_POINTS, _RARE_SCAN_POINTS = 9, 5
_RARE = 1e-5
"""A bound that is nearer to 0 or 1 than this needs splitting at each point, so it gets fewer."""
_SCAN_ERROR, _MOST_SCAN_EPS = 0.3, 0.02
"""A point of the scan aims at this error in log odds, and at no more than this in a probability."""
_RESCAN_ACCURACY = 5
"""If a scan finds no crossing, its unclear points are taken again, so many times as accurately,
until they have the default accuracy of a verdict."""
_STEEPER_BETWEEN = 2.0
"""Between two points, the function is taken to be at most so many times as steep as the steepest
secant there or beside it. This is the local Lipschitz estimate of global optimisation."""
_FINEST_SCAN = 1 / 256
"""That rule divides no interval that is shorter than this share of the range."""

_PAIR_IN_EPS, _PAIR_IN_ERRORS = 4.0, 2.5
"""A pair lies at least so many eps, and so many of the guess's errors, either side of the guess."""
_POINT_ERROR = 1.05
"""Each point of a last pair may be off by so many eps, since the secant between them is better."""
_ERROR_OF_A_SECANT, _ERROR_OF_A_MIDDLE = 0.1, 1 / 15
"""The error of a guess as a share of its bracket, if it is a secant's crossing or just the middle.
The second puts the next pair at the thirds of the bracket."""
_CLEAR_SLOPE = 3.0
"""A pair's secant is used only if its slope is so many standard errors from 0."""
_BISECTION_ERROR, _SHARPENING = 1 / 8, 3
"""A point that divides a bracket aims at this share of the function's change across it. If no point
can be told from the bound, the next ones are so many times as accurate."""
_MOST_STAGES = 60


class Ask(NamedTuple):
    """A request for the function's value."""

    at: float
    eps: float | None
    confidence: float
    may_stop: bool
    """Whether it is enough to know on which side of the bound the value is."""


class Guide(Protocol):
    """What is known about the function's shape without estimating it. All are in places."""

    changes_at_whole_numbers: bool
    """Whether the parameter has turned out to be a threshold on a count."""

    def landmarks(self, is_thorough: bool) -> tuple[Sequence[float], Sequence[ErrorTerm]]:
        """Where the function may turn; and an unverified term if it may do so elsewhere too."""

    def is_smooth(self, low: float, high: float, eps: float) -> bool:
        """Whether the function has no jump or kink between these, as far as can be told."""


class Root(NamedTuple):
    """What the search has found so far."""

    holds: Holds | None
    budget: ErrorBudget
    """That of the crossing. If there is none, it is that of the function's value, at any place."""
    remarks: tuple[str, ...] = ()

    @property
    def has_a_crossing(self) -> bool:
        return self.holds in ("above", "below")


class Axis(NamedTuple):
    """The search runs over *places*, which are the parameter's values or their logarithms."""

    is_logarithmic: bool

    def place(self, value: float) -> float:
        return math.log(value) if self.is_logarithmic else value

    def value(self, place: float) -> float:
        return math.exp(min(place, 700)) if self.is_logarithmic else place

    def stretch(self, place: float) -> float:
        """The change in the value for each unit of place."""
        return self.value(place) if self.is_logarithmic else 1.0

    def in_values(self, place: float, terms: Sequence[ErrorTerm]) -> tuple[ErrorTerm, ...]:
        """The error terms of a place, as those of its value. The interval's ends map exactly."""
        reaches = [term.reach(0) for term in terms]
        down, up = (sum(side) for side in zip(*reaches, strict=True))
        below, above = (
            (self.value(place + step) - self.value(place)) / step if 0 < abs(step) < math.inf else 1
            for step in (-down, up)
        )
        return tuple(
            replace(term, bound=term.bound * self.stretch(place), below=b * below, above=a * above)
            for term, (b, a) in zip(terms, reaches, strict=True)
        )


class Stopped(Exception):
    """No more points can be had."""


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
        """How far to either side the next pair lies."""
        return max(self.last_step, min(_PAIR_IN_ERRORS * self.error, bracket.width / 3))


class Inversion:
    def __init__(
        self,
        ask: Callable[[Ask], Result | None],
        guide: Guide,
        goal: Goal,
        axis: Axis,
        eps_at: Callable[[float], float],
    ) -> None:
        """``ask`` gives None where the model cannot be simulated, and may raise ``Stopped``.

        ``goal`` has the bound, and ``eps_at`` gives the accuracy that is wanted of a value.
        """
        self._ask, self._guide, self._goal = ask, guide, goal
        self._axis, self._eps_of_value = axis, eps_at
        self._wanted_side = 1 if goal.relation in (">", ">=") else -1
        self._points: list[Point] = []
        self._intervals: dict[float, tuple[float, float]] = {}
        """That of the function's value, at each point."""
        self._tried: set[float] = set()
        self._cut_short: set[float] = set()
        """The places whose latest run ended before its interval could be trusted."""
        self._landmarks: Sequence[float] = ()
        self._looks = self._last_pairs = 0
        unfinished = ErrorTerm(
            math.inf, "the scan of the range was not finished", is_verified=False
        )
        self.root = Root(None, self._budget_of_range([unfinished]))
        """The best answer so far, which stands if the search is stopped."""

    def run(self, low: float, high: float) -> None:
        """Searches between two places."""
        bound = self._goal.bound
        room = min(bound, 1 - bound) if self._goal.probability else 1
        count = _RARE_SCAN_POINTS if room < _RARE else _SCAN_POINTS
        accuracy = min(_SCAN_ERROR * room, _MOST_SCAN_EPS) if self._goal.probability else None
        self._scan([low + (high - low) * k / (count - 1) for k in range(count)], accuracy)
        self._landmarks, unseen = self._guide.landmarks(is_thorough=not self._brackets())
        self._scan([at for at in self._landmarks if at not in self._tried], accuracy)
        self._scan_near_the_bound(_FINEST_SCAN * (high - low), accuracy)
        while accuracy and accuracy > self._goal.default_probability_eps and not self._brackets():
            accuracy /= _RESCAN_ACCURACY
            self._scan([point.at for point in self._points if not point.side], accuracy)
            self._scan_near_the_bound(_FINEST_SCAN * (high - low), accuracy)
        if not (brackets := self._brackets()):
            self.root = self._without_a_crossing(low, high, unseen)
            return
        remarks = [f"the verdict may also change elsewhere, as {term.reason}" for term in unseen]
        if len(brackets) > 1:
            places = (f"from {self._text(a.at)} to {self._text(b.at)}" for a, b in brackets)
            shown = " and ".join(itertools.islice(places, 4)) + " and so on" * (len(brackets) > 4)
            remarks.append(f"the verdict changes {len(brackets)} times, {shown}; this is the first")
        self.root = self._from_bracket(brackets[0])._replace(remarks=tuple(remarks))
        self._close_in(self._bisect(brackets[0], self._suits_a_secant))

    def _scan(self, places: Iterable[float], accuracy: float | None) -> None:
        """An expectation has no ``accuracy``. It is first asked for a share of its bound, which
        spares a long run where it is tiny, and if that leaves it unclear for the default eps."""
        rough = accuracy or _MOST_SCAN_EPS * abs(self._goal.bound) or None
        for at in places:
            point = self._look(at, rough, is_last=False)
            if point and not point.side and rough != accuracy:
                self._look(at, accuracy, is_last=False)
            if brackets := self._brackets():
                self.root = self._from_bracket(brackets[0])

    def _scan_near_the_bound(self, finest: float, accuracy: float | None) -> None:
        """Divides each interval in which the function could reach the bound and come back."""
        while middles := sorted(
            {s.middle for s in _close_approaches(self._points) if s.width > finest} - self._tried
        ):
            self._scan(middles, accuracy)

    def _brackets(self) -> list[Secant]:
        """The intervals over which the verdict changes, from the lowest."""
        sure = [point for point in self._points if point.side]
        found = [Secant(a, b) for a, b in itertools.pairwise(sure) if a.side != b.side]
        if found or not sure:
            return found
        # The crossing may be too near an end of the range for that end's side to be clear.
        ends = Secant(self._points[0], sure[0]), Secant(sure[-1], self._points[-1])
        return [end for end in ends if (end.a.y > 0) != (end.b.y > 0)][:1]

    def _text(self, place: float) -> str:
        return f"{self._axis.value(place):.6g}"

    def _without_a_crossing(self, low: float, high: float, unseen: Sequence[ErrorTerm]) -> Root:
        terms = [*unseen]
        if unclear := [self._text(point.at) for point in self._points if not point.side]:
            reason = f"at {', '.join(unclear[:9])} the value is too near the bound to tell"
            terms.append(ErrorTerm(math.inf, reason, "try another range", is_verified=False))
        if self._cut_short:
            reason = f"the run at {self._text(min(self._cut_short))} was not finished"
            terms.append(ErrorTerm(math.inf, reason, is_verified=False))
        failed = self._tried - self._intervals.keys()
        if any(low < at < high for at in failed):
            reason = "the model cannot be simulated in part of the range"
            terms.append(ErrorTerm(math.inf, reason, "leave that part out", is_verified=False))
        budget = self._budget_of_range(terms)
        where = f"{len(self._points)} points from {self._text(low)} to {self._text(high)}"
        if budget.verdict == "undecided":
            return Root(None, budget, (f"the verdict does not clearly change over {where}",))
        return Root("everywhere" if budget.verdict == "holds" else "nowhere", budget)

    def _budget_of_range(self, terms: Sequence[ErrorTerm]) -> ErrorBudget:
        """For the verdict on the whole range, whose interval holds those of all the points."""
        ends = [end for interval in self._intervals.values() for end in interval] or [0.0]
        nearest = min(ends, key=lambda end: abs(end - self._goal.bound))
        below, above = nearest - min(ends), max(ends) - nearest
        spread = ErrorTerm(0.0, "the value differs from point to point", below=below, above=above)
        return ErrorBudget(nearest, (spread, *terms), self._goal, None, is_probability=False)

    def _root(self, bracket: Secant, at: float, terms: Sequence[ErrorTerm]) -> Root:
        """A crossing at a place, with its error terms in places."""
        holds: Holds = "above" if bracket.slope * self._wanted_side > 0 else "below"
        value, goal = self._axis.value(at), replace(self._goal, relation=None)
        in_values, eps = self._axis.in_values(at, terms), self._eps_of_value(value)
        budget = ErrorBudget(value, in_values, goal, eps, is_probability=False)
        return Root(holds, budget, self.root.remarks)

    def _from_bracket(self, bracket: Secant) -> Root:
        """The answer that assumes nothing of the function between the bracket's ends.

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
        return self._root(bracket, at, [anywhere, *of_the_ends])

    def _eps(self, place: float) -> float:
        """The accuracy that is wanted, in places."""
        return self._eps_of_value(self._axis.value(place)) / self._axis.stretch(place)

    def _suits_a_secant(self, bracket: Secant) -> bool:
        """Whether the function is smooth and does not turn, as far as a last pair could reach."""
        eps = self._eps(bracket.middle)
        low = max(bracket.a.at - _PAIR_IN_EPS * eps, self._points[0].at)
        high = min(bracket.b.at + _PAIR_IN_EPS * eps, self._points[-1].at)
        is_monotone = not any(low <= at <= high for at in self._landmarks)
        return self._guide.is_smooth(low, high, eps) and is_monotone

    def _bisect(
        self, bracket: Secant, is_enough: Callable[[Secant], bool] = lambda bracket: False
    ) -> Secant:
        """Narrows the bracket until it is the answer, or until that is enough for the caller."""
        share = _BISECTION_ERROR
        for _ in range(_MOST_STAGES):
            if self.root.budget.status == "converged" or is_enough(bracket):
                break
            accuracy = self._in_values(share * abs(bracket.b.y - bracket.a.y), 0)
            narrower = _narrowed(bracket, [self._needed(bracket.middle, accuracy, False)])
            if narrower == bracket:  # The middle is too near the crossing to tell.
                quarters = (bracket.middle + sign * bracket.width / 4 for sign in (-1, 1))
                narrower = _narrowed(bracket, [self._needed(q, accuracy, False) for q in quarters])
            if narrower == bracket:
                share /= _SHARPENING
            bracket, self.root = narrower, self._from_bracket(narrower)
        return bracket

    def _close_in(self, bracket: Secant) -> None:
        """The secant method, with pairs of points that are each more accurate than the last."""
        sign = 1 if bracket.slope > 0 else -1
        within = (point for point in self._points if bracket.a.at <= point.at <= bracket.b.at)
        first = next(
            (Secant(a, b) for a, b in itertools.pairwise(within) if a.y * b.y < 0), bracket
        )
        last_step = _PAIR_IN_EPS * self._eps(first.crossing)
        guess = _Guess(
            first.crossing, _ERROR_OF_A_SECANT * first.width, abs(first.slope), last_step
        )
        for _ in range(_MOST_STAGES):
            self.root = min(self.root, self._from_bracket(bracket), key=_error_of)
            if self.root.budget.status == "converged":
                return
            pair = self._pair(guess, bracket)
            bracket = _narrowed(bracket, pair)
            if not (pair.a.is_known and pair.b.is_known):
                guess = _trisecting(bracket, guess)
            elif sign * pair.slope <= _CLEAR_SLOPE * pair.slope_error:
                if bracket.width <= pair.width:  # The function is steeper within than across it.
                    self._bisect(bracket)
                    return
                guess.slope /= 2
                if not bracket.a.at < guess.at < bracket.b.at:
                    guess = _trisecting(bracket, guess)
            else:
                at, shift = pair.crossing, 0.0
                if guess.is_final and pair.a.at <= at <= pair.b.at:
                    middle = self._near(guess, pair.middle, bracket)
                    shift, bracket = pair.shift_shown_by(middle), _narrowed(bracket, [middle])
                    bend, *_ = terms = pair.error_terms(self._points, shift)
                    self.root = self._root(bracket, at, terms)
                    guess.last_step /= 2 if bend.bound > self._eps(at) / 2 else 1.1
                guess.at, guess.slope = min(max(at, bracket.a.at), bracket.b.at), abs(pair.slope)
                guess.error = min(max(pair.likely_error(self._points), shift), bracket.width / 4)

    def _pair(self, guess: _Guess, bracket: Secant) -> Secant:
        """Two new points, either side of the guess."""
        self._last_pairs += guess.is_final
        step = guess.step(bracket)
        low = max(guess.at - step, bracket.a.at - guess.last_step, self._points[0].at)
        high = min(guess.at + step, bracket.b.at + guess.last_step, self._points[-1].at)
        return Secant(*(self._near(guess, at, bracket) for at in (low, high)))

    def _near(self, guess: _Guess, at: float, bracket: Secant) -> Point:
        """A point that is accurate enough for a pair around the guess."""
        error = guess.step(bracket) / _PAIR_IN_EPS
        if guess.is_final:
            error = min(error, self._eps(guess.at))
        expected = math.copysign(guess.slope, bracket.slope) * (at - guess.at)
        accuracy = self._in_values(_POINT_ERROR * guess.slope * error, expected)
        return self._needed(at, accuracy, guess.is_final)

    def _needed(self, at: float, eps: float, is_last: bool) -> Point:
        """A point without which the search cannot go on."""
        if (point := self._look(at, eps, is_last)) is None:
            raise Stopped
        return point

    def _look(self, at: float, eps: float | None, is_last: bool) -> Point | None:
        """The k-th last pair has 1 / (k (k + 1)) of the risk, and these shares sum to all of it."""
        goal = self._goal
        if is_last:
            risk = (1 - goal.confidence) / (self._last_pairs * (self._last_pairs + 1))
        else:
            self._looks += 1
            risk = risk_at_look(goal.confidence, self._looks)
        self._tried.add(at)
        if (result := self._ask(Ask(at, eps, 1 - risk, not is_last))) is None:
            return None
        if result.estimate is None or result.rmse is None:
            raise Stopped
        self._cut_short.discard(at)
        if result.status not in ("converged", "decided"):
            self._cut_short.add(at)
        point, self._intervals[at] = (
            Point.of(at, result, goal.bound, goal.probability),
            result.interval,
        )
        self._points = sorted([*(p for p in self._points if p.at != at), point], key=lambda p: p.at)
        return point

    def _in_values(self, error: float, y: float) -> float:
        """An error in ``Point.y``, as one in the function's value where it has about that y."""
        if not self._goal.probability:
            return error
        odds = math.exp(-abs(log_odds(self._goal.bound) + min(max(y, -2), 2)))
        return min(error, _SCAN_ERROR) * odds / (1 + odds) ** 2


def _close_approaches(points: Sequence[Point]) -> Iterator[Secant]:
    """The intervals in which the function could reach the bound, though neither end does.

    They lie beside a point that is nearer to the bound than its neighbours are. From both ends of
    one, lines as steep as the function may be would meet beyond the bound.
    """
    secants = [Secant(a, b) for a, b in itertools.pairwise(points)]
    for k, point in enumerate(points):
        beside = range(max(k - 1, 0), min(k + 1, len(secants)))
        neighbours = [end for j in beside for end in secants[j] if end is not point]
        is_nearest = all(
            p.y * point.y > 0 and (abs(p.y) >= abs(point.y) or not p.is_known) for p in neighbours
        )
        for j in beside if is_nearest and point.is_known else ():
            own, around = secants[j], secants[max(j - 1, 0) : j + 2]
            steepest = max(abs(s.slope) - s.slope_error for s in around)
            if abs(own.a.y + own.b.y) < _STEEPER_BETWEEN * steepest * own.width:
                yield own


def _error_of(root: Root) -> float:
    rmse = root.budget.errors.rmse
    return math.inf if rmse is None else rmse


def _trisecting(bracket: Secant, last: _Guess) -> _Guess:
    """For where a pair's secant says nothing, as on a flat stretch."""
    last_step = min(last.last_step, bracket.width / 6)
    return _Guess(bracket.middle, _ERROR_OF_A_MIDDLE * bracket.width, abs(bracket.slope), last_step)


def _narrowed(bracket: Secant, points: Iterable[Point]) -> Secant:
    """The bracket, with an end moved to each point within it whose side is clear."""
    a, b = bracket
    for point in points:
        if point.side and a.at < point.at < b.at:
            a, b = (a, point) if point.side * bracket.slope > 0 else (point, b)
    return Secant(a, b)
