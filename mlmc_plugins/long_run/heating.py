"""Stressed paths whose noise can be made stronger too.

A drift on the noise must point the right way, and an oscillator must be pushed in resonance.
Stronger noise lowers every barrier alike: a factor s on the noise divides the logarithm of the
time that a crossing takes by s². Such a path has no useful likelihood ratio.
"""

from collections.abc import Sequence

from hybrid_models.expressions.expr import ZERO, Expr, apply
from mlmc_plugins.search.probing import ROW_WIDTH
from mlmc_plugins.search.stressed import WINDOW_END, WINDOW_START, StressedInputs
from mlmc_plugins.simulation.path import Path


class HeatedInputs(StressedInputs):
    """The last entry of a path's row is the factor s on its noise within the window."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, routes=())

    def increments(self, dW: Sequence[Expr], start: Expr, end: Expr) -> None:
        program = self.path.program
        with program.when(self.is_active if dW else ZERO):
            first = apply("max", start, self.given(WINDOW_START))
            overlap = apply("max", apply("min", end, self.given(WINDOW_END)) - first, 0)
            factor = self.given(self.setting(ROW_WIDTH) - 1)
            gain = program.let(apply("sqrt", 1 + (factor * factor - 1) * overlap / (end - start)))
            program.assign({w: gain * w for w in dW})
        super().increments(dW, start, end)
