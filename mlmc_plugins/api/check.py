"""Estimating a property."""

from collections.abc import Iterator, Sequence
from typing import Unpack

from mlmc_plugins.api.estimation import Question, answer
from mlmc_plugins.api.options import Options
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.drivers.paper import FIRST_DELTA
from mlmc_plugins.results.result import Result


def check(model: ModelLike, property: str | None = None, **options: Unpack[Options]) -> Result:
    """Estimate a probability or an expectation for the continuous-time system, with an error bar.

    ``model`` is a Model, a path, or a bundled model's name. ``property`` is a name from the model
    or a text such as ``"P=? [ G<=1 theta <= 20.3 ]"``; it may be left out if the model has just
    one. The options are those of ``mlmc check``: ``eps``, ``seed``, ``stepper`` and so on.

    Ctrl-C returns the best estimate so far, with the status ``interrupted``.
    """
    return next(check_each(model, [property], **options))


def check_each(
    model: ModelLike, properties: Sequence[str | None], **options: Unpack[Options]
) -> Iterator[Result]:
    """Several properties, with one seed and one checkpoint. By default all of the model's."""
    session = Session(model, options, Options.__annotations__)
    settings = session.settings
    overrun = {"paper": FIRST_DELTA, "fixed": settings.delta}.get(settings.method)
    questions = [
        Question([p.text], session.quantity(p, overrun), p.kind == "P", p.relation, p.bound or 0.0)
        for p in map(session.read, properties or list(session.model.properties) or [None])
    ]
    for (result,) in answer(session, questions):
        yield result
