"""``check`` estimates properties, or decides bounds on them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Unpack, overload

from hybrid_models.properties.property import Property
from mlmc_plugins.api.estimation import answer
from mlmc_plugins.api.monotone import as_monotone
from mlmc_plugins.api.options import CheckOptions
from mlmc_plugins.api.questions import question_of
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.sharing import asks_about_rare_events, groups_of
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

    ``model`` is a Model, a path, or a bundled model's name. ``property`` is a name from the model,
    or a text such as ``"P=? [ G<=1 theta <= 20.3 ]"``. It may be left out if the model has just
    one. A list of properties gives a list of results, which share their paths where that is
    cheaper. The options are those of ``mlmc check``, such as ``eps``, ``seed`` and ``stepper``.

    Ctrl-C returns the best estimate so far, with the status ``interrupted``. Properties that were
    not yet begun are left out of the list.
    """
    if isinstance(property, list | tuple):
        return [*check_each(model, property, **options)] if property else []
    return next(check_each(model, [property], **options))


def check_each(
    model: ModelLike, properties: Sequence[str | None], **options: Unpack[CheckOptions]
) -> Iterator[Result]:
    """Yield the result of each property in order, as soon as it is known.

    The properties share one seed and one checkpoint. An empty list means all of the model's.
    """
    session = Session(model, options, CheckOptions.__annotations__)
    waiting = [*map(session.read, properties or list(session.model.properties) or [None])]
    check_parameters_are_read(session, waiting)
    groups = _groups(session, waiting)
    found: dict[Property, Result] = {}
    answers = answer(session, [question_of(session, group) for group in groups])
    for group, results in zip(groups, answers, strict=False):
        found.update(zip(group, as_monotone(group, results, session.functional), strict=True))
        while waiting and waiting[0] in found:
            yield found[waiting.pop(0)]
    yield from (found[question] for question in waiting if question in found)


def _groups(session: Session, questions: Sequence[Property]) -> list[list[Property]]:
    """Divide the properties into groups, each of which is answered from one set of paths."""
    settings, path = session.settings, session.options.get("checkpoint")
    if path is not None and (runs := stored_runs(Path(path))):
        return _stored_groups(session, questions, [run.get("shared") or () for run in runs])
    may_share = settings.method == "adaptive" and not settings.rel_eps and session.smoother_is_auto
    if len(questions) == 1 or not may_share:
        return [[question] for question in questions]
    along_curves = not asks_about_rare_events(settings)
    return groups_of(session.model, questions, session.functional, along_curves)


def _stored_groups(
    session: Session, questions: Sequence[Property], stored: Sequence[Sequence[str]]
) -> list[list[Property]]:
    """Group the properties as a checkpoint did, whose groups of texts are ``stored``.

    A stored group is kept whole, even if only some of its properties are asked for this time.
    """
    left = list(questions)

    def take(text: str) -> Property:
        texts = [question.text for question in left]
        return left.pop(texts.index(text)) if text in texts else session.read(text)

    groups = []
    while left:
        first = left[0].text
        group = next((texts for texts in stored if first in texts), [first])
        groups.append([take(text) for text in group])
    return groups
