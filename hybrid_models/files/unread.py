"""Find the parameters that nothing in a model reads, so that setting them would change nothing."""

import re
from collections.abc import Iterable

from hybrid_models.expressions.expr import walk
from hybrid_models.expressions.spelling import plain
from hybrid_models.files.entries import texts_in
from hybrid_models.files.keys import base_of
from hybrid_models.functions.parameter_use import may_read
from hybrid_models.functions.probe import trial_states
from hybrid_models.functions.routine import Call
from hybrid_models.model import Model


def unread_parameters(model: Model, names: Iterable[str], properties: Iterable[str]) -> list[str]:
    """List those of the named parameters that neither the model nor any of these properties reads.

    An array counts as one parameter. A parameter is read if any text of the model mentions it, such
    as another parameter's formula or a named property, or if a Python function reads it.
    """
    if model.maker is None:
        return []
    own = texts_in(model.maker.tables)
    texts = [*properties, *(text.partition("[")[2] if is_key else text for text, is_key in own)]
    mentioned = {word for text in texts for word in re.findall(r"[\w\u0300-\u036f]+", plain(text))}
    suspects = [name for name in dict.fromkeys(map(base_of, names)) if name not in mentioned]
    if not suspects:
        return []
    read, calls = _read_by_expressions(model)
    states = trial_states(model.initial, model.parameters) if calls else {}
    return [
        name
        for name in suspects
        if name not in read and not any(may_read(call.routine, name, states) for call in calls)
    ]


def _read_by_expressions(model: Model) -> tuple[set[str], set[Call]]:
    """Return the names in the model's expressions, and its calls of uncompiled functions.

    Such a call is handed every name, so its arguments do not show which of them it reads.
    """
    roots = model.expressions
    calls = {n for n in walk(roots) if n.op == "external" and isinstance(n.value[0], Call)}
    read = {base_of(n.value) for n in walk(roots, known=calls) if n.op == "name"}
    return read, {n.value[0] for n in calls}
