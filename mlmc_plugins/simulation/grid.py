"""The time grid of each level, and a path's way through it.

The *breakpoints* are the times that every grid meets exactly: 0, the horizons and the ends of
windows. The *span* between two breakpoints is divided into equal *grid cells*. Each level halves
every cell.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Array, Expr, apply, select
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.coupled import Cell, CoupledNoise
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.simulation.inputs import RandomInputs
from mlmc_plugins.simulation.path import Path

SPANS = Table("spans")
"""This table has a ``_Row`` for each span, and then a row of zeros."""
_SPAN_GROWTH = 4.0
"""With no time bound, each further span ends this many times later, and has as many cells. A path
that has nothing left to resolve then gets far in a few steps."""
_LATER_SPANS = 45
"""This many further spans reach about 1e27 times as far as the last breakpoint."""
_JUST_BELOW_ONE = 1 - 1e-12
"""This factor keeps rounding from adding a cell to a span that holds a whole number of them."""
_WHOLE_PARTS_TOLERANCE = 1e-5
"""A number of parts that is this near a whole number is one, but for rounding."""


class Span(NamedTuple):
    """The time between two neighbouring breakpoints, and its number of grid cells."""

    start: float
    end: float
    cells: int

    @property
    def cell(self) -> float:
        """The length of a cell. A span that only serves a horizon of 0 has none."""
        return (self.end - self.start) / max(self.cells, 1)


@dataclass(frozen=True)
class Grid:
    """The grids of all the levels."""

    breakpoints: tuple[float, ...]
    coarsest: float
    """The number of cells from 0 to the horizon on level 0, before the breakpoints are added."""
    overrun: float
    """The time for which a path may go on past the horizon, so that a late hit can be smoothed."""
    is_open_ended: bool = False

    def spans(self, level: int, overrun: bool = False) -> list[Span]:
        """Return a level's spans. A short overrun is halved once other cells are as short."""
        horizon = self.breakpoints[-1]
        found = [
            Span(a, b, math.ceil(self.coarsest * (b - a) / horizon * _JUST_BELOW_ONE) << level)
            for a, b in itertools.pairwise(self.breakpoints)
        ]
        if self.is_open_ended:
            ends = itertools.pairwise(horizon * _SPAN_GROWTH**k for k in range(_LATER_SPANS + 1))
            found += [Span(a, b, math.ceil(self.coarsest) << level) for a, b in ends]
        if overrun and self.overrun:
            share = self.coarsest * self.overrun / horizon
            wait = max(0, math.floor(-math.log2(share)))
            count = math.ceil(share) << max(0, level - wait)
            # Whatever happens in the overrun, even at once, is after the horizon.
            found.append(Span(math.nextafter(horizon, math.inf), horizon + self.overrun, count))
        return found

    def steps(self, level: int) -> int:
        """Return the number of cells from 0 to the horizon on a level."""
        return sum(span.cells for span in self.spans(level)[: len(self.breakpoints) - 1])


class _Row(NamedTuple):
    """One span, as the compiled path reads it. ``length`` is that of one of its cells."""

    start: Expr
    end: Expr
    cells: Expr
    length: Expr
    root_length: Expr
    member: Expr
    """The path takes the noise of this entry of ``CoupledNoise.members`` in the span."""
    cells_before: Expr
    """The number of cells that the sample's finest path has in the earlier spans."""


def table_of(spans: Sequence[Span], members: Sequence[int], finest: Sequence[Span]) -> Array:
    """Return the contents of ``SPANS``. ``finest`` are the spans of the sample's finest path."""
    counts = itertools.accumulate((span.cells for span in finest), initial=0)
    rows = [
        (*span, span.cell, math.sqrt(span.cell), member, before)
        for span, member, before in zip(spans, members, counts, strict=False)
    ]
    return np.array([*rows, [0] * len(_Row._fields)], dtype=np.float64)


def ends_in(table: Array) -> list[float]:
    """Return the end of each span, given the contents of ``SPANS``."""
    return list(table[:-1, _Row._fields.index("end")].tolist())


