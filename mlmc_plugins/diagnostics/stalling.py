"""Paths that rounding has put on an equilibrium, which then turns unstable.

The true path is still a little way off, and would leave at a time that rests on the lost digits.
Every level loses them alike, so no correction shows it.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from hybrid_models.expressions.expr import ZERO, Array, Expr, apply, fold, select
from mlmc_plugins.diagnostics.margin import Margin, only_unexplained
from mlmc_plugins.ledger import STALLING
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep

_RELATIVE_DISTANCE = 1e-13
"""Within this share of a variable's size from an equilibrium, few digits of the distance remain."""
_UNDERFLOW = 1e-300
"""The same holds within this distance of an equilibrium at 0."""
_MOST_LOG_GROWTH = 3.0
"""A path is unexplained once its lost distance would have grown by e to this power."""


class StallingMargins:
    """Records how much a distance that rounding has lost would have grown.

    Near an equilibrium of dx = f(x) dt, the distance from it is about |f| / f′, and grows like
    exp(∫ f′ dt). The path adds up that integral while f′ > 0 and the distance is lost.
    """

    def __init__(self, path: Path) -> None:
        self._program, dynamics, new = path.program, path.dynamics, path.program.variable
        self._drift = dynamics.drift
        self._walls = {x: bounds for x, bounds in dynamics.walls.items() if x in dynamics.noisy}
        self._slopes = {
            x: slope
            for (x, y), slope in dynamics.jacobian.items()
            if x is y and x not in dynamics.always_noisy and not dynamics.is_fixed(slope)
        }
        self._arrived_at = {x: new("where the steps left it") for x in self._slopes}
        """Where the steps last left each variable, or NaN if they have not moved it. A start or a
        reset may put it exactly on the equilibrium, and then nothing was lost."""
        self.outputs = [new("growth on an equilibrium")] if self._slopes else []

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self._arrived_at.values(), np.nan))
        self._program.assign(dict.fromkeys(self.outputs, 0))

    def follow(self, substep: Substep) -> None:
        fastest = ZERO
        for x, slope in self._slopes.items():
            stalls = abs(self._drift[x]) < slope * _lost_distance(x)
            has_arrived, end = apply("eq", self._arrived_at[x], x), substep.end[x]
            fastest = self._program.let(
                select(stalls & has_arrived & (slope > fastest), slope, fastest)
            )
            by_steps = (has_arrived | apply("ne", end, x)) & ~self._is_absorbed(x, end)
            self._program.assign({self._arrived_at[x]: select(by_steps, end, np.nan)})
        self._program.assign({growth: growth + fastest * substep.dt for growth in self.outputs})

    def _is_absorbed(self, x: Expr, end: Expr) -> Expr:
        """Return whether noise, and not rounding, took x to a wall from some way off."""
        at_wall = fold("or", (apply("eq", end, bound) for bound in self._walls.get(x, ())), ZERO)
        return at_wall & (abs(end - x) > _lost_distance(x))

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        for growth in (rows[row] for row in self.outputs):
            yield only_unexplained(STALLING, growth > _MOST_LOG_GROWTH)


def _lost_distance(x: Expr) -> Expr:
    """Return the distance from an equilibrium at x within which rounding takes over."""
    return _RELATIVE_DISTANCE * abs(x) + _UNDERFLOW
