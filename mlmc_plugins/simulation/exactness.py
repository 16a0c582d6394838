"""Decides whether a step of any length makes no error. One level is then enough.

That is so if three things hold between events. Every variable is a polynomial in time that the
stepper solves exactly, plus perhaps a Brownian motion of constant size. Every rate is constant. And
each boundary and each functional can be followed exactly along such a path.
"""

import math

from hybrid_models.expressions.expr import CONDITIONS, TIME, Expr, walk
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import is_jump, switch_of
from mlmc_plugins.equations.dynamics import Dynamics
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
    gaps = watched.gaps
    switches = [switch_of(n) for n in walk([*coefficients, *gaps, *watched.followed])]
    surfaces = [
        s for s in (*gaps, *switches, *watched.maxima) if s is not None and dynamics.moves(s)
    ]
    noise = [entry for column in dynamics.columns for entry in column.values()]
    if any(map(dynamics.is_noisy, [*coefficients, *(s for s in switches if s is not None)])):
        return math.inf
    if surfaces and RULES[crossing].order < math.inf:
        return math.inf
    degrees = _Degrees(dynamics)
    reads_a_walled_variable = not dynamics.walls.keys().isdisjoint(walk(coefficients))
    if reads_a_walled_variable or any(
        dynamics.moves(wall.bound) or degrees.of(wall.boundary.gap) > 1 for wall in watched.walls
    ):
        return math.inf
    if any(degrees.of(e) for e in (*noise, *watched.rates)):
        return math.inf
    for expression, exact_degree in zip(watched.followed, watched.exact_degrees, strict=True):
        degree = math.inf if dynamics.is_noisy(expression) else degrees.of(expression)
        if exact_degree is None or degree > exact_degree:
            return math.inf
    noisy = [s for s in surfaces if dynamics.is_noisy(s)]
    # A bridge meets flat boundaries and maxima exactly, and their times, if all lie one way.
    falling = [*gaps, *(-maximand for maximand in watched.maxima)]
    gradients = {frozenset(dynamics.gradient(s).items()) for s in falling if dynamics.is_noisy(s)}
    if len(noisy if watched.walls else gradients) > 1:
        return math.inf
    if any(degrees.of(s) > 1 or not Boundary(dynamics, s).flat for s in noisy):
        return math.inf
    if any(degrees.of(s) > _HIGHEST_DEGREE_OF_A_GAP for s in surfaces) or can_slide(dynamics):
        return math.inf
    return max(map(degrees.of, dynamics.x), default=0)


def _has_slopes(n: Expr) -> bool:
    return n.op == "table" and bool(n.value.slopes.any())


class _Degrees:
    """Finds the degree of an expression as a polynomial in time, between its jumps and kinks."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._variables: dict[Expr, float] = dict.fromkeys(dynamics.moving, 0.0) | {TIME: 1.0}
        for _ in range(_HIGHEST_DEGREE + 1):
            self._variables |= {x: self.of(drift) + 1 for x, drift in dynamics.drift.items()}
        growing = [
            x for x, drift in dynamics.drift.items() if self.of(drift) + 1 > self._variables[x]
        ]
        self._variables |= dict.fromkeys(growing, math.inf)
        self._variables |= {x: max(self._variables[x], 1) for x in dynamics.noisy}

    def of(self, expression: Expr) -> float:
        """Return the degree, which is infinite if the expression is no polynomial."""
        found: dict[Expr, float] = {}
        for n in walk([expression]):
            degrees = [found[a] for a in n.args]
            if not any(degrees) or n.op in CONDITIONS or (is_jump(n) and not _has_slopes(n)):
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
