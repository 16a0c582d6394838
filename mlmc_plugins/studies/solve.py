"""``solve``, which finds the value of a parameter at which a verdict changes."""

import contextlib
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from hybrid_models.properties.property import Property
from mlmc_plugins.api import ranges
from mlmc_plugins.api.options import StudyOptions
from mlmc_plugins.api.questions import question_of
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.display.numbers import assignments
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.results.result import Errors, Result
from mlmc_plugins.results.studies import Solution
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.evaluations import PointAnswer, PointRequest, Stopped
from mlmc_plugins.studies.guide import ModelGuide
from mlmc_plugins.studies.inversion import Inversion
from mlmc_plugins.studies.path_runner import PathRunner
from mlmc_plugins.studies.root import Root
from mlmc_plugins.studies.study import CANNOT_RUN, OPTIONS, Study, remarks_on_use, study_of

_OF_THE_RANGE = 0.005
"""The default eps, as a share of the range."""
_LOGARITHMIC_RATIO = 100.0
"""A range whose ends differ by this factor is searched in the logarithm."""

_POINTS_LEFT = 6
"""The progress bar always expects so many more points, as their true number is not known."""


def solve(
    model: ModelLike,
    property: str | None = None,
    *,
    parameter: str,
    between: tuple[float, float] | str,
    **options: Unpack[StudyOptions],
) -> Solution:
    """Find the lowest value of ``parameter`` at which a property's bound is just met.

    The property is a verdict, such as ``"P>=0.99 [ G<=1 theta <= limit ]"``, and ``between`` gives
    the ends of the range. ``eps`` is the accuracy of the parameter, and is by default 0.5% of the
    range. ``rel_eps`` is a share of the answer. The result's ``holds`` says on which side the bound
    is met. Budgets are for the whole search.
    """
    began = time.monotonic()
    session = Session(model, {**options, "smoother": "builtin:none"}, [*OPTIONS, "smoother"])
    question, settings = session.read(property), session.settings
    name = ranges.parameter_of(session.model, parameter)
    low, high = sorted(ranges.ends_of(name, between))
    check_parameters_are_read(session, [question], [name])
    if question.relation is None or question.bound is None:
        raise UsageError(
            f"solve needs a bound to meet, as in 'P>=0.99 [ … ]', and {question.text} has none"
        )
    if question.is_probability and not 0 < question.bound < 1:
        raise UsageError("sampling cannot show that a probability is 0 or 1; give a bound between")
    axis = Axis(is_logarithmic=0 < _LOGARITHMIC_RATIO * low <= high)
    ends = axis.place(low), axis.place(high)

    def eps_at(value: float) -> float:
        default = _OF_THE_RANGE * (ends[1] - ends[0]) * axis.derivative(axis.place(value))
        return settings.eps or (settings.rel_eps or 0) * abs(value) or default

    goal = Goal(
        question.is_probability,
        settings.eps,
        settings.rel_eps,
        settings.confidence,
        session.max_cost,
        relation=question.relation,
        bound=question.bound,
    )
    with study_of(session, f"solving {question.text} for {name}") as study:
        points = _PointRuns(study, session, question, name, axis, ends)
        search = Inversion(points.ask, ModelGuide(points.paths), goal, axis, ends, eps_at)
        # For a large model this takes seconds, so it too is subject to the time limit.
        if remarks := remarks_on_use(session, question, name):
            raise UsageError(remarks[0])
        with contextlib.suppress(Stopped):
            search.run()
    if points.faults and not points.results and not study.must_stop:
        raise SimulationError(points.faults[0])
    last = points.results[-1] if points.results else study.blank(question, "budget", ())
    root = search.root
    result = replace(
        _answer(last, root, points, study.is_interrupted, session.warnings),
        property=question.text,
        eps=root.budget.eps or eps_at((low + high) / 2),
        confidence=settings.confidence,
        cost=points.cost,
        settings=session.record(),
        seed=session.seed,
        seconds=time.monotonic() - began,
        point=None,
        parameter=name,
    )
    return Solution(**vars(result), bound=question.bound, points=tuple(points.results))


