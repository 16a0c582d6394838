"""Read two columns of numbers from a CSV file."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Array
from hybrid_models.files.cells import Cell, decimal_mark, is_number, tidied, value_of
from hybrid_models.messages import listing, quote

_SEPARATORS = ",;\t| "
_TOP_ROWS = 100
"""The heading is sought only in this many rows, so that a wrong name is reported quickly."""
_TOP_LINES = 10_000
"""This bounds the same search in lines, since empty ones do not count as rows."""
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AV]|#)")
"""A comment starts with #, unless that is a spreadsheet's mark of a fault, such as #DIV/0!."""


class _Row(NamedTuple):
    number: int
    """The number of its first line, as an editor shows it."""
    cells: list[str]


def read_columns(text: str, file: str, x: str, y: str, decimal: str | None) -> tuple[Array, Array]:
    """Return the columns with the headings x and y. The first must rise.

    A separator is taken only if it gives a heading with both names, and every row below fits it.
    """
    if text.count("\n") > limits.DATA_LINES:
        raise ModelError(
            f"{file} has more than {limits.DATA_LINES:,} lines, which is the limit. Remove its "
            "empty lines, or keep fewer rows."
        )
    lines = text.split("\n")
    faults: list[ModelError] = []
    for separator in _SEPARATORS:
        try:
            if heading := _find_heading(lines, separator, file, (x, y)):
                cells = _cells_below(heading, lines, separator, file, (x, y))
                return _numbers(cells, decimal or decimal_mark(cells, separator, file), file)
        except ModelError as fault:
            faults.append(fault)
    raise faults[0] if faults else _no_heading(lines, file, (x, y))


def _rows(lines: Sequence[str], separator: str, file: str) -> Iterator[_Row]:
    """Yield the rows that are not empty."""

    def checked_lines() -> Iterator[str]:
        for number, line in enumerate(lines, 1):
            if line.count(separator) > limits.DATA_COLUMNS:
                raise ModelError(
                    f"{file}, row {number}: it has more than {limits.DATA_COLUMNS:,} columns, "
                    "which is the limit. Keep only the columns that the table needs."
                )
            yield line + "\n"

    reader = csv.reader(checked_lines(), delimiter=separator, skipinitialspace=True)
    first = 1
    try:
        for cells in reader:
            if reader.line_num > first:
                _check_line_breaks(lines[first - 1 : reader.line_num], separator)
            if "".join(cells).strip():
                yield _Row(first, cells)
            first = reader.line_num + 1
    except csv.Error as error:
        fault = f"this is not CSV: {error}"
        if reader.line_num > first:
            fault = (
                "a quotation mark is not closed in this row, so its cell would take in the rows "
                "below. Close it, or remove it"
            )
        raise ModelError(f"{file}, row {first}: {fault}.") from None


def _check_line_breaks(lines: Sequence[str], separator: str) -> None:
    """Raise ``csv.Error`` if a row of several lines may be several rows with a stray quote.

    A spreadsheet's note may have line breaks. But then its quotes are strictly in order, and it
    does not hold the two numbers of another row, as the text between two ditto marks does.
    """
    if not any(lines[1:]):  # The quote is open at the end of the file, where it hides nothing.
        return
    ended = (line + "\n" for line in lines)
    for cell in next(csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)):
        parts = cell.replace("\n", separator).split(separator)
        if "\n" in cell and sum(is_number(tidied(part)) for part in parts) >= 2:
            raise csv.Error("a quoted cell holds other rows")


def _top_rows(lines: Sequence[str], separator: str, file: str) -> Iterator[_Row]:
    return itertools.islice(_rows(lines[:_TOP_LINES], separator, file), _TOP_ROWS)


def _find_heading(
    lines: Sequence[str], separator: str, file: str, names: Sequence[str]
) -> _Row | None:
    """Return the first row that has all the names, if there is one."""
    wanted = set(map(_folded, names))
    for row in _top_rows(lines, separator, file):
        if wanted <= set(map(_folded, set(row.cells))):
            cells = [tidied(cell) for cell in row.cells]
            if separator == " " and cells[0] == "#":  # NumPy's savetxt writes "# x y".
                del cells[0]
            while not cells[-1]:
                cells.pop()
            return _Row(row.number, cells)
    return None


