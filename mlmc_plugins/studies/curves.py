"""Answers the points of a sweep that differ only in the property from one set of paths.

A *curve* is such a set of points. Those that it cannot serve, such as rare events that need
splitting, are left for ``sweep`` to answer one by one.
"""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from hybrid_models import ModelError
from hybrid_models.expressions.expr import names
from hybrid_models.properties.property import Property
from mlmc_plugins.api.questions import question_of
from mlmc_plugins.api.session import Session
from mlmc_plugins.api.sharing import MOST_POINTS, asks_about_rare_events, groups_of, may_be_rare
from mlmc_plugins.display.numbers import assignments
from mlmc_plugins.execution.checkpoint import stored_runs
from mlmc_plugins.results.result import Result
from mlmc_plugins.studies.property_names import read_at
from mlmc_plugins.studies.study import CANNOT_RUN, Study

_ROUGH_ERROR = 0.1
"""A rough run aims at this relative error, to find the points that are too rare to share paths."""
_ROUGH_SHARE = 0.00025
"""It may spend this share of the default budget, which takes about a second."""
_MOST_OF_A_GIVEN_BUDGET = 0.1
"""It never spends more than this share of a budget that the user gave."""
_TIME_TO_CONCLUDE = 0.5
"""Under a time limit, the share of this many further runs is kept for judging all the points."""
_MOST_ENDLESS_MONITORS = 2
"""With no time bound, every path would wait for the last of many goals, and one that is never met
would leave it open for all of them."""


class Cell(NamedTuple):
    """One row of a sweep's table."""

    asked: Property
    point: Mapping[str, float]


def results_on_curves(
    study: Study, session: Session, cells: Sequence[Cell], along: Collection[str]
) -> Iterator[tuple[int, Result]]:
    """Yield the number and the result of each cell that can share its paths.

    ``along`` has the varied names that the model does not use.
    """
    if _has_only_single_runs(session, cells):
        return
    by_model: dict[tuple[tuple[str, float], ...], list[int]] = {}
    for k, cell in enumerate(cells):
        of_model = tuple(item for item in cell.point.items() if item[0] not in along)
        by_model.setdefault(of_model, []).append(k)
    cells_left = len(cells)
    for of_model, numbers in by_model.items():
        if study.must_stop:
            return
        try:
            own = session.but(dict(of_model))
        except ModelError:
            continue
        read: dict[int, Property] = {}
        for k in numbers:
            asked, values = cells[k].asked, {word: cells[k].point[word] for word in along}
            with contextlib.suppress(ModelError):
                read[k] = read_at(own, asked.name or asked.text, values)
        for curve in _curves(own, cells, read):
            if study.must_stop:
                return
            runs_left = max(round(cells_left / len(curve)), 1)
            session.progress.next_of(runs_left)
            cells_left -= len(curve)
            share = own.but(max_cost=study.share_of_cost(len(cells) / len(curve)))
            place = ", ".join(filter(None, [assignments(dict(of_model)), "the curve"]))
            with contextlib.suppress(*CANNOT_RUN):  # Some of the points may run alone.
                yield from _Curve(study, cells, read, runs_left).results(share, curve, place)


def _has_only_single_runs(session: Session, cells: Sequence[Cell]) -> bool:
    """Return whether the checkpoint has points that ran alone, and no curve. It then goes on so."""
    path = session.options.get("checkpoint")
    runs = [] if path is None else stored_runs(Path(path))
    if not runs or any(run.get("shared") for run in runs):
        return False
    labels = {f"{asked.text} at {assignments(point)}" for asked, point in cells}
    return any(run["label"] in labels for run in runs)


def _curves(
    session: Session, cells: Sequence[Cell], read: Mapping[int, Property]
) -> Iterator[list[int]]:
    """Divide the cells of one model into those that have the same paths."""
    alike: dict[object, list[int]] = {}
    delayed = session.model.vocabulary.delayed.keys()
    for k, question in read.items():
        lags = frozenset(names([question.body]) & delayed) if delayed else None
        alike.setdefault((cells[k].asked, question.given, lags), []).append(k)
    by_last = {read[numbers[-1]]: numbers for numbers in alike.values() if len(numbers) > 1}
    try:
        groups = groups_of(session.model, [*by_last], session.functional, along_curves=False)
    except ModelError:
        groups = [[last] for last in by_last]
    for group in groups:
        numbers = [k for last in group for k in by_last[last]]
        yield from (numbers[i : i + MOST_POINTS] for i in range(0, len(numbers), MOST_POINTS))


class _Curve(NamedTuple):
    """Runs cells that have one model. ``read`` has the property of each, by its number."""

    study: Study
    cells: Sequence[Cell]
    read: Mapping[int, Property]
    runs_left: int

    def results(
        self, session: Session, numbers: Sequence[int], place: str
    ) -> Iterator[tuple[int, Result]]:
        """Yield the results of the cells whose events are common enough for plain paths."""
        settings, questions = session.settings, [self.read[k] for k in numbers]
        is_doubtful = asks_about_rare_events(settings) or any(map(may_be_rare, questions))
        if is_doubtful and settings.rare != "off":
            share = _MOST_OF_A_GIVEN_BUDGET if settings.max_cost else _ROUGH_SHARE
            allowed = min(share * session.max_cost, _ROUGH_SHARE * session.default_max_cost)
            error = max(settings.rel_eps or 0, _ROUGH_ERROR)
            rough = session.but(eps=None, rel_eps=error, max_cost=allowed)
            found = self._ask(rough, numbers, f"{place}, roughly")
            numbers = [k for k in found if found[k].status in ("converged", "decided")]
        if not self.study.must_stop:
            yield from self._ask(session, numbers, place).items()

    def _ask(self, session: Session, numbers: Sequence[int], place: str) -> dict[int, Result]:
        """Return the result of each cell, or none if they gain nothing from sharing."""
        if len(numbers) < 2:
            return {}
        # A checkpoint tells runs apart by their texts, so those must have the values.
        cells = [self.cells[k] for k in numbers]
        group = [
            replace(session.prepared_for(self.read[k]), text=f"{cell.asked.text} at {cell.point}")
            for k, cell in zip(numbers, cells, strict=True)
        ]
        question = replace(question_of(session, group, is_curve=True), place=place)
        quantity = question.quantity
        if quantity.is_open_ended and len(quantity.monitors) > _MOST_ENDLESS_MONITORS:
            return {}
        results = self.study.ask(session, question, self.runs_left + _TIME_TO_CONCLUDE).results
        return {
            k: _of_cell(session, cell, result)
            for k, cell, result in zip(numbers, cells, results, strict=True)
        }


def _of_cell(session: Session, cell: Cell, result: Result) -> Result:
    """Return a result with the cell's own property, point and parameters."""
    varied = {word: v for word, v in cell.point.items() if word in session.model.parameters}
    settings = {**result.settings, "parameters": {**result.settings["parameters"], **varied}}
    return replace(result, property=cell.asked.text, point=cell.point, settings=settings)
