"""Stores what the call of a family records along a path, and gives each member its part of that.

``monitors.families`` says what a family is.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from hybrid_models.expressions.expr import ZERO, Expr
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.monitors.families import Member
from mlmc_plugins.monitors.functionals import FunctionalState
from mlmc_plugins.monitors.quantity import Call
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.grid import SPANS, ends_in
from mlmc_plugins.simulation.path import Path

_READINGS = Table("readings")
"""It has the shape (spans, values that are stored at the end of a span, paths)."""
_HISTOGRAMS = Table("histograms")
"""It has a row for each path, so that the bins which a path fills lie together in memory."""


class Readings:
    """Writes the statements that fill those tables, and reads them once the paths have ended."""

    def __init__(self, path: Path, functionals: Sequence[FunctionalState]) -> None:
        self._path, self._functionals = path, functionals
        self._stored: list[Expr] = []
        self._rows: dict[int, slice] = {}
        """By the number of a call, the place of its outputs and their errors among ``_stored``."""
        self._bins: dict[int, slice] = {}
        """By the number of a call, the place of its bins in a path's row."""
        self._width = 0
        for number, functional in enumerate(functionals):
            if functional.call.is_read_on_the_way:
                first = len(self._stored)
                self._stored += [*functional.outputs, *functional.errors.outputs]
                self._rows[number] = slice(first, len(self._stored))
            if functional.call.bins:
                self._bins[number] = slice(self._width, self._width + functional.call.bins)
                self._width += functional.call.bins

    def store(self, span: Expr, size: Expr, at_breakpoint: Expr) -> None:
        """At the end of the span with this number, store the states. ``size`` is the batch's."""
        with self._path.program.when(at_breakpoint):
            for row, value in enumerate(self._stored):
                place = (span * len(self._stored) + row) * size + self._path.number
                self._path.program.write(_READINGS, place, value)

    def tally(self) -> None:
        """Once a substep is final, add the weight of each of its ends to the bin of that end."""
        program = self._path.program
        for number, bins in self._bins.items():
            for own, weight in self._functionals[number].weights:
                place = program.let(self._path.number * self._width + bins.start + own)
                program.write(_HISTOGRAMS, place, program.read(_HISTOGRAMS, place) + weight)
                program.assign({weight: ZERO})

    def tables_for(self, spans: Array, size: int) -> dict[Table, Array]:
        """Return the empty tables for a batch of this size, given its table of spans."""
        tables = {}
        if self._stored:
            tables[_READINGS] = np.full((len(ends_in(spans)), len(self._stored), size), np.nan)
        if self._width:
            tables[_HISTOGRAMS] = np.zeros((size, self._width))
        return tables

    def read(
        self,
        calls: Sequence[Call],
        members: Sequence[Member],
        outputs: Sequence[tuple[Array, Array]],
        tables: Mapping[Table, Array],
    ) -> tuple[list[Array], list[Array]]:
        """Return the values and the ``ValueErrors`` of each call.

        ``outputs`` has, for each call that the path followed, the rows of its own and its errors'.
        """
        batches: dict[tuple[int, float], list[int]] = {}
        for k, (call, member) in enumerate(zip(calls, members, strict=True)):
            # Members make one long batch, unless ``finish`` may read the horizon.
            is_standard = any(map(call.functional.declared, ("value_is", "integrates")))
            horizon = 0.0 if is_standard else call.horizon
            batches.setdefault((member.followed, horizon), []).append(k)
        found: dict[int, tuple[Array, Array]] = {}
        for (number, _), own in batches.items():
            functional, (state, errors) = self._functionals[number], outputs[number]
            if number in self._bins:
                histograms = tables[_HISTOGRAMS][:, self._bins[number]]
                state, errors = np.tile(state, len(own)), np.tile(errors, len(own))
                state[0] = _sums_of(histograms, [members[k].bins for k in own]).ravel()
            elif number in self._rows:
                horizons, last = [calls[k].horizon for k in own], np.vstack([state, errors])
                state, errors = np.split(self._at(horizons, number, last, tables), [len(state)])
            shape = len(own), state.shape[1] // len(own)
            values = functional.finish(state, calls[own[0]]).reshape(shape)
            errors = functional.errors.read(errors)
            errors = errors.reshape(len(errors), *shape).swapaxes(0, 1)
            found |= zip(own, zip(values, errors, strict=True), strict=True)
        in_order = [found[k] for k in range(len(calls))]
        return [values for values, _ in in_order], [errors for _, errors in in_order]

    def _at(
        self, horizons: Sequence[float], number: int, last: Array, tables: Mapping[Table, Array]
    ) -> Array:
        """Return the rows that a call stored, with the paths at each horizon one after another.

        A path that was settled before a horizon has its ``last`` rows there.
        """
        spans = np.searchsorted(ends_in(tables[SPANS]), horizons)
        stored = tables[_READINGS][:, self._rows[number]].swapaxes(0, 1).take(spans, axis=1)
        if np.isnan(stored[0]).any():
            stored = np.where(np.isnan(stored), last[:, None], stored)
        return stored.reshape(len(stored), -1)


def _sums_of(histograms: Array, parts: Sequence[slice | None]) -> Array:
    """Return a row for each part of the bins, with their sum on each path.

    A part runs from the first bin or to the last. Each is summed from that end and not taken from
    the total, so a small sum keeps its digits.
    """
    below = np.cumsum(histograms, axis=1).T
    above = np.cumsum(histograms[:, ::-1], axis=1).T[::-1]
    return np.array([below[p.stop - 1] if p.start is None else above[p.start] for p in parts if p])
