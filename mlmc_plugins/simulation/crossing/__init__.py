"""Crossing rules, which decide how a path meets a boundary that lies between two grid points.

Start at ``rule``, which is the interface, and then read ``bridge``, the default rule. It searches
with ``brownian_bridge`` where noise moves the path across the boundary, and with ``curve`` where
none does. docs/events.md explains the method. To add a rule, subclass ``CrossingRule`` and name it
in ``RULES``.
"""

from collections.abc import Mapping

from mlmc_plugins.simulation.crossing.bridge import Bridge
from mlmc_plugins.simulation.crossing.grid_points import Project, Sampled
from mlmc_plugins.simulation.crossing.rule import CrossingRule

RULES: Mapping[str, type[CrossingRule]] = {"bridge": Bridge, "project": Project, "sampled": Sampled}
