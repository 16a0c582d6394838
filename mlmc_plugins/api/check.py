"""Estimating properties."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Unpack, overload

from hybrid_models.properties.property import Property
from mlmc_plugins.api.estimation import answer
from mlmc_plugins.api.options import CheckOptions
from mlmc_plugins.api.questions import question_of
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.sharing import groups_of
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.execution.checkpoint import stored_runs
from mlmc_plugins.results.result import Result


@overload
def check(
    model: ModelLike, property: str | None = None, **options: Unpack[CheckOptions]
) -> Result: ...
@overload
def check(
    model: ModelLike, property: list[str] | tuple[str, ...], **options: Unpack[CheckOptions]
) -> list[Result]: ...
def check(
    model: ModelLike,
    property: str | list[str] | tuple[str, ...] | None = None,
    **options: Unpack[CheckOptions],
) -> Result | list[Result]:
    """Estimate a probability or an expectation for the continuous-time system, with an error bar.

    ``model`` is a Model, a path, or a bundled model's name. ``property`` is a name from the model
    or a text such as ``"P=? [ G<=1 theta <= 20.3 ]"``; it may be left out if the model has just
    one. A list of properties gives a list of results, from shared paths where that is cheaper. The
    options are those of ``mlmc check``: ``eps``, ``seed``, ``stepper`` and so on. Ctrl-C returns
    the best estimate so far, with the status ``interrupted``, and leaves out what was not begun.
    """
    if isinstance(property, list | tuple):
        return [*check_each(model, property, **options)] if property else []
    return next(check_each(model, [property], **options))


def check_each(
    model: ModelLike, properties: Sequence[str | None], **options: Unpack[CheckOptions]
) -> Iterator[Result]:
    """Several properties, with one seed and one checkpoint. By default all of the model's."""
    session = Session(model, options, CheckOptions.__annotations__)
    waiting = [*map(session.read, properties or list(session.model.properties) or [None])]
    check_parameters_are_read(session, waiting)
    groups = _groups(session, waiting)
    found: dict[Property, Result] = {}
    answers = answer(session, [question_of(session, group) for group in groups])
    for group, results in zip(groups, answers, strict=False):
        found.update(zip(group, results, strict=True))
        while waiting and waiting[0] in found:
            yield found[waiting.pop(0)]
    yield from (found[question] for question in waiting if question in found)


def _groups(session: Session, questions: Sequence[Property]) -> list[list[Property]]:
    """A checkpoint keeps the groups that it was made with."""
    settings, path = session.settings, session.options.get("checkpoint")
    if runs := stored_runs(Path(path)) if path is not None else []:
        unclaimed, groups = list(questions), []
        while unclaimed:
            shared = (run.get("shared") or () for run in runs)
            texts = next(
                (each for each in shared if unclaimed[0].text in each), [unclaimed[0].text]
            )
            groups.append([_claimed(session, unclaimed, text) for text in texts])
        return groups
    if settings.method != "adaptive" or settings.rel_eps or not session.smoother_is_auto:
        return [[question] for question in questions]
    return groups_of(session.model, questions, session.functional)


def _claimed(session: Session, unclaimed: list[Property], text: str) -> Property:
    texts = [question.text for question in unclaimed]
    return unclaimed.pop(texts.index(text)) if text in texts else session.read(text)
