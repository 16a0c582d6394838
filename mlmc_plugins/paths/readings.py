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

    def of_members(
        self,
        calls: Sequence[Call],
        members: Sequence[Member],
        outputs: Sequence[Array],
        errors: Sequence[Array],
        tables: Mapping[Table, Array],
    ) -> tuple[list[Array], list[Array]]:
        """Return the rows of each call's outputs and errors, given those of the followed calls."""
        spans = {end: k for k, end in enumerate(ends_in(tables[SPANS]))} if self._stored else {}
        sums = {
            number: _partial_sums(tables[_HISTOGRAMS][:, own]) for number, own in self._bins.items()
        }
        own_outputs, own_errors = [], []
        for call, (number, bins) in zip(calls, members, strict=True):
            output, error = outputs[number], errors[number]
            if number in self._rows:
                rows = tables[_READINGS][spans[call.horizon], self._rows[number]]
                if np.isnan(rows[0]).any():  # Some paths were settled before this horizon.
                    rows = np.where(np.isnan(rows), np.vstack([output, error]), rows)
                output, error = rows[: len(output)], rows[len(output) :]
            elif bins is not None:
                below, above = sums[number]
                output = output.copy()
                output[0] = below[bins.stop - 1] if bins.start is None else above[bins.start]
            own_outputs.append(output)
            own_errors.append(error)
        return own_outputs, own_errors


def _partial_sums(histograms: Array) -> tuple[Array, Array]:
    """Return, for each bin and path, the sum up to that bin and the sum from it onwards.

    Neither is taken from the total, so a small one keeps its digits.
    """
    bins = histograms.T
    return np.cumsum(bins, axis=0), np.cumsum(bins[::-1], axis=0)[::-1]
