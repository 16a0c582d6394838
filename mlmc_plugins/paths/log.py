"""A list of rows that compiled paths append to."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array

T = TypeVar("T")


class Log:
    """A table that all lanes append to. Rows beyond its room are counted, but not stored."""

    def __init__(self, label: str) -> None:
        self._rows = Table(label)
        self._count = Table(f"{label} kept")
        self._room = Table(f"{label} room")

    def append(self, program: Program, values: Sequence[Expr]) -> None:
        """Write the statements that append one row."""
        row = program.claim(self._count)
        with program.when(row < program.read(self._room, 0)):
            for column, value in enumerate(values):
                program.write(self._rows, row * len(values) + column, value)

    def is_kept(self, program: Program) -> Expr:
        """Return the condition that this run wants the rows."""
        return program.read(self._room, 0) > 0

    def discarded(self) -> dict[Table, Array]:
        """Return the tables for a run whose rows are not wanted."""
        return {self._rows: np.empty(0), self._count: np.zeros(1), self._room: np.zeros(1)}

    def collect(
        self, run: Callable[[dict[Table, Array]], T], width: int, room: int, budget: Budget
    ) -> tuple[Array, T]:
        """Call ``run`` with the log's tables, and return the rows and the result of the run.

        Rows of different paths are mixed, but each path's own are in order. ``room`` is a guess at
        their number. If it is too small, the run is repeated with enough, and is charged only once.
        """
        cost = budget.cost
        while True:
            rows, count = np.empty((room, width)), np.zeros(1)
            result = run(
                {self._rows: rows, self._count: count, self._room: np.array([float(room)])}
            )
            if count[0] <= room:
                return rows[: int(count[0])], result
            room, budget.cost = int(count[0]), cost
