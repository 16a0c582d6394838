"""``sweep``, which estimates properties over the values of one or two parameters."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

from hybrid_models.properties.property import Property
from mlmc_plugins.api.options import StudyOptions, whole
from mlmc_plugins.api.questions import question_of
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.display.numbers import assignments
from mlmc_plugins.drivers.common_samples import SweepSamples, samples_to_repeat
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.results.result import Result
from mlmc_plugins.results.studies import Sweep
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.studies import ranges
from mlmc_plugins.studies.study import CANNOT_RUN, OPTIONS, Study, remarks_on_use, study_of

DEFAULT_POINTS = 11
"""A range gets so many points unless the user says otherwise."""

MOST_POINTS = 10_000
"""A larger sweep is refused, as it is more likely a slip than meant."""


def sweep(
    model: ModelLike,
    property: str | Sequence[str] | None = None,
    *,
    vary: Mapping[str, ranges.Values],
    points: int | None = None,
    **options: Unpack[StudyOptions],
) -> Sweep:
    """Estimate properties at each value of a parameter, or on a grid of two.

    ``vary`` maps each name to its values, or to a range such as ``"20.3:20.6"``, which gets
    ``points`` evenly spaced ones. ``property`` is one or several, and by default all of the
    model's. Points share their random numbers. One that cannot be simulated has the status
    ``failed``. The options are those of ``check``, but budgets are for the whole sweep.
    """
    session = Session(model, {**options, "smoother": "builtin:none"}, [*OPTIONS, "smoother"])
    axes = _axes(session, vary, points)
    texts = [property] if isinstance(property, str) else list(property or session.model.properties)
    questions = [*map(session.read, texts)] or [session.read(None)]
    check_parameters_are_read(session, questions, [*axes])
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    results: list[Result] = []
    unused: dict[str, list[str]] = {}
    with study_of(session, f"a sweep of {' and '.join(axes)}") as study:
        for question, name in itertools.product(questions, axes):
            if not study.must_stop:
                unused.setdefault(question.text, []).extend(remarks_on_use(session, question, name))
        results.extend(_results(study, session, questions, grid))
    if results and all(result.status == "failed" for result in results):
        raise SimulationError(results[0].warnings[0])
    blanks = [study.not_reached(question) for question in questions]
    left = itertools.islice(itertools.product(blanks, grid), len(results), None)
    results += [replace(blank, point=point) for blank, point in left]
    if any(unused.values()):
        results = [replace(r, warnings=(*r.warnings, *unused.get(r.property, ()))) for r in results]
    return Sweep(tuple(results), {name: tuple(values) for name, values in axes.items()})


def _axes(
    session: Session, vary: Mapping[str, ranges.Values], points: int | None
) -> dict[str, list[float]]:
    """Return the values of each parameter. A range of a model's size gets whole numbers."""
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise UsageError("vary one or two parameters, each with its values")
    if points is not None and not any(map(ranges.is_range, vary.values())):
        raise UsageError("points has no effect without a range, such as 0.5:2")
    count = DEFAULT_POINTS if points is None else whole("points", points, least=2)
    axes = {
        ranges.parameter_of(session.model, name): ranges.values_of(
            name, given, min(count, MOST_POINTS + 1)
        )
        for name, given in vary.items()
    }
    for name, given in zip(axes, vary.values(), strict=False):
        if name in session.model.vocabulary.sizes and ranges.is_range(given):
            axes[name] = [*dict.fromkeys(float(round(value)) for value in axes[name])]
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise UsageError(f"a sweep has at most {MOST_POINTS:,} points; ask for fewer")
    return axes


def _results(
    study: Study,
    session: Session,
    questions: Sequence[Property],
    grid: Sequence[Mapping[str, float]],
) -> Iterator[Result]:
    """Yield the results in the order of the table, until the study must stop.

    Each point starts from the samples of the one before it. See ``drivers/common_samples.py``.
    """
    runs = len(questions) * len(grid)
    lead: SweepSamples | None = None
    neighbour: Job | None = None
    for k, (asked, point) in enumerate(itertools.product(questions, grid)):
        if study.must_stop:
            return
        session.progress.next_of(runs - k)
        try:
            own = session.but(point, max_cost=study.share_of_cost(runs))
            question = replace(
                question_of(own, [own.read(asked.name or asked.text)]), place=assignments(point)
            )
            is_first_point = k % len(grid) == 0
            if is_first_point or question.quantity.is_conditional:
                lead = None
            found = study.ask(own, replace(question, lead=lead, neighbour=neighbour), runs - k)
        except CANNOT_RUN as error:
            yield study.blank(asked, "failed", [str(error)], point)
            continue
        yield replace(found.results[0], point=point)
        lead = samples_to_repeat(found.ledger, found.estimates[0], lead)
        neighbour = found.job if found.job.tuning.splitting else neighbour
