"""This plot shows an estimated distribution function."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from mlmc_plugins.display.numbers import percent, rounded
from mlmc_plugins.plots.axes import LITERAL, ORANGE, caption, legend, panels
from mlmc_plugins.results.distribution import Distribution

_FEW_POINTS = 12
"""Up to this many points are marked one by one, so that they are not taken for a smooth curve."""


def distribution(
    distribution: Distribution, *, quantiles: Sequence[float] = (), ax: Axes | None = None
) -> Axes:
    """Draw the estimates of ``cdf`` in the band of their intervals, and mark any quantiles."""
    (ax,) = panels(ax)
    points, results = distribution.points, distribution.results
    estimates = np.array([r.estimate for r in results], dtype=float)
    low, high = np.array([r.interval for r in results]).T
    few = len(points) <= _FEW_POINTS
    step: Literal["post"] | None = "post" if distribution.stepwise else None
    (line,) = ax.plot(points, estimates, "o:" if few else "-", markersize=4, linewidth=1.2)
    line.set_drawstyle("steps-post" if step else "default")
    band = ax.fill_between(
        points, low, high, step=step, color=line.get_color(), alpha=0.25, linewidth=0
    )
    if few:
        ax.vlines(points, low, high, color=line.get_color())
    scope = "pointwise" if results[0].settings.get("method") == "adaptive" else "sampling only"
    label = f"{percent(results[0].confidence)} interval, {scope}"
    entries: list[tuple[Artist, str]] = [(line, "estimate"), (band, label)]
    marks = []
    for level in quantiles:
        s, interval = distribution.quantile(level)
        if s is not None:
            text = f"{percent(level)}: {rounded(s, interval)}"
            ax.annotate(text, (s, level), (8, -12), textcoords="offset points")
            marks.append((s, level))
    if marks:
        entries.append((ax.scatter(*np.transpose(marks), color=ORANGE, zorder=3), "quantile"))
    legend(ax, entries, loc="lower right" if low[-1] > 0.5 else "upper left")
    ax.set_ylim(-0.02, 1.02)
    value, given, condition = distribution.functional.partition(" given ")
    ax.set_xlabel(f"s, a value of {caption(value)}", **LITERAL)
    ax.set_ylabel("probability")
    title = f"P({caption(value)} ≤ s{given}{caption(condition)})"
    ax.set_title(title, fontsize="medium", **LITERAL)
    return ax
