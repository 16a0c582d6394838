"""This module lays out a summary as a fragment of HTML, for notebooks and for ``--report``."""

import html
from collections.abc import Mapping

from mlmc_plugins.display.escaping import escape_controls
from mlmc_plugins.display.numbers import brief
from mlmc_plugins.display.summary import Summary, Table

LEFT = 'style="text-align:left"'
_RIGHT = 'style="text-align:right;white-space:nowrap"'
_VERDICT_COLOURS = {"holds": "#18794e", "fails": "#c62a2f", "undecided": "#9a6700"}
_BAR_COLOURS = {"rmse": "#1b3a57", "eps": "#adb5bd"}
_USUAL_BAR_COLOUR = "#4c8fc7"

_LONGEST_OPEN_TABLE = 15
"""A table with more rows is folded, so that the facts below it stay on the screen."""


def summary_html(summary: Summary) -> str:
    """Lay out a summary, with its error budget and its folded details."""
    parts = [
        f"<h3><code>{escape(summary.title)}</code></h3>",
        *map(_folded_if_long, summary.tables),
        f"<table>{''.join(_fact_row(*fact) for fact in summary.facts)}</table>",
        *(f'<p class="warning"><b>Warning:</b> {escape(text)}</p>' for text in summary.warnings),
        _error_bars(summary.error_budget),
        *(folded(title, table_html(table)) for title, table in summary.details.items()),
    ]
    # These classes keep a notebook from typesetting what lies between two dollar signs.
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def table_html(table: Table, style: str = _RIGHT) -> str:
    tags = ["th", *["td"] * (len(table) - 1)]
    rows = "".join(
        f"<tr>{''.join(f'<{tag} {style}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
        for tag, row in zip(tags, table, strict=True)
    )
    return f'<div style="overflow-x:auto"><table class="numbers">{rows}</table></div>'


def escape(text: str) -> str:
    """Make a user's text safe to put in a page, where it is then shown as it was written."""
    return html.escape(escape_controls(text))


def folded(title: str, content: str) -> str:
    """Hide the HTML ``content`` until the reader clicks on the title."""
    return f"<details><summary>{escape(title)}</summary>{content}</details>"


def _fact_row(label: str, text: str) -> str:
    value = escape(text)
    if label in ("verdict", "estimate"):
        value = f'<b style="color:{_VERDICT_COLOURS.get(text, "inherit")}">{value}</b>'
    return f"<tr><th {LEFT}>{escape(label)}</th><td {LEFT}>{value}</td></tr>"


def _folded_if_long(table: Table) -> str:
    if len(table) <= _LONGEST_OPEN_TABLE:
        return table_html(table)
    return folded(f"All {len(table) - 1} values", table_html(table))


def _error_bars(sizes: Mapping[str, float]) -> str:
    """Draw positive errors as bars on one scale. A single bar would compare nothing."""
    if len(sizes) < 2:
        return ""
    largest = max(sizes.values())
    rows = "".join(
        f'<tr><th {LEFT}>{name}</th><td style="width:16em"><div style="height:.8em;'
        f"width:{100 * size / largest:.1f}%;"
        f'background:{_BAR_COLOURS.get(name, _USUAL_BAR_COLOUR)}"></div></td>'
        f"<td {LEFT}>{brief(size, 2)}</td></tr>"
        for name, size in sizes.items()
    )
    return f"<h4>Error budget</h4><table>{rows}</table>"