def _answer(
    last: Result, root: Root, points: "_PointRuns", is_interrupted: bool, of_model: Sequence[str]
) -> Result:
    """Return the last point's result, with the search's answer in place of its own."""
    budget = replace(root.budget, is_interrupted=is_interrupted)
    warnings = [*root.remarks, *budget.warnings, *points.faults[:1]]
    if budget.status != "decided":
        warnings += [w if w in of_model else f"at the last point, {w}" for w in last.warnings]
    if budget.status == "budget":
        warnings += points.endings
    result = replace(
        last,
        status=budget.status,
        verdict=budget.verdict,
        holds=root.holds,
        warnings=tuple(dict.fromkeys(warnings)),
    )
    if root.has_a_crossing:
        errors, interval = budget.errors, budget.interval
        return replace(
            result, estimate=budget.value, rmse=errors.rmse, errors=errors, interval=interval
        )
    unknown = Errors(None, None, None)
    return replace(result, estimate=None, rmse=None, errors=unknown, interval=(-math.inf, math.inf))


class _PointRuns:
    """Runs the points that the search asks for, each with a seed of its own."""

    def __init__(
        self,
        study: Study,
        session: Session,
        question: Property,
        name: str,
        axis: Axis,
        ends: tuple[float, float],
    ) -> None:
        self._study, self._session, self._question = study, session, question
        self._name, self._axis = name, axis
        self.paths = PathRunner(study, session, question, name, axis, ends, self._cost_left)
        self.results: list[Result] = []
        self.faults: list[str] = []
        """The errors of the points that could not be simulated."""
        self._split: dict[float, Job] = {}
        """The job of each place that used splitting, which has the score that it learnt."""

    @property
    def cost(self) -> int:
        return self.paths.cost + sum(result.cost for result in self.results)

    @property
    def endings(self) -> list[str]:
        """A warning for each budget that has run out."""
        lefts = {"max_cost": self._cost_left(), "max_seconds": self._study.seconds_left}
        return [f"the run stopped at {budget}" for budget, left in lefts.items() if left <= 0]

    def _cost_left(self) -> float:
        return self._session.max_cost - self.cost

    def ask(self, request: PointRequest) -> PointAnswer | None:
        """Estimate one point. The result is None if the model cannot be simulated there."""
        if self.endings or self._study.is_interrupted:
            raise Stopped
        self._session.progress.next_of(_POINTS_LEFT)
        point = {self._name: self._axis.value(request.at)}
        try:
            answer = self._estimate(point, request)
        except CANNOT_RUN as error:
            self.faults.append(f"at {assignments(point)}: {error}")
            return None
        self.results.append(replace(answer.result, point=point))
        if self._study.is_interrupted:
            raise Stopped
        return answer

    def _estimate(self, point: Mapping[str, float], request: PointRequest) -> PointAnswer:
        session, count = self._session, len(self.results)
        own = session.but(
            point,
            eps=request.eps,
            rel_eps=None,
            confidence=request.confidence,
            max_cost=self._cost_left(),
        )
        own.seed = int(np.random.SeedSequence([session.seed, count]).generate_state(1)[0])
        asked = own.read(self._question.text)
        if asked.bound != self._question.bound:
            raise UsageError(
                f"the bound must not depend on {self._name}; move that into the brackets"
            )
        question = question_of(own, [asked if request.may_stop else replace(asked, relation=None)])
        place = f"{assignments(point)}, look {count + 1}"
        nearest = min(self._split, key=lambda at: abs(at - request.at), default=request.at)
        question = replace(question, place=place, neighbour=self._split.get(nearest))
        found = self._study.ask(own, question)
        if found.job.tuning.splitting:
            self._split[request.at] = found.job
        return PointAnswer(found.results[0], found.estimates[0].budget.is_verified)
