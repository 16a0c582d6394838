"""A ring buffer for each lane, whose room is chosen only when the program is run.

It holds a first-in, first-out queue of rows. A lane that finds its ring full ends the run with
``BufferFull``, and the caller starts again with more room.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hybrid_models.expressions.expr import ZERO, Array, Expr, const, select
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import LANE, Operand, Program, Table

_MOST_VALUES = 2**22
"""Fewer lanes are run if their queues would hold more than these 32 MB together."""
_ROOM = Table("room in a queue")


class BufferFull(Exception):
    """A lane's queue had no room for another row."""


class RingBuffer:
    """Writes the statements that add rows to a lane's ring, and take them out in that order."""

    def __init__(self, program: Program, width: int) -> None:
        """``width`` is the number of values in a row."""
        self._program, self.width, self.table = program, width, Table("queue")
        self.first = program.variable("first row")
        self.length = program.variable("rows")
        self.rings, self.ring = 1, ZERO
        """A lane in which several paths take turns has a ring for each, and one that is in use."""

    def clear(self) -> None:
        self._program.assign({self.first: 0, self.length: 0})

    def push(self, row: Sequence[Operand]) -> None:
        program, room = self._program, room_of(self._program)
        with program.when(self.length >= room):
            program.abort(lambda _: BufferFull(), [])
        start = program.let(self._start_of(self.ring, self.first + self.length, room))
        for column, value in enumerate(row):
            program.write(self.table, start + column, value)
        program.assign({self.length: self.length + 1})

    def pop(self) -> list[Expr]:
        """Remove the oldest row, and return it. The queue must not be empty."""
        program, room, following = self._program, room_of(self._program), self.first + 1
        start = program.let(self._start_of(self.ring, ZERO, room) + self.first * self.width)
        row = [program.read(self.table, start + column) for column in range(self.width)]
        program.assign(
            {self.first: select(following < room, following, 0), self.length: self.length - 1}
        )
        return row

    def each_value(self, ring: int, first: Expr, length: Expr) -> Iterator[tuple[Expr, Expr]]:
        """Loop over a ring's rows. Yield each value's place in ``table``, and in the queue."""
        program, room = self._program, room_of(self._program)
        row = program.local("row", 0)
        with program.repeat_while(row < length):
            start = program.let(self._start_of(const(ring), first + row, room))
            for column in range(self.width):
                yield start + column, row * self.width + column
            program.assign({row: row + 1})

    def _start_of(self, ring: Expr, row: Expr, room: Expr) -> Expr:
        wrapped = row if row is ZERO else select(row < room, row, row - room)
        return ((LANE * self.rings + ring) * room + wrapped) * self.width


def room_of(program: Program) -> Expr:
    """Return the number of rows that fit in a ring."""
    return program.read(_ROOM, 0)


def memory_for(
    queues: Sequence[RingBuffer], room: int, lanes: int
) -> tuple[int, dict[Table, Array]]:
    """Return a number of lanes, at most ``lanes``, and the tables that give them this room."""
    sizes = {queue.table: room * queue.rings * queue.width for queue in queues}
    lanes = max(min(lanes, _MOST_VALUES // sum(sizes.values())), 1)
    whole_vectors = WIDTH * math.ceil(lanes / WIDTH)
    tables = {table: np.empty(whole_vectors * size) for table, size in sizes.items()}
    return lanes, tables | {_ROOM: np.array([float(room)])}
