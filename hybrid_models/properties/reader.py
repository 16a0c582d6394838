"""Read a property: its question, such as ``P>=0.9``, its formula, and any condition after
``given``."""

import contextlib
import dataclasses
import re
from collections.abc import Container
from typing import Any

from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.expressions.copies import read_expression
from hybrid_models.expressions.distributions import DISTRIBUTIONS
from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.functions import COMPOSITES
from hybrid_models.expressions.scope import SCORE, Scope
from hybrid_models.expressions.spelling import plain, plain_name
from hybrid_models.messages import Place, clip, quote, suggest
from hybrid_models.model import Model
from hybrid_models.properties.formulas import constant, long_run_share, read_formula
from hybrid_models.properties.property import Property
from hybrid_models.properties.temporal import with_depth

_QUESTION = re.compile(r"([PES]) ?(?:= ?\? ?|([<>]=?)([^\[]*))\[(.*)\]")


def parse_property(
    model: Model, text_or_name: str, functionals: Container[str] = (), is_on_a_curve: bool = False
) -> Property:
    """Read the property that the model gives this name, or else the one with this text.

    On a curve, its time bound may be 0.
    """
    key = plain_name(text_or_name)
    if key not in model.properties and re.fullmatch(r"[\w.-]+", key):
        advice = suggest(key, model.properties, "named properties")
        raise ModelError(
            f"{model.name} has no property called {quote(key)}. {advice} A property can also be "
            "written out, as in 'P=? [ G<=1 x < 1 ]'."
        )
    text = model.properties.get(key, text_or_name)
    with Place(f"property {quote(text)}").blamed():
        scope = dataclasses.replace(scope_of(model, functionals), is_on_a_curve=is_on_a_curve)
        found = read_property(text, scope)
    alike = (name for name, own in model.properties.items() if plain(own) == found.text)
    return dataclasses.replace(found, name=key if key in model.properties else next(alike, None))


def parse_quantity(model: Model, text: str, functionals: Container[str] = ()) -> Property:
    """Read a text that may stand in ``E=? [ ]``, such as ``maximum(theta, 1) - 20``."""
    with Place(f"quantity {quote(text)}").blamed():
        if _QUESTION.fullmatch(plain(text)) or plain_name(text) in model.properties:
            raise ModelError("this is a whole property. Give a functional, as in 'final(x, 1)'.")
        return read_property(f"E=? [ {text} ]", scope_of(model, functionals))


def parse_score(model: Model, text: str) -> Expr:
    """Read the expression by which a user says how near a rare event is."""
    with Place(f"score {quote(text)}").blamed():
        return read_expression(text, scope_of(model), SCORE)


def check_property(written: str, scope: Scope) -> None:
    """Check a property in a model file, before it is known which functionals plugins offer.

    A plugin's functional may share its name with a function, a draw or a variable, so that reading
    is tried too.
    """
    try:
        read_property(written, scope)
    except ModelError:
        lenient = dataclasses.replace(
            scope, functionals=[*COMPOSITES, *DISTRIBUTIONS, *scope.variables]
        )
        with contextlib.suppress(ModelError):
            read_property(written, lenient)
            return
        raise


def read_property(written: str, scope: Scope) -> Property:
    text = plain(written)
    syntax.check_length(text)
    question = _QUESTION.fullmatch(text)
    if question is None:
        raise ModelError(_explain_question(text))
    kind: Any = question[1]
    relation: Any = question[2]
    bound = None if relation is None else constant(question[3], scope)
    if kind != "E" and bound is not None and not 0 <= bound <= 1:
        raise ModelError(f"a probability's bound must lie in [0, 1], and this is {bound:g}.")
    if kind == "S":
        return Property(
            text, kind, long_run_share(question[4].strip(), scope), None, relation, bound
        )
    errors = []
    for asked, condition in split_at_given(question[4].strip(), scope):
        spellings: dict[Expr, str] = {}
        try:
            body = read_formula(asked, scope, kind == "P", spellings)
            given = None if condition is None else read_formula(condition, scope, True, spellings)
            return Property(text, kind, body, given, relation, bound, spellings=spellings)
        except ModelError as error:
            errors.append(error)
    raise errors[0]


def split_at_given(text: str, scope: Scope) -> list[tuple[str, str | None]]:
    """List the ways to split a text into a formula and a condition, the likeliest first.

    There can be several, since a model may have ``given`` among its own names.
    """
    words = [token for token, depth in with_depth(text) if token == "given" and depth == 0]
    splits: list[tuple[str, str | None]] = [
        (text[: word.start_pos].strip(), text[word.end_pos :].strip()) for word in words
    ]
    own = scope.vocabulary
    if any("given" in names for names in (scope.variables, scope.parameters, own.definitions)):
        return [(text, None), *splits]
    if len(splits) > 1:
        raise ModelError("a property has one 'given'. Join the conditions: a given (b) & (c).")
    if not splits and "given" in syntax.tokens(text) and "given" not in own.shapes:
        raise ModelError("'given' binds loosest, so it cannot be in brackets. Write a given b.")
    return splits or [(text, None)]


def scope_of(model: Model, functionals: Container[str] = ()) -> Scope:
    variables = dict.fromkeys(model.variables)
    return Scope(variables, model.parameters, model.modes, model.vocabulary, functionals)


def _explain_question(text: str) -> str:
    if text.count("[") != text.count("]"):
        return "its square brackets do not pair up. Write it like 'P=? [ G<=1 x < 1 ]'."
    if re.match(r"[PS] ?==? ?[0-9.]", text):
        return "sampling cannot show that a probability equals a number. Use P=?, P>= or P<=."
    if re.match(r"[GF]\b", text):
        return f"the question is missing. Write {quote(f'P=? [ {clip(text, 60)} ]')}."
    return (
        "a property is one of 'P=? [ ... ]', 'E=? [ ... ]', 'S=? [ ... ]', 'P>=0.9 [ ... ]' and "
        "'E<5 [ ... ]', with any of <, <=, > and >=, and with nothing after the ']'."
    )
