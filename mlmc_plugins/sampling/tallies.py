"""Feeds each functional the course of its expression."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hybrid_models.expressions.expr import Expr, apply, select, total
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.records import Array, Instant, Segment
from mlmc_plugins.sampling.breakdown import INSTABILITY, Breakdown
from mlmc_plugins.sampling.dynamics import DT, symbols
from mlmc_plugins.sampling.layout import Layout
from mlmc_plugins.sampling.paths import Paths
from mlmc_plugins.sampling.quantity import Call
from mlmc_plugins.sampling.ranges import ceiling
from mlmc_plugins.sampling.touches import excess
from mlmc_plugins.sampling.undefined import may_be_nan


class Tallies:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._calls = layout.quantity.calls
        self._expressions = [layout.dynamics.value(call.expression) for call in self._calls]
        needs = [call.functional.declared("needs") for call in self._calls]
        self.streams = [i for i, need in enumerate(needs) if need]
        """The calls whose functionals see every segment."""
        self.streamed = [self._expressions[i] for i in self.streams]
        self._extremes = [(i, side) for i in self.streams for side in _SIGNS if side in needs[i]]
        self.peaks = [_SIGNS[side] * self._expressions[i] for i, side in self._extremes]
        """The expressions whose maximum within each step is wanted."""
        self._risky = may_be_nan(self.streamed)

    def start(self, paths: Paths) -> None:
        if not self._calls:
            return
        values = self._values(paths.x, paths.book, np.zeros(len(paths)))
        for call, value in zip(self._calls, values, strict=True):
            first = Instant(0.0, value, call.horizon, call.args)
            state = np.array(_guarded(call, "start", len(paths), first), dtype=np.float64)
            paths.tallies.append(state)

    def move(self, paths: Paths, end: Array, t: Array, dt: Array, swings: Array) -> None:
        """Report the move from ``paths.x`` to ``end``. ``swings`` has a row for each peak."""
        rows = self._segments(paths.x, paths.book, t, end, dt, swings)
        count = len(self.streams)
        extremes = dict(zip(self._extremes, rows[2 * count :], strict=True))
        for k, i in enumerate(self.streams):
            call = self._calls[i]
            if t[0] < call.horizon:
                if self._risky:
                    self._refuse_nan(call, rows[k] + rows[count + k], paths, t)
                high, low = extremes.get((i, "high")), extremes.get((i, "low"))
                ends = rows[k], rows[count + k]
                segment = Segment(t, dt, *ends, high, low, call.horizon, call.args)
                paths.tallies[i] = _guarded(call, "update", len(t), paths.tallies[i], segment)

    def glance(self, paths: Paths, t: Array) -> Array | None:
        """The values to compare with in ``jump``."""
        return self._values(paths.x, paths.book, t) if self.streams else None

    def jump(self, paths: Paths, t: Array, before: Array | None, which: Array) -> None:
        """Report a transition, or an exit, as a segment of no length."""
        if before is None:
            return
        after = self._values(paths.x, paths.book, t)
        for i in self.streams:
            call = self._calls[i]
            index = np.flatnonzero(((which >= 0) | (before[i] != after[i])) & (t <= call.horizon))
            if index.size:
                start, end = before[i, index], after[i, index]
                if self._risky:
                    self._refuse_nan(call, start + end, paths.take(index), t[index])
                high = np.maximum(start, end) if (i, "high") in self._extremes else None
                low = np.minimum(start, end) if (i, "low") in self._extremes else None
                course = t[index], np.zeros(index.size), start, end, high, low
                segment = Segment(*course, call.horizon, call.args)
                state = paths.tallies[i].take(index, -1)
                paths.tallies[i][..., index] = _guarded(call, "update", index.size, state, segment)

    def finish(self, paths: Paths, i: int, t: float) -> Array:
        """The value of one call, on paths that have reached its horizon or no longer matter."""
        call, times = self._calls[i], np.full(len(paths), t)
        values = self._values(paths.x, paths.book, times)
        last = Instant(call.horizon, values[i], call.horizon, call.args)
        self._refuse_nan(call, last.value, paths, times)
        value = _guarded(call, "finish", len(paths), paths.tallies[i], last)
        if value.ndim != 1:
            raise call.functional.blame(f"finish gave shape {value.shape}, not one value a path")
        return value

    def _refuse_nan(self, call: Call, values: Array, paths: Paths, t: Array) -> None:
        if not np.isfinite(values).all():
            i = np.isfinite(values).argmin()
            state = self._layout.describe(paths.x[:, i], paths.book[:, i], t[i])
            raise Breakdown(
                f"the expression in {call.node.value}(…) is NaN or infinite near {state}. Keep "
                "the arguments of sqrt, log and / in range, as in sqrt(max(x, 0))",
                INSTABILITY,
            )

    @functools.cached_property
    def _values(self) -> Kernel:
        return self._layout.kernel(self._expressions)

    @functools.cached_property
    def _segments(self) -> Kernel:
        layout, swings = self._layout, symbols("swing", len(self.peaks))
        extremes = [
            _SIGNS[side] * self._top(peak, swing)
            for (_, side), peak, swing in zip(self._extremes, self.peaks, swings, strict=True)
        ]
        outputs = [*self.streamed, *layout.at_end(self.streamed), *extremes]
        return layout.kernel(outputs, layout.x_end, [DT], swings)

    def _top(self, start: Expr, swing: Expr) -> Expr:
        """The maximum of the Brownian bridge between an expression's two ends, within its range."""
        (end,) = self._layout.at_end([start])
        variance = total(a * a for a in self._layout.dynamics.loadings(start).values())
        higher, most = apply("max", start, end), ceiling(start, self._layout.dynamics.moving)
        top = higher + excess(end - start, variance * DT * swing)
        return select(top > most, apply("max", higher, most), top)


_SIGNS = {"high": 1.0, "low": -1.0}


def _guarded(call: Call, method: str, n: int, *arguments: Any) -> Array:
    """Call a functional, and blame it for an exception or a result of the wrong shape."""
    try:
        function: Callable[..., Array] = getattr(call.functional.component, method)
        result = function(*arguments)
    except Exception as error:
        raise call.functional.blame(error) from error
    if not isinstance(result, np.ndarray) or result.shape[-1:] != (n,):
        raise call.functional.blame(
            f"{method} must return an array whose last axis has the {n} paths, "
            f"not {getattr(result, 'shape', type(result).__name__)}"
        )
    return result
