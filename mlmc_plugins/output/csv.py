"""This module writes sample paths and the tables of studies as CSV."""

import csv
import functools
import io
from collections.abc import Collection, Iterator, Mapping, Sequence

from mlmc_plugins.display.escaping import one_line
from mlmc_plugins.results.simulation import Band, Bands, Simulation


def paths_csv(simulation: Simulation, columns: Sequence[str]) -> Iterator[str]:
    """Yield the heading, and then the lines of each path.

    The ``columns`` are components, variables or definitions. The column ``event`` names a
    transition on the row that holds the state just after it.
    """
    heading = [_unused_name("path", columns), "t", "mode", *columns, _unused_name("event", columns)]
    yield _lines([[_safe_text(name) for name in heading]])
    safe = functools.cache(_safe_text)
    for number, path in enumerate(simulation, start=1):
        events = {event.row: _safe_text(event.transition) for event in path.events}
        values = [
            map(safe, path.components[key]) if key in path.components else path.values[key].tolist()
            for key in columns
        ]
        rows = enumerate(zip(path.t.tolist(), path.mode, *values, strict=True))
        yield _lines([[number, t, safe(m), *x, events.get(i, "")] for i, (t, m, *x) in rows])


def bands_csv(bands: Bands, names: Sequence[str]) -> str:
    """Write a row for each time, with the mean of each name and the edges of its band."""
    heading = [_safe_text(f"{name}_{part}") for name in names for part in Band._fields]
    columns = [column.tolist() for name in names for column in bands[name]]
    return _lines([["t", *heading], *zip(bands.t.tolist(), *columns, strict=True)])


def rows_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """Write records that all have the same keys, under a heading of those keys."""
    cells = [[*rows[0]], *(row.values() for row in rows)]
    return (
        _lines([[_safe_text(c) if isinstance(c, str) else c for c in row] for row in cells]) + "\n"
    )


def _unused_name(name: str, taken: Collection[str]) -> str:
    """Add underscores to a column's name until it differs from every variable's."""
    while name in taken:
        name += "_"
    return name


def _safe_text(text: str) -> str:
    """Put a quote before text that a spreadsheet would otherwise run as a formula."""
    line = one_line(text)
    return f"'{line}" if line.startswith(("=", "+", "-", "@")) else line


def _lines(rows: Sequence[Sequence[object]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue().removesuffix("\n")
