"""``sensitivity``, which estimates the derivatives of a property in the model's parameters.

A derivative is a difference quotient whose paths share their noise. The *effect* of a parameter is
the derivative times the size of the parameter.
"""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Unpack

from hybrid_models.properties.property import Property
from mlmc_plugins.api.options import StudyOptions
from mlmc_plugins.api.questions import Point, Question
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read, without_unread
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.results.result import Result
from mlmc_plugins.results.studies import Sensitivity
from mlmc_plugins.sampling.differences import largest_change
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.studies import ranges
from mlmc_plugins.studies.study import CANNOT_RUN, OPTIONS, Study, remarks_on_use, study_of
from mlmc_plugins.studies.widths import Pilot, Stencil, scale_of

_OF_THE_LARGEST = 0.05
"""By default each effect is found to this share of the largest one."""

_OF_THE_SPREAD = 0.01
"""It is found to this share of the value's standard deviation, if that is more."""

_PILOTS_SHARE = 0.5
"""Once one parameter has its width, the search for the others' may take only this share of the
time, so that some is left for the derivatives."""

_MOST_HALVINGS = 8
"""If the width's error is still too large after so many halvings, the value is taken to jump."""

_NO_WIDTH = "the run stopped at {budget} before the width of the difference quotient was found"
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
    derivative, and cover the time step and the width of the difference quotient. Without either,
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
    results: list[Result] = []
    with study_of(session, f"the sensitivity of {question.text}") as study:
        for name, result in zip(names, _results(study, session, question, names), strict=False):
            results.append(result)
            if not study.must_stop:  # This builds the model twice, which may take a while.
                remarks = remarks_on_use(session, question, name)
                results[-1] = replace(result, warnings=(*result.warnings, *remarks))
    if results and all(result.status == "failed" for result in results):
        raise SimulationError(results[0].warnings[0])
    results += [study.not_reached(question)] * (len(names) - len(results))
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


def _results(
    study: Study, session: Session, question: Property, names: Sequence[str]
) -> Iterator[Result]:
    """Yield the derivatives in the order of the names, until the study must stop."""
    stencils, default_effect = _stencils(study, session, question, names)
    for k, name in enumerate(names):
        session.progress.next_of(len(names) - k)
        if isinstance(stencil := stencils[name], Result):
            yield stencil
            continue
        if study.must_stop:
            return
        own = session.but(max_cost=study.share_of_cost(len(names)))
        if own.settings.eps is None and own.settings.rel_eps is None:
            own = own.but(eps=default_effect / scale_of(session.model.parameters[name]))
        try:
            yield _derivative(study, own, question, stencil, len(names) - k)
        except CANNOT_RUN as fault:
            yield study.blank(question, "failed", [f"near its value, {fault}"])


def _stencils(
    study: Study, session: Session, question: Property, names: Sequence[str]
) -> tuple[dict[str, Stencil | Result], float]:
    """Return each parameter's stencil, and the default accuracy of an effect.

    A parameter that has no stencil gets a result that says why.
    """
    budget = Budget(study.deadline, session.max_cost)
    is_eps_given = session.settings.eps is not None or session.settings.rel_eps is not None
    stencils: dict[str, Stencil | Result] = {}
    accuracy = 0.0
    with contextlib.suppress(CutOff):
        pilot = Pilot(session, question, budget)
        if pilot.is_nearly_constant:
            session.warnings += (_NEARLY_CONSTANT,)
        accuracy = _OF_THE_SPREAD * pilot.spread
        pilots_end = time.monotonic() + _PILOTS_SHARE * study.seconds_left
        for name in names:
            try:
                stencil = pilot.stencil(name)
                slope = 0.0 if is_eps_given else pilot.rough_slope(stencil)
            except (SimulationError, PathFailure) as fault:
                stencils[name] = study.blank(question, "failed", [str(fault)])
                continue
            effect = abs(slope) * scale_of(session.model.parameters[name])
            stencils[name], accuracy = stencil, max(accuracy, _OF_THE_LARGEST * effect)
            budget.deadline = min(budget.deadline, pilots_end)
    unreached = study.blank(question, "budget", [_NO_WIDTH.format(budget=budget.exhausted)])
    return {name: stencils.get(name, unreached) for name in names}, accuracy


def _derivative(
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
