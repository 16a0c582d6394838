"""Keeps a path on its own side of a pole in the drift, such as a Bessel process's 1 / (2 r).

Steps shorten on the way to a pole. But halving has to end, and a path comes arbitrarily near some
poles that it can never reach. A step that still passes such a pole is mirrored in it.

A divisor's zero need not be a pole, as in sin(x) / x. So the function is followed towards that zero
by Newton's method, to see whether it grows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    ZERO,
    Dependence,
    Expr,
    select,
    substitute,
    total,
    walk,
)
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.dynamics import Dynamics, square
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep

_NEARER = 1e-3
"""Each of Newton's steps aims at this share of the divisor."""
_CLEARLY = 0.1
"""A Newton step that leaves more than this share of the divisor has found no simple zero."""
_FELLER = 0.99
"""By Feller's test, no path reaches a pole at which 2 μ d / σ² tends to 1 or more, where d is the
distance. This is 1 with an allowance for rounding."""


class Pole(NamedTuple):
    divisor: Boundary
    nearer: dict[Expr, Expr]
    """The state after one of Newton's steps."""

    def on_the_way(self, expression: Expr) -> tuple[Expr, Expr, Expr]:
        """Return its value here, after one Newton step and after two."""
        (near,) = substitute([expression], self.nearer)
        return expression, near, substitute([near], self.nearer)[0]

    def is_felt_by(self, root: Expr) -> Expr:
        """Return whether the root grows about as fast as the divisor shrinks, or faster."""
        _, near_gap, nearest_gap = self.on_the_way(self.divisor.gap)
        here, near, nearest = self.on_the_way(root)
        grows = 2 * abs((nearest - near) * nearest_gap) > abs((near - here) * near_gap)
        closes = abs(nearest_gap) < _CLEARLY * abs(near_gap)
        return closes & grows & (abs(nearest) > 2 * abs(here))


def may_have_a_pole(dynamics: Dynamics, root: Expr) -> bool:
    return any(_poles(dynamics, [root]))


def mirror_in_poles(path: Path, substep: Substep) -> None:
    """Mirror the trial's end in any pole that it has passed, and that the true path cannot
    reach."""
    program, dynamics = path.program, path.dynamics
    for pole, _ in _poles(dynamics, [*dynamics.drift.values()]):
        b = pole.divisor
        with program.when(b.gap * (beyond := substep.at_end(b.gap)) < 0):
            repels = pole.on_the_way(2 * b.rate * b.gap > _FELLER * b.variance)[-1]
            normal = {x: slope for x, slope in b.normal.items() if x in dynamics.noisy}
            back = 2 * beyond / total(map(square, normal.values()))
            back = program.let(
                select(repels & pole.is_felt_by(b.rate) & (abs(back) < INFINITY), back, 0)
            )
            program.assign({substep.end[x]: substep.end[x] - back * n for x, n in normal.items()})


def _divisor(n: Expr) -> Expr | None:
    if n.op == "pow" and (n.args[1] < 0) is not ZERO:
        return select(n.args[1] < 0, n.args[0], 1)
    return n.args[-1] if n.op in ("div", "log") else None


def _poles(dynamics: Dynamics, roots: Sequence[Expr]) -> Iterator[tuple[Pole, list[Expr]]]:
    """Yield each pole with the roots that use it.

    Roots with Python code are left out, as it may refuse a state that no path comes to.
    """
    known = [r for r in dict.fromkeys(roots) if all(n.op != "external" for n in walk([r]))]
    for gap in dict.fromkeys(gap for n in walk(known) if (gap := _divisor(n)) is not None):
        b = Boundary(dynamics, gap)
        if b.noise_coefficients and not b.can_be_circled:  # Noise passes round a point in a plane.
            uses = Dependence({gap.args[1] if gap.op == "select" else gap})  # As of x^p, if p < 0.
            yield Pole(b, b.state_at(_NEARER * gap)), [*filter(uses, known)]
