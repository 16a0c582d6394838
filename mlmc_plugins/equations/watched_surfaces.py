"""Lists what a path must watch for between grid points, for the model and for the property."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.equations.boundaries import Boundary, Wall
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.gap_jumps import stops_at_jumps
from mlmc_plugins.equations.guards import Guard


class SojournEdges(NamedTuple):
    """The conditions that start and end a sojourn, an unbroken time for which a condition holds."""

    start: Condition
    end: Condition
    shortest: Expr
    """The length of the shortest sojourn that may matter."""


@dataclass(frozen=True)
class WatchedSurfaces:
    """Everything that a path may meet or must follow within a substep."""

    guards: Sequence[Guard]
    """The conditions of the forced transitions."""
    goals: Sequence[Condition]
    """The conditions that the property's monitors wait for."""
    rates: Sequence[Expr]
    """The rates of the spontaneous transitions."""
    followed: Sequence[Expr]
    """The expressions that functionals follow."""
    exact_degrees: Sequence[float | None]
    """For each followed expression, the degree in time up to which its functional is exact."""
    maxima: Sequence[Expr]
    """The expressions whose greatest value within each substep is wanted."""
    walls: Sequence[Wall]
    sojourns: Sequence[SojournEdges]
    read_at_breakpoints: Sequence[Expr]
    """The expressions that functionals read at fixed times only."""
    read_at_events: Sequence[Expr]
    """The expressions that resets and choices of a mode read, and that functionals read at a
    hit."""

    @property
    def is_needed(self) -> bool:
        """Whether anything depends on where the path goes between grid points."""
        return bool(self.boundaries or self.followed or self.rates or self.walls)

    @property
    def gaps(self) -> list[Expr]:
        """The gaps of the boundaries and of the walls."""
        return [b.gap for b in (*self.boundaries, *(wall.boundary for wall in self.walls))]

    @property
    def conditions(self) -> list[Condition]:
        return [*self.guards, *self.goals, *(c for s in self.sojourns for c in (s.start, s.end))]

    @property
    def boundaries(self) -> list[Boundary]:
        return [boundary for condition in self.conditions for boundary in condition.boundaries]

    def extremes(self, dynamics: Dynamics) -> list[Boundary]:
        """Return the walls and the running maxima. A path may be at several of these at once,
        however short its steps are."""
        maxima = (Boundary(dynamics, expression) for expression in self.maxima)
        return [*(wall.boundary for wall in self.walls), *maxima]

    @functools.cached_property
    def gap_jumps(self) -> list[Boundary]:
        """The surfaces on which the gap of some boundary jumps."""
        stops = (stop for boundary in self.boundaries for stop in stops_at_jumps(boundary))
        return [*{(stop.gap, stop.matters): stop for stop in stops}.values()]

    @property
    def noisy(self) -> list[Boundary]:
        """The surfaces that noise may take a path to, apart from walls."""
        return [
            *(boundary for boundary in self.boundaries if boundary.noise_coefficients),
            *self.gap_jumps,
        ]
