"""Paths that a step has taken below the 0 of a square root, where the true process never goes.

A *barrier* is a surface on which the noise dies out, and which the process cannot cross, such as r
= 0 in dr = a dt + σ √r dW. A path that has overshot one is truly somewhere near it. We take that to
be anywhere between the path and its mirror image in the barrier. A comparison whose threshold lies
in that range has an outcome that the model did not give. No rate of convergence can be assumed
there, as the bias may fall like a logarithm.

The same holds for a path that is much nearer to the barrier than one step's noise. The true law may
have much of its mass on every scale down there, and steps do not resolve it. Such a path could be
anywhere from the barrier to one step's noise away from it.
"""

from collections.abc import Iterator

from hybrid_models.expressions.expr import ZERO, Expr, apply, select, substitute, walk
from mlmc_plugins.diagnostics.crossable import is_barrier
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.noise_zeros import layers, noise_zeros
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection

_RANGE_IN_STEP_DEVIATIONS = 4.0
"""A value that no step resolves is uncertain by this many standard deviations of a step's noise."""


class Barriers:
    """Tracks how far a path has overshot each of the model's possible barriers."""

    def __init__(self, path: Path, reflection: Reflection) -> None:
        self._program = path.program
        found = (Boundary(path.dynamics, base) for base in dict.fromkeys(_radicands(path.dynamics)))
        self.overshot = {b: path.program.variable("overshot") for b in found}
        """For each barrier, whether the path is beyond it and only a step's error took it there."""
        self.depths = {b: select(is_so, -b.gap, 0) for b, is_so in self.overshot.items()}
        """For each barrier, the size of the overshoot, or 0. A wall keeps its own record of it."""
        self.depths |= {wall.boundary: hidden for wall, hidden in reflection.hidden.items()}
        self._last_step = path.program.variable("last step") if noise_zeros(path.dynamics) else ZERO
        self.layers = layers(path.dynamics, self._last_step)

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self.overshot.values(), 0))
        if self.layers:
            self._program.assign({self._last_step: 0})

    def follow(self, substep: Substep) -> None:
        if self.layers:
            self._program.assign({self._last_step: substep.dt})
        for b, overshot in self.overshot.items():
            beyond = substep.at_end(b.gap) < 0
            self._program.assign({overshot: overshot & beyond})
            with self._program.when(beyond & (b.gap >= 0)):
                self._program.assign({overshot: is_barrier(b)})


class OvershootRange:
    """The values that an expression could truly have had, at times when the path had overshot."""

    def __init__(
        self, path: Path, barriers: Barriers, expression: Expr, has_maximum: bool = False
    ) -> None:
        self._program, self._expression, used = path.program, expression, set(walk([expression]))
        self._depths = {b: d for b, d in barriers.depths.items() if used & b.normal.keys()}
        self._layers = [layer for layer in barriers.layers if layer.x in used]
        self._variance = path.dynamics.variance_rate(expression)
        is_needed = (
            self._depths
            or self._layers
            or (has_maximum and Boundary(path.dynamics, expression).can_be_circled)
        )
        self.outputs = [*map(path.program.variable, ("low", "high"))] if is_needed else []
        """The low and the high end of the range. The list is empty if there can be no range."""

    def start(self) -> None:
        self._program.assign(dict(zip(self.outputs, (INFINITY, -INFINITY), strict=False)))

    def note(self) -> None:
        """Include the expression's values at the present state and wherever it could truly be."""
        for b, depth in self._depths.items():
            with self._program.when(depth > 0):
                self._include(self._expression, *substitute([self._expression], b.state_at(depth)))
        for layer in self._layers:
            ends = layer.zero, layer.zero + select(layer.offset < 0, -1, 1) * layer.deviation
            with self._program.when(layer.holds_path & (layer.inverse_psi < 1)):
                self._include(*(substitute([self._expression], {layer.x: x})[0] for x in ends))

    def widen_by_step_noise(self, is_unresolved: Expr, dt: Expr) -> None:
        """Include a step's noise, for a path so near a point that no step resolves the distance."""
        half_width = _RANGE_IN_STEP_DEVIATIONS * apply("sqrt", self._variance * dt)
        with self._program.when(is_unresolved):
            self._include(self._expression - half_width, self._expression + half_width)

    def _include(self, a: Expr, b: Expr) -> None:
        if self.outputs:
            (low, high), least, most = self.outputs, apply("min", a, b), apply("max", a, b)
            self._program.assign(
                {low: select(least < low, least, low), high: select(most > high, most, high)}
            )


def _radicands(dynamics: Dynamics) -> Iterator[Expr]:
    """Yield the arguments of the roots in the diffusion, whose zeros may be barriers.

    A ``max(…, 0)`` or ``abs`` that keeps the root real is taken off.
    """
    noise = [entry for column in dynamics.columns for entry in column.values()]
    for n in (n for n in walk(noise) if n.op in ("sqrt", "pow")):
        if n.op == "sqrt" or n.args[1].op != "const" or n.args[1].value % 1:
            guarded = [
                a for a in walk(n.args[:1]) if a.op == "abs" or (a.op == "max" and ZERO in a.args)
            ]
            radicands = [next(b for b in a.args if b is not ZERO) for a in guarded] or n.args[:1]
            yield from filter(dynamics.is_noisy, radicands)
