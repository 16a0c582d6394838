"""``sensitivity``, which estimates the derivatives of a property in the model's parameters.

A derivative is the mean of the paths' own derivatives where that is valid (``tangent.py``), and
otherwise a difference quotient whose paths share their noise (``widths.py``). A pilot gives every
parameter a rough value, and then each is refined in turn. The *effect* of a parameter is the
derivative times the size of the parameter.
"""

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

from hybrid_models.properties.property import Property
from mlmc_plugins.api import ranges
from mlmc_plugins.api.long_run import choose_a_length
from mlmc_plugins.api.options import StudyOptions
from mlmc_plugins.api.questions import Point, Question
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read, without_unread
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.results.result import Errors, Result
from mlmc_plugins.results.studies import Sensitivity
from mlmc_plugins.sampling.differences import largest_change
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.studies.study import CANNOT_RUN, OPTIONS, Study, remarks_on_use, study_of
from mlmc_plugins.studies.tangent import Tangent, tangent_of
from mlmc_plugins.studies.widths import Pilot, RoughSlope, Stencil, scale_of

_OF_THE_LARGEST = 0.05
"""By default each effect is found to this share of the largest one."""

_OF_THE_SPREAD = 0.01
"""It is found to this share of the value's standard deviation, if that is more."""

_PILOTS_SHARE = 0.5
"""One parameter's pilot may take only this share of the time that is left, unless it is the
only one that can still succeed."""

_MOST_HALVINGS = 8
"""If the width's error is still too large after so many halvings, the value is taken to jump."""

_NO_WIDTH = "the run stopped at {budget} before the width of the difference quotient was found"
_ROUGH = "this is a rough value from a pilot run, whose bias is not known"
_NEARLY_CONSTANT = (
    "the probability is so near 0 or 1 that few paths show what changes it, and the ranking may be "
    "chance; for a rare event, use sweep with rel_eps"
)
_NOT_SMOOTH = (
    "the difference quotient does not settle as its width shrinks, so the value may jump here"
)


def sensitivity(
    model: ModelLike,
    property: str | None = None,
    *,
    of: str | Sequence[str] | None = None,
    **options: Unpack[StudyOptions],
) -> Sensitivity:
    """Estimate the derivative of a probability or an expectation in each parameter named in ``of``.

    By default that is every parameter which is given as a number. ``eps`` and ``rel_eps`` are of a
    derivative, and cover the time step and the width of any difference quotient. Without either,
    each effect is found to 5% of the largest. Budgets are for all the parameters together.
    """
    session = Session(model, options, OPTIONS.keys() - {"rare", "score"})
    question, names = session.read(property), _names(session, of)
    if of is None:
        names = without_unread(session, question, names)
    check_parameters_are_read(session, [question], names)
    if question.given is not None:
        raise UsageError(
            "a conditional question has no sensitivity yet; ask for those of its two parts"
        )
    with study_of(session, f"the sensitivity of {question.text}") as study:
        derivatives = _Derivatives(study, session, question, names)
        derivatives.run_pilots()
        derivatives.refine()
    results = [*map(derivatives.result, names)]
    if all(result.status == "failed" for result in results):
        raise SimulationError(results[0].warnings[0])
    values = session.model.parameters
    return Sensitivity(
        tuple(
            replace(result, parameter=name, point={name: values[name]})
            for result, name in zip(results, names, strict=True)
        )
    )


def _names(session: Session, of: str | Sequence[str] | None) -> list[str]:
    """Return the parameters to differentiate in. An array's name stands for all its entries."""
    model, own = session.model, session.model.vocabulary
    if of is None:
        if names := [p for p in model.parameters if p not in own.derived and p not in own.sizes]:
            return names
        raise UsageError(f"{model.name} has no parameter that is given as a number; add one")
    names = []
    for name in ranges.split(of) if isinstance(of, str) else of:
        key = ranges.parameter_of(model, name)
        names += [p for p in model.parameters if p == key or p.startswith(f"{key}[")]
    if not names:
        raise UsageError("name at least one parameter")
    return [*dict.fromkeys(names)]


