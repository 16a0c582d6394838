"""Crossing rules: how a path meets a boundary that lies between two grid points.

To add one, write a subclass of ``CrossingRule`` and name it in ``RULES``.
"""

from collections.abc import Mapping

from mlmc_plugins.simulation.crossing.bridge import Bridge
from mlmc_plugins.simulation.crossing.grid_points import Project, Sampled
from mlmc_plugins.simulation.crossing.rule import CrossingRule

RULES: Mapping[str, type[CrossingRule]] = {"bridge": Bridge, "project": Project, "sampled": Sampled}
