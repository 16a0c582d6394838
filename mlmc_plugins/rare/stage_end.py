"""When a stage ends: after some grid cells, after some random transitions, or early in a climb.

A *climb* is a part of a path on which the noise carries it towards a boundary against the drift.
If the gap to the boundary has the drift μ > 0 and the noise coefficient σ, the path gets there with
probability exp(-2 μ gap / σ²). The paths that do so move at about the speed μ, so their probability
falls by a factor e in a time of the order of σ² / μ². Splitting helps only if stages are that
short. The *climb rate* is μ² / σ².
"""

from hybrid_models.expressions.expr import ZERO, Expr, apply, select, total
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.paths.program import PathProgram
from mlmc_plugins.rare.tables import setting
from mlmc_plugins.simulation.transitions import is_random

_LEAST_EXPONENT = 2.0
"""A climb with 2 μ gap / σ² below this is common enough to need no splitting."""
_GREATEST_EXPONENT = 40.0
"""A climb with 2 μ gap / σ² above this is out of reach, and is not worth short stages."""


def climb_rate(watched: WatchedSurfaces) -> Expr:
    """Return the greatest μ² / σ² among the boundaries that are rare but within reach, or 0."""
    greatest = ZERO
    for b in watched.boundaries:
        if b.noise_coefficients:
            exponent = 2 * b.rate * b.gap / b.variance
            counts = (
                b.matters & b.ahead & (exponent > _LEAST_EXPONENT) & (exponent < _GREATEST_EXPONENT)
            )
            greatest = apply("max", greatest, select(counts, b.rate * b.rate / b.variance, 0))
    return greatest


class StageEnd:
    """This writes the test for the end of the current member's stage."""

    def __init__(self, path_program: PathProgram) -> None:
        self._path_program = path_program
        self._program = program = path_program.program
        self._clock = path_program.clock
        self._fired_before = program.variable("fired before the stage")
        self._climb_rate = climb_rate(path_program.watched)
        self._longest_climb = program.variable("longest climb")
        self.greatest_climb_rate = program.variable("greatest climb rate")
        """It is the greatest so far in the stage."""
        if self._climb_rate is not ZERO:
            path_program.limit_steps(self._climb_rate, self._longest_climb)

    def read_settings(self) -> None:
        self._program.assign({self._longest_climb: setting(self._program, "climb")})

    def begin_stage(self) -> None:
        self._program.assign({self._fired_before: self._all_firings, self.greatest_climb_rate: 0})

    @property
    def firings(self) -> Expr:
        """The number of random transitions so far in the stage."""
        return self._all_firings - self._fired_before

    @property
    def has_run_its_cells(self) -> Expr:
        """The path is at one of the grid points at which every stage ends."""
        return self._clock.ends_run_of(self._cells_per_stage)

    @property
    def time_left(self) -> Expr:
        """The time from a pause to the next such grid point."""
        return self._clock.left_of_run(self._cells_per_stage)

    def is_due(self) -> Expr:
        """Note the present climb rate, and return whether the stage ends here."""
        greatest = apply("max", self.greatest_climb_rate, self._climb_rate)
        self._program.assign({self.greatest_climb_rate: greatest})
        is_due = self.has_run_its_cells | self._ends_within_a_climb()
        return is_due | (self.firings >= setting(self._program, "firings"))

    @property
    def _cells_per_stage(self) -> Expr:
        return self._path_program.level_factor * setting(self._program, "cells")

    @property
    def _all_firings(self) -> Expr:
        transitions = self._path_program.path.dynamics.model.transitions
        both = zip(transitions, self._path_program.transitions.totals, strict=True)
        return total(count for transition, count in both if is_random(transition))

    def _ends_within_a_climb(self) -> Expr:
        """Such stages end at set times too, so that fine and coarse paths stop together."""
        if self._climb_rate is ZERO:
            return ZERO
        program = self._program
        longest = program.let(self._longest_climb / self._climb_rate)
        ends = program.local("ends", 0)
        with program.when(longest < self._cells_per_stage * self._clock.span.length):
            program.assign({ends: self._clock.ends_part(longest)})
        return ends > 0
