"""Read [tables]: functions of one argument, from lists or from a CSV file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.copies import read_expression
from hybrid_models.expressions.expr import Array
from hybrid_models.expressions.scope import PARAMETER, Scope
from hybrid_models.expressions.table import Table
from hybrid_models.files.columns import read_columns
from hybrid_models.files.decoding import Decoded, read_text
from hybrid_models.files.entries import check_count, check_keys, describe, one_of, table, text
from hybrid_models.files.keys import is_list
from hybrid_models.messages import Place, quote, suggest

_KEYS = ("x", "y", "file", "between", "period", "outside", "decimal")
_PERIOD_TOLERANCE = 1e-12
"""Rounding may make the data of exactly one period seem longer than it, by up to this share."""


@dataclass(frozen=True)
class Folder:
    """The folder of a model's data. Each file is read once, however often the model is made
    again."""

    path: Path
    texts: dict[str, Decoded] = field(default_factory=dict)

    def read(self, name: str) -> Decoded:
        if name not in self.texts:
            self.texts[name] = read_text(self._inside(name), limits.DATA_BYTES, shown=name)
        return self.texts[name]

    def is_unchanged(self) -> bool:
        """Return whether each file that was read still has the same text."""
        return all(Folder(self.path).read(name) == text for name, text in self.texts.items())

    def _inside(self, name: str) -> Path:
        """Return the path of a file, which must exist in or below the folder."""
        if not name.isprintable():
            raise ModelError(f"{quote(name)} cannot be the name of a file.")
        folder = Path(os.path.realpath(self.path))
        path = Path(os.path.realpath(folder / os.path.expanduser(name.replace("\\", "/"))))
        if not path.is_relative_to(folder):
            raise ModelError(
                f"{quote(name)} is outside the model's folder, and a model reads only in or below "
                "that. Copy the file there."
            )
        if not os.path.isfile(path):
            beside = [file.name for file in folder.iterdir() if file.suffix.lower() == ".csv"]
            advice = suggest(name, sorted(beside), "CSV files beside the model")
            raise ModelError(f"there is no file {quote(name)}. {advice}")
        return path


def read_table(
    name: str, given: object, scope: Scope, folder: Folder, place: Place, warnings: list[str]
) -> Table:
    """Read one entry of [tables]. Any warnings are added to ``warnings``."""
    entries = table(given, place)
    check_keys(entries, _KEYS, place)
    if not {"x", "y"} <= entries.keys():
        raise place.error('a table needs x and y: two lists, or two columns of file = "data.csv".')
    if "file" in entries:
        x, y = _from_file(entries, folder, place, warnings)
    else:
        x, y = _from_lists(entries, scope, place)
    if len(x) < 2:
        raise place.error(f"a table needs two rows or more, and this has {len(x)}.")
    period = None
    if "period" in entries:
        period = _number(entries["period"], scope, place / "period")
        if period < (x[-1] - x[0]) * (1 - _PERIOD_TOLERANCE):
            raise (place / "period").error(
                f"the period is {period:g}, and the data run from {x[0]:g} to {x[-1]:g}, which is "
                "longer. Remove the rows after the first period."
            )
    between = one_of(entries.get("between", "line"), ("line", "hold"), place / "between")
    outside = one_of(entries.get("outside", "error"), ("error", "hold"), place / "outside")
    return Table.through(
        name, x, y, holds=between == "hold", period=period, is_bounded=outside == "error"
    )


def _from_file(
    entries: Mapping[str, object], folder: Folder, place: Place, warnings: list[str]
) -> tuple[Array, Array]:
    file, x, y = (text(entries[key], place / key) for key in ("file", "x", "y"))
    decimal = None
    if "decimal" in entries:
        decimal = one_of(entries["decimal"], (".", ","), place / "decimal")
    with place.blamed():
        decoded = folder.read(file)
        with decoded.explaining_errors():
            columns = read_columns(decoded.text, file, x, y, decimal)
    # The encoding can only have affected a heading with letters outside ASCII.
    if not (x + y).isascii():
        warnings.extend(decoded.warnings)
    return columns


def _from_lists(entries: Mapping[str, object], scope: Scope, place: Place) -> tuple[Array, Array]:
    x, y = (_numbers(entries[key], scope, place / key) for key in ("x", "y"))
    if len(x) != len(y):
        raise place.error(f"x has {len(x)} values and y has {len(y)}. Give one y for each x.")
    if (out_of_order := np.flatnonzero(np.diff(x) <= 0)).size:
        k = out_of_order[0]
        raise (place / "x").error(
            f"x must rise, and its value number {k + 2}, {x[k + 1]:g}, follows {x[k]:g}. Sort the "
            'rows. For a function that jumps, use between = "hold".'
        )
    return x, y


def _numbers(given: object, scope: Scope, place: Place) -> Array:
    if not is_list(given):
        raise place.error(
            f"expected a list of numbers, not {describe(given)}. For a column of a CSV file, add "
            'file = "data.csv".'
        )
    items = [*given] if isinstance(given, list | tuple) else np.asarray(given).tolist()
    check_count(items, limits.DATA_ROWS, "rows", place)
    return np.array([_number(item, scope, place) for item in items])


def _number(given: object, scope: Scope, place: Place) -> float:
    if isinstance(given, float) and np.isfinite(given):
        return given
    with place.blamed():
        value = scope.constant(read_expression(given, scope, PARAMETER))
        if value is None or not np.isfinite(value):
            raise ModelError(f"{quote(str(given))} comes to {value}, and data must be finite.")
    return value
