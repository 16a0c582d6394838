"""Gaps that noise moves mostly through their rate, as a random force moves a position.

In the time τ such a gap follows c(τ) = gap + v τ + a τ² / 2, give or take σ √(τ³ / 3). The
stepper's curve shows that spread only at the step's own scale, so a long step hides the times at
which the noise had its best chance.
"""

from hybrid_models.expressions.expr import ZERO, Expr, apply, select, walk
from mlmc_plugins.equations.boundaries import Boundary

_CHANCES = 8.0
"""How many times that scale a step of level 0 may be."""
_DEVIATIONS = 5.0


def has_integrated_noise(b: Boundary) -> bool:
    """Whether the noise of some variable that is not in the gap drives it."""
    dynamics = b.dynamics
    if not (others := dynamics.noisy - b.normal.keys()):
        return False
    drivers = [b.rate] if b.noise_coefficients else [b.rate, dynamics.rate_of_change(b.rate)]
    return not others.isdisjoint(walk(drivers))


def hides_a_chance(b: Boundary, gap: Expr, length: Expr) -> Expr:
    """``gap`` is the distance to what matters, which may lie on either side."""
    dynamics = b.dynamics
    if not has_integrated_noise(b):
        return ZERO
    bend, variance = dynamics.rate_of_change(b.rate), dynamics.variance_rate(b.rate)
    if variance is ZERO:  # The noise is integrated twice.
        variance = dynamics.variance_rate(bend) * length * length / 3
    if variance is ZERO:
        return ZERO
    side = select(gap < 0, -1, 1)
    gap, v, a, brief = abs(gap), side * b.rate, side * bend, length / _CHANCES
    spare = brief - v * v / variance  # After the noise has undone the speed.
    can_reach = variance * spare * spare * spare > gap * gap
    best = (v + apply("sqrt", v * v + 6 * apply("max", a, 0) * gap)) / a  # Of c / √τ³, if a > 0.
    course = gap + best * (v + 0.5 * a * best)
    is_open = 3 * course * course <= _DEVIATIONS**2 * variance * best * best * best
    is_open &= (gap > 0) | (v >= 0)  # A path that is pressed on the surface needs no luck.
    outweighs_its_own = variance * brief * brief > b.variance
    return outweighs_its_own & select(a > 0, is_open & (can_reach | (best < brief)), can_reach)
