"""Decides whether a step of any length makes no error. One level is then enough.

The stepper must solve the equations exactly, and nothing that is watched between grid points may be
missed. There are two such cases:

- Between events, every variable is a polynomial in time, plus perhaps a Brownian motion of constant
  size. A Brownian bridge then follows a flat boundary or a maximum exactly.
- The equations are linear, and all that is watched is a polynomial in time, as a timer is. The
  other variables are read only at events and at breakpoints.

In both, every rate is constant between events.
"""

import math
from collections.abc import Iterable

from hybrid_models.expressions.expr import CONDITIONS, TIME, Expr, walk
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import is_jump, switch_of
from mlmc_plugins.equations.delays import moving_delays
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.linearity import is_step_function, reached_by_noise, split
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.simulation.crossing import RULES
from mlmc_plugins.simulation.discontinuities import can_slide

_HIGHEST_DEGREE = 4
"""Polynomials are followed up to this degree, the highest that the Runge–Kutta scheme solves."""
_HIGHEST_DEGREE_OF_A_GAP = 3
"""A crossing is found on a cubic, which is exact up to this degree."""


def order_needed(dynamics: Dynamics, watched: WatchedSurfaces, crossing: str) -> float:
    """Return the lowest noiseless order at which a stepper is exact, or infinity if none is."""
    coefficients = [*dynamics.coefficients, *watched.rates]
    if any(map(dynamics.is_noisy, [*coefficients, *_switches(dynamics, watched)])):
        return math.inf
    degrees = _Degrees(dynamics)
    if not _is_followed_exactly(dynamics, watched, crossing, degrees):
        return math.inf
    reads_a_walled_variable = not dynamics.walls.keys().isdisjoint(walk(coefficients))
    if reads_a_walled_variable or any(
        dynamics.moves(wall.bound) or degrees.of(wall.boundary.gap) > 1 for wall in watched.walls
    ):
        return math.inf
    noisy = [s for s in moving_surfaces(dynamics, watched) if dynamics.is_noisy(s)]
    # A bridge meets flat boundaries and maxima exactly, and their times, if all lie one way.
    falling = [*watched.gaps, *(-maximand for maximand in watched.maxima)]
    gradients = {frozenset(dynamics.gradient(s).items()) for s in falling if dynamics.is_noisy(s)}
    if len(noisy if watched.walls else gradients) > 1:
        return math.inf
    if any(degrees.of(s) > 1 or not Boundary(dynamics, s).flat for s in noisy):
        return math.inf
    return max(map(degrees.of, dynamics.x), default=0)


def needs_only_linear_steps(dynamics: Dynamics, watched: WatchedSurfaces, crossing: str) -> bool:
    """Return whether a stepper that declares ``solves_linear`` is exact."""
    if watched.walls or any(map(dynamics.is_noisy, moving_surfaces(dynamics, watched))):
        return False
    degrees = _Degrees(dynamics, no_polynomials=reached_by_noise(dynamics))
    operations = filter(dynamics.moves, walk([*dynamics.coefficients, *watched.rates]))
    if not all(_switches_by_a_clock(n, degrees) for n in operations):
        return False
    remainders = (part.remainder for part in split(dynamics, [*dynamics.drift.values()]))
    return all(degrees.of(remainder) <= 1 for remainder in remainders) and _is_followed_exactly(
        dynamics, watched, crossing, degrees
    )


def _switches_by_a_clock(n: Expr, degrees: "_Degrees") -> bool:
    """Return whether the operation changes its branch, if at all, only where a clock stops a step.

    A test for equality stops no step. Nor may a table both jump and slope, since a step that ends
    on its knot would take the jump for a part of the slope.
    """
    if (switch := switch_of(n)) is not None:
        return degrees.of(switch) <= 1 and is_jump(n) == is_step_function(n)
    tested = n.args[:1] if n.op == "select" else n.args if n.op in CONDITIONS else ()
    return not any(map(degrees.of, tested))


def moving_surfaces(dynamics: Dynamics, watched: WatchedSurfaces) -> list[Expr]:
    """Return the gaps, the switches and the maximands that can change between events."""
    surfaces = (*watched.gaps, *_switches(dynamics, watched), *watched.maxima)
    return [*filter(dynamics.moves, surfaces)]


def _switches(dynamics: Dynamics, watched: WatchedSurfaces) -> list[Expr]:
    roots = [*dynamics.coefficients, *watched.rates, *watched.gaps, *watched.followed]
    return [switch for switch in map(switch_of, walk(roots)) if switch is not None]


def _is_followed_exactly(
    dynamics: Dynamics, watched: WatchedSurfaces, crossing: str, degrees: "_Degrees"
) -> bool:
    """Return whether noises and rates are constant, and what is watched has a low enough degree."""
    if moving_delays(dynamics):  # The past is known only at the ends of its steps.
        return False
    surfaces = moving_surfaces(dynamics, watched)
    if surfaces and RULES[crossing].order < math.inf:
        return False
    noise = [entry for column in dynamics.columns for entry in column.values()]
    if any(degrees.of(e) for e in (*noise, *watched.rates)):
        return False
    for expression, exact_degree in zip(watched.followed, watched.exact_degrees, strict=True):
        degree = math.inf if dynamics.is_noisy(expression) else degrees.of(expression)
        if exact_degree is None or degree > exact_degree:
            return False
    is_low = all(degrees.of(s) <= _HIGHEST_DEGREE_OF_A_GAP for s in surfaces)
    return is_low and not can_slide(dynamics)


class _Degrees:
    """Finds the degree of an expression as a polynomial in time, between its jumps and kinks."""

    def __init__(self, dynamics: Dynamics, no_polynomials: Iterable[Expr] = ()) -> None:
        self._variables: dict[Expr, float] = dict.fromkeys(dynamics.moving, 0.0) | {TIME: 1.0}
        for _ in range(_HIGHEST_DEGREE + 1):
            self._variables |= {x: self.of(drift) + 1 for x, drift in dynamics.drift.items()}
        growing = [
            x for x, drift in dynamics.drift.items() if self.of(drift) + 1 > self._variables[x]
        ]
        self._variables |= dict.fromkeys(growing, math.inf)
        self._variables |= {x: max(self._variables[x], 1) for x in dynamics.noisy}
        self._variables |= dict.fromkeys(no_polynomials, math.inf)

    def of(self, expression: Expr) -> float:
        """Return the degree, which is infinite if the expression is no polynomial."""
        found: dict[Expr, float] = {}
        for n in walk([expression]):
            degrees = [found[a] for a in n.args]
            if not any(degrees) or n.op in CONDITIONS or is_step_function(n):
                found[n] = self._variables.get(n, 0)
            elif n.op in ("add", "sub", "neg", "abs", "min", "max", "select", "table"):
                found[n] = max(degrees)
            elif n.op == "mul" or (n.op == "div" and not degrees[1]):
                found[n] = sum(degrees)
            elif (
                n.op == "pow"
                and n.args[1].op == "const"
                and n.args[1].value in range(_HIGHEST_DEGREE + 1)
            ):
                found[n] = degrees[0] * n.args[1].value
            else:
                found[n] = math.inf
        return found[expression]
