"""This module lays out a summary as plain text."""

from mlmc_plugins.display.escaping import one_line
from mlmc_plugins.display.summary import Summary, Table

_LONGEST_TITLE = 300
"""A property's text can run to pages, so a title is cut to this many characters."""


def summary_text(summary: Summary, *, warnings: bool = True) -> str:
    """Lay out a summary. The command line leaves out the warnings, which go to standard error."""
    lines = [one_line(summary.title, _LONGEST_TITLE)]
    for table in summary.tables:
        lines += [*columns(table, ">"), ""]
    facts = list(summary.facts)
    if warnings:
        facts += [("warning", warning) for warning in summary.warnings]
    return "\n".join([*lines, *columns(facts)])


def columns(table: Table, align: str = "<") -> list[str]:
    """Return the indented lines of a table, aligned to the left (``<``) or the right (``>``)."""
    rows = [[one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(f"  {cell:{align}{n}}" for cell, n in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]
