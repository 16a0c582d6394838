"""The value of a parameter at which a verdict changes."""

import contextlib
import math
import time
from dataclasses import replace
from typing import Unpack

import numpy as np

from hybrid_models.properties.property import Property
from mlmc_plugins.api import ranges
from mlmc_plugins.api.options import StudyOptions
from mlmc_plugins.api.questions import question_of
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.study import CANNOT_RUN, OPTIONS, Study, remarks_on_use, study_of
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.display.numbers import assignments
from mlmc_plugins.drivers.inversion import Ask, Axis, Inversion, Stopped
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.results.result import Result, Status, Verdict
from mlmc_plugins.results.studies import Solution

_OF_THE_RANGE = 0.005
"""The default eps."""
_DECADES = 100.0
"""A range whose ends differ by this factor is searched in the logarithm."""
_POINTS_LEFT = 6
"""A guess that serves throughout, for the progress bar."""
_VERDICTS: dict[str | None, Verdict] = {"everywhere": "holds", "nowhere": "fails"}


def solve(
    model: ModelLike,
    property: str | None = None,
    *,
    parameter: str,
    between: tuple[float, float] | str,
    **options: Unpack[StudyOptions],
) -> Solution:
    """Find the value of ``parameter``, ``between`` two ends, at which a property's bound is just
    met.

    The property is a verdict, such as ``"P>=0.99 [ G<=1 theta <= limit ]"``. ``eps`` is of the
    parameter, and is by default 0.5% of the range. ``rel_eps`` is a share of the answer. The
    result's ``holds`` says on which side the bound is met. Budgets are for the whole search.
    """
    began = time.monotonic()
    session = Session(model, {**options, "smoother": "builtin:none"}, [*OPTIONS, "smoother"])
    question, name, settings = (
        session.read(property),
        ranges.parameter_of(session.model, parameter),
        session.settings,
    )
    low, high = sorted(ranges.ends_of(name, between))
    check_parameters_are_read(session, [question], [name])
    if question.relation is None or question.bound is None:
        raise UsageError(
            f"solve needs a bound to meet, as in 'P>=0.99 [ … ]', and {question.text} has none"
        )
    if question.kind == "P" and not 0 < question.bound < 1:
        raise UsageError("sampling cannot show that a probability is 0 or 1; give a bound between")
    for remark in remarks_on_use(session, question, name):
        raise UsageError(remark)
    axis = Axis(is_logarithmic=0 < _DECADES * low <= high)
    usual = _OF_THE_RANGE * (axis.place(high) - axis.place(low))

    def eps_at(value: float) -> float:
        return settings.eps or (settings.rel_eps or 0) * abs(value) or usual * axis.stretch(value)

    with study_of(session, f"solving {question.text} for {name}") as study:
        points = _Points(study, session, question, name, axis)
        search = Inversion(
            points.ask,
            question.bound,
            ">" in question.relation,
            question.kind == "P",
            settings.confidence,
            axis,
        )
        try:
            with contextlib.suppress(Stopped):
                search.run(
                    axis.place(low),
                    axis.place(high),
                    lambda u: eps_at(axis.value(u)) / axis.stretch(axis.value(u)),
                )
        except KeyboardInterrupt:
            study.is_interrupted = True
    if points.faults and not points.results:
        raise SimulationError(points.faults[0])
    root, last = (
        axis.root(search.root),
        (points.results or [study.blank(question, "budget", ())])[-1],
    )
    eps = eps_at((low + high) / 2 if root.estimate is None else root.estimate)
    status: Status = (
        "converged" if (root.errors.rmse or math.inf * (root.estimate is None)) <= eps else "budget"
    )
    status = (
        "interrupted" if study.is_interrupted else "decided" if root.holds in _VERDICTS else status
    )
    warnings = [
        *root.warnings,
        *points.faults[:1],
        *(
            w if w in session.warnings else f"at the last point, {w}"
            for w in last.warnings
            if status != "decided"
        ),
    ]
    result = replace(
        last,
        property=question.text,
        estimate=root.estimate,
        rmse=root.errors.rmse,
        errors=root.errors,
        interval=root.interval,
        confidence=settings.confidence,
        status=status,
        verdict=_VERDICTS.get(root.holds),
        eps=eps,
        cost=points.cost,
        settings=session.record(),
        seed=session.seed,
        seconds=time.monotonic() - began,
        warnings=tuple(dict.fromkeys([*warnings, *points.endings])),
        point=None,
        parameter=name,
        holds=root.holds,
    )
    return Solution(**vars(result), bound=question.bound, points=tuple(points.results))


class _Points:
    """Runs the points that the search asks for, each with a seed of its own."""

    def __init__(
        self, study: Study, session: Session, question: Property, name: str, axis: Axis
    ) -> None:
        self._axis = axis
        self._study, self._session, self._question, self._name = study, session, question, name
        self.results: list[Result] = []
        self.faults: list[str] = []
        self.endings: list[str] = []

    @property
    def cost(self) -> int:
        return sum(result.cost for result in self.results)

    def ask(self, wanted: Ask) -> Result | None:
        session, point, count = (
            self._session,
            {self._name: self._axis.value(wanted.at)},
            len(self.results),
        )
        lefts = {"max_cost": session.max_cost - self.cost, "max_seconds": self._study.seconds_left}
        self.endings = [
            f"the run stopped at {budget}" for budget, left in lefts.items() if left <= 0
        ]
        if self.endings or self._study.is_interrupted:
            raise Stopped
        session.progress.next_of(_POINTS_LEFT)
        try:
            own = session.but(
                point,
                eps=wanted.eps,
                rel_eps=None,
                confidence=wanted.confidence,
                max_cost=lefts["max_cost"],
            )
            own.seed = int(np.random.SeedSequence([session.seed, count]).generate_state(1)[0])
            asked = own.read(self._question.text)
            if asked.bound != self._question.bound:
                raise UsageError(
                    f"the bound must not depend on {self._name}; move that into the brackets"
                )
            question = question_of(
                own, [asked if wanted.may_stop else replace(asked, relation=None)]
            )
            (result,) = self._study.ask(
                own, replace(question, place=f"{assignments(point)}, look {count + 1}")
            ).results
        except CANNOT_RUN as error:
            self.faults.append(f"at {assignments(point)}: {error}")
            return None
        self.results.append(replace(result, point=point))
        return result
