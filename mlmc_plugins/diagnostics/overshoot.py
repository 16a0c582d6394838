"""Paths that a step has taken below a square root's 0, where the true process never goes.

Such a path is truly somewhere near that barrier: anywhere, say, between where it is and its mirror
image. A comparison whose threshold lies within that *zone* has an outcome that the model did not
give. No rate of convergence can be assumed there, as the bias may fall like a logarithm.
"""

from collections.abc import Iterator

from hybrid_models.expressions.expr import ZERO, Expr, apply, select, substitute, walk
from mlmc_plugins.diagnostics.crossable import is_barrier
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection

_STEP_NOISES = 4.0


class Barriers:
    def __init__(self, path: Path, reflection: Reflection) -> None:
        self._program = path.program
        found = (Boundary(path.dynamics, base) for base in dict.fromkeys(_bases(path.dynamics)))
        self.overshot = {b: path.program.variable("overshot") for b in found}
        """Whether the path is beyond each, and was taken there by a step alone."""
        self.depths = {b: select(is_so, -b.gap, 0) for b, is_so in self.overshot.items()}
        """Positive while it is. A wall hides the overshoot."""
        self.depths |= {wall.boundary: hidden for wall, hidden in reflection.hidden.items()}

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self.overshot.values(), 0))

    def follow(self, substep: Substep) -> None:
        for b, overshot in self.overshot.items():
            beyond = substep.at_end(b.gap) < 0
            self._program.assign({overshot: overshot & beyond})
            with self._program.when(beyond & (b.gap >= 0)):
                self._program.assign({overshot: is_barrier(b)})


class Zone:
    """The range of an expression over the zones in which a path has been, when it was looked at."""

    def __init__(
        self, path: Path, barriers: Barriers, expression: Expr, is_peak: bool = False
    ) -> None:
        self._program, self._expression, used = path.program, expression, set(walk([expression]))
        self._depths = {b: d for b, d in barriers.depths.items() if used & b.normal.keys()}
        self._variance = path.dynamics.variance_rate(expression)
        is_needed = self._depths or (is_peak and Boundary(path.dynamics, expression).can_be_circled)
        self.outputs = [path.program.variable("zone's end") for _ in range(2 * bool(is_needed))]
        """Its low and its high end, unless it can have none."""

    def start(self) -> None:
        self._program.assign(dict(zip(self.outputs, (INFINITY, -INFINITY), strict=False)))

    def note(self) -> None:
        for b, depth in self._depths.items():
            with self._program.when(depth > 0):
                self._span(self._expression, *substitute([self._expression], b.state_at(depth)))

    def blur(self, is_unresolved: Expr, dt: Expr) -> None:
        """A path so near a point that no step resolves it has the noise of a step as its zone."""
        reach = _STEP_NOISES * apply("sqrt", self._variance * dt)
        with self._program.when(is_unresolved):
            self._span(self._expression - reach, self._expression + reach)

    def _span(self, a: Expr, b: Expr) -> None:
        if self.outputs:
            (low, high), least, most = self.outputs, apply("min", a, b), apply("max", a, b)
            self._program.assign(
                {low: select(least < low, least, low), high: select(most > high, most, high)}
            )


def _bases(dynamics: Dynamics) -> Iterator[Expr]:
    """Of the roots in the diffusion, without the ``max(…, 0)`` or ``abs`` that keeps them real."""
    noise = [entry for column in dynamics.columns for entry in column.values()]
    for n in (n for n in walk(noise) if n.op in ("sqrt", "pow")):
        if n.op == "sqrt" or n.args[1].op != "const" or n.args[1].value % 1:
            guarded = [
                a for a in walk(n.args[:1]) if a.op == "abs" or (a.op == "max" and ZERO in a.args)
            ]
            bases = [next(b for b in a.args if b is not ZERO) for a in guarded] or n.args[:1]
            yield from filter(dynamics.is_noisy, bases)
