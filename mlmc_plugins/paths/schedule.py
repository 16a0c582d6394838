"""A schedule decides which path each lane runs, and what becomes of a path that has ended.

A ``PathProgram`` knows how to begin a path, to take a substep and to handle an event. A schedule
puts those parts together into the passes of a program. ``WholePaths`` is the ordinary schedule.
``rare.tree.Tree`` is one that interrupts paths in order to clone them.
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

_CLAIMED_A_PATH = 4
"""In this phase a lane has the number of a path that it has yet to begin."""


class Schedule(Protocol):
    def write_passes(self) -> None:
        """Write the program's passes."""


class WholePaths:
    """Each lane runs one path to its end, stores its outputs, and claims the batch's next path."""

    runs_whole_paths = True

    def __init__(self, path_program: PathProgram) -> None:
        self._path_program = path_program

    def write_passes(self) -> None:
        path_program, program = self._path_program, self._path_program.program
        if path_program.is_exact:
            self._write_a_single_pass()
            return
        write_starting_passes(path_program)
        with program.in_phase(AT_EVENT):
            path_program.handle_event(on_end=lambda: store_outputs(path_program))
        with program.in_phase(MOVING):
            path_program.take_substep()

    def _write_a_single_pass(self) -> None:
        """Write one pass that does everything, for paths that go from event to event.

        Each of their substeps ends at an event, so all lanes need the same code and packing would
        gain nothing. There are then two phases. The path's chooses a block within the pass, and the
        lane's stays at ``IDLE`` until it is out of work.
        """
        path_program, program = self._path_program, self._path_program.program
        path_program.phase = phase = program.variable("path's phase")
        with program.in_phase(IDLE):
            with program.when(apply("eq", phase, IDLE)):
                _claim_a_path(path_program)
                with program.when(apply("eq", phase, _CLAIMED_A_PATH)):
                    _begin_the_path(path_program)
                program.assign(
                    {program.phase: select(apply("eq", phase, OUT_OF_WORK), phase, IDLE)}
                )
            with program.when(apply("eq", phase, AT_EVENT)):
                path_program.handle_event(on_end=lambda: store_outputs(path_program))
            with program.when(apply("eq", phase, MOVING)):
                path_program.take_substep()


def write_starting_passes(path_program: PathProgram) -> None:
    """Write the passes in which an idle lane begins the batch's next path, if there is one."""
    with path_program.program.in_phase(IDLE):
        _claim_a_path(path_program)
    with path_program.program.in_phase(_CLAIMED_A_PATH):
        _begin_the_path(path_program)


def _claim_a_path(path_program: PathProgram) -> None:
    program, number = path_program.program, path_program.path.number
    program.assign({number: program.claim(CLAIMED)})
    there_is_work = number < program.read(BATCH, BATCH_SIZE)
    program.assign({path_program.phase: select(there_is_work, _CLAIMED_A_PATH, OUT_OF_WORK)})


def _begin_the_path(path_program: PathProgram) -> None:
    path_program.derive_key()
    path_program.begin()
    path_program.program.assign({path_program.phase: AT_EVENT})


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