class Clock:
    """Keeps a path's place on its grid, and draws the noise of each cell that it enters."""

    def __init__(
        self, path: Path, brownian: BrownianPath, noise: CoupledNoise, inputs: RandomInputs
    ) -> None:
        self._inputs = inputs
        self._path, self._brownian, self._noise = path, brownian, noise
        new = path.program.variable
        self.span = _Row(*map(new, _Row._fields))
        self._number, self._cell, self._key = new("span"), new("cell"), Key(new("span key"))
        path.quasi.last_cell = self.span.cells_before + self._cell - 1
        self.first_row = ZERO
        """The row of ``SPANS`` at which this path's spans begin."""
        self._may_pause = False

    @property
    def at_breakpoint(self) -> Expr:
        return self.span.end <= TIME

    @property
    def span_number(self) -> Expr:
        return self._number

    @property
    def is_coarse(self) -> Expr:
        return self.span.member >= len(self._noise.members) - len(self._noise.coarse)

    def start(self) -> None:
        self._enter_span(ZERO)

    def pass_breakpoint(self, wanted: Expr) -> Expr:
        """Go on to the next span, if one is wanted and exists. Return whether the path did."""
        program = self._path.program
        number = program.let(self._number + 1)
        cells = self._read(number, _Row._fields.index("cells"))
        goes_on = program.let(wanted & (cells > 0))
        with program.when(goes_on):
            self._enter_span(number)
        return goes_on

    def ends_run_of(self, cells: Expr) -> Expr:
        """Return the condition that the path has just ended a run of this many cells."""
        return self._is_between_cells & (apply("floor", self._cell / cells) >= self._cell / cells)

    def ends_part(self, longest: Expr) -> Expr:
        """Return the condition that the path is at the end of one of the span's equal parts.

        A part is the longest that halving or doubling a cell gives within the length ``longest``.
        """
        doublings = apply("floor", apply("log", longest / self.span.length) / math.log(2))
        part = self.span.length * apply("exp", doublings * math.log(2))
        parts = (TIME - self.span.start) / part
        is_whole = abs(parts - apply("floor", parts + 0.5)) < _WHOLE_PARTS_TOLERANCE
        return is_whole & (self._brownian.end <= TIME)

    def left_of_run(self, cells: Expr) -> Expr:
        """After ``pause``, return the time until ``ends_run_of`` next holds."""
        end = (apply("floor", self._cell / cells) + 1) * cells * self.span.length
        return apply("min", self.span.start + end, self.span.end) - TIME

    def pause(self) -> None:
        """Forget the noise ahead, so that a cell that is under way is entered anew."""
        self._may_pause = True
        self._path.program.assign({self._cell: self._cell - ~self._is_between_cells})

    def resume(self) -> None:
        """Go on after ``pause``, with noise from the path's present key."""
        key = self._path.key.child(Purpose.SPAN, self._number)
        self._path.program.assign(
            {self._key.bits: key.bits, self._brownian.end: TIME, self._brownian.waiting: 0}
        )

    def next_interval(self, may_halve: bool, may_cut: bool) -> None:
        """Once the path has come to the end of an interval, give it the next."""
        program, brownian = self._path.program, self._brownian
        if may_halve:
            with program.when((brownian.end <= TIME) & (brownian.waiting > 0)):
                brownian.resume()
        with program.when(brownian.end <= TIME if may_halve or may_cut else ONE, usual=True):
            self._enter_cell()

    @property
    def _is_between_cells(self) -> Expr:
        return (self._brownian.end <= TIME) & (self._brownian.waiting < 1)

    def _read(self, number: Expr, column: int) -> Expr:
        return self._path.program.read(
            SPANS, (self.first_row + number) * len(_Row._fields) + column
        )

    def _enter_span(self, number: Expr) -> None:
        program, size = self._path.program, len(_Row._fields)
        row = _Row(*(self._read(number, i) for i in range(size)))
        program.assign(
            {
                **dict(zip(self.span, row, strict=True)),
                self._number: number,
                self._cell: 0,
                self._key.bits: self._path.key.child(Purpose.SPAN, number).bits,
                TIME: row.start,
                self._brownian.end: row.start,
                self._brownian.width: row.length,
                self._brownian.waiting: 0,
            }
        )

    def _enter_cell(self) -> None:
        program, span, passed = self._path.program, self.span, self._cell + 1
        end = select(passed < span.cells, span.start + passed * span.length, span.end)
        end = program.let(end)
        for number, member in enumerate(self._noise.members):
            with program.when(apply("eq", span.member, number) if self._noise.fine else ONE):
                cell = Cell(self._key, self._cell, span.length, span.root_length, span.cells_before)
                noise = self._noise.of_cell(program, member, cell, self._path.quasi)
                self._brownian.enter(noise, end, span.length)
        self._inputs.increments(self._brownian.to_end, end - span.length, end)
        with program.when(
            span.start + self._cell * span.length < TIME if self._may_pause else ZERO
        ):
            self._brownian.skip_to_now()
        program.assign({self._cell: passed})
