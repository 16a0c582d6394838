"""This module guards against setting or varying a parameter that nothing reads.

A Python function that takes a coefficient from a global or a closure never sees the parameter of
that name. The answer for the old value would then pass for the answer for the new one.
"""

from collections.abc import Sequence

from hybrid_models.files.keys import base_of
from hybrid_models.files.unread import unread_parameters
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.errors import UsageError


def check_parameters_are_read(
    session: Session, questions: Sequence[Property], varied: Sequence[str] = ()
) -> None:
    """Refuse to set or vary a parameter that nothing reads, if the model has Python functions.

    A model that is all text cannot hide such a value. Its answer is right, so it only gets a
    warning.
    """
    model = session.model
    names = [*session.changed_parameters, *varied]
    if not names or model.maker is None:
        return
    texts = [*(question.text for question in questions), session.settings.score or ""]
    for name in unread_parameters(model, names, texts):
        if model.maker.has_functions:
            raise UsageError(_explanation(name))
        if name not in varied:  # A study has a warning of its own for these.
            session.warnings += (
                f"setting {name} changes nothing, as neither the model nor a property uses it",
            )


def without_unread(session: Session, question: Property, names: Sequence[str]) -> list[str]:
    """Return the names without those of unread parameters, and warn of each one left out.

    If no name would be left, all are returned, so that the later check refuses them.
    """
    model = session.model
    if model.maker is None or not model.maker.has_functions:
        return list(names)
    unread = unread_parameters(model, names, [question.text])
    session.warnings += tuple(f"{name} is left out: {_explanation(name)}" for name in unread)
    return [name for name in names if base_of(name) not in unread] or list(names)


def _explanation(name: str) -> str:
    return (
        f"nothing in the model or the property reads the parameter {name}, so its value cannot "
        f"change the answer. A function given to build reads it only as s.{name}, and sdeint's "
        "f(y, t) and G(y, t) are not given it. Write the equation as a function of s, or make a "
        "new model for each value"
    )
