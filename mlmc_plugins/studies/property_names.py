"""Finds the varied names that only the properties use, and reads a property at values of them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from hybrid_models import Model, ModelError
from hybrid_models.expressions.expr import const, name, names, substitute, walk
from hybrid_models.expressions.scope import CONDITION
from hybrid_models.expressions.spelling import plain
from hybrid_models.files.entries import texts_in
from hybrid_models.properties.property import Property
from hybrid_models.properties.reader import parse_property, scope_of
from mlmc_plugins.api.session import Session


def is_new(model: Model, word: str, texts: Iterable[str]) -> bool:
    """Return whether one of the properties' texts has this name, and the model does not."""
    if word not in _words(texts) or word in model.vocabulary.shapes:
        return False
    try:
        scope_of(model).lookup(word, CONDITION)
    except ModelError:
        return word.isidentifier()
    return False


def is_unused_by_the_model(session: Session, word: str, values: Sequence[float]) -> bool:
    """Return whether the paths of the model have one law for all these values of a name."""
    model = session.model
    if word not in model.parameters:
        return not any(key.startswith(f"{word}[") for key in model.parameters)
    if model.maker is None or word in model.vocabulary.sizes:
        return False
    tables = {k: v for k, v in model.maker.tables.items() if k not in ("properties", "definitions")}
    tables.pop("description", None)
    written = (text.partition("[")[2] if is_key else text for text, is_key in texts_in(tables))
    moving = replace(model, vocabulary=replace(model.vocabulary, definitions={}))
    if word in _words(written) | names([*moving.expressions, *(d.lag for d in model.delays)]):
        return False
    # A definition can use the value itself, as in a subscript. Its expression then changes with it.
    try:
        first, last = (session.but({word: pick(values)}).model for pick in (min, max))
    except ModelError:
        return False
    others = [{**own.parameters, word: 0} for own in (first, last)]
    return others[0] == others[1] and all(
        first.vocabulary.definitions.get(key) is last.vocabulary.definitions.get(key)
        for key in model.vocabulary.definitions
    )


def read_at(session: Session, text: str, values: Mapping[str, float]) -> Property:
    """Read a property in which these names stand for numbers. Its time bound may be 0.

    The session's model is left as it is, though it may lack variables that the property needs.
    """
    model = session.model
    known = {word: value for word, value in values.items() if word in model.parameters}
    new = {word: const(value) for word, value in values.items() if word not in known}
    vocabulary = replace(model.vocabulary, definitions={**model.vocabulary.definitions, **new})
    model = replace(model, parameters={**model.parameters, **known}, vocabulary=vocabulary)
    found = parse_property(model, text, session.functionals, is_on_a_curve=True)
    numbers = {name(word): const(value) for word, value in known.items()}
    given = None if found.given is None else substitute([found.given], numbers)[0]
    return replace(found, body=substitute([found.body], numbers)[0], given=given)


def times_in(question: Property) -> list[float]:
    """Return the ends of the property's windows, and the numbers that follow a call's subject."""
    formulas = [each for each in (question.body, question.given) if each is not None]
    found = []
    for n in walk(formulas):
        if n.op == "until":
            found += [n.value[1], *filter(None, n.value[:1])]
        elif n.op == "call":
            found += [a.value for a in n.args[1:] if a.op == "const"]
    return found


def _words(texts: Iterable[str]) -> set[str]:
    return {word for text in texts for word in re.findall(r"[\w\u0300-\u036f]+", plain(str(text)))}