class _Derivatives:
    """Keeps all that is known of each derivative, since the study may be stopped at any moment."""

    def __init__(
        self, study: Study, session: Session, question: Property, names: Sequence[str]
    ) -> None:
        self._study, self._session, self._question, self._names = study, session, question, names
        self._is_eps_given = not (session.settings.eps is None and session.settings.rel_eps is None)
        self._default_effect = 0.0
        """The accuracy of each effect, if the user gave none."""
        self._methods: dict[str, Tangent | Stencil] = {}
        self._rough: dict[str, RoughSlope] = {}
        self._results: dict[str, Result] = {}

    def run_pilots(self) -> None:
        """Find each parameter's method and rough value, and the default accuracy."""
        session, question, (first, *others) = self._session, self._question, self._names
        if self._is_eps_given and not others and (tangent := tangent_of(session, question, first)):
            self._methods[first] = tangent  # Nothing that a pilot would find is needed.
            return
        if obstacle := choose_a_length(session, question):
            blank = self._study.blank(question, "budget", [obstacle])
            self._results = dict.fromkeys(self._names, blank)
            return
        budget = Budget(self._study.deadline, session.max_cost)
        try:
            pilot = Pilot(session, question, budget)
        except CutOff:
            self._results = dict.fromkeys(self._names, self._without_a_width(budget))
            return
        if pilot.is_nearly_constant:
            session.warnings += (_NEARLY_CONSTANT,)
        self._default_effect = _OF_THE_SPREAD * pilot.spread
        if others and self._study.deadline < math.inf:
            self._take_a_first_look(pilot)
        for name in self._names:
            if self._methods or name != self._names[-1]:
                budget.deadline = time.monotonic() + _PILOTS_SHARE * self._study.seconds_left
            else:
                budget.deadline = self._study.deadline
            try:
                self._run_pilot(pilot, name)
            except CutOff:
                if name not in self._methods:
                    self._results[name] = self._without_a_width(budget)
            except (SimulationError, PathFailure) as fault:
                self._results[name] = self._study.blank(question, "failed", [str(fault)])

    def refine(self) -> None:
        """Estimate each derivative to its accuracy, until the study must stop."""
        study, waiting = self._study, [name for name in self._names if name not in self._results]
        for k, name in enumerate(waiting):
            if study.must_stop:
                return
            self._session.progress.next_of(len(waiting) - k)
            own = self._session.but(max_cost=study.share_of_cost(len(self._names)))
            if not self._is_eps_given:
                own = own.but(eps=self._default_effect / self._scale(name))
            method = self._methods[name]
            try:
                if isinstance(method, Tangent):
                    result = _pathwise(study, own, method, len(waiting) - k)
                else:
                    result = _quotient(study, own, self._question, method, len(waiting) - k)
            except CANNOT_RUN as fault:
                result = study.blank(self._question, "failed", [f"near its value, {fault}"])
            self._results[name] = result
            if not study.must_stop:  # This builds the model twice, which may take a while.
                remarks = remarks_on_use(self._session, self._question, name)
                self._results[name] = replace(result, warnings=(*result.warnings, *remarks))

    def result(self, name: str) -> Result:
        """Return the best that is known of a derivative, which may be only its rough value."""
        result = self._results.get(name) or self._study.not_reached(self._question)
        rough = self._rough.get(name)
        if rough is None or result.status == "failed" or any(map(math.isfinite, result.interval)):
            return result
        error, of_the_run = math.sqrt(rough.variance / rough.paths), result.errors.sampling
        if result.estimate is not None and (of_the_run is None or not 0 < error < of_the_run):
            return result
        return replace(
            result,
            estimate=rough.mean,
            rmse=None,
            errors=Errors(None, None, error),
            levels=(),
            warnings=(_ROUGH, *result.warnings),
        )

    def _take_a_first_look(self, pilot: Pilot) -> None:
        """Give every parameter some value at once, in case the time ends among the pilots.

        A parameter that fails here is reported by its own pilot.
        """
        for name in self._names:
            with contextlib.suppress(CutOff, PathFailure, *CANNOT_RUN):
                if (stencil := pilot.hasty_stencil(name)).width:
                    self._rough[name] = pilot.rough_slope(stencil, is_brief=True)

    def _run_pilot(self, pilot: Pilot, name: str) -> None:
        if tangent := tangent_of(self._session, self._question, name):
            self._methods[name], stencil = tangent, pilot.narrow_stencil(name)
        else:
            self._methods[name] = stencil = pilot.stencil(name)
        if not stencil.width:
            self._rough.pop(name, None)  # The value may jump here, and then has no slope.
        else:
            is_brief = self._is_eps_given or tangent is not None
            self._rough[name] = rough = pilot.rough_slope(stencil, is_brief)
            effect = abs(rough.mean) * self._scale(name)
            self._default_effect = max(self._default_effect, _OF_THE_LARGEST * effect)

    def _without_a_width(self, budget: Budget) -> Result:
        warning = _NO_WIDTH.format(budget=budget.exhausted)
        return self._study.blank(self._question, "budget", [warning])

    def _scale(self, name: str) -> float:
        return scale_of(self._session.model.parameters[name])


def _pathwise(study: Study, session: Session, tangent: Tangent, parts_left: int) -> Result:
    """Estimate the mean of the paths' own derivatives."""
    own, asked = session.but(rare="off"), tangent.question
    own.model = tangent.model
    points = [Point(asked.text, probability=False, name=asked.name)]
    question = Question(points, own.quantity(asked), place=f"the slope in {tangent.parameter}")
    return study.ask(own, question, parts_left).results[0]


def _quotient(
    study: Study, session: Session, asked: Property, stencil: Stencil, parts_left: int
) -> Result:
    """Estimate the quotient, and halve the width for as long as its own error is too large."""
    if not stencil.width:
        return study.blank(asked, "budget", [_NOT_SMOOTH])
    points = [Point(asked.text, probability=False, name=asked.name)]
    quantity = session.quantity(asked, overrun=0.0)
    cost, seconds = 0, 0.0
    for _ in range(_MOST_HALVINGS):
        own = session.but(max_cost=max(session.max_cost - cost, 1))
        own.difference = stencil.difference(session, asked)
        place = f"{stencil.parameter} ± {stencil.width!r}"
        found = study.ask(own, Question(points, quantity, place=place), parts_left)
        (result,) = found.results
        cost, seconds = cost + result.cost, seconds + result.seconds
        result = replace(result, cost=cost, seconds=seconds)
        if not found.estimates[0].is_too_wide or found.ending != "done" or study.must_stop:
            return result
        # A rare large change that this width has shown may not show in the narrower one.
        seen = largest_change(found.ledger, stencil.width)
        stencil = replace(stencil, width=stencil.width / 2, spread=max(stencil.spread, seen))
    return replace(result, warnings=(_NOT_SMOOTH,), interval=(-math.inf, math.inf))
