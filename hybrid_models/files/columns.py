"""Two columns of numbers from a CSV file, as people and spreadsheets save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Array
from hybrid_models.expressions.spelling import INVISIBLE, MINUS_SIGNS
from hybrid_models.messages import listing, quote

_SEPARATORS = ",;\t| "
_ROWS_ABOVE_HEADING = 100
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/?[AV]|#)")
"""Not a spreadsheet's mark of a faulty cell, such as #DIV/0! or #N/A."""
_PLAIN_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys(INVISIBLE))


def _number_pattern(point: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+|[0-9]+"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{point}][0-9]*)?|[{point}][0-9]+)([eE][-+]?[0-9]+)?"
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
"""By decimal mark. The other mark may group thousands."""


class _Row(NamedTuple):
    number: int
    """Of its line, as an editor shows it."""
    cells: list[str]


class _Cell(NamedTuple):
    row: int
    column: str
    text: str


def read_columns(text: str, file: str, x: str, y: str, decimal: str | None) -> tuple[Array, Array]:
    """The columns with these headings. The first must rise."""
    separator, heading, rows = _below_heading(text, file, (x, y))
    places = [_place(name, heading, file) for name in (x, y)]
    cells: list[_Cell] = []
    for row in rows:
        if len(cells) >= 2 * limits.DATA_ROWS:
            raise ModelError(f"{file} has more than {limits.DATA_ROWS:,} rows, which is the limit.")
        if len(row.cells) > len(heading.cells):
            raise ModelError(
                f"{file}, row {row.number}: it has {len(row.cells)} cells, and the heading has "
                f"{len(heading.cells)}. Decimal commas need semicolons between the cells."
            )
        padded = row.cells + [""] * len(heading.cells)
        cells += [_Cell(row.number, n, padded[k]) for n, k in zip((x, y), places, strict=True)]
    mark = decimal or _decimal_mark(cells, separator, file)
    values = np.array([_value(cell, mark, file) for cell in cells])
    for k in np.flatnonzero(np.diff(values[::2]) <= 0)[:1]:
        before, cell = cells[2 * k], cells[2 * k + 2]
        repeats = values[2 * k + 2] in values[: 2 * k + 2 : 2]
        fault = "is repeated. Keep one row for it" if repeats else "is out of order. Sort the rows"
        raise ModelError(
            f"{file}, row {cell.row}: {quote(x)} must rise, and {cell.text} after {before.text} in "
            f"row {before.row} {fault}."
        )
    return values[::2].copy(), values[1::2].copy()


def _below_heading(text: str, file: str, names: Sequence[str]) -> tuple[str, _Row, Iterator[_Row]]:
    """The heading is the first row that has both names, with whichever separator gives one."""
    wanted, likeliest = {*map(_folded, names)}, _Row(1, [])

    def likeness(row: _Row) -> tuple[int, int]:
        return len(wanted.intersection(map(_folded, row.cells))), len(row.cells)

    for separator in _SEPARATORS:
        rows = _rows(text, separator, file)
        for _, row in zip(range(_ROWS_ABOVE_HEADING), rows, strict=False):
            if likeness(row)[0] == len(wanted):
                return separator, row, (row for row in rows if not _COMMENT.match(row.cells[0]))
            if separator != " " and not any(map(_NUMBERS["."].fullmatch, row.cells)):
                likeliest = max(likeliest, row, key=likeness)
    missing = next(name for name in names if _folded(name) not in map(_folded, likeliest.cells))
    found = f"Row {likeliest.number} has: {listing(likeliest.cells)}." if likeliest.cells else ""
    raise ModelError(
        f"{file} has no column {quote(missing)}. {found or 'Add a row that names the columns.'}"
    )


def _rows(text: str, separator: str, file: str) -> Iterator[_Row]:
    """Those that are not empty, without their empty last cells."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            plain = [cell.strip() if cell.isascii() else _plain(cell) for cell in cells]
            while plain and not plain[-1]:
                plain.pop()
            if plain:
                yield _Row(reader.line_num, plain)
    except csv.Error as error:
        raise ModelError(f"{file}, row {reader.line_num}: this is not CSV: {error}.") from None


def _place(name: str, heading: _Row, file: str) -> int:
    alike = [k for k, cell in enumerate(heading.cells) if _folded(cell) == _folded(name)]
    found = [k for k in alike if heading.cells[k] == _plain(name)] or alike
    if len(found) > 1:
        raise ModelError(
            f"{file}, row {heading.number}: {len(found)} columns are called {quote(name)}. "
            "Rename all but one."
        )
    return found[0]


def _decimal_mark(cells: Sequence[_Cell], separator: str, file: str) -> str:
    """A cell such as 1.5 or 0,25 settles it. One such as 1,250 does not."""
    marked = [cell for cell in cells if "." in cell.text or "," in cell.text]
    for cell in marked:
        if len(fits := [mark for mark in _NUMBERS if _NUMBERS[mark].fullmatch(cell.text)]) == 1:
            return fits[0]
    unclear = [cell for cell in marked if _NUMBERS["."].fullmatch(cell.text)]
    if not unclear or (separator != ";" and not any("," in cell.text for cell in unclear)):
        return "."
    raise ModelError(
        f"{file}, row {unclear[0].row}: {quote(unclear[0].text)} is ambiguous, as its mark could "
        'be decimal or could group thousands. Add decimal = "." or decimal = "," to the table.'
    )


def _value(cell: _Cell, mark: str, file: str) -> float:
    if _NUMBERS[mark].fullmatch(cell.text):
        value = float(re.sub(rf"[^-+0-9eE{mark}]", "", cell.text).replace(",", "."))
        if math.isfinite(value):
            return value
    if not cell.text:
        fault = "is missing. Fill it in, or remove the row"
    elif _NUMBERS["," if mark == "." else "."].fullmatch(cell.text):
        fault = f"is {quote(cell.text)}, but the file's decimal mark is '{mark}'. Use one for all"
    elif re.match(r"[0-9]+(:|[-/.][0-9]+[-/.])[0-9]", cell.text):
        fault = f"is {quote(cell.text)}. Give a date or a time as a number, such as hours from 0"
    else:
        fault = f"is {quote(cell.text)}. Give a finite number, with no unit, or remove the row"
    raise ModelError(f"{file}, row {cell.row}: {quote(cell.column)} {fault}.")


def _plain(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS).split())


def _folded(heading: str) -> str:
    """A heading may be written as a comment, as NumPy's ``savetxt`` does."""
    return _plain(heading).lstrip("# ").casefold()
