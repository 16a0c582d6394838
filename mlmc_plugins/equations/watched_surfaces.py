"""What a path must look out for, whether the model or the property asks it to."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.equations.boundaries import Boundary, Condition, Wall
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.gap_jumps import stops_at_jumps


class SojournEdges(NamedTuple):
    """What starts a spell of a condition, and what ends one."""

    start: Condition
    end: Condition
    shortest: Expr
    """The length of spell that may matter."""


@dataclass(frozen=True)
class WatchedSurfaces:
    """All that a path may meet within a substep."""

    guards: Sequence[Condition]
    goals: Sequence[Condition]
    """Of the property's monitors."""
    rates: Sequence[Expr]
    followed: Sequence[Expr]
    """The expressions that functionals follow."""
    exact_degrees: Sequence[float | None]
    """What the functional of each declares."""
    maxima: Sequence[Expr]
    """Those whose greatest value within each substep is wanted."""
    walls: Sequence[Wall]
    sojourns: Sequence[SojournEdges]
    read_at_breakpoints: Sequence[Expr]
    """What functionals read at fixed times only."""
    read_at_events: Sequence[Expr]
    """What resets and the choices of a mode read, and functionals at a hit."""

    @property
    def is_needed(self) -> bool:
        """Whether anything depends on where the path goes between grid points."""
        return bool(self.boundaries or self.followed or self.rates or self.walls)

    @property
    def gaps(self) -> list[Expr]:
        """Of the boundaries and the walls."""
        return [b.gap for b in (*self.boundaries, *(wall.boundary for wall in self.walls))]

    @property
    def conditions(self) -> list[Condition]:
        return [*self.guards, *self.goals, *(c for s in self.sojourns for c in (s.start, s.end))]

    @property
    def boundaries(self) -> list[Boundary]:
        return [boundary for condition in self.conditions for boundary in condition.boundaries]

    def extremes(self, dynamics: Dynamics) -> list[Boundary]:
        """The walls and the peaks. A path may be at several at once, however short its steps."""
        peaks = (Boundary(dynamics, peak) for peak in self.maxima)
        return [*(wall.boundary for wall in self.walls), *peaks]

    @functools.cached_property
    def gap_jumps(self) -> list[Boundary]:
        """Where the boundaries' gaps leap."""
        stops = (stop for boundary in self.boundaries for stop in stops_at_jumps(boundary))
        return [*{(stop.gap, stop.matters): stop for stop in stops}.values()]

    @property
    def noisy(self) -> list[Boundary]:
        """All that noise may take a path to, but for walls."""
        return [
            *(boundary for boundary in self.boundaries if boundary.noise_coefficients),
            *self.gap_jumps,
        ]
