"""Whether the time from one transition to the next is often far shorter than a step.

Such an episode is crossed in one stride on every level, so the level means do not show its error.
"""

from collections.abc import Callable

import numpy as np

from mlmc_plugins.records import Array
from mlmc_plugins.sampling.layout import LANE_ROW, LIVE_ROW, Layout
from mlmc_plugins.sampling.paths import Index, Paths

_BRIEF = 1 / 4
"""As a share of the step."""
_USUALLY, _FEWEST = 0.6, 3

Gauge = Callable[[Paths, Array, Array], Array]
"""Rows of measures of a stride, from its paths, its start and its length."""


class Episodes:
    """Each is filed under the transition that began it. The last file is for the start."""

    def __init__(self, layout: Layout, start: Paths, gauge: Gauge) -> None:
        n, files = len(start), len(layout.model.transitions) + 1
        self._gauge, self._instant = gauge, 100 * layout.instant
        self._begun = Paths(start.x.copy(), start.book.copy(), [])
        self._since, self._until = np.zeros((2, n))
        self._source = np.full(n, -1)
        self._counts, self._brief = np.zeros((2, files))
        self._sums: dict[int, Array] = {}
        self.step = 0.0
        """The length of the current step."""

    def see(self, paths: Paths, t: Array, which: Array | None) -> None:
        index = np.flatnonzero(paths.book[LIVE_ROW] > 0 if which is None else which >= 0)
        lanes = paths.book[LANE_ROW, index].astype(np.intp)
        self._until[lanes] = t[index]
        if which is not None:
            self._end(lanes)
            self._begun.put(lanes, Paths(paths.x, paths.book, []).take(index))
            self._since[lanes], self._source[lanes] = t[index], which[index]

    def finish(self) -> dict[int, Array]:
        """The mean measures of the brief episodes, for each file that has mostly such."""
        self._end(np.arange(len(self._since)))
        fewest = min(_FEWEST, len(self._since))
        usual = self._brief >= np.maximum(_USUALLY * self._counts, fewest)
        return {i: sums / self._brief[i] for i, sums in self._sums.items() if usual[i]}

    def _end(self, lanes: Index) -> None:
        lanes = lanes[self._until[lanes] - self._since[lanes] > self._instant]
        np.add.at(self._counts, self._source[lanes], 1)
        lanes = lanes[self._until[lanes] - self._since[lanes] < _BRIEF * self.step]
        if not lanes.size:
            return
        sources, since = self._source[lanes], self._since[lanes]
        np.add.at(self._brief, sources, 1)
        rows = self._gauge(self._begun.take(lanes), since, self._until[lanes] - since)
        for i in set(sources.tolist()):
            self._sums[i] = self._sums.get(i, 0) + rows[:, sources == i].sum(axis=1)
