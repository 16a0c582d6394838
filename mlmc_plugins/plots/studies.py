"""These plots show how a property depends on parameters."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D

from mlmc_plugins.display.numbers import measured, percent
from mlmc_plugins.errors import UsageError
from mlmc_plugins.plots.axes import BLUE, LITERAL, ORANGE, caption, legend, notice, panels
from mlmc_plugins.results.result import Result
from mlmc_plugins.results.studies import Sensitivity, Solution, Sweep

_WIDE_VALUE_RANGE = 1e3
"""Positive estimates that span more than this factor are drawn on a logarithmic scale."""

_WIDE_PARAMETER_RANGE = 100.0
"""A parameter that spans this factor is drawn on a logarithmic scale, if most values are small."""

_NEAR_ONE = 0.02
"""If the bound on a probability is this near to 1, the probability is drawn as log odds."""

_BEYOND_THE_BOUND = 30.0
"""A scale of log odds extends to values that are this many times nearer to 1 than the bound."""

_SMALL_BOUND = 30.0
"""A bound calls for a logarithmic scale only if it is this many times below the largest value."""

_MOST_DOTS = 40
"""A curve with more points is drawn as a plain line, since dots would hide its band."""

MOST_BARS = 20
"""A tornado chart shows only this many of the largest effects."""


def sweep(sweep: Sweep, property: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw one property of a sweep, by default the first.

    One parameter gives a curve in the band of its intervals, and two give a heat map. If the
    property has a bound, that is drawn as a line across the curve, or as a contour on the map.
    """
    text = property or sweep[0].property
    if not (results := [r for r in sweep if text in (r.name, r.property)]):
        raise UsageError(f"the sweep has no property {text!r}")
    (ax,) = panels(ax)
    title, names = caption(results[0].name or results[0].property), [*sweep.values]
    labels = ["time" if sweep.times == (name,) else caption(name) for name in names]
    ax.set_title(title, fontsize="medium", **LITERAL)
    ax.set_xlabel(labels[0], **LITERAL)
    if not any(r.estimate is not None for r in results):
        notice(ax, "no values")
    elif len(names) == 1:
        _curve(ax, results, _bound(results[0]))
        if results[0].name or sweep.times:
            ax.set_ylabel(caption(title, 44), **LITERAL)
            text = caption(results[0].property) if results[0].name else ""
            ax.set_title(text, fontsize="medium", **LITERAL)
    else:
        ax.set_ylabel(labels[1], **LITERAL)
        _heat_map(ax, results, names)
    return ax


