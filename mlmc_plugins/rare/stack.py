"""The clones that wait for a lane. All the lanes share one stack."""

from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import Expr, apply
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.records import Array

MOST_COPIES = 32
"""At one stop. A path that deserves more is split again at its next."""
_ROOM = 2**16
_ROWS, _HEIGHT, _RANK, _PARKED = map(Table, ("clones", "waiting", "wanted", "parked"))
KEY, ROOT, WEIGHT, LEG = range(4)
"""The first columns of a clone's row."""


class Stack:
    """Python's side. The upper half has the branches that were *parked*, for it to resample."""

    def __init__(self, width: int) -> None:
        self._rows = np.empty((2 * _ROOM, width))
        self.tables = {_ROWS: self._rows, **{t: np.zeros(1) for t in (_HEIGHT, _RANK, _PARKED)}}

    @property
    def parked(self) -> Array:
        return self._rows[_ROOM : _ROOM + int(self.tables[_PARKED][0])]

    def restart(self, rows: Array) -> None:
        self._rows[:_ROOM][: len(rows)] = rows
        self.tables[_HEIGHT][0], self.tables[_PARKED][0] = len(rows), 0


def has_room(program: Program) -> Expr:
    return program.read(_HEIGHT, 0) < _ROOM - WIDTH * MOST_COPIES


def push(program: Program, values: Sequence[Expr], parks: Expr) -> None:
    row = program.local("row", 0)
    for condition, counter, offset in ((~parks, _HEIGHT, 0), (parks, _PARKED, _ROOM)):
        with program.when(condition):
            program.assign({row: offset + program.claim(counter)})
    first = program.let(row * len(values))
    for i, value in enumerate(values):
        program.write(_ROWS, first + i, value)


def pop(program: Program) -> Expr:
    """A row for each lane, which is negative if there was none left."""
    height = program.read(_HEIGHT, 0)
    program.write(_RANK, 0, 0)
    row = program.let(height - 1 - program.claim(_RANK))
    program.write(_HEIGHT, 0, apply("max", height - program.read(_RANK, 0), 0))
    return row


def load(program: Program, row: Expr, variables: Sequence[Expr]) -> None:
    for i, variable in enumerate(variables):
        program.assign({variable: program.read(_ROWS, row * len(variables) + i)})
