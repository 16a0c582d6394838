"""Pictures of results. Each function draws on the axes given, or on a new pyplot figure."""

from mlmc_plugins.plots.by_level import convergence, levels
from mlmc_plugins.plots.cdf import distribution
from mlmc_plugins.plots.sample_paths import paths

__all__ = ["convergence", "distribution", "levels", "paths"]
