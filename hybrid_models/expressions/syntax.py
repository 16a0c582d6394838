"""Parse the text of an expression, and explain why when it cannot be parsed."""

import contextlib
import functools
import io
import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import lark
from lark import Lark, Token, Tree, UnexpectedToken
from lark.lark import PostLex

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.messages import NO_COMPLEX, quote

Syntax = Tree[Token]

_TEXTS_KEPT = 512
"""A model is read again for each value of a parameter, so this many texts are parsed only once."""
_OPERANDS = ("NUMBER", "NAME", "QUALIFIED", "STRING")
_ADVICE = {
    "=<": "Write <=.",
    "<>": "Write !=.",
    "->": "For an implication, write =>.",
    "%": "Write a percentage as a fraction, and a remainder with mod(x, y).",
    "[": "Group with round brackets. Square ones follow a name, as in x[i], or A[i,j].",
    "{": "Group with round brackets.",
    "~": "Write ! or 'not'.",
    "|": "For an absolute value, write abs(...).",
    "√": "Write sqrt(...).",
    "#": "A comment goes outside the quotes.",
    "if": "Write a choice as 'condition ? a : b'.",
}


class _Keywords(PostLex):
    """Marks ``for`` and its ``if`` as keywords, which elsewhere are ordinary names.

    It also stops lark from dropping the terminal OTHER, which no rule uses.
    """

    always_accept = ("OTHER",)

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        follows_operand = has_for = False
        for token in stream:
            is_keyword = follows_operand and (token == "for" or (token == "if" and has_for))
            has_for |= is_keyword
            follows_operand = ends_operand(token) and not is_keyword
            yield token.update(token.upper()) if is_keyword else token


class Store(Protocol):
    """A trusted place that keeps bytes from one process to the next."""

    def fetch(self, key: str) -> bytes | None: ...

    def keep(self, key: str, content: bytes) -> None: ...


_parsers: list[Lark] = []
"""This holds the parser, once it has been built or loaded."""


def prepare(store: Store | None = None) -> None:
    """Make the parser ready. Loading it from a store takes a tenth of the time of building it."""
    if _parsers:
        return
    grammar = Path(__file__).with_name("expression.lark").read_text(encoding="utf-8")
    key = f"parser {lark.__version__} {sys.version} {grammar}"
    if store is not None and (saved := store.fetch(key)) is not None:
        _parsers.append(Lark.load(io.BytesIO(saved)))
        return
    parser = Lark(grammar, parser="lalr", lexer="basic", keep_all_tokens=True, postlex=_Keywords())
    _parsers.append(parser)
    if store is not None:
        parser.save(buffer := io.BytesIO())
        store.keep(key, buffer.getvalue())


def _parser() -> Lark:
    prepare()
    return _parsers[0]


def check_length(text: str) -> None:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ModelError(
            f"{quote(text)} has {len(text):,} characters, and the limit is "
            f"{limits.EXPRESSION_LENGTH:,}. Move its constant parts into parameters."
        )


@functools.lru_cache(maxsize=_TEXTS_KEPT)
def tokens(text: str) -> tuple[Token, ...]:
    """Split any text, in its plain spelling, into words and signs."""
    lexer: Any = _parser().parse_interactive(text).lexer_thread
    return tuple(lexer.lex(None))


@functools.lru_cache(maxsize=_TEXTS_KEPT)
def parse(text: str) -> tuple[Syntax, str]:
    """Return the tree of an expression in its plain spelling, and the text that its positions refer
    to. The tree is shared, so it must not be changed."""
    check_length(text)
    try:
        return _parser().parse(text), text
    except UnexpectedToken as error:
        if "?" in text:  # In "c ? a:f(x)", what looked like plugin:functional was not.
            spaced = text.replace(":", " : ")
            with contextlib.suppress(UnexpectedToken):
                return _parser().parse(spaced), spaced
        raise ModelError(_explain(text, error.token)) from None


def branches(tree: Syntax) -> list[Syntax]:
    return [child for child in tree.children if isinstance(child, Tree)]


