"""The clones that wait for a lane. All the lanes share one stack, with a row for each clone."""

from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import Expr, apply
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, PathFailure

MOST_COPIES = 32
"""A branch is split into at most this many at once. If it deserves more, it is split again after
its next stage."""
_CAPACITY = 2**16
"""No branch is split while nearly this many clones wait. That costs variance, and no bias."""
_MOST_VALUES = 2**28
"""Fewer clones may wait if their pasts would fill more than these 2 GB. Memory is taken only as
it is used."""
_LEAST_CAPACITY = 2 * WIDTH * MOST_COPIES
_TOO_LONG = "the past has too many steps to copy. Shorten the lags, or set rare to off"

# The first columns of a clone's row.
KEY, ROOT, WEIGHT, STAGE = range(4)

_ROWS = Table("clones")
_HEIGHT = Table("waiting")
_RANK = Table("wanted")
"""A counter that numbers the lanes which pop at the same time."""
_PARKED = Table("parked")
_MOST_WAITING = Table("most waiting")


class Stack:
    """The stack's memory. Its upper half holds the branches that are parked for resampling."""

    def __init__(self, width: int, past: int, parks: bool) -> None:
        """A row has ``width`` values and ``past`` more. Raises ``PathFailure`` if too few fit."""
        fitting = _MOST_VALUES // max(past, 1)
        if fitting < (2 * _CAPACITY if parks else _LEAST_CAPACITY):
            raise PathFailure(_TOO_LONG, NO_STEP_HELPS, 0)
        capacity = min(fitting, _CAPACITY)
        self._rows = np.empty((capacity + parks * _CAPACITY, width + past))
        self.tables = {_ROWS: self._rows, **{t: np.zeros(1) for t in (_HEIGHT, _RANK, _PARKED)}}
        self.tables[_MOST_WAITING] = np.array([float(capacity)])

    @property
    def parked(self) -> Array:
        return self._rows[_CAPACITY : _CAPACITY + int(self.tables[_PARKED][0])]

    def restart(self, rows: Array) -> None:
        """Make these the clones that wait, and forget the parked ones."""
        self._rows[:_CAPACITY][: len(rows)] = rows
        self.tables[_HEIGHT][0] = len(rows)
        self.tables[_PARKED][0] = 0


def has_room(program: Program) -> Expr:
    """There is room even if every lane of a vector pushes as many clones as it may."""
    return program.read(_HEIGHT, 0) < program.read(_MOST_WAITING, 0) - WIDTH * MOST_COPIES


def new_row(program: Program, parks: Expr) -> Expr:
    """Add a row to the clones that wait, or to the parked ones, and return its number."""
    row = program.local("row", 0)
    for condition, counter, offset in ((~parks, _HEIGHT, 0), (parks, _PARKED, _CAPACITY)):
        with program.when(condition):
            program.assign({row: offset + program.claim(counter)})
    return row


def pop(program: Program) -> Expr:
    """Give each lane the number of a row of its own, which is negative if none was left."""
    height = program.read(_HEIGHT, 0)
    program.write(_RANK, 0, 0)
    row = program.let(height - 1 - program.claim(_RANK))
    program.write(_HEIGHT, 0, apply("max", height - program.read(_RANK, 0), 0))
    return row


def store(program: Program, place: Expr, values: Sequence[Expr]) -> None:
    """Write the values to consecutive entries of the stack's memory, from ``place`` on."""
    for i, value in enumerate(values):
        program.write(_ROWS, place + i, value)


def load(program: Program, place: Expr, variables: Sequence[Expr]) -> None:
    """Read the variables from consecutive entries of the stack's memory, from ``place`` on."""
    for i, variable in enumerate(variables):
        program.assign({variable: read(program, place + i)})


def read(program: Program, place: Expr) -> Expr:
    return program.read(_ROWS, place)
