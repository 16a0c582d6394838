"""This plot shows the modes of a model's components along the time axis, as a Gantt chart does."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plots.axes import LITERAL, MODE_COLOURS, caption, legend, notice, panels
from mlmc_plugins.results.simulation import SamplePath, Simulation

MOST_ROWS = 40
"""This many rows have legible labels. Only the paths that fit are drawn, but at least one."""

_RESTING = "0.88"
"""A component's first mode is usually its normal one, so it is pale and the others stand out."""
_HALF_HEIGHT = 0.4
_EDGE_IN_POINTS = 0.6
"""Each bar has an edge, so that a stay which is shorter than a pixel can be seen."""
_LETTERS_ACROSS = 110
"""About this many letters fit along the time axis."""


class _Bar(NamedTuple):
    """One stay of a component in a mode."""

    mode: str
    start: float
    end: float
    row: int


def components(
    simulation: Simulation, names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a row of bars for each of these components, by default all, coloured by their modes.

    Each path has a block of such rows. Only the first paths are drawn if more would not be legible.
    """
    names = [*simulation.components] if names is None else names
    if not simulation.components:
        raise UsageError(f"{simulation.model} has no components")
    if isinstance(names, str) or not names or not {*names} <= simulation.components.keys():
        known = caption(", ".join(simulation.components), 200)
        raise UsageError(
            f"give a list of components, not {names!r}; {simulation.model} has {known}"
        )
    (ax,) = panels(ax)
    ax.set_xlabel("t")
    ax.grid(visible=False, axis="y")
    if not simulation.paths:
        notice(ax, "no paths")
        return ax
    # Each block begins with a row for its heading.
    tops = range(0, rows_of(simulation, names), len(names) + 1)
    blocks = dict(zip(tops, simulation, strict=False))
    bars = [
        bar
        for top, path in blocks.items()
        for row, name in enumerate(names, start=top + 1)
        for bar in _stays(path, name, row)
    ]
    horizon = max(float(path.t[-1]) for path in simulation)
    colours = _colours([simulation.components[name] for name in names])
    entries = _draw_bars(ax, bars, colours)
    if tops.stop <= MOST_ROWS:
        _name_bars(ax, bars, colours, horizon)
    entries += _draw_failures(ax, blocks, len(names))
    _label_rows(ax, tops, names, len(simulation))
    ax.set(xlim=(0, horizon or None), ylim=(tops.stop - 0.4, -0.6))
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def paths_that_fit(simulation: Simulation, names: Sequence[str]) -> int:
    return max(1, min(len(simulation), MOST_ROWS // (len(names) + 1)))


def rows_of(simulation: Simulation, names: Sequence[str]) -> int:
    """Return the number of rows in the plot of these components, with the paths' headings."""
    return paths_that_fit(simulation, names) * (len(names) + 1)


def _stays(path: SamplePath, name: str, row: int) -> Iterator[_Bar]:
    """Yield a component's stays. One that takes no time is left out, unless the path ends in it."""
    modes, t = path.components[name], path.t.tolist()
    lasting = [*np.flatnonzero(np.diff(path.t) > 0).tolist(), len(t) - 1]
    entries = [next(rows) for _, rows in itertools.groupby(lasting, modes.__getitem__)]
    for i, j in itertools.pairwise([*entries, -1]):
        yield _Bar(modes[i], t[i], t[j], row)


def _colours(lists: Sequence[tuple[str, ...]]) -> dict[str, str]:
    """Give each mode's name one colour, whichever components have it."""
    later = dict.fromkeys(mode for modes in lists for mode in modes[1:])
    resting = {modes[0]: _RESTING for modes in lists if modes[0] not in later}
    return resting | dict(zip(later, itertools.cycle(MODE_COLOURS)))


def _draw_bars(ax: Axes, bars: Sequence[_Bar], colours: dict[str, str]) -> list[tuple[Artist, str]]:
    outlines: dict[str, list[list[tuple[float, float]]]] = {mode: [] for mode in colours}
    for mode, start, end, row in bars:
        low, high = row - _HALF_HEIGHT, row + _HALF_HEIGHT
        outlines[mode].append([(start, low), (end, low), (end, high), (start, high)])
    sharing: dict[str, list[str]] = {}
    for mode, colour in colours.items():
        if outlines[mode]:
            drawn = PolyCollection(outlines[mode], color=colour, linewidths=_EDGE_IN_POINTS)
            ax.add_collection(drawn).set(zorder=2, label=mode)
            sharing.setdefault(colour, []).append(mode)
    return [(Patch(color=colour), ", ".join(modes)) for colour, modes in sharing.items()]


def _name_bars(ax: Axes, bars: Sequence[_Bar], colours: dict[str, str], horizon: float) -> None:
    """Write its mode in each bar that has room and is not pale."""
    for mode, start, end, row in bars:
        text, colour = caption(mode, 24), colours[mode]
        if colour != _RESTING and (end - start) * _LETTERS_ACROSS > (len(text) + 1) * horizon:
            ink = "white" if np.mean(to_rgb(colour)) < 0.45 else "black"
            middle = (start + end) / 2
            ax.text(middle, row, text, color=ink, ha="center", va="center", size=7, **LITERAL)


def _draw_failures(ax: Axes, blocks: dict[int, SamplePath], rows: int) -> list[tuple[Artist, str]]:
    """Rule a line across each path's block where it failed, in a style for each part to blame."""
    places: dict[str, list[tuple[float, float, float]]] = {}
    for top, path in blocks.items():
        if path.failure is not None:
            t = min(path.failure.t, float(path.t[-1]))
            places.setdefault(path.failure.part, []).append((t, top, top + rows + 0.5))
    entries: list[tuple[Artist, str]] = []
    for (part, own), style in zip(places.items(), itertools.cycle(["-", "--", ":", "-."])):
        times, tops, bottoms = zip(*own, strict=True)
        lines = ax.vlines(times, tops, bottoms, colors="tab:red", linewidths=1, zorder=4)
        lines.set(linestyle=style, clip_on=False)
        entries.append((lines, f"fails {part}"))
    return entries


def _labelled(names: Sequence[str]) -> list[int]:
    """Return the rows of a block that have room for a label. The start of an array comes first."""
    arrays = ["", *(name.partition("[")[0] for name in names)]
    rows = sorted(range(1, len(arrays)), key=lambda row: arrays[row] == arrays[row - 1])
    spacing, chosen = math.ceil(len(names) / MOST_ROWS), [0]
    for row in rows:
        if all(abs(row - other) >= spacing for other in chosen):
            chosen.append(row)
    return sorted(chosen[1:])


def _label_rows(ax: Axes, tops: range, names: Sequence[str], paths: int) -> None:
    """Label each block with its path, and its rows with their components."""
    labels, rows = {}, _labelled(names)
    for number, top in enumerate(tops, start=1):
        labels[top] = f"path {number}" + (f" of {paths}" if len(tops) < paths else "")
        labels |= {top + row: caption(names[row - 1], 24) for row in rows}
    ax.set_yticks([*labels], [*labels.values()], size="small", **LITERAL)
    ax.tick_params(axis="y", length=0)
    for row, label in zip(labels, ax.get_yticklabels(), strict=True):
        label.set_fontweight("bold" if row in tops else "normal")
