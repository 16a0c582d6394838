"""A schedule decides which path each lane runs, and what becomes of a path that has ended.

A ``PathProgram`` knows how to begin a path, to take a substep and to handle an event. A schedule
puts those parts together into the passes of a program. ``WholePaths`` is the ordinary schedule.
``rare.tree.Tree`` is one that interrupts paths in order to clone them.
"""

from collections.abc import Sequence
from typing import Protocol

from hybrid_models.expressions.expr import Expr, select
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.paths.program import (
    AT_EVENT,
    BATCH,
    BATCH_SIZE,
    IDLE,
    MOVING,
    OUT_OF_WORK,
    PathProgram,
)

CLAIMED = Table("paths begun")
"""A counter from which each lane takes the number of its next path."""

OUTPUTS = Table("outputs")
"""It has a row for each of ``PathProgram.outputs``, and a column for each path."""

MARGINS = Table("margins")
"""It has a row for each of ``PathProgram.margins.outputs``, and a column for each path."""

_CLAIMED_A_PATH = 4
"""In this phase a lane has the number of a path that it has yet to begin."""


class Schedule(Protocol):
    def write_passes(self) -> None:
        """Write the program's passes."""


class WholePaths:
    """Each lane runs one path to its end, stores its outputs, and claims the batch's next path."""

    def __init__(self, path_program: PathProgram) -> None:
        self._path_program = path_program

    def write_passes(self) -> None:
        path_program, program = self._path_program, self._path_program.program
        write_starting_passes(path_program)
        with program.in_phase(AT_EVENT):
            path_program.handle_event(on_end=lambda: store_outputs(path_program))
        with program.in_phase(MOVING):
            path_program.take_substep()


def write_starting_passes(path_program: PathProgram) -> None:
    """Write the passes in which an idle lane begins the batch's next path, if there is one."""
    program, number = path_program.program, path_program.path.number
    with program.in_phase(IDLE):
        program.assign({number: program.claim(CLAIMED)})
        there_is_work = number < program.read(BATCH, BATCH_SIZE)
        program.assign({program.phase: select(there_is_work, _CLAIMED_A_PATH, OUT_OF_WORK)})
    with program.in_phase(_CLAIMED_A_PATH):
        path_program.derive_key()
        path_program.begin()
        program.assign({program.phase: AT_EVENT})


def store_outputs(path_program: PathProgram) -> None:
    """Write the results of a path that has ended into its column of the tables."""
    _write_column(path_program, OUTPUTS, path_program.outputs)
    with path_program.program.when(path_program.is_paired):
        _write_column(path_program, MARGINS, path_program.margins.outputs)


def _write_column(path_program: PathProgram, table: Table, values: Sequence[Expr]) -> None:
    program = path_program.program
    size = program.read(BATCH, BATCH_SIZE)
    for row, value in enumerate(values):
        program.write(table, row * size + path_program.path.number, value)
