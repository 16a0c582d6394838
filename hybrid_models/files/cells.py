"""Read the number in a cell of a CSV file, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from hybrid_models.errors import ModelError
from hybrid_models.expressions.spelling import INVISIBLE, MINUS_SIGNS
from hybrid_models.messages import quote

_PLAIN_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE))


def _number_pattern(point: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
"""The pattern of a number, for each decimal mark. The other mark may group thousands."""


class Cell(NamedTuple):
    row: int
    column: str
    text: str


def tidied(text: str) -> str:
    """Return the text with plain minus signs and single spaces. No digit is changed."""
    return " ".join((text if text.isascii() else text.translate(_PLAIN_SIGNS)).split())


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def decimal_mark(cells: Sequence[Cell], separator: str, file: str) -> str:
    """Find which decimal mark a file uses. A cell such as 1.5 or 0,25 shows it, but 1,250 does
    not."""
    marked = [cell for cell in cells if "." in cell.text or "," in cell.text]
    for cell in marked:
        fitting = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell.text)]
        if len(fitting) == 1:
            return fitting[0]
    unclear = [cell for cell in marked if is_number(cell.text)]
    if not unclear or (separator != ";" and not any("," in cell.text for cell in unclear)):
        return "."
    raise ModelError(
        f"{file}, row {unclear[0].row}: {quote(unclear[0].text)} is ambiguous, as its mark could "
        'be decimal or could group thousands. Add decimal = "." or decimal = "," to the table.'
    )


def value_of(cell: Cell, mark: str, file: str) -> float:
    """Return the number in a cell, or raise an error that names its row and column."""
    if _NUMBERS[mark].fullmatch(cell.text):
        value = float(re.sub(rf"[^-+\deE{mark}]", "", cell.text).replace(",", "."))
        if math.isfinite(value):
            return value
    shown = quote(cell.text)
    if not cell.text:
        fault = "is missing. Fill it in, or remove the row"
    elif is_number(cell.text) and not _NUMBERS[mark].fullmatch(cell.text):
        fault = f"is {shown}, but the file's decimal mark is '{mark}'. Use one for all"
    elif re.match(r"[0-9]+(:|[-/.][0-9]+[-/.])[0-9]", cell.text):
        fault = f"is {shown}. Give a date or a time as a number, such as hours from 0"
    else:
        fault = f"is {shown}. Give a finite number such as 1.5e3, with no unit, or remove the row"
    raise ModelError(f"{file}, row {cell.row}: {quote(cell.column)} {fault}.")
