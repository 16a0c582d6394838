"""The statements by which a path takes some of its draws from a table of quasi-random ones.

``QuasiLayout`` fills the table. A batch of plain samples has an empty one, so the same compiled
program serves both kinds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.expr import ONE, ZERO, Array, Expr
from mlmc_plugins.compiler.program import Program, Table

QUASI_DRAWS = Table("quasi-random draws")
"""It has the rows of ``QuasiLayout.draws``, and a column for each path."""
QUASI_SIZES = Table("sizes of the quasi-random draws")
"""It holds the following entries."""
_PATHS, _STARTS, _CELLS, _DRAWS_IN_A_CELL = range(4)

_MOST_PROCESSES = 32
_MOST_STARTS = 64
"""Further Wiener processes and start draws take plain random numbers. Each would lengthen the
program, and with so many, quasi-random points gain little."""


class QuasiDraws(NamedTuple):
    """The quasi-random draws of a batch of paths."""

    table: Array = np.zeros((0, 1))
    starts: int = 0
    cells: int = 0
    draws_in_a_cell: int = 0

    @property
    def tables(self) -> dict[Table, Array]:
        sizes = np.array([self.table.shape[1], *self[1:]], np.float64)
        return {QUASI_DRAWS: self.table, QUASI_SIZES: sizes}


class QuasiInputs:
    """Replaces a draw from a key by its entry in the table, where the table has one."""

    def __init__(self, program: Program, path_number: Expr, processes: int, is_used: bool) -> None:
        """Unless it ``is_used``, it writes no statement, and every draw comes from its key."""
        self._program, self._path_number = program, path_number
        self.processes = min(processes, _MOST_PROCESSES) if is_used else 0
        self._most_starts = _MOST_STARTS if is_used else 0
        self.starts = 0
        """The number of start draws that have been met while the program was written."""
        self.has_time_integrals = False
        """Whether the program draws the integral of W over its steps."""
        self.last_cell = ZERO
        """The number of the cell that the path has last entered. The path's clock sets it."""

    def start_draw(self, plain: Expr, is_uniform: bool) -> Expr:
        """Return the next draw of the start values, which is uniform or else standard normal."""
        if self.starts == self._most_starts:
            return plain
        program, in_table = self._program, self._size(_STARTS)
        value = program.local("start draw", plain)
        with program.when(in_table > 0):
            program.assign({value: self._read(self.starts + is_uniform * in_table)})
        self.starts += 1
        return value

    def normals(self, cell: Expr, plain: Sequence[Expr]) -> list[Expr]:
        """Return a standard normal draw for each Wiener process, in the cell with this number."""
        return self._from_the_table(ONE, cell, 0, plain)

    def normals_of_time_integrals(self, is_whole_cell: Expr, plain: Sequence[Expr]) -> list[Expr]:
        """Return the draws for the integrals of W. In the table they follow a cell's others."""
        self.has_time_integrals = True
        is_wanted = is_whole_cell & (self._size(_DRAWS_IN_A_CELL) > self.processes)
        return self._from_the_table(is_wanted, self.last_cell, self.processes, plain)

    def _from_the_table(
        self, is_wanted: Expr, cell: Expr, offset: int, plain: Sequence[Expr]
    ) -> list[Expr]:
        if not self.processes:
            return list(plain)
        program = self._program
        values = [program.local("normal", 0) for _ in range(self.processes)]
        is_in_table = program.let(is_wanted & (cell < self._size(_CELLS)))
        with program.when(is_in_table):
            first = program.let(
                2 * self._size(_STARTS) + cell * self._size(_DRAWS_IN_A_CELL) + offset
            )
            program.assign({z: self._read(first + k) for k, z in enumerate(values)})
        with program.when(~is_in_table):
            program.assign(dict(zip(values, plain, strict=False)))
        return [*values, *plain[self.processes :]]

    def _size(self, entry: int) -> Expr:
        return self._program.read(QUASI_SIZES, entry)

    def _read(self, row: Expr) -> Expr:
        return self._program.read(QUASI_DRAWS, row * self._size(_PATHS) + self._path_number)
