"""These functions draw results with Matplotlib.

Each draws on the axes that it is given, or else on a new pyplot figure, and returns the axes.
"""

from mlmc_plugins.plots.by_level import convergence, levels
from mlmc_plugins.plots.cdf import distribution
from mlmc_plugins.plots.envelopes import bands
from mlmc_plugins.plots.sample_paths import paths
from mlmc_plugins.plots.studies import solution, sweep, tornado
from mlmc_plugins.plots.timeline import components

__all__ = [
    "bands",
    "components",
    "convergence",
    "distribution",
    "levels",
    "paths",
    "solution",
    "sweep",
    "tornado",
]
