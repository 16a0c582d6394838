"""The estimates that ``solve`` has made of its property, at the places that it has tried.

Every estimate has samples of its own, so the search that chose its place does not bias it.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.intervals import risk_at_look
from mlmc_plugins.results.result import Result
from mlmc_plugins.studies.secant import Point, Secant


class PointRequest(NamedTuple):
    """A request for the property's value at one place."""

    at: float
    eps: float | None
    confidence: float
    may_stop: bool
    """Whether it is enough to know on which side of the bound the value is."""


class PointAnswer(NamedTuple):
    """The outcome of a ``PointRequest``."""

    result: Result
    is_verified: bool
    """Whether every term of its error budget is verified, so that its interval can be trusted."""


Estimator = Callable[[PointRequest], PointAnswer | None]
"""Gives None where the model cannot be simulated, and may raise ``Stopped``."""


class Stopped(Exception):
    """No more estimates can be had."""


class Evaluations:
    """Makes estimates, shares the risk among them, and keeps the latest at each place."""

    def __init__(self, estimator: Estimator, goal: Goal) -> None:
        self._estimator, self._goal = estimator, goal
        self._looks = 0
        self.points: list[Point] = []
        """The estimates, from the lowest place up."""
        self.intervals: dict[float, tuple[float, float]] = {}
        """The interval of the property's value, at each place that has an estimate."""
        self.tried: set[float] = set()
        self.unverified: set[float] = set()
        """The places whose latest run ended before its interval could be trusted."""

    @property
    def failed(self) -> set[float]:
        """The places at which the model could not be simulated."""
        return self.tried - self.intervals.keys()

    def look(self, at: float, eps: float | None) -> Point | None:
        """Estimate the value until its side of the bound is clear, or its error is within eps.

        All such looks together take the goal's risk once.
        """
        self._looks += 1
        risk = risk_at_look(self._goal.confidence, self._looks)
        return self._estimate(PointRequest(at, eps, 1 - risk, may_stop=True))

    def measure(self, at: float, eps: float, attempt: int) -> Point | None:
        """Estimate the value to within eps, for the k-th attempt at a final answer.

        That attempt has 1 / (k (k + 1)) of the risk, and these shares sum to all of it.
        """
        risk = (1 - self._goal.confidence) / (attempt * (attempt + 1))
        return self._estimate(PointRequest(at, eps, 1 - risk, may_stop=False))

    def brackets(self) -> list[Secant]:
        """Return the intervals over which the verdict changes, from the lowest."""
        sure = [point for point in self.points if point.side]
        found = [Secant(a, b) for a, b in itertools.pairwise(sure) if a.side != b.side]
        if found or not sure:
            return found
        # The crossing may be too near an end of the range for that end's side to be clear.
        ends = Secant(self.points[0], sure[0]), Secant(sure[-1], self.points[-1])
        return [end for end in ends if (end.a.y > 0) != (end.b.y > 0)][:1]

    def _estimate(self, request: PointRequest) -> Point | None:
        at, answer = request.at, self._estimator(request)
        self.tried.add(at)
        if answer is None:
            return None
        result = answer.result
        if result.estimate is None or result.rmse is None:
            raise Stopped
        if answer.is_verified:
            self.unverified.discard(at)
        else:
            self.unverified.add(at)
        self.intervals[at] = result.interval
        point = Point.of(at, result, self._goal.bound, self._goal.probability)
        others = [other for other in self.points if other.at != at]
        self.points = sorted([*others, point], key=lambda each: each.at)
        return point
