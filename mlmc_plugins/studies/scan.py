"""The first phase of ``solve``: rough estimates across the range, which bracket the crossings.

The scan looks at evenly spaced places, at those where a guide says that the property may turn, and
between points that come near the bound. Whatever could still hide a crossing from it is an
unverified error term of the answer.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from mlmc_plugins.drivers.error_budget import MORE_WORK, ErrorTerm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.evaluations import Evaluations
from mlmc_plugins.studies.secant import Point, Secant

_POINTS = 9
"""The scan starts with so many evenly spaced places."""

_RARE = 1e-5
"""A bound that is nearer to 0 or 1 than this needs splitting at each place."""

_RARE_POINTS = 5
"""Splitting is costly, so the scan for such a bound starts with only so many places."""

LOG_ODDS_ERROR = 0.3
"""A probability is estimated with at most this error in its log odds."""

_ROUGH_EPS = 0.02
"""The scan aims at no larger error than this in a probability, or this share of the bound in an
expectation."""

_SHARPENING = 5
"""Points that are too near the bound to tell are taken again, so many times as accurately, until
they have the default accuracy of a verdict."""

_STEEPER_BETWEEN = 2.0
"""Between two points, the function is taken to be at most so many times as steep as the steepest
secant there or beside it. This is the local Lipschitz estimate of global optimisation."""

_FINEST_SHARE = 1 / 256
"""That rule divides no interval that is shorter than this share of the range."""

_MOST_LISTED = 9
"""A warning lists at most so many places."""


class Guide(Protocol):
    """What is known about the function's shape without estimating it, in terms of places."""

    changes_at_whole_numbers: bool
    """Whether the parameter has turned out to be a threshold on a count."""

    def landmarks(self, is_thorough: bool) -> tuple[Sequence[float], Sequence[ErrorTerm]]:
        """Return where the function may turn, and a term for each way it could do so elsewhere."""

    def is_smooth(self, low: float, high: float, eps: float) -> bool:
        """Return whether the function has no jump or kink between these, as far as can be told."""


class Scan:
    """A scan of the places from ``low`` to ``high``."""

    def __init__(
        self, evaluations: Evaluations, goal: Goal, axis: Axis, low: float, high: float
    ) -> None:
        self._evaluations, self._goal, self._axis = evaluations, goal, axis
        self.low, self.high = low, high
        self.landmarks: Sequence[float] = ()
        """The places at which the guide says that the function may turn or step."""
        self.blind_spots: Sequence[ErrorTerm] = [
            unverified("the scan of the range was not finished")
        ]
        """A term for each way in which a crossing could have escaped the scan."""

    def run(self, guide: Guide) -> None:
        """Estimate the function until its first crossing is bracketed, or shown not to exist.

        Places beyond the first crossing can only show that there are others. For a rare bound they
        are the costliest, so they are left out unless the guide finds that the function may turn.
        """
        goal, evaluations, low, high = self._goal, self._evaluations, self.low, self.high
        room = min(goal.bound, 1 - goal.bound) if goal.probability else 1
        is_rare = room < _RARE
        count = _RARE_POINTS if is_rare else _POINTS
        accuracy = min(LOG_ODDS_ERROR * room, _ROUGH_EPS) if goal.probability else None
        grid = [low + (high - low) * k / (count - 1) for k in range(count)]
        while grid and not (is_rare and self._has_a_sure_bracket):
            self._look_at([grid.pop(0)], accuracy)
        self.landmarks, of_guide = guide.landmarks(is_thorough=not evaluations.brackets())
        if grid and (of_guide or any(at > self._first_crossing for at in self.landmarks)):
            self._look_at(grid, accuracy)
        self._look_at([at for at in self.landmarks if at not in evaluations.tried], accuracy)
        self._look_near_the_bound(accuracy)
        while accuracy and accuracy > goal.default_probability_eps and self._unclear():
            accuracy /= _SHARPENING
            self._look_at(self._unclear(), accuracy)
            self._look_near_the_bound(accuracy)
        self.blind_spots = [*of_guide, *self._gaps_in_the_points()]

    def _look_at(self, places: Iterable[float], accuracy: float | None) -> None:
        """Estimate the function at each place.

        An expectation has no ``accuracy``. It is first asked for a share of its bound, which spares
        a long run where it is tiny. If that leaves its side unclear, it gets the default eps.
        """
        rough = accuracy or _ROUGH_EPS * abs(self._goal.bound) or None
        for at in places:
            point = self._evaluations.look(at, rough)
            if point and not point.side and rough != accuracy:
                self._evaluations.look(at, accuracy)

    def _look_near_the_bound(self, accuracy: float | None) -> None:
        """Divide each interval in which the function could reach the bound and come back."""
        evaluations, finest = self._evaluations, _FINEST_SHARE * (self.high - self.low)
        while True:
            middles = {s.middle for s in _close_approaches(evaluations.points) if s.width > finest}
            if not (new := middles - evaluations.tried):
                return
            self._look_at(sorted(new), accuracy)

    @property
    def _has_a_sure_bracket(self) -> bool:
        return any(a.side and b.side for a, b in self._evaluations.brackets())

    @property
    def _first_crossing(self) -> float:
        """The place at which the first bracket begins. Nothing above it can change the answer."""
        brackets = self._evaluations.brackets()
        return brackets[0].a.at if brackets else math.inf

    def _unclear(self) -> list[float]:
        """Return the places before the first crossing whose side of the bound is not known."""
        end = self._first_crossing
        return [point.at for point in self._evaluations.points if not point.side and point.at < end]

    def _gaps_in_the_points(self) -> Iterator[ErrorTerm]:
        """Yield a term for places before the first crossing at which the verdict is not known."""
        if unclear := self._unclear():
            places = ", ".join(map(self._axis.text, unclear[:_MOST_LISTED]))
            reason = f"at {places} the value is too near the bound to tell"
            yield unverified(reason, "try another range")
        end = min(self.high, self._first_crossing)
        if any(self.low < at < end for at in self._evaluations.failed):
            reason = "the model cannot be simulated in part of the range"
            yield unverified(reason, "leave that part out")


def unverified(reason: str, remedy: str = MORE_WORK) -> ErrorTerm:
    """Return a term with no bound, which keeps the answer from being converged or decided."""
    return ErrorTerm(math.inf, reason, remedy, is_verified=False)


def _close_approaches(points: Sequence[Point]) -> Iterator[Secant]:
    """Yield the intervals in which the function could reach the bound, though neither end does.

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
        if not (is_nearest and point.is_known):
            continue
        for j in beside:
            secant, around = secants[j], secants[max(j - 1, 0) : j + 2]
            steepest = max(abs(s.slope) - s.slope_error for s in around)
            if abs(secant.a.y + secant.b.y) < _STEEPER_BETWEEN * steepest * secant.width:
                yield secant
