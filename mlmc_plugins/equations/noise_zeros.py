"""The values at which a variable's noise vanishes like a root, as that of σ √x dW does at x = 0.

Noise cannot take a path across such a value, but may take it there. The noise's slope is infinite
at it, so a stepper's expansion fails nearby. ``simulation.noise_zeros`` has the step for that case.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    const,
    rebuild,
    select,
    substitute,
    walk,
)
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import Dynamics, shared_parameters, square
from mlmc_plugins.equations.roots import is_root

_NEGLIGIBLE_SHARE = 0.01
"""Noise has vanished if its variance is below this share of the variance at the path's state."""
_WIDTH_IN_DEVIATIONS = 4.0
"""A path is in the layer if W could take it to the zero by moving this many standard deviations."""
_ROOM_IN_JUMPS = 4.0
"""A step within the layer may take a path a distance of about ψ g. It seldom goes this many times
as far: for a large ψ, one in e⁸ of the paths that leave the zero does."""


@dataclass(frozen=True)
class NoiseZeros:
    """The ``values`` of the variable ``x`` at which the ``roots`` in its noise are 0."""

    x: Expr
    values: tuple[Expr, ...]
    roots: frozenset[Expr]


class Layer:
    """The boundary layer at the nearest zero of one variable's noise, for a step of length h.

    With the distance g from the zero and the variance rate V, an expansion of the step is a series
    in ψ = V h / g². If the noise grows like g^p, W must move by g / ((1 - p) √V) to take the path
    to the zero (Lamperti's transform). The layer is where that is likely, or where ψ > 1.
    """

    def __init__(self, dynamics: Dynamics, zeros: NoiseZeros, h: Expr) -> None:
        self.x = x = zeros.x
        self.variance = variance = dynamics.variance_rate(x)
        self.deviation = apply("sqrt", variance * h)
        """The standard deviation of the step's noise."""
        self.zero, vanishes = zeros.values[0], _vanishes(variance, x, zeros.values[0])
        for value in zeros.values[1:]:
            also = _vanishes(variance, x, value)
            is_nearer = also & (~vanishes | (abs(x - value) < abs(x - self.zero)))
            self.zero, vanishes = select(is_nearer, value, self.zero), vanishes | also
        self.offset = x - self.zero
        self.inverse_psi = square(self.offset / self.deviation)
        """This is 1 / ψ, which stays finite as g falls to 0."""
        self.farthest = self.zero + self.offset * apply("max", _ROOM_IN_JUMPS / self.inverse_psi, 1)
        """A value of x that a step from within the layer may reach, but seldom passes."""

        has_room = ONE  # The layer knows of one zero only, so the step must not reach another.
        for value in zeros.values if len(zeros.values) > 1 else ():
            has_room &= (x - value) * (self.farthest - value) > 0
        power = self.offset * relative_slope(dynamics, x)
        width = apply("max", _WIDTH_IN_DEVIATIONS * (1 - power), 1)
        self.holds_path = vanishes & has_room & (self.inverse_psi < width * width)
        """The condition that the path is in the layer."""


def layers(dynamics: Dynamics, h: Expr) -> list[Layer]:
    """Return a layer for each variable whose noise may vanish."""
    return [Layer(dynamics, zeros, h) for zeros in noise_zeros(dynamics).values()]


def out_of_layers(dynamics: Dynamics, h: Expr) -> dict[Expr, Expr]:
    """Return the state with each variable that is in its layer moved as far as a step may take it.

    Step control should judge the noise's slopes there. They are unbounded within the layer, where
    shorter steps would only make the layer thinner, and a path may spend most of its time.
    """
    return {each.x: select(each.holds_path, each.farthest, each.x) for each in layers(dynamics, h)}


def absorbs(boundary: Boundary) -> Expr:
    """Return the condition that the boundary is a zero of the noise, which no drift leads away
    from.

    The nearer a path is to such a boundary, the less likely it is to escape, so the last of its way
    there needs no short steps.
    """
    dynamics, (x, value) = boundary.dynamics, boundary.level or (ZERO, ZERO)
    if (zeros := noise_zeros(dynamics).get(x)) is None or value not in zeros.values:
        return ZERO
    (drift,) = substitute([dynamics.drift.get(x, ZERO)], {x: value})
    is_fixed = ZERO if dynamics.moves(value) else ONE
    return is_fixed & _vanishes(dynamics.variance_rate(x), x, value) & apply("eq", drift, 0)


def relative_slope(dynamics: Dynamics, x: Expr) -> Expr:
    """Return σ′ / σ, where σ is the size of the variable's noise and σ′ is its slope in x."""
    variance = dynamics.variance_rate(x)
    return 0.5 * dynamics.gradient(variance).get(x, ZERO) / variance


@functools.lru_cache(maxsize=8)
def noise_zeros(dynamics: Dynamics) -> Mapping[Expr, NoiseZeros]:
    """Return the zeros of the roots in each variable's noise, if all that noise depends on it."""
    parameters = shared_parameters(dynamics.model)
    found = {}
    for x, row in dynamics.rows.items():
        values = {
            root: [
                v
                for f in _factors(_unguarded(root.args[0], dynamics))
                for v in _zeros(f, x, dynamics)
            ]
            for root in walk(row.values())
            if is_root(root, parameters)
        }
        roots = [root for root in values if values[root]]
        if roots and all(x in walk([entry]) for entry in row.values()):
            distinct = dict.fromkeys(value for root in roots for value in values[root])
            found[x] = NoiseZeros(x, tuple(distinct), frozenset(roots))
    return found


def _vanishes(variance: Expr, x: Expr, value: Expr) -> Expr:
    """Return the condition that x has noise at the path's state, and none at this value.

    The form alone cannot tell, since a mode or another term may keep some noise. A NaN counts as
    none, because rounding can make the root's argument negative.
    """
    (there,) = substitute([variance], {x: value})
    return (variance > 0) & ~(there >= _NEGLIGIBLE_SHARE * variance)


def _unguarded(argument: Expr, dynamics: Dynamics) -> Expr:
    """Take off whatever keeps a root real: walls, abs(u), max(u, 0), min(u, 1) or u > 0 ? u : 0."""
    new: dict[Expr, Expr] = {}
    for n in walk([argument]):
        choices = [a for a in (n.args[1:] if n.op == "select" else n.args) if dynamics.is_noisy(a)]
        if n.op in ("confine", "abs", "max", "min", "select") and len(choices) == 1:
            new[n] = new[choices[0]]
        else:
            new[n] = rebuild(n, [new[a] for a in n.args])
    return new[argument]


def _factors(product: Expr) -> Iterator[Expr]:
    waiting = [product]
    while waiting:
        n = waiting.pop()
        if n.op in ("mul", "div", "neg"):
            waiting += n.args if n.op == "mul" else n.args[:1]
        else:
            yield n


def _zeros(factor: Expr, x: Expr, dynamics: Dynamics) -> list[Expr]:
    """Return the values of x that make the factor 0.

    A linear factor is solved. Any other, such as x - x², is tried at 0 and at the walls of x.
    """
    if (level := Boundary(dynamics, factor).level) is not None:
        return [level[1]] if level[0] is x else []
    walls = [b for b in dynamics.walls.get(x, ()) if b not in (const(-math.inf), const(math.inf))]
    return [value for value in (ZERO, *walls) if substitute([factor], {x: value})[0] is ZERO]
