"""This plot shows a variable's mean over time, in the band that holds most of its paths."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plots.axes import BLUE, LITERAL, caption, legend, panels
from mlmc_plugins.plots.sample_paths import draw_boundaries, variables_by_interest
from mlmc_plugins.results.simulation import Simulation


def bands(simulation: Simulation, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the mean of a variable or a definition, and its 5% to 95% band, against time.

    By default it is one that the property is about. ``simulate`` must have had ``bands=True``.
    """
    if simulation.bands is None:
        raise UsageError("this simulation has no bands; call simulate with bands=True")
    variable = variable or names_with_bands(simulation)[0]
    band, t = simulation.bands[variable], simulation.bands.t
    (ax,) = panels(ax)
    ax.set_xlabel("time")
    ax.set_ylabel(caption(variable, 24), **LITERAL)
    entries: list[tuple[Artist, str]] = [
        (ax.plot(t, band.mean, color=BLUE, linewidth=1.4)[0], "mean"),
        (ax.fill_between(t, band.low, band.high, color=BLUE, alpha=0.25, lw=0), "5% to 95%"),
    ]
    entries += draw_boundaries(ax, [b for b in simulation.boundaries if b.variable == variable])
    ax.set_xlim(0, t[-1])
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def names_with_bands(simulation: Simulation) -> list[str]:
    """Return the variables, with the most interesting first, or else the definitions."""
    return variables_by_interest(simulation) if simulation.variables else [*simulation.definitions]
