"""Keeping whole paths, for pictures and counterexamples."""

from collections.abc import Iterator

import numpy as np

from mlmc_plugins.records import Array
from mlmc_plugins.results.simulation import Event, SamplePath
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
