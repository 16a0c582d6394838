"""Find the temporal operator in a property, although G, F and U can be names as well."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lark import Token

from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.expressions.scope import Scope
from hybrid_models.messages import quote

_NOT_NESTED = (
    "Temporal operators cannot be nested, negated or combined: a property has one G, F or U, "
    "outermost. Functionals such as maximum and exit_time can be combined freely."
)
_BOUND_FORMS = "A time bound is a number, a parameter, or an expression in parentheses."


class Cut(NamedTuple):
    """The texts in ``left U[start, end] right``. G and F have no ``left``."""

    left: str | None
    operator: str
    start: str
    end: str
    right: str


def cut_prefix(text: str) -> Cut:
    """Cut a text that starts with G or F."""
    return Cut(None, text[0], *_window(text[0], text[1:].strip()))


def cut_until(text: str) -> Cut | None:
    """Cut a text at its U, if it has one outside all brackets."""
    for (before, _), (token, depth) in itertools.pairwise(_with_depth(text)):
        if token == "U" and depth == 0 and syntax.ends_operand(before):
            return Cut(text[: token.start_pos], "U", *_window("U", text[token.end_pos :].strip()))
    return None


def refuse_operators(text: str, scope: Scope, advice: str = _NOT_NESTED) -> None:
    """Refuse a temporal operator in a text that must have none."""
    for operator in _operators(syntax.tokens(text), scope):
        if operator in ("X", "W", "R"):
            raise ModelError(f"there is no operator {operator}. Use G, F or U.")
        raise ModelError(f"{operator} cannot stand inside {quote(text)}. {advice}")


def _operators(tokens: Sequence[Token], scope: Scope) -> Iterator[str]:
    for i, token in enumerate(tokens[:-1]):
        after = tokens[i + 1]
        declared = token in scope.variables or token in scope.parameters
        if token in ("U", "W", "R"):
            found = i > 0 and syntax.ends_operand(tokens[i - 1]) and (token == "U" or not declared)
        elif token in ("G", "F", "P"):
            bounded = after == "<=" and any(t.type == "NAME" for t in tokens[i + 3 : i + 4])
            opens = after.type in ("RELATION", "NAME", "NOT", "LPAR")
            found = after == "[" or bounded or (opens and not declared)
        else:
            found = token == "X" and not declared and after.type in ("NAME", "LPAR")
        if found:
            yield str(token)


def _window(operator: str, text: str) -> tuple[str, str, str]:
    """The start, the end and the condition in what follows an operator."""
    if text.startswith("["):
        start, end, rest = _interval(operator, text)
    elif text.startswith("<="):
        start, (end, rest) = "0", _bound(text[2:].strip())
    else:
        raise ModelError(
            f"{operator} needs a time bound, since paths are simulated for a finite time, and it "
            f"has two forms: write {operator}<=10 or {operator}[5,10]."
        )
    if not rest.strip():
        raise ModelError(f"a condition must follow the time bound, as in '{operator}<=1 x < 2'.")
    return start, end, rest.strip()


def _interval(operator: str, text: str) -> tuple[str, str, str]:
    inside, closed, rest = text[1:].partition("]")
    commas = [token for token, depth in _with_depth(inside) if token == "," and depth == 0]
    if len(commas) != 1 or not closed:
        raise ModelError(
            f"a time window has a start and an end, as in {operator}[0.5,2], and numbers have a "
            f"decimal point. This is {quote(f'{operator}[{inside}{closed}')}."
        )
    return inside[: commas[0].start_pos], inside[commas[0].end_pos :], rest


def _bound(text: str) -> tuple[str, str]:
    last = next((token for token, depth in _with_depth(text) if depth == 0), None)
    if last is not None and last == "-":
        raise ModelError(f"a time bound must be positive, and this is {quote(text.split()[0])}.")
    if last is None or not (last.type in ("NUMBER", "NAME") or last == ")"):
        raise ModelError(f"there is no time bound at the start of {quote(text)}. {_BOUND_FORMS}")
    bound, rest = text[: last.end_pos], text[last.end_pos :]
    if rest.startswith(",") and (comma := syntax.decimal_comma(text)):
        raise ModelError(comma)
    glued = rest[:1] in ("+", "-") or (last.type == "NUMBER" and rest[:1].isalpha())
    if glued or rest.lstrip()[:1] in ("*", "/", "^", "+") or _is_subtraction(rest):
        raise ModelError(
            f"it is unclear where the time bound ends in {quote(text)}. {_BOUND_FORMS}"
        )
    return bound, rest


def _is_subtraction(rest: str) -> bool:
    """Whether a minus sign continues the bound, as in ``G<=T - 1 x < 2``."""
    first = syntax.tokens(rest)[:3]
    return (
        len(first) == 3
        and first[0] == "-"
        and syntax.ends_operand(first[1])
        and first[2].type in ("NAME", "NUMBER")
    )


def _with_depth(text: str) -> Iterator[tuple[Token, int]]:
    """Each token, with the number of brackets that are open after it."""
    depth = 0
    for token in syntax.tokens(text):
        depth += (token == "(") - (token == ")")
        yield token, depth
