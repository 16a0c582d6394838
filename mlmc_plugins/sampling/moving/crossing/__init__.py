"""Crossing rules: how a path meets a boundary that lies between two grid points.

To add one, write a subclass of ``CrossingRule`` and name it in ``RULES``.
"""

from collections.abc import Mapping

from mlmc_plugins.sampling.moving.crossing.bridge import Bridge
from mlmc_plugins.sampling.moving.crossing.grid_points import Project, Sampled
from mlmc_plugins.sampling.moving.crossing.rule import CrossingRule

RULES: Mapping[str, type[CrossingRule]] = {"bridge": Bridge, "project": Project, "sampled": Sampled}