def tornado(sensitivity: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Draw the effect of a 1% change in each parameter, with the largest at the top."""
    (ax,) = panels(ax)
    ranked = [(r, step) for r, step in sensitivity.ranking if r.estimate is not None][:MOST_BARS]
    rows = -np.arange(len(ranked))
    effects, low, high = np.reshape(
        [np.array([r.estimate, *r.interval]) * step for r, step in ranked], (-1, 3)
    ).T
    up, down = (
        ax.barh(rows, sign * effects, 0.6, color=c) for sign, c in ((1, BLUE), (-1, ORANGE))
    )
    bars = ax.hlines(rows, low, high, color="0.1", linewidth=1.2)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(rows, [_bar_label(result) for result, _ in ranked], **LITERAL)
    first = sensitivity[0]
    ax.set_xlabel(f"change in the {_kind(first)}")
    ax.set_title(caption(first.name or first.property), fontsize="medium", **LITERAL)
    entries: list[tuple[Artist, str]] = [(up[0], "1% more"), (down[0], "1% less")] if ranked else []
    legend(
        ax,
        [*entries, (bars, f"{percent(first.confidence)} interval")],
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    return ax


def solution(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw the points that ``solve`` tried, the bound, and the value at which it is met."""
    (ax,) = panels(ax)
    ax.set_title(caption(solution.name or solution.property), fontsize="medium", **LITERAL)
    ax.set_xlabel(caption(solution.parameter or ""), **LITERAL)
    if not solution.points:
        notice(ax, "no values")
        return ax
    entries: list[tuple[Artist, str]] = []
    if solution.estimate is not None:
        label = f"{solution.parameter} = {measured(solution.estimate, solution.interval)[0]}"
        entries.append((ax.axvline(solution.estimate, color=ORANGE), label))
    _curve(ax, solution.points, solution.bound, entries)
    return ax


def _bar_label(result: Result) -> str:
    name = caption(result.parameter or "", 24)
    return name if result.status == "converged" else f"{name} ({result.status})"


def _curve(
    ax: Axes,
    results: Sequence[Result],
    bound: float | None,
    more: Sequence[tuple[Artist, str]] = (),
) -> None:
    """Draw the estimates against their one parameter, on scales that suit them."""
    table = np.array([[*(r.point or {}).values(), r.estimate, *r.interval] for r in results], float)
    x, y, low, high = table[np.argsort(table[:, 0])].T
    style = "o-" if len(x) <= _MOST_DOTS else "-"
    (line,) = ax.plot(x, y, style, color=BLUE, markersize=4, linewidth=1.2)
    band = ax.fill_between(
        x, low, high, where=list(np.isfinite(y)), color=BLUE, alpha=0.25, linewidth=0
    )
    entries: list[tuple[Artist, str]] = [(line, "estimate"), (band, "interval")]
    if bound is not None:
        entries.append((ax.axhline(bound, color="tab:red", linestyle="--", linewidth=1), "bound"))
    if x.min() > 0 and x.max() >= _WIDE_PARAMETER_RANGE * x.min() and np.median(x) < x.max() / 10:
        ax.set_xscale("log")
    is_probability = _kind(results[0]) == "probability"
    if is_probability and bound is not None and 1 - _NEAR_ONE <= bound < 1:
        ax.set_yscale("logit", nonpositive="clip")
        ax.set_ylim(0.5, 1 - (1 - bound) / _BEYOND_THE_BOUND)
    elif _is_wide(results) and (bound is None or bound < np.nanmax(y) / _SMALL_BOUND):
        ax.set_yscale("log")
    ax.set_ylabel(_kind(results[0]))
    legend(ax, [*entries, *more], loc="upper left", bbox_to_anchor=(1, 1))


def _heat_map(ax: Axes, results: Sequence[Result], names: Sequence[str]) -> None:
    places = np.array([[(r.point or {})[name] for r in results] for name in names])
    (x, columns), (y, rows) = (np.unique(own, return_inverse=True) for own in places)
    z = np.full((len(y), len(x)), np.nan)
    z[rows, columns] = np.array([r.estimate for r in results], float)
    mesh = ax.pcolormesh(x, y, z, shading="nearest", norm=LogNorm() if _is_wide(results) else None)
    ax.figure.colorbar(mesh, ax=ax, label=_kind(results[0]))
    ax.grid(False)
    bound = _bound(results[0])
    if bound is not None and min(z.shape) > 1 and np.nanmin(z) < bound < np.nanmax(z):
        ax.contour(x, y, z, [bound], colors="tab:red", linewidths=2)
        legend(
            ax,
            [(Line2D([], [], color="tab:red", linewidth=2), "where the bound is just met")],
            loc="upper left",
            bbox_to_anchor=(0, -0.12),
        )


def _is_wide(results: Sequence[Result]) -> bool:
    """Decide whether the estimates span so wide a range that they need a logarithmic scale.

    An estimate whose interval reaches below half of it does not count, since it may be small only
    by chance.
    """
    values = [r.estimate for r in results if r.estimate is not None]
    clear = [r.estimate for r in results if r.estimate and r.interval[0] > r.estimate / 2 > 0]
    return bool(clear) and min(values) >= 0 and max(clear) > _WIDE_VALUE_RANGE * min(clear)


def _bound(result: Result) -> float | None:
    """Return the property's bound, if it has one that is written as a number."""
    found = re.match(r"[PES] ?[<>]=? ?(-?[\d.]+(?:[eE][-+]?\d+)?) ?\[", result.property)
    return float(found[1]) if found else None


def _kind(result: Result) -> str:
    return {"P": "probability", "S": "share of the time"}.get(result.property[0], "expectation")
