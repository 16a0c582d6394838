"""Spontaneous transitions.

Each has a standard exponential amount of hazard to spend, at its rate at the start of each leg,
and fires when that is gone. Fine and coarse paths draw the same amounts, so their jump times
converge together, and constant rates are exact on every level.
"""

import numpy as np

from hybrid_models.expressions.expr import NAN, ZERO, apply, const, fold, select
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.breakdown import OVERSHOOT, Breakdown
from mlmc_plugins.sampling.dynamics import DT
from mlmc_plugins.sampling.layout import EVENTS_ROW, LANE_ROW, LIVE, Layout
from mlmc_plugins.sampling.leg import Leg
from mlmc_plugins.sampling.paths import Paths, Run
from mlmc_plugins.sampling.quantity import NEVER

_CUT = -2.0
"""The kind of keyed draw for the noise at a jump."""


class Hazards:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        wait, due = DT, const(-1)
        for i, rate in layout.rates.items():
            own = layout.hazards[i] / rate
            sooner = (rate > 0) & (own < wait) & (LIVE > 0)
            wait, due = select(sooner, own, wait), select(sooner, i, due)
        improper = fold("or", (~((r >= 0) & (r < NEVER)) for r in layout.rates.values()), ZERO)
        self._next = layout.kernel([wait, select(improper & (LIVE > 0), NAN, due)], [DT])
        left = [apply("max", layout.hazards[i] - r * DT, 0) for i, r in layout.rates.items()]
        self._spend = layout.kernel(left, [DT])

    def shorten(self, paths: Paths, leg: Leg, run: Run) -> tuple[Leg, Array]:
        """The leg up to each path's next jump, and the transition that is then due, or -1."""
        wait, due = self._next(paths.x, paths.book, leg.t, leg.dt)
        index = (due != -1).nonzero()[0]
        if not index.size:
            return leg, due
        if np.isnan(due[index]).any():
            raise self._improper(paths, leg.t, int(due.argmax()))
        key = paths.book[LANE_ROW, index], np.full(index.size, _CUT), paths.book[EVENTS_ROW, index]
        u, v = run.stream.keyed(2 * len(leg.dW), *key).reshape(2, len(leg.dW), index.size)
        normal = np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * v)
        return leg.until(wait, index, normal, run.stream), due

    def spend(self, paths: Paths, t: Array, dt: Array) -> None:
        paths.book[self._layout.hazard_rows] = self._spend(paths.x, paths.book, t, dt)

    def _improper(self, paths: Paths, t: Array, i: int) -> Breakdown:
        layout = self._layout
        rates = layout.kernel([*layout.rates.values()])(paths.x, paths.book, t)[:, i]
        row = int(((rates >= 0) & np.isfinite(rates)).argmin())
        label = layout.model.transitions[list(layout.rates)[row]].label
        return Breakdown(
            f"{label} has the rate {rates[row]:.6g}, at "
            f"{layout.describe(paths.x[:, i], paths.book[:, i], t[i])}. A rate must be finite "
            "and not negative; max(…, 0) keeps it so",
            OVERSHOOT,
        )