def _no_heading(lines: Sequence[str], file: str, names: Sequence[str]) -> ModelError:
    """Make the error for a missing heading, which shows the row that is most like one."""
    wanted = set(map(_folded, names))
    candidates = [_Row(1, [])]
    for separator in _SEPARATORS.strip(" "):  # Spaces would split any title into many cells.
        for row in _top_rows(lines, separator, file):
            cells = [tidied(cell) for cell in row.cells if cell]
            if any(map(is_number, cells)):
                break
            candidates.append(_Row(row.number, cells))
    best = max(
        candidates, key=lambda row: (len(wanted & {*map(_folded, row.cells)}), len(row.cells))
    )
    missing = next(name for name in names if _folded(name) not in map(_folded, best.cells))
    advice = "Add a row that names the columns."
    if best.cells:
        advice = f"Row {best.number} has: {listing(best.cells)}."
    return ModelError(f"{file} has no column {quote(missing)}. {advice}")


def _cells_below(
    heading: _Row, lines: Sequence[str], separator: str, file: str, names: Sequence[str]
) -> list[Cell]:
    """Return the cells of the named columns, row by row."""
    places = [_column_of(name, heading, file) for name in names]
    rows = (
        row
        for row in _rows(lines, separator, file)
        if row.number > heading.number and not _COMMENT.match(row.cells[0])
    )
    cells = []
    for row in itertools.islice(rows, limits.DATA_ROWS):
        _check_width(row, len(heading.cells), separator, file)
        for name, place in zip(names, places, strict=True):
            text = tidied(row.cells[place]) if place < len(row.cells) else ""
            cells.append(Cell(row.number, name, text))
    if next(rows, None):
        raise ModelError(f"{file} has more than {limits.DATA_ROWS:,} rows, which is the limit.")
    return cells


def _check_width(row: _Row, width: int, separator: str, file: str) -> None:
    """Check that a row fits the heading.

    A row may leave out its last cells, unless spaces separate them and so cannot show which are
    left out.
    """
    if "".join(row.cells[width:]).strip():
        advice = "Decimal commas need semicolons between the cells."
    elif separator == " " and not "".join(row.cells[width - 1 :]):
        advice = "Spaces cannot show which cell is empty, so put commas between the cells."
    else:
        return
    count = max(k for k, cell in enumerate(row.cells, 1) if cell.strip())
    raise ModelError(
        f"{file}, row {row.number}: it has {count} cells, and the heading has {width}. {advice}"
    )


def _column_of(name: str, heading: _Row, file: str) -> int:
    alike = [k for k, cell in enumerate(heading.cells) if _folded(cell) == _folded(name)]
    found = [k for k in alike if heading.cells[k] == tidied(name)] or alike
    if len(found) > 1:
        raise ModelError(
            f"{file}, row {heading.number}: {len(found)} columns are called {quote(name)}. "
            "Rename all but one."
        )
    return found[0]


def _numbers(cells: Sequence[Cell], mark: str, file: str) -> tuple[Array, Array]:
    values = np.array([value_of(cell, mark, file) for cell in cells])
    x, y = values[::2].copy(), values[1::2].copy()
    if (out_of_order := np.flatnonzero(np.diff(x) <= 0)).size:
        k = out_of_order[0]
        before, cell = cells[2 * k], cells[2 * k + 2]
        repeats = x[k + 1] in x[: k + 1]
        fault = "is repeated. Keep one row for it" if repeats else "is out of order. Sort the rows"
        raise ModelError(
            f"{file}, row {cell.row}: {quote(cell.column)} must rise, and {cell.text} after "
            f"{before.text} in row {before.row} {fault}."
        )
    return x, y


def _folded(heading: str) -> str:
    """Return the form in which headings are compared. A heading may be written as a comment."""
    return tidied(unicodedata.normalize("NFKC", heading)).lstrip("# ").casefold()
