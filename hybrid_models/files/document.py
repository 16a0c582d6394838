"""Read TOML as people type it, and find the line of each key.

Common slips, such as curly quotes or an indexed key without quotes, are first rewritten as strict
TOML.
"""

import re
import tomllib
from typing import Any

from hybrid_models.errors import ModelError
from hybrid_models.expressions.spelling import INVISIBLE, MINUS_SIGNS, plain_name
from hybrid_models.expressions.syntax import decimal_comma
from hybrid_models.messages import KeyPath, Place, clip, quote

_VERBATIM = r"""
    \"\"\"(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5} | '''(?:[^']|'(?!''))*+'{0,5}
    | "(?:[^"\\\n]|\\.)*+" | '[^'\n]*+' | \#.*
"""
"""This matches the strings and comments of strict TOML, which are left as they are."""
_PART = r"""(?:[A-Za-z0-9_-]++|"[^"\n]*+"|'[^'\n]*+')"""
_KEY = rf"[ \t]*+{_PART}(?:[ \t]*+\.[ \t]*+{_PART})*+[ \t]*+"
_SIGN = f"[-+{MINUS_SIGNS}]?"
_ENDS_VALUE = r"(?=[ \t]*+(?:[\n,}\#]|\Z))"
_PIECE = re.compile(
    rf"""{_VERBATIM}
    | "(?P<wrapped>[^"\\]++)"{_ENDS_VALUE}
    | [“”„](?P<curly>[^“”„"\n]*+)[“”"] | [‘’](?P<single>[^‘’"\n]*+)[‘’]
    | (?P<unclosed>["'].*)
    | =[^\S\n]*+(?P<number>{_SIGN}[0-9.]++(?:[eE]{_SIGN}[0-9]++)?){_ENDS_VALUE}
    | (?P<indexed>[\w\u0300-\u036f]++\[[^][\n"]*+\])(?=[ \t]*+=)
    | (?P<word>[\w\u0300-\u036f-]++)
    | (?P<space>[^\S \t\n]|[{INVISIBLE}])
    """,
    re.VERBOSE,
)
"""Each named group matches one kind of slip, which ``_as_toml`` mends."""
_TOML_NUMBER = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_STATEMENT = re.compile(
    rf"^[ \t]*+(?P<open>\[\[?)(?P<table>{_KEY})\] | ^(?P<key>{_KEY})= | {_VERBATIM}",
    re.VERBOSE | re.MULTILINE,
)
"""This matches a table's heading or a key at the start of a line."""
# The standard reader's time grows with the square of a dotted key's length.
_ENDLESS_KEY = re.compile(rf"(?:^|[\[{{,])(?:[ \t]*+{_PART}[ \t]*+\.){{50}}", re.MULTILINE)


def read_tables(text: str, source: str) -> tuple[dict[str, Any], Place]:
    """Return the tables in a model file, and a ``Place`` that knows their lines."""
    toml = _PIECE.sub(_as_toml, text)
    too_deep = ModelError(f"{source}: its tables or lists are nested far deeper than a model's.")
    if _ENDLESS_KEY.search(toml):
        raise too_deep
    try:
        tables = tomllib.loads(toml)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        raise ModelError(_explain(str(error), text, source)) from None
    except ValueError:
        raise ModelError(f"{source}: a number has far too many digits.") from None
    return tables, Place(source, _lines(toml))


def _as_toml(piece: re.Match[str]) -> str:
    """Rewrite a piece of text as strict TOML, keeping every line where it is."""
    match piece.lastgroup:
        case "wrapped":
            return f'"""{piece["wrapped"]}"""'
        case "curly" | "single":
            return f'"{piece[piece.lastgroup]}"'
        case "number":
            number = piece["number"]
            return f"= {number}" if _TOML_NUMBER.fullmatch(number) else f'= "{number}"'
        case "indexed":
            return f'"{piece[0]}"'
        case "word" if not piece[0].isascii():
            return f'"{piece[0]}"'
        case "space":
            return "" if piece[0] in INVISIBLE else " "
    return piece[0]


def _lines(toml: str) -> dict[KeyPath, int]:
    """Find the line on which each table and key first appears."""
    lines: dict[KeyPath, int] = {}
    table: KeyPath = ()
    transitions, line, position = 0, 1, 0
    for found in _STATEMENT.finditer(toml):
        line += toml.count("\n", position, found.start())
        position = found.start()
        if found["key"]:
            path = (*table, *_parts(found["key"]))
        elif found["table"]:
            table = _parts(found["table"])
            transitions += table == ("transitions",) and found["open"] == "[["
            if table[0] == "transitions" and transitions:
                table = ("transitions", transitions - 1, *table[1:])
            path = table
        else:
            continue
        for length in range(len(path)):
            lines.setdefault(path[: length + 1], line)
    return lines


def _parts(key: str) -> KeyPath:
    return tuple(plain_name(part.strip("'\"")) for part in re.findall(_PART, key))


def _explain(complaint: str, text: str, source: str) -> str:
    """Turn the TOML reader's complaint into a message with the line and a likely fix."""
    lines = text.rstrip().split("\n")
    cause, _, position = complaint.rpartition(" (at ")
    found = re.match(r"line (\d+)", position)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    advice = _advice(cause, line)
    if source.endswith(".py"):
        advice = "a model file is TOML. Check a model written in Python with mlmc_plugins.check."
    return f"{source}, line {number}: cannot read {quote(line)}: {advice}"


def _advice(cause: str, line: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("="))
    if "twice" in cause or "overwrite" in cause or "Duplicate" in cause:
        return "it is given twice. Remove one; each transition starts with [[transitions]]."
    if comma := decimal_comma(re.sub(r'"[^"]*"', "", value)):
        return comma
    if value.count('"') % 2 or "Unterminated" in cause:
        return "a quotation mark is never closed. Add the closing one."
    if value.count("{") > value.count("}"):
        return "a table in braces must close on the same line."
    if line.startswith("```"):
        return "this is a Markdown code fence. Remove it, and the one at the end."
    if line.startswith((";", "//", "%")):
        return "a comment starts with #."
    if re.fullmatch(r"d\w+ ?/ ?dt", key):
        return f'write an equation as {clip(key.split("/")[0])} = "(...) * dt".'
    if equals and value and not value.startswith(("[", "{", '"', "'")) and key.isidentifier():
        return f'text and expressions go in quotes: {clip(key)} = "{clip(value)}".'
    if line.startswith(("+", "-", "*", '"')) and not equals:
        return "to continue an expression, keep all of its lines within one pair of quotes."
    return f"{clip(cause)}. A line holds a [table] or one 'name = value', with text in quotes."