def leaves(tree: Syntax) -> list[Token]:
    return [child for child in tree.children if isinstance(child, Token)]


def words(tree: Syntax) -> list[str]:
    """Return a node's own tokens, which are its operators or its name."""
    return [*map(str, leaves(tree))]


def excerpt(text: str, tree: Syntax) -> str:
    """Return the part of the text that a node was read from."""
    return text[_end_token(tree, 0).start_pos : _end_token(tree, -1).end_pos]


def around_unspaced_commas(arguments: list[Syntax]) -> Iterator[tuple[Token, Token]]:
    """Yield the tokens on either side of each comma that has no space beside it."""
    for a, b in itertools.pairwise(arguments):
        left, right = _end_token(a, -1), _end_token(b, 0)
        if (left.end_pos or 0) + 1 == right.start_pos:
            yield left, right


def _end_token(tree: Syntax | Token, side: int) -> Token:
    while isinstance(tree, Tree):
        tree = tree.children[side]
    return tree


def ends_operand(token: Token) -> bool:
    return token.type in _OPERANDS or token.type == "MEMBER" or token in (")", "]")


def decimal_comma(text: str) -> str | None:
    """Return a message about the first number in the text that seems to have a comma in it."""
    found = re.search(r"(?<![\w.])[0-9][0-9.]*+(,[0-9]+)+", text)
    if found is None:
        return None
    return (
        f"{quote(found[0])} has a comma, which could be a decimal comma or a separator. Write "
        "numbers with a decimal point and no separators, such as 1234.5."
    )


def _explain(text: str, token: Token) -> str:
    """Say why the parser stopped at this token, and what to write instead."""
    if not text:
        return "the expression is empty. Give a number or a formula."
    if token.type == "$END":
        return f"{quote('...' + text[-60:] if len(text) > 60 else text)} {_unfinished(text)}"
    at = token.start_pos or 0
    where = quote(text if at < 50 else f"...{text[at - 40 :]}")
    if re.fullmatch("[0-9],[0-9]", text[at - 1 : at + 2]) and (
        comma := decimal_comma(re.split(r"[^\w.]", text[:at])[-1] + text[at:])
    ):
        return comma
    for start in (at - 1, at):
        for sign, advice in _ADVICE.items():
            if text.startswith(sign, start) and (token == sign or sign[1:] == token):
                return f"unexpected {quote(sign)} in {where}. {advice}"
    before = tokens(text[:at])[-1:]
    if before and ends_operand(before[0]) and (token.type in _OPERANDS or token == "("):
        return _missing_operator(before[0], token, where)
    if token.type == "FOR":
        return f"unexpected 'for' in {where}. It belongs within a sum, as in sum(x[j] for j)."
    if token == ")" and text.count(")") > text.count("("):
        return f"a ')' in {where} closes nothing. Remove it, or add the '('."
    position = f"after {quote(before[0])}" if before else "at the start"
    return f"unexpected {quote(token)} {position} in {where}. Remove it, or add what is missing."


def _unfinished(text: str) -> str:
    if text.count("(") > text.count(")"):
        return "has a '(' that is never closed. Add the ')'."
    if text.count("[") > text.count("]"):
        return "has a '[' that is never closed. Add the ']'."
    if text.count("?") > text.count(":"):
        return "has a '?' without its ':'. Write 'condition ? a : b'."
    return "ends too early. Add the missing operand."


def _missing_operator(left: Token, right: Token, where: str) -> str:
    fix = f"For a product, write {quote(f'{left} * {right}')}."
    if left.type == right.type == "NUMBER":
        fix = "Write a number without spaces or separators, such as 1234.5."
    elif left.type == "NUMBER" and right in ("i", "j", "J", "im"):
        fix += f" {NO_COMPLEX}"
    elif right.lower() in ("and", "or") or left.lower() == "not":
        fix = "Write 'and', 'or' and 'not' in lower case."
    return f"an operator is missing between {quote(left)} and {quote(right)} in {where}. {fix}"
