"""Derivatives of a property in the model's parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Unpack

from hybrid_models.properties.property import Property
from mlmc_plugins.api import ranges
from mlmc_plugins.api.options import StudyOptions
from mlmc_plugins.api.questions import Point, Question
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.study import CANNOT_RUN, OPTIONS, Study, remarks_on_use, study_of
from mlmc_plugins.api.unread import check_parameters_are_read, without_unread
from mlmc_plugins.api.widths import Stencil, Widths, scale_of
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.results.result import Result
from mlmc_plugins.results.studies import Sensitivity
from mlmc_plugins.sampling.batches import CutOff
from mlmc_plugins.sampling.levels.differences import largest_change

_OF_THE_LARGEST, _OF_THE_SPREAD = 0.05, 0.01
"""The default accuracy of an effect: a share of the largest, or of the value's spread if more."""
_MOST_HALVINGS = 8
_SELDOM = (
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
    question, names, results = session.read(property), _names(session, of), list[Result]()
    names = names if of is not None else without_unread(session, question, names)
    check_parameters_are_read(session, [question], names)
    if question.given is not None:
        raise UsageError(
            "a conditional question has no sensitivity yet; ask for those of its two parts"
        )
    with study_of(session, f"the sensitivity of {question.text}") as study:
        try:
            results.extend(_results(study, session, question, names))
        except KeyboardInterrupt:
            study.is_interrupted = True
        except CutOff:
            raise UsageError(
                "the budget ran out before the widths were found; allow more"
            ) from None
    if results and all(result.status == "failed" for result in results):
        raise SimulationError(results[0].warnings[0])
    results += [study.blank(question, "interrupted", ["the run was interrupted"])] * (
        len(names) - len(results)
    )
    values = session.model.parameters
    return Sensitivity(
        tuple(
            replace(
                r,
                parameter=name,
                point={name: values[name]},
                warnings=(*r.warnings, *remarks_on_use(session, question, name)),
            )
            for r, name in zip(results, names, strict=True)
        )
    )


def _names(session: Session, of: str | Sequence[str] | None) -> list[str]:
    """An array's name stands for all of its entries."""
    model, own = session.model, session.model.vocabulary
    if of is None:
        if names := [p for p in model.parameters if p not in own.derived and p not in own.sizes]:
            return names
        raise UsageError(f"{model.name} has no parameter that is given as a number; add one")
    names = []
    for key in (
        ranges.parameter_of(model, name)
        for name in (ranges.split(of) if isinstance(of, str) else of)
    ):
        names += [p for p in model.parameters if p == key or p.startswith(f"{key}[")]
    if not names:
        raise UsageError("name at least one parameter")
    return [*dict.fromkeys(names)]


def _results(
    study: Study, session: Session, question: Property, names: Sequence[str]
) -> Iterator[Result]:
    widths, stencils, faults = Widths(session, question, session.budget()), {}, {}
    for name in names:
        try:
            stencils[name] = widths.stencil(name)
        except SimulationError as fault:
            faults[name] = str(fault)
    session.warnings += (_SELDOM,) * widths.is_saturated
    scales = {name: scale_of(session.model.parameters[name]) for name in names}
    largest = max((abs(own.slope) * scales[name] for name, own in stencils.items()), default=0)
    for k, name in enumerate(names):
        session.progress.next_of(len(names) - k)
        own = session.but(max_cost=study.share_of_cost(len(names)))
        if own.settings.eps is None and own.settings.rel_eps is None:
            own = own.but(
                eps=max(_OF_THE_LARGEST * largest, _OF_THE_SPREAD * widths.spread) / scales[name]
            )
        try:
            yield (
                study.blank(question, "failed", [faults[name]])
                if name in faults
                else _derivative(study, own, question, stencils[name], len(names) - k)
            )
        except CANNOT_RUN as fault:
            yield study.blank(question, "failed", [f"near its value, {fault}"])
        if study.is_interrupted:
            return


def _derivative(
    study: Study, session: Session, asked: Property, stencil: Stencil, parts_left: int
) -> Result:
    """The width is halved for as long as its own error is too large."""
    point, quantity = (
        Point(asked.text, probability=False, name=asked.name),
        session.quantity(asked, 0.0),
    )
    if not stencil.width:
        return study.blank(asked, "budget", [_NOT_SMOOTH])
    cost, seconds = 0, 0.0
    for _ in range(_MOST_HALVINGS):
        own = session.but(max_cost=max(session.max_cost - cost, 1))
        own.difference = stencil.difference(session, asked)
        place = f"{stencil.parameter} ± {stencil.width!r}"
        found = study.ask(own, Question([point], quantity, place=place), parts_left)
        (result,), cost, seconds = (
            found.results,
            cost + found.results[0].cost,
            seconds + found.results[0].seconds,
        )
        if not (found.estimates[0].is_too_wide and found.ending == "done"):
            return replace(result, cost=cost, seconds=seconds)
        seen = largest_change(found.ledger, stencil.width)  # The next may not see it again.
        stencil = replace(stencil, width=stencil.width / 2, spread=max(stencil.spread, seen))
    return replace(
        result,
        cost=cost,
        seconds=seconds,
        warnings=(_NOT_SMOOTH,),
        interval=study.blank(asked, "budget", ()).interval,
    )
