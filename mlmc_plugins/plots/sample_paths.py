"""This plot shows sample paths, coloured by mode, with the guards and the property's sets."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plots.axes import LITERAL, MODE_COLOURS, caption, legend, notice, panels
from mlmc_plugins.plots.timeline import components
from mlmc_plugins.records import Array
from mlmc_plugins.results.boundaries import Boundary
from mlmc_plugins.results.simulation import SamplePath, Simulation

_OTHER_MODES = "0.6"
# A target is grey, since reaching it may be good or bad.
_STYLES: dict[str, dict[str, Any]] = {
    "guard": {"color": "0.3", "linestyle": "--"},
    "wall": {"color": "0.15", "linewidth": 2},
    "threshold": {"color": "black", "linestyle": ":"},
    "unsafe": {"color": "tab:red"},
    "target": {"color": "darkslategray"},
}

_MOST_DOTS = 300
"""If there are more transitions, none is marked, as the dots would hide the paths."""

_ROOM_FOR_A_NUMBER = np.array([0.015, 0.05])
"""Paths that end within these shares of a panel's width and height have one label."""

_MODE = "mode"


def paths(simulation: Simulation, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one variable against time. By default it is one that the property is about.

    Dots mark the transitions that change this variable or the mode. A guard, or a set from the
    property, is drawn if it is a threshold on this variable alone. The variable ``"mode"`` draws
    the mode itself. A component is drawn by ``components``, and so is a model with nothing else.
    """
    if variable is None:
        if not (ranked := variables_by_interest(simulation)):
            return components(simulation, ax=ax)
        variable = ranked[0]
    if variable in simulation.components:
        return components(simulation, [variable], ax=ax)
    if variable not in (*simulation.variables, *simulation.definitions, _MODE):
        known = caption(", ".join([*simulation.variables, *simulation.components]), 200)
        raise UsageError(f"{simulation.model} has no variable {variable!r}; it has {known}")
    (ax,) = panels(ax)
    ax.set_xlabel("t")
    ax.set_ylabel(caption(variable, 24), **LITERAL)
    if variable == _MODE:
        labels = [caption(mode, 24) for mode in simulation.modes]
        ax.set_yticks(range(len(labels)), labels, **LITERAL)
    if not simulation.paths:
        notice(ax, "no paths")
        return ax
    entries = _draw_paths(ax, simulation, variable)
    entries += draw_boundaries(ax, [b for b in simulation.boundaries if b.variable == variable])
    entries += _draw_failures(ax, simulation, variable)
    ax.set_xlim(0, max(float(path.t[-1]) for path in simulation) or None)
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def variables_by_interest(simulation: Simulation) -> list[str]:
    """Sort the variables, with those that the property bounds first, and constant ones last.

    A model with none has its mode instead, unless that never changes and there are components.
    """
    if not simulation.variables:
        return [] if simulation.components and len(simulation.modes) == 1 else [_MODE]
    bounded = {b.variable for b in simulation.boundaries if b.kind not in ("guard", "wall")}

    def rank(variable: str) -> tuple[bool, bool]:
        moves = any(np.ptp(path.values[variable]) > 0 for path in simulation)
        return variable not in bounded, not moves

    return sorted(simulation.variables, key=rank)


def number_paths(ax: Axes, simulation: Simulation, variable: str, count: int) -> None:
    """Number the ends of the first paths, so that each can be matched with its components."""
    room = _ROOM_FOR_A_NUMBER * np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    numbers: dict[tuple[float, float], list[str]] = {}
    for number, path in enumerate(simulation.paths[:count], start=1):
        end = float(path.t[-1]), float(_values(path, variable, simulation.modes)[-1])
        near = (other for other in numbers if (abs(np.subtract(other, end)) <= room).all())
        numbers.setdefault(next(near, end), []).append(str(number))
    for end, own in numbers.items():
        if len(own) < len(simulation):  # Where all paths end alike, numbers would tell none apart.
            text = caption(", ".join(own), 12)
            ax.annotate(text, end, (5, 0), textcoords="offset points", size=7, va="center")


def _draw_paths(ax: Axes, simulation: Simulation, variable: str) -> list[tuple[Artist, str]]:
    runs: dict[str, list[Array]] = {mode: [] for mode in simulation.modes}
    drawn = [(path, _values(path, variable, simulation.modes)) for path in simulation]
    for path, x in drawn:
        for mode, points in _sojourns(path, x):
            runs[mode].append(points)
    visited = [mode for mode, found in runs.items() if found]
    # If there are enough colours for all the modes, each has the same one in every picture.
    coloured = runs if len(runs) <= len(MODE_COLOURS) else visited
    colours = dict(zip(coloured, MODE_COLOURS, strict=False))
    opacity = float(np.clip(3 / np.sqrt(len(simulation)), 0.15, 0.9))
    for mode in visited:
        colour = colours.get(mode, _OTHER_MODES)
        ax.add_collection(LineCollection(runs[mode], colors=colour, linewidths=0.9, alpha=opacity))
    dots = [dot for path, x in drawn for dot in _changes(path, x)]
    marks: list[tuple[Artist, str]] = []
    if 0 < len(dots) <= _MOST_DOTS:
        t, x = np.transpose(dots)
        marks.append((ax.scatter(t, x, s=9, color="0.15", linewidths=0, zorder=3), "transition"))
    ax.autoscale_view()
    named = {colours.get(m, _OTHER_MODES): m if m in colours else "other modes" for m in visited}
    if len(runs) == 1:
        return marks
    return [*((Line2D([], [], color=colour), mode) for colour, mode in named.items()), *marks]


def _draw_failures(ax: Axes, simulation: Simulation, variable: str) -> list[tuple[Artist, str]]:
    """Mark where each path failed, with a different shape for each part of the formula."""
    places: dict[str, list[tuple[float, float]]] = {}
    for path in simulation:
        if path.failure is not None:
            x = _values(path, variable, simulation.modes)
            row = min(int(np.searchsorted(path.t, path.failure.t)), len(x) - 1)
            if (
                row and x[row] == x[row - 1]
            ):  # The value was constant, so a jump caused the failure.
                row = int(np.searchsorted(path.t, path.t[row], "right")) - 1
            places.setdefault(path.failure.part, []).append((path.t[row], x[row]))
    style: dict[str, Any] = {"s": 55, "color": "tab:red", "edgecolors": "white", "clip_on": False}
    return [
        (ax.scatter(*np.transpose(own), marker=shape, zorder=4, **style), f"fails {part}")
        for (part, own), shape in zip(places.items(), itertools.cycle("XDsP^v"))
    ]


def _values(path: SamplePath, variable: str, modes: Sequence[str]) -> Array:
    if variable == _MODE:
        return np.array([modes.index(mode) for mode in path.mode], float)
    return path.values[variable]


def _sojourns(path: SamplePath, x: Array) -> list[tuple[str, Array]]:
    """Divide a path into its stays in one mode. Each ends with the jump into the next mode."""
    points, modes = np.column_stack([path.t, x]), path.mode
    starts = [0, *(i for i in range(1, len(modes)) if modes[i] != modes[i - 1])]
    ends = [*starts[1:], len(modes)]
    return [(modes[a], points[a : b + 1]) for a, b in zip(starts, ends, strict=True)]


def _changes(path: SamplePath, x: Array) -> list[tuple[float, float]]:
    """Return the points just after the transitions that change this variable or the mode."""
    mode = path.mode
    return [(t, x[i]) for t, _, i in path.events if (x[i], mode[i]) != (x[i - 1], mode[i - 1])]


def draw_boundaries(ax: Axes, boundaries: Sequence[Boundary]) -> list[tuple[Artist, str]]:
    """Draw each boundary as a line, and shade the side of it that is unsafe or a target."""
    handles = {}
    for b in boundaries:
        (handles[b.kind],) = ax.plot(b.t, b.value, **{"linewidth": 1} | _STYLES[b.kind])
    bottom, top = ax.get_ylim()
    if shaded := [b for b in boundaries if b.side]:
        room = 0.05 * (top - bottom)
        bottom, top = ax.set_ylim(bottom - room, top + room)
    for b in shaded:
        edge, colour = top if b.side > 0 else bottom, _STYLES[b.kind]["color"]
        ax.fill_between(b.t, b.value, edge, color=colour, alpha=0.1, linewidth=0)
    return [(handle, kind) for kind, handle in handles.items()]
