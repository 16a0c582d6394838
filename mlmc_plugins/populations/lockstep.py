"""The schedule of a coupled population, in which each unit keeps one lane from start to end.

Python advances all the lanes in *rounds* (``exchange.py``). In each round a lane reads its inputs
and kicks, and runs until the time ``STOP``. It waits there, before any event of that instant, and
reports its outputs and the first of its transitions that is due. It may fire that only in a later
round in which Python gives it a *turn*, so that the units fire in the order of the model's file.
"""

from dataclasses import dataclass

from hybrid_models.expressions.expr import TIME, ZERO, Expr, Substitution, apply, select
from mlmc_plugins.paths.program import AT_EVENT, BATCH, BATCH_SIZE, MOVING, OUT_OF_WORK, PathProgram
from mlmc_plugins.paths.schedule import store_outputs, write_starting_passes
from mlmc_plugins.populations import tables
from mlmc_plugins.populations.ports import inbox_of
from mlmc_plugins.populations.resolution import HAS_FIRED, HAS_TURN, IS_UNRESOLVED, CoupledObserver
from mlmc_plugins.simulation.inputs import RandomInputs

# These are further values of ``PathProgram.phase``.
WOKEN = 5
"""A round has begun, and the lane has yet to read its inputs."""
_REPORTING = 6
"""The lane has come to ``STOP``."""
_WAITING = 7
"""The lane has reported, and has no pass until Python wakes it."""


class UntabulatedInputs(RandomInputs):
    """Keeps a unit's rates out of the queue of jumps, which would not see its inputs change."""

    may_use_arrays = False


@dataclass(frozen=True)
class Lockstep:
    """The ports of one kind of unit. Calling this gives the schedule for a path program."""

    inputs: tuple[Expr, ...]
    kicked: tuple[Expr, ...]
    outboxes: tuple[Expr, ...]
    smooth: tuple[Expr, ...]
    """The extrapolated inputs, which no boundary reads. A change in any other is an event."""
    observer: CoupledObserver

    def __call__(self, path_program: PathProgram) -> "_Schedule":
        return _Schedule(path_program, self)


class _Schedule:
    def __init__(self, path_program: PathProgram, ports: Lockstep) -> None:
        self._path_program, self._program, self._ports = path_program, path_program.program, ports
        self._is_at_event = self._program.variable("waits at an event")
        self._once_kicked = Substitution({x: x + inbox_of(x) for x in ports.kicked})

    def write_passes(self) -> None:
        program, path_program = self._program, self._path_program
        write_starting_passes(path_program)
        with program.in_phase(WOKEN):
            program.assign({program.phase: OUT_OF_WORK})
            with program.when(path_program.path.number < program.read(BATCH, BATCH_SIZE)):
                self._receive()
        with program.in_phase(AT_EVENT):
            is_before_stop = self._is_before_stop()
            with program.when(is_before_stop | HAS_TURN):
                path_program.handle_event(on_end=self._store, may_leave=is_before_stop)
            program.assign({HAS_TURN: 0, HAS_FIRED: 0})
            self._report_unless(is_before_stop)
        with program.in_phase(MOVING):
            path_program.take_substep()
            self._report_unless(self._is_before_stop())
        with program.in_phase(_REPORTING):
            self._report()

    def _is_before_stop(self) -> Expr:
        return self._program.let(self._program.read(tables.ORDERS, tables.STOP) > TIME)

    def _report_unless(self, goes_on: Expr) -> None:
        phase = self._program.phase
        is_at_event = apply("eq", phase, AT_EVENT)
        self._program.assign(
            {self._is_at_event: is_at_event, phase: select(goes_on, phase, _REPORTING)}
        )

    def _receive(self) -> None:
        """Read the inputs and the kicks. The kicks wait in the inboxes until the next event."""
        program, ports, is_before_stop = self._program, self._ports, self._is_before_stop()
        for port, x in enumerate([*ports.inputs, *map(inbox_of, ports.kicked)]):
            value = program.read(tables.RECEIVED, tables.entry_of(program, port))
            if x not in ports.inputs:
                value = x + value
            if x not in ports.smooth:
                program.assign({self._is_at_event: self._is_at_event | apply("ne", value, x)})
            program.assign({x: value})
        with program.when(~is_before_stop):
            program.assign({HAS_TURN: program.read(tables.TURNS, tables.PLACE)})
        is_too_fast = self._once_kicked(ports.observer.is_too_fast(self._path_program))
        program.assign(
            {
                program.phase: select(self._is_at_event | HAS_TURN, AT_EVENT, MOVING),
                IS_UNRESOLVED: IS_UNRESOLVED | (is_before_stop & is_too_fast),
            }
        )
        self._report_unless(is_before_stop | HAS_TURN)

    def _report(self) -> None:
        """Write the outputs and what is due, as they will be once the waiting kicks are added."""
        program, path_program, ports = self._program, self._path_program, self._ports
        for port, sent in enumerate(ports.observer.sent):
            value = program.let(self._once_kicked(path_program.path.dynamics.value(sent)))
            program.write(tables.SENT, tables.entry_of(program, port), value)
            ports.observer.reported(path_program, port, value)
        program.assign({**dict.fromkeys(ports.outboxes, ZERO), program.phase: _WAITING})
        emptied = Substitution({inbox_of(x): ZERO for x in ports.kicked})
        due = program.let(self._once_kicked(emptied(path_program.first_due)))
        with program.when(due >= 0):
            number = ports.observer.number_in_model(path_program, due)
            program.write(tables.DUE, tables.PLACE, number)

    def _store(self) -> None:
        store_outputs(self._path_program)
        self._ports.observer.ended(self._path_program)
