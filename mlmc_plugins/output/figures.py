"""This module arranges the plots of a result into a whole figure, for a file or a report.

It does not use pyplot, so it needs no display and leaves a user's own figures alone.
"""

import io
import warnings
from collections.abc import Sequence

from matplotlib.figure import Figure

from mlmc_plugins import plots
from mlmc_plugins.display.numbers import measured
from mlmc_plugins.plots.axes import LITERAL, caption
from mlmc_plugins.plots.by_level import error_budget
from mlmc_plugins.plots.envelopes import names_with_bands
from mlmc_plugins.plots.sample_paths import number_paths, variables_by_interest
from mlmc_plugins.plots.studies import MOST_BARS
from mlmc_plugins.plots.timeline import MOST_ROWS, paths_that_fit, rows_of
from mlmc_plugins.results.diagnosis import Diagnosis
from mlmc_plugins.results.distribution import Distribution
from mlmc_plugins.results.result import Result
from mlmc_plugins.results.simulation import Simulation
from mlmc_plugins.results.studies import Sensitivity, Solution, Sweep

_WIDTH_IN_INCHES = 9.0
_PANEL_IN_INCHES = 1.6
_ROW_IN_INCHES = 0.13
_DOTS_PER_INCH = 130

_DEFAULT_PANELS = 4
"""Unless the user names the variables, a picture of paths shows this many, so that it is
legible."""

_TITLE = {"fontsize": "medium", "fontweight": "bold", **LITERAL}


def of_simulation(simulation: Simulation, names: Sequence[str] | None = None) -> Figure:
    """Draw a panel for each variable that is named, and below them one for the components.

    By default these are the few variables that matter most, and all the components.
    """
    if simulation.bands:
        return _of_bands(simulation, simulation.bands.paths, names)
    names = names or [*variables_by_interest(simulation)[:_DEFAULT_PANELS], *simulation.components]
    shown = [name for name in names if name not in simulation.components]
    parts = [name for name in names if name in simulation.components]
    heights = [_PANEL_IN_INCHES] * len(shown)
    if parts:
        rows = min(rows_of(simulation, parts), MOST_ROWS)
        heights.append(max(_PANEL_IN_INCHES, _ROW_IN_INCHES * rows))
    figure = _figure(2.4 + sum(heights))
    panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for variable, ax in zip(shown, panels, strict=False):
        plots.paths(simulation, variable, ax=ax).label_outer()
        if parts:
            number_paths(ax, simulation, variable, paths_that_fit(simulation, parts))
    if parts:
        plots.components(simulation, parts, ax=panels[-1])
    title = ": ".join(filter(None, [simulation.model, simulation.property]))
    total = len({*simulation.variables, *shown})
    part = f" ({len(shown)} of {total} variables)" if len(shown) < total else ""
    figure.suptitle(caption(title, 70) + part, **_TITLE)
    return figure


def _of_bands(simulation: Simulation, paths: int, names: Sequence[str] | None) -> Figure:
    known = names_with_bands(simulation)
    shown = names or known[:_DEFAULT_PANELS]
    figure = _figure(2.4 + _PANEL_IN_INCHES * len(shown))
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for variable, ax in zip(shown, panels, strict=True):
        plots.bands(simulation, variable, ax=ax).label_outer()
    part = f" ({len(shown)} of {len(known)} variables)" if len(shown) < len(known) else ""
    figure.suptitle(f"{caption(simulation.model)}: {paths:,} paths{part}", **_TITLE)
    return figure


def of_distribution(distribution: Distribution, quantiles: Sequence[float] = ()) -> Figure:
    figure = _figure(4.2)
    plots.distribution(distribution, quantiles=quantiles, ax=figure.subplots())
    return figure


def of_diagnosis(diagnosis: Diagnosis) -> Figure:
    figure = _figure(5.8)
    plots.convergence(diagnosis, axes=figure.subplots(2, 3))
    figure.suptitle(caption(diagnosis.name or diagnosis.property, 80), **_TITLE)
    return figure


def of_results(results: Sequence[Result]) -> Figure:
    """Draw a row for each result, which shows its levels, or its errors if it has only one
    level."""
    figure = _figure(2.9 * len(results))
    rows = figure.subfigures(len(results), squeeze=False)[:, 0]
    for result, row in zip(results, rows, strict=True):
        if len(result.levels) == 1:
            error_budget(result, row.subplots())
        else:
            plots.levels(result, axes=row.subplots(1, 3))
        value, _ = measured(result.estimate, result.interval)
        title = f"{caption(result.name or result.property)}:  {value}"
        row.suptitle(title, **_TITLE)
    return figure


def of_study(found: Sweep | Sensitivity | Solution) -> Figure:
    """Draw a sweep's curves or maps, a tornado chart of sensitivities, or the search of
    ``solve``."""
    if isinstance(found, Sweep):
        texts = [*dict.fromkeys(result.property for result in found)]
        figure = _figure(4.2 * len(texts))
        for text, ax in zip(texts, figure.subplots(len(texts), squeeze=False)[:, 0], strict=True):
            plots.sweep(found, text, ax=ax)
    elif isinstance(found, Sensitivity):
        figure = _figure(1.6 + 0.35 * min(len(found), MOST_BARS))
        plots.tornado(found, ax=figure.subplots())
    else:
        figure = _figure(4.2)
        plots.solution(found, ax=figure.subplots())
    return figure


def rendered(figure: Figure, kind: str) -> bytes:
    """Return the content of a file of this kind, which is ``png``, ``svg`` or ``pdf``."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH)
    return buffer.getvalue()


def _figure(height_in_inches: float) -> Figure:
    return Figure(figsize=(_WIDTH_IN_INCHES, height_in_inches), layout="constrained")
