"""This module holds the colours, and the helpers for axes and labels, that the plots share."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from mlmc_plugins.display.escaping import one_line
from mlmc_plugins.errors import UsageError

# These are from Okabe and Ito's palette, whose colours stay distinct for colour-blind readers.
BLUE = "#0072b2"
ORANGE = "#e69f00"
MODE_COLOURS = [BLUE, ORANGE, "#009e73", "#cc79a7", "#56b4e9", "#5d3a00", "#7b3294"]
"""Red is not among them, since it marks what is unsafe."""

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""These keywords make Matplotlib show a user's text as it is, even if it has dollar signs."""


def panels(given: Axes | Iterable[Any] | None, rows: int = 1, columns: int = 1) -> list[Axes]:
    """Return the given axes as a flat list, or those of a new figure if none are given."""
    if given is None:
        import matplotlib.pyplot as plt

        size = (9, 2.9 * rows) if columns > 1 else None
        given = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    found = np.ravel(np.asarray(given, dtype=object)).tolist()
    if len(found) != rows * columns or not all(isinstance(ax, Axes) for ax in found):
        raise UsageError(f"this plot needs the axes of plt.subplots({rows}, {columns})")
    for ax in found:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return list(found)


def caption(text: str, width: int = 60) -> str:
    """Make a user's text into a single line that is short enough for a label."""
    return one_line(text, width)


def legend(ax: Axes, entries: Sequence[tuple[Artist, str]], **placement: Any) -> None:
    """Add a legend whose labels are shown exactly as they are written.

    The labels are set after the legend is made. Otherwise Matplotlib would hide one that starts
    with an underscore, and would read dollar signs as mathematics.
    """
    if entries:
        handles = [handle for handle, _ in entries]
        box = ax.legend(handles, ["-"] * len(entries), frameon=False, fontsize="small", **placement)
        for text, (_, label) in zip(box.get_texts(), entries, strict=True):
            text.set(text=textwrap.fill(caption(label, 72), 26), **LITERAL)


def notice(ax: Axes, text: str) -> None:
    """Write in an empty panel why it is empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color="0.45")
    ax.set_yticks([])
