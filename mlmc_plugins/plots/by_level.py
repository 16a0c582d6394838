"""These plots show the statistics of each level against its number of steps."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, NullLocator

from mlmc_plugins.plots.axes import BLUE, ORANGE, legend, notice, panels
from mlmc_plugins.results.diagnosis import Diagnosis
from mlmc_plugins.results.result import Result, error_sizes

_MOST_TICKS = 7
_MOST_WIDE_TICKS = 4
"""An axis has room for only this many step counts if they have four digits or more."""

_FITTED_LEVELS = 4
"""A rate's line is drawn through this many of the finest levels, to which the rate was fitted."""


def convergence(diagnosis: Diagnosis, *, axes: Iterable[Any] | None = None) -> list[Axes]:
    """Draw a diagnosis on six axes.

    They show the mean, the variance, the cost, the kurtosis, the consistency check, and the share
    of pairs that end in different modes.
    """
    found = mean, variance, cost, kurtosis, check, modes = panels(axes, 2, 3)
    steps = [row.steps for row in diagnosis.levels]

    def column(field: str, first: int = 0) -> list[float | None]:
        rows = enumerate(diagnosis.levels)
        return [getattr(row, field) if k >= first else None for k, row in rows]

    for ax, moment, title, rate in (
        (mean, "mean", _titled("|mean|", "α", diagnosis.alpha), diagnosis.alpha),
        (variance, "variance", _titled("variance", "β", diagnosis.beta), diagnosis.beta),
    ):
        series = {
            "value": column(f"value_{moment}"),
            "correction": column(f"correction_{moment}", 1),
        }
        entries = _panel(ax, title, steps, series)
        _legend_below(ax, entries + _slope(ax, steps, series["correction"], rate and -rate))
    _panel(cost, _titled("cost of a sample", "γ", diagnosis.gamma), steps, {"": column("cost")})
    _legend_below(cost, _slope(cost, steps, column("cost"), diagnosis.gamma))
    _panel(kurtosis, "kurtosis of the correction", steps, {"": column("kurtosis", 1)}, log=False)
    _panel(check, "consistency (above 1 is a fault)", steps, {"": column("consistency")}, log=False)
    check.axhline(1, color="tab:red", linestyle="--", linewidth=1)
    check.set_ylim(0, max(check.get_ylim()[1], 1.1))
    _panel(modes, "pairs ending in different modes", steps, {"": column("mode_mismatch")})
    return found


def levels(result: Result, *, axes: Iterable[Any] | None = None) -> list[Axes]:
    """Draw the mean, the variance and the samples of each level of a result, on three axes."""
    found = mean, variance, samples = panels(axes, 1, 3)
    steps = [level.steps for level in result.levels]

    def two_series(values: Sequence[float]) -> dict[str, Sequence[float | None]]:
        return {
            "first term": [None if k else value for k, value in enumerate(values)],
            "corrections": [value if k else None for k, value in enumerate(values)],
        }

    entries = _panel(
        mean, "|mean|, ± 1 standard error", steps, two_series([k.mean for k in result.levels])
    )
    for k, level in enumerate(result.levels):
        size, error = abs(level.mean), (level.variance / level.samples) ** 0.5
        mean.vlines(level.steps, max(size - error, error / 10), size + error, ORANGE if k else BLUE)
    if result.eps and entries:
        entries.append((mean.axhline(result.eps, color="0.3", linestyle="--", linewidth=1), "eps"))
    _legend_below(mean, entries)
    _panel(variance, "variance", steps, two_series([k.variance for k in result.levels]))
    _panel(samples, "samples", steps, two_series([k.samples for k in result.levels]))
    return found


def error_budget(result: Result, ax: Axes) -> None:
    """Draw each source of error and their total as bars, and the target as a line."""
    known = {source: size for source, size in error_sizes(result).items() if source != "eps"}
    ax.barh([*known], [*known.values()], 0.6, color=BLUE)
    ax.invert_yaxis()
    ax.set_xlabel("error")
    if result.eps:
        _legend_below(
            ax, [(ax.axvline(result.eps, color="0.3", linestyle="--", linewidth=1), "eps")]
        )


def _slope(
    ax: Axes, steps: Sequence[int], values: Sequence[float | None], rate: float | None
) -> list[tuple[Artist, str]]:
    """Draw a line with this slope on the logarithmic axes, through the finest levels."""
    points = [(n, abs(value)) for n, value in zip(steps, values, strict=True) if value][
        -_FITTED_LEVELS:
    ]
    if rate is None or len(points) < 2:
        return []
    x, y = np.log(np.array(points, dtype=float)).T
    fitted = np.exp(y.mean() + rate * (x - x.mean()))
    return [(ax.plot(np.exp(x), fitted, "--", color="0.3", linewidth=1)[0], "fit")]


def _legend_below(ax: Axes, entries: Sequence[tuple[Artist, str]]) -> None:
    spacing = {"columnspacing": 0.8, "handlelength": 1.4, "handletextpad": 0.4}
    legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, -0.24), ncols=3, **spacing)


def _titled(title: str, symbol: str, rate: float | None) -> str:
    return title if rate is None else f"{title}, {symbol} = {rate:.2f}"


def _panel(
    ax: Axes,
    title: str,
    steps: Sequence[int],
    series: Mapping[str, Sequence[float | None]],
    log: bool = True,
) -> list[tuple[Artist, str]]:
    """Plot the absolute values of each series, and return the entries for a legend.

    A logarithmic axis leaves out values that are zero.
    """
    ax.set_title(title, fontsize="medium")
    ax.set_xlabel("steps")
    if steps:
        ax.set_xscale("log", base=2)
        ax.set_xlim(steps[0] / 1.3, steps[-1] * 1.3)
        most_ticks = _MOST_TICKS if steps[-1] < 1000 else _MOST_WIDE_TICKS
        ticks = steps[:: 1 + (len(steps) - 1) // most_ticks]
        ax.set_xticks(ticks, [str(n) for n in ticks])
        ax.xaxis.set_minor_locator(NullLocator())
    sizes = {label: np.abs(np.array(values, dtype=float)) for label, values in series.items()}
    shown = {label: np.where(y > 0, y, np.nan) if log else y for label, y in sizes.items()}
    lines = [
        (ax.plot(steps, y, "o-", color=colour, markersize=4, linewidth=1.2)[0], label)
        for (label, y), colour in zip(shown.items(), (BLUE, ORANGE), strict=False)
        if np.isfinite(y).any()
    ]
    if not lines:
        notice(ax, "all zero" if any((y == 0).any() for y in sizes.values()) else "no values")
    elif log:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    else:
        ax.set_ylim(0, ax.get_ylim()[1] * 1.05)
    return [(line, label) for line, label in lines if label]
