"""Poles that noise takes a path towards, as in a rate 1 / x⁶ or a Bessel process's drift 1 / 2r.

A divisor's 0 need not be a pole, as in sin(x) / x. So the function is followed towards that 0 by
Newton's method, to see whether it grows.

Steps shorten on the way to a pole. But halving has to end, and a path comes arbitrarily near some
poles that it can never reach. A step that still passes such a pole is mirrored in it.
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
"""Of the divisor. A step that leaves more has found no simple 0. A multiple one is curved."""
_FELLER = 0.99
"""No path reaches a pole at which 2 drift distance / variance tends to 1, but for rounding."""


class Pole(NamedTuple):
    divisor: Boundary
    nearer: dict[Expr, Expr]
    """The state after one of Newton's steps."""

    def on_the_way(self, expression: Expr) -> tuple[Expr, Expr, Expr]:
        """Its value here, after one step and after two."""
        (near,) = substitute([expression], self.nearer)
        return expression, near, substitute([near], self.nearer)[0]

    def is_felt_by(self, root: Expr) -> Expr:
        """Whether the root grows about as fast as the divisor shrinks, or faster."""
        _, near_gap, nearest_gap = self.on_the_way(self.divisor.gap)
        here, near, nearest = self.on_the_way(root)
        grows = 2 * abs((nearest - near) * nearest_gap) > abs((near - here) * near_gap)
        closes = abs(nearest_gap) < _CLEARLY * abs(near_gap)
        return closes & grows & (abs(nearest) > 2 * abs(here))


def may_have_a_pole(dynamics: Dynamics, root: Expr) -> bool:
    return any(_poles(dynamics, [root]))


def mirror_in_poles(path: Path, substep: Substep) -> None:
    """If the trial has passed one that the drift keeps the true path from, by Feller's test."""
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
    """Each with the roots that use it. Python code may refuse a state that no path comes to."""
    known = [r for r in dict.fromkeys(roots) if all(n.op != "external" for n in walk([r]))]
    for gap in dict.fromkeys(gap for n in walk(known) if (gap := _divisor(n)) is not None):
        if (
            b := Boundary(dynamics, gap)
        ).noise_coefficients and not b.can_be_circled:  # Its curvature shortens the steps.
            uses = Dependence({gap.args[1] if gap.op == "select" else gap})  # As of x^p, if p < 0.
            yield Pole(b, b.state_at(_NEARER * gap)), [*filter(uses, known)]
