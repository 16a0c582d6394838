"""A first-in, first-out queue for each lane, whose room is chosen only when the program is run.

It is a ring buffer. A lane that finds its ring full ends the run with ``QueueFull``, and the caller
starts again with more room.
"""

import math
from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import Array, Expr, select
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import LANE, Operand, Program, Table

FIRST_ROOM = 8
"""With nothing else to go by, a queue first gets room for twice this many rows."""
_MOST_VALUES = 2**22
"""Fewer lanes are run if their queues would hold more than these 32 MB together."""
_ROOM = Table("room in a queue")


class QueueFull(Exception):
    """A lane's queue had no room for another row."""


class Queue:
    def __init__(self, program: Program, width: int) -> None:
        """``width`` is the number of values in a row."""
        self._program, self.width, self.table = program, width, Table("queue")
        self._first = program.variable("first row")
        self.length = program.variable("rows")

    def clear(self) -> None:
        self._program.assign({self._first: 0, self.length: 0})

    def push(self, row: Sequence[Operand]) -> None:
        program = self._program
        room = program.read(_ROOM, 0)
        with program.when(self.length >= room):
            program.abort(lambda _: QueueFull(), [])
        start = program.let(self._start_of(self._first + self.length, room))
        for column, value in enumerate(row):
            program.write(self.table, start + column, value)
        program.assign({self.length: self.length + 1})

    def pop(self) -> list[Expr]:
        """Remove the oldest row, and return it. The queue must not be empty."""
        program, following = self._program, self._first + 1
        room = program.read(_ROOM, 0)
        start = program.let((LANE * room + self._first) * self.width)
        row = [program.read(self.table, start + column) for column in range(self.width)]
        program.assign(
            {self._first: select(following < room, following, 0), self.length: self.length - 1}
        )
        return row

    def _start_of(self, row: Expr, room: Expr) -> Expr:
        return (LANE * room + select(row < room, row, row - room)) * self.width


def memory_for(queues: Sequence[Queue], room: int, lanes: int) -> tuple[int, dict[Table, Array]]:
    """Return a number of lanes, at most ``lanes``, and the tables that give them this room."""
    fitting = _MOST_VALUES // (room * sum(queue.width for queue in queues))
    lanes = max(min(lanes, fitting), 1)
    rows = room * WIDTH * math.ceil(lanes / WIDTH)
    tables = {queue.table: np.empty(rows * queue.width) for queue in queues}
    return lanes, tables | {_ROOM: np.array([float(room)])}
