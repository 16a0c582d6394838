"""A schedule decides which path each lane runs, and what becomes of a path that has ended.

A ``PathProgram`` knows how to begin a path, to take a substep and to handle an event. A schedule
puts those parts together into a *turn*, which is the body of the compiled loop. ``WholePaths`` is
the ordinary schedule. ``rare.tree.Tree`` is one that interrupts paths in order to clone them.
"""

from collections.abc import Sequence
from typing import Protocol

from hybrid_models.expressions.expr import Expr, apply, select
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


class Schedule(Protocol):
    def write_turn(self) -> None:
        """Write the statements of one turn, and set the program's ``busy`` condition."""


class WholePaths:
    """Each lane runs one path to its end, stores its outputs, and claims the batch's next path."""

    def __init__(self, path_program: PathProgram) -> None:
        self._path_program = path_program
        self._program = path_program.program

    def write_turn(self) -> None:
        """Bring a lane to where it can move, with a new path if need be, and take one substep.

        The event at which a substep ends is therefore handled at the start of the next turn.
        """
        program, phase = self._program, self._path_program.phase
        with program.repeat_while(phase < MOVING):
            with program.when(phase <= IDLE):
                claim_a_path(self._path_program)
            with program.when(apply("eq", phase, AT_EVENT)):
                self._path_program.handle_event(on_end=lambda: store_outputs(self._path_program))
        with program.when(phase <= MOVING):
            self._path_program.take_substep()
        program.busy = phase < OUT_OF_WORK


def claim_a_path(path_program: PathProgram) -> None:
    """Begin the batch's next path on this lane, if there is one."""
    program, number = path_program.program, path_program.path.number
    program.assign({number: program.claim(CLAIMED)})
    there_is_work = number < program.read(BATCH, BATCH_SIZE)
    program.assign({path_program.phase: select(there_is_work, AT_EVENT, OUT_OF_WORK)})
    with program.when(there_is_work):
        path_program.derive_key()
        path_program.begin()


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
