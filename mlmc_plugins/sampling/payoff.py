"""From what each path recorded to the moments of its value, plain and smoothed."""

from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import NAN, substitute
from mlmc_plugins.compiler.jit import summing_loop
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.host.selected import Selected
from mlmc_plugins.moments import HIGH, LOW, M2, M3, M4, MEAN, Moments
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.breakdown import INSTABILITY, Breakdown
from mlmc_plugins.sampling.dynamics import MODE, symbols
from mlmc_plugins.sampling.layout import Layout
from mlmc_plugins.sampling.undefined import strictly


class Payoff:
    def __init__(self, layout: Layout, smoother: Selected) -> None:
        quantity, self._smoother = layout.quantity, smoother
        self._calls = quantity.calls
        values = symbols("call", len(quantity.calls))
        outputs = [*quantity.payoffs, NAN if quantity.margin is None else quantity.margin]
        nodes = [call.node for call in quantity.calls]
        outputs = strictly(substitute(outputs, dict(zip(nodes, values, strict=True))))
        self._kernel = Kernel(outputs, [[*values, *layout.hits, MODE]], layout.model.parameters)

    def evaluate(self, outcome: Array) -> tuple[Array, Array]:
        """The plain value at each point, and the margin."""
        for call, values in zip(self._calls, outcome, strict=False):
            if np.isnan(values).any():
                raise call.functional.blame("gave NaN for a path whose values were all finite")
        rows = self._kernel(outcome)
        if not np.isfinite(rows[:-1]).all():
            i = np.isfinite(rows[:-1]).all(axis=0).argmin()
            found = (f"{c.node.value}(…) = {outcome[k, i]:.6g}" for k, c in enumerate(self._calls))
            raise Breakdown(
                f"the property is NaN or infinite on a path with {', '.join(found)}. Keep the "
                "arguments of sqrt, log and / in range",
                INSTABILITY,
            )
        return rows[:-1], rows[-1]

    def columns(self, outcome: Array, widths: Sequence[float]) -> Array:
        """The columns of ``Stats``, for widths in falling order."""
        plain, margin = self.evaluate(outcome)
        if not widths:
            return plain
        table = np.zeros((1 + 2 * len(widths), len(margin)))
        table[: 1 + len(widths)] = plain
        near = np.arange(len(margin))
        for row, width in enumerate(widths, 1):
            near = near[np.abs(margin[near]) < width]
            table[row, near] = smooth = self._smooth(margin[near] / width)
            table[row + len(widths), near] = plain[0, near] - smooth
        return table

    def _smooth(self, u: Array) -> Array:
        if not u.size:
            return u
        try:
            smooth = np.asarray(self._smoother.component.smooth(u), dtype=np.float64)
        except Exception as error:
            raise self._smoother.blame(error) from error
        if smooth.shape != u.shape or not np.isfinite(smooth).all():
            raise self._smoother.blame("must return one finite number for each u")
        return smooth


def moments_of(columns: Array) -> Moments:
    table = np.empty((6, len(columns)))
    _central_sums(columns, table)
    table[LOW], table[HIGH] = columns.min(axis=1), columns.max(axis=1)
    if not np.isfinite(table).all():
        raise Breakdown(
            f"the property's value reaches {np.abs(columns).max():.3g}, too large to average. If "
            "the drift grows faster than linearly, try the stepper tamed",
            INSTABILITY,
        )
    return Moments(columns.shape[1], table)


@summing_loop
def _central_sums(columns: Array, table: Array) -> None:
    n = columns.shape[1]
    for row in range(len(columns)):
        values, excess = columns[row], 0.0
        for i in range(n):
            excess += values[i] - values[0]
        mean = values[0] + excess / n
        m2 = m3 = m4 = 0.0
        for i in range(n):
            d = values[i] - mean
            m2 += d * d
            m3 += d * d * d
            m4 += d * d * d * d
        table[MEAN, row], table[M2, row], table[M3, row], table[M4, row] = mean, m2, m3, m4
