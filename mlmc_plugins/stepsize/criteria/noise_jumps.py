"""Jumps in the noise: a step across one has an error of order √h, where other steps have h.

So near such a jump, steps are quartered from level to level, which keeps the bias of order 1. An
example is dx = (x > 0 ? 1 : 3) dW.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.expr import Expr, apply, substitute, walk
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.stepsize.criterion import (
    CELL,
    LENGTH,
    LEVEL_FACTOR,
    Criterion,
    Limit,
)
from mlmc_plugins.stepsize.scales import edges


@dataclass
class JumpInTheNoise(Criterion):
    name = "a jump in the noise"
    remedy = "let the noise change gradually, or by a transition with a gap between its thresholds"
    shortening: float = 16.0
    """On level 0, steps near the jump are this many times shorter."""
    standard_deviations: float = 3.0
    """A jump is near if it is within this many standard deviations of the step's noise."""
    least_jump: float = 0.01
    """A relative change of the variance below this is not a jump."""
    sharpness: float = 0.2
    """A steep change counts as a jump if half of it lies within this share of that distance."""

    def limits(self) -> Iterator[Limit]:
        is_long = self.shortening * LEVEL_FACTOR * LENGTH > CELL
        for noise in (each for each in self.setting.coefficients if each.role == "noise"):
            for n, edge in edges(noise.expression, self.setting.dynamics):
                if n.op not in ("abs", "min", "max") and n in walk([edge.variance]):
                    yield Limit(is_long & edge.matters & self._is_near(edge), noise.subject)

    def _is_near(self, edge: Boundary) -> Expr:
        distance = self.standard_deviations * apply("sqrt", edge.variance * LENGTH / LEVEL_FACTOR)
        close, whole = _change(edge, self.sharpness * distance), _change(edge, distance)
        is_sharp = close > 0.5 * whole + self.least_jump * edge.variance
        return (abs(edge.gap) < distance) & is_sharp


def _change(edge: Boundary, distance: Expr) -> Expr:
    """Return the change of the variance from this far below an edge to this far above it."""
    above, below = (substitute([edge.variance], edge.state_at(d))[0] for d in (distance, -distance))
    return abs(above - below)
