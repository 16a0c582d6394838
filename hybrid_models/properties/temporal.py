"""Find the temporal operators in a text, although G, F and U can be names as well."""

from collections.abc import Container, Iterator
from typing import NamedTuple

from lark import Token

from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.messages import quote

_BOUND_FORMS = "A time bound is a number, a parameter, or an expression in parentheses."
_STARTS_OPERAND = ("NAME", "QUALIFIED", "NUMBER", "NOT", "LPAR")


class OperatorText(NamedTuple):
    """The parts of the text ``left U[start, end] right``. With no time bound, ``end`` is None."""

    left: str
    operator: str
    start: str
    end: str | None
    right: str


def first_operator(
    text: str, names: Container[str], starts_with_operator: bool = False
) -> OperatorText | None:
    """Split a text at its first temporal operator outside all brackets, if it has one.

    A G or F among ``names`` is an operator only at the start, and only if ``starts_with_operator``.
    """
    tokens = [*with_depth(text)]
    for i, (token, depth) in enumerate(tokens):
        follows_operand = i > 0 and syntax.ends_operand(tokens[i - 1][0])
        following = tokens[i + 1][0] if tokens[i + 1 :] else None
        if depth or token.type not in ("NAME", "QUALIFIED"):
            continue
        is_prefix = token in ("G", "F") and (
            token not in names or (starts_with_operator and i == 0)
        )
        if (token == "U" and follows_operand) or (is_prefix and not follows_operand):
            rest = text[token.end_pos :].strip()
            return OperatorText(text[: token.start_pos], str(token), *_window(token, rest))
        if token not in names and following is not None:
            _refuse_others(token, following, follows_operand)
    return None


def groups(text: str) -> Iterator[tuple[int, int]]:
    """Yield the start and end of each formula or argument in an outermost pair of parentheses."""
    start = None
    for token, depth in with_depth(text):
        ends = (depth == 0 and token == ")") or (
            depth == 1 and (token == "," or token.type == "FOR")
        )
        if ends and start is not None:
            yield start, token.start_pos or 0
        if depth == 1 and (token == "(" or (token == "," and start is not None)):
            start = token.end_pos
        elif ends:
            start = None


def with_depth(text: str) -> Iterator[tuple[Token, int]]:
    """Yield each token, with the number of brackets that are open after it."""
    depth = 0
    for token in syntax.tokens(text):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        yield token, depth


def looks_like_an_operator(text: str, letter: str) -> bool:
    """Return whether the letter is followed somewhere by an operand, or a time bound and one."""
    tokens = syntax.tokens(text)
    for i, token in enumerate(tokens[:-1]):
        if token != letter:
            continue
        after = tokens[i + 1 : i + 4]
        has_time_bound = after[0] == "<=" and after[-1].type in _STARTS_OPERAND
        if after[0].type in _STARTS_OPERAND or after[0] == "[" or has_time_bound:
            return True
    return False


def _refuse_others(token: Token, following: Token, follows_operand: bool) -> None:
    """Explain the operators of other temporal logics, which are not offered here."""
    is_binary = follows_operand and token in ("W", "R")
    is_next = not follows_operand and token == "X" and following.type in _STARTS_OPERAND
    if is_binary or is_next:
        raise ModelError(f"there is no operator {token}. Use G, F or U.")
    if token == "P" and following.type == "RELATION":
        raise ModelError(
            "one probability cannot be nested in another. For a chance given an event, write "
            "P=? [ a given b ]."
        )


def _window(operator: str, text: str) -> tuple[str, str | None, str]:
    """Split what follows an operator into the window's start, its end and the formula."""
    end: str | None
    if text.startswith("["):
        start, end, rest = _interval(operator, text)
    elif text.startswith("<="):
        start, (end, rest) = "0", _bound(text[2:].strip())
    elif text.startswith(">="):
        end, (start, rest) = None, _bound(text[2:].strip())
    elif text.startswith(("<", ">", "=")):
        raise ModelError(
            f"a time bound is written {operator}<=10, {operator}[5,10] or {operator}>=5, or else "
            "is left out."
        )
    else:
        start, end, rest = "0", None, text
    if not rest.strip():
        raise ModelError(f"a condition must follow the time bound, as in '{operator}<=1 x < 2'.")
    return start, end, rest.strip()


def _interval(operator: str, text: str) -> tuple[str, str, str]:
    tokens = [*with_depth(text)]
    close = next((token for token, depth in tokens if depth == 0), None)
    stop = len(text) if close is None else close.end_pos or 0
    commas = [t for t, depth in tokens if t == "," and depth == 1 and (t.end_pos or 0) < stop]
    if len(commas) != 1 or close != "]":
        raise ModelError(
            f"a time window has a start and an end, as in {operator}[0.5,2], and numbers have a "
            f"decimal point. This is {quote(operator + text[:stop])}."
        )
    return text[1 : commas[0].start_pos], text[commas[0].end_pos : stop - 1], text[stop:]


def _bound(text: str) -> tuple[str, str]:
    """Split a text into the time bound at its start and the rest."""
    outside = (token for token, depth in with_depth(text) if depth == 0)
    last = next(outside, None)
    if last is not None and text[last.end_pos :].startswith("["):
        last = next(outside, None)
    if last is not None and last == "-":
        raise ModelError(f"a time bound must be positive, and this is {quote(text.split()[0])}.")
    if last is None or not (last.type in ("NUMBER", "NAME") or last in (")", "]")):
        raise ModelError(f"there is no time bound at the start of {quote(text)}. {_BOUND_FORMS}")
    bound, rest = text[: last.end_pos], text[last.end_pos :]
    if rest.startswith(",") and (comma := syntax.decimal_comma(text)):
        raise ModelError(comma)
    is_attached = rest[:1] in ("+", "-") or (last.type == "NUMBER" and rest[:1].isalpha())
    if is_attached or rest.lstrip()[:1] in ("*", "/", "^", "+") or _is_subtraction(rest):
        raise ModelError(
            f"it is unclear where the time bound ends in {quote(text)}. {_BOUND_FORMS}"
        )
    return bound, rest


def _is_subtraction(rest: str) -> bool:
    """Return whether a minus sign continues the bound, as in ``G<=T - 1 x < 2``."""
    first = syntax.tokens(rest)[:3]
    return (
        len(first) == 3
        and first[0] == "-"
        and syntax.ends_operand(first[1])
        and first[2].type in ("NAME", "NUMBER")
    )
