"""``sweep``, which estimates properties over the values of one or two parameters."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Unpack

from hybrid_models import ModelError
from hybrid_models.expressions.spelling import plain_name
from hybrid_models.properties.property import Property
from mlmc_plugins.api import ranges
from mlmc_plugins.api.monotone import as_monotone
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
from mlmc_plugins.studies.curves import Cell, results_on_curves
from mlmc_plugins.studies.property_names import is_new, is_unused_by_the_model, read_at, times_in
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

    A name need not be in the model. If only the properties use it, as T in ``F<=T x > 1``, its
    points come from one set of paths.
    """
    session = Session(model, {**options, "smoother": "builtin:none"}, [*OPTIONS, "smoother"])
    texts = [property] if isinstance(property, str) else list(property or session.model.properties)
    axes = _axes(session, vary, points, texts)
    new = [name for name in axes if is_new(session.model, name, texts)]
    grid = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    questions = [_read(session, text, new, grid) for text in texts] or [session.read(None)]
    check_parameters_are_read(session, questions, [name for name in axes if name not in new])
    along = [name for name, values in axes.items() if is_unused_by_the_model(session, name, values)]
    cells = [*itertools.starmap(Cell, itertools.product(questions, grid))]
    found: dict[int, Result] = {}
    unused: dict[str, list[str]] = {}
    with study_of(session, f"a sweep of {' and '.join(axes)}") as study:
        for question, name in itertools.product(questions, axes):
            if not (study.must_stop or new):
                unused.setdefault(question.text, []).extend(remarks_on_use(session, question, name))
        found.update(results_on_curves(study, session, cells, along) if along else ())
        left = {k: cell for k, cell in enumerate(cells) if k not in found}
        found.update(_one_by_one(study, session, left, new, study.share_of_cost(len(cells))))
    if found and all(result.status == "failed" for result in found.values()):
        raise SimulationError(found[min(found)].warnings[0])
    blanks = {question: study.not_reached(question) for question in questions}
    results = [
        found[k] if k in found else replace(blanks[cell.asked], point=cell.point)
        for k, cell in enumerate(cells)
    ]
    for name in along:
        _make_monotone(session, cells, results, name, along)
    if any(unused.values()):
        results = [replace(r, warnings=(*r.warnings, *unused.get(r.property, ()))) for r in results]
    times = tuple(name for name in along if _is_a_time(session, questions, axes, name, along))
    return Sweep(tuple(results), {name: tuple(values) for name, values in axes.items()}, times)


def _read(
    session: Session, text: str, new: Sequence[str], grid: Sequence[Mapping[str, float]]
) -> Property:
    """Read a property at the first point at which it is valid. It may use the ``new`` names."""
    if not (new and isinstance(text, str)):
        return session.read(text)
    errors = []
    for point in grid:
        try:
            found = read_at(session, text, {name: point[name] for name in new})
        except ModelError as error:
            errors.append(error)
        else:
            return session.prepared_for(found)
    raise errors[0]


def _axes(
    session: Session, vary: Mapping[str, ranges.Values], points: int | None, texts: Sequence[str]
) -> dict[str, list[float]]:
    """Return the values of each parameter. A range of a model's size gets whole numbers."""
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise UsageError("vary one or two parameters, each with its values")
    if points is not None and not any(map(ranges.is_range, vary.values())):
        raise UsageError("points has no effect without a range, such as 0.5:2")
    count = DEFAULT_POINTS if points is None else whole("points", points, least=2)
    axes = {}
    for name, given in vary.items():
        key = plain_name(str(name))
        key = key if is_new(session.model, key, texts) else ranges.parameter_of(session.model, name)
        axes[key] = ranges.values_of(name, given, min(count, MOST_POINTS + 1))
    for name, given in zip(axes, vary.values(), strict=False):
        if name in session.model.vocabulary.sizes and ranges.is_range(given):
            axes[name] = [*dict.fromkeys(float(round(value)) for value in axes[name])]
    if math.prod(map(len, axes.values())) > MOST_POINTS:
        raise UsageError(f"a sweep has at most {MOST_POINTS:,} points; ask for fewer")
    return axes


def _one_by_one(
    study: Study,
    session: Session,
    cells: Mapping[int, Cell],
    new: Sequence[str],
    max_cost: float | None,
) -> Iterator[tuple[int, Result]]:
    """Yield the number and the result of each cell, until the study must stop.

    Each point starts from the samples of the one before it. See ``drivers/common_samples.py``.
    """
    lead: SweepSamples | None = None
    neighbour: Job | None = None
    previous: Property | None = None
    for done, (k, (asked, point)) in enumerate(cells.items()):
        if study.must_stop:
            return
        session.progress.next_of(runs_left := len(cells) - done)
        if asked is not previous:
            lead, previous = None, asked
        try:
            own = session.but({n: v for n, v in point.items() if n not in new}, max_cost=max_cost)
            read = read_at(own, asked.name or asked.text, {name: point[name] for name in new})
            question = question_of(own, [own.prepared_for(read)], is_curve=0 in times_in(read))
            question = replace(question, place=assignments(point))
            if question.quantity.is_conditional:
                lead = None
            found = study.ask(own, replace(question, lead=lead, neighbour=neighbour), runs_left)
        except CANNOT_RUN as error:
            yield k, study.blank(asked, "failed", [str(error)], point)
            continue
        yield k, replace(found.results[0], point=point)
        if not question.quantity.ends_at_the_start:
            lead = samples_to_repeat(found.ledger, found.estimates[0], lead)
        neighbour = found.job if found.job.tuning.splitting else neighbour


def _make_monotone(
    session: Session, cells: Sequence[Cell], results: list[Result], name: str, along: Sequence[str]
) -> None:
    """Make the results monotone in one name, on each line of the grid on which they must be."""
    lines: dict[object, list[int]] = {}
    for k in sorted(range(len(cells)), key=lambda k: cells[k].point[name]):
        asked, point = cells[k]
        if results[k].estimate is not None:
            lines.setdefault((asked, *(v for n, v in point.items() if n != name)), []).append(k)
    for line in lines.values():
        asked, first = cells[line[0]]
        own = session.but({n: v for n, v in first.items() if n not in along})
        values = ({n: cells[k].point[n] for n in along} for k in line)
        read = [read_at(own, asked.name or asked.text, each) for each in values]
        fitted = as_monotone(read, [results[k] for k in line], session.functional)
        for k, result in zip(line, fitted, strict=True):
            results[k] = result


def _is_a_time(
    session: Session,
    questions: Sequence[Property],
    axes: Mapping[str, Sequence[float]],
    name: str,
    along: Sequence[str],
) -> bool:
    """Return whether the name's value is itself one of the times of some property."""
    point = {word: max(axes[word]) for word in along}
    values = point[name], (point[name] + min(axes[name])) / 2
    for asked in questions:
        with contextlib.suppress(ModelError):
            read = (read_at(session, asked.name or asked.text, point | {name: v}) for v in values)
            if all(v in times_in(each) for v, each in zip(values, read, strict=True)):
                return True
    return False
