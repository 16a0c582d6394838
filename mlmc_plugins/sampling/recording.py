"""Keeping whole paths, for pictures and counterexamples."""

from collections.abc import Iterator

import numpy as np

from hybrid_models.evaluate import evaluate
from hybrid_models.expr import TIME, Expr, name, walk
from mlmc_plugins.records import Array
from mlmc_plugins.results.simulation import Boundary, Event, SamplePath
from mlmc_plugins.sampling.layout import LANE_ROW, MODE_ROW, Layout
from mlmc_plugins.sampling.paths import Index, Paths


class Recorder:
    """An observer that keeps every state of some lanes."""

    def __init__(self, layout: Layout, lanes: Index, n: int) -> None:
        self._model = layout.model
        self._wanted = np.zeros(n, dtype=bool)
        self._wanted[lanes] = True
        self._blocks: list[Array] = []

    def __call__(self, paths: Paths, t: Array, which: Array | None) -> None:
        keep = self._wanted[paths.book[LANE_ROW].astype(np.intp)]
        if which is not None:
            keep &= which >= 0
        fired = np.full(len(t), -1.0) if which is None else which
        rows = [paths.book[LANE_ROW], t, paths.book[MODE_ROW], fired, *paths.x]
        self._blocks.append(np.array([row[keep] for row in rows]))

    def paths(self) -> Iterator[SamplePath]:
        table = np.concatenate(self._blocks, axis=1)
        table = table[:, np.argsort(table[0], kind="stable")]
        modes, transitions = list(self._model.modes), self._model.transitions
        for _, t, mode, fired, *x in np.split(table, np.flatnonzero(np.diff(table[0])) + 1, axis=1):
            t = np.maximum.accumulate(t)  # A step's end and its event can differ by rounding.
            rows = np.flatnonzero(fired >= 0).tolist()
            yield SamplePath(
                t=t,
                mode=tuple(modes[int(i)] for i in mode),
                values=dict(zip(self._model.variables, x, strict=True)),
                events=tuple(Event(float(t[i]), transitions[int(fired[i])].label, i) for i in rows),
            )


def boundaries(layout: Layout) -> Iterator[Boundary]:
    """The thresholds that depend on nothing but parameters and time."""
    horizon = layout.quantity.knots[-1]
    for guard in layout.guards.values():
        for level in dict.fromkeys(face.level for face in guard.faces):
            if level and (found := _trace(layout, level[1], 0, horizon)):
                yield Boundary("guard", level[0].value, *found)
    for watch, condition in zip(layout.quantity.watches, layout.watches, strict=True):
        for level in dict.fromkeys(face.level for face in condition.faces):
            if level and (found := _trace(layout, level[1], watch.start, min(watch.end, horizon))):
                yield Boundary("property", level[0].value, *found)
    yield from _compared_levels(layout)


def _compared_levels(layout: Layout) -> Iterator[Boundary]:
    """As in ``maximum(theta, 1) <= limit``."""
    tests = (n for n in walk(layout.quantity.payoffs) if n.op in ("lt", "le"))
    for call, other in (pair for n in tests for pair in (n.args, n.args[::-1])):
        if call.op == "call" and call.value in ("maximum", "minimum") and call.args[0] in layout.x:
            if found := _trace(layout, other, 0, call.args[1].value):
                yield Boundary("property", call.args[0].value, *found)


def _trace(layout: Layout, level: Expr, start: float, end: float) -> tuple[Array, Array] | None:
    t = np.linspace(start, end, 201)
    known = {name(key): value for key, value in layout.model.parameters.items()}
    if any(
        n.op == "call" or (n.op == "name" and n not in known and n is not TIME)
        for n in walk([level])
    ):
        return None
    return t, evaluate([level], {**known, TIME: t})[0] + 0 * t
