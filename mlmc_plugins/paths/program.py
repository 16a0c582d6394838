"""The life of one path, the paper's Algorithm 2: step, find the first event, fire it, go on.

The methods here run once, and write the program that every path then follows; see
``compiler.program``. docs/architecture.md follows one step through them.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, select
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.diagnostics.close_calls import CloseCalls
from mlmc_plugins.diagnostics.path_margins import Margins
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.monitors.functionals import FunctionalState
from mlmc_plugins.monitors.monitors import Monitors
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.sojourns import Sides
from mlmc_plugins.monitors.stopping import StoppingRule
from mlmc_plugins.monitors.watched_surfaces import watched_surfaces_of
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.coupled import CoupledNoise
from mlmc_plugins.randomness.increments import pairs_of
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.simulation.crossing import RULES
from mlmc_plugins.simulation.extremes import Extremes
from mlmc_plugins.simulation.grid import Clock
from mlmc_plugins.simulation.jumps import NONE, Jumps
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.poles import mirror_in_poles
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.stepping import Stepping
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tables import refuse_outside
from mlmc_plugins.simulation.transitions import Transitions
from mlmc_plugins.simulation.walls import Reflection
from mlmc_plugins.stepsize.step_size import StepSize

IDLE, AT_EVENT, MOVING, OUT_OF_WORK = range(4)
"""What a lane is doing, in the order in which a turn deals with them."""

BATCH = Table("batch")
BATCH_KEY, BATCH_SIZE, LEVEL_FACTOR, IS_PAIRED, MOST_STEPS, FIRST = range(6)
"""Its entries: the key whose children are the paths' keys; the number of paths; 2^level; whether
they belong to pairs; the substeps that an open one gets on level 0; and the first one's child."""
CLAIMED = Table("paths begun")
OUTPUTS, MARGINS = Table("outputs"), Table("margins")
"""A row for each of ``PathProgram.outputs`` or of ``PathProgram.margins.outputs``, and a column for
each path."""


@dataclass(frozen=True)
class Observer:
    """Something that goes along with each path. Each method writes statements."""

    def numbered(self, path_program: "PathProgram") -> Expr:
        """Which child of the batch's key the path takes. This comes before its start state."""
        return path_program.path.number

    def started(self, path_program: "PathProgram") -> None:
        """In the start state."""

    def moved(self, path_program: "PathProgram") -> None:
        """After a substep."""

    def firing(self, path_program: "PathProgram", transition: Expr) -> AbstractContextManager[None]:
        """Around a transition."""
        return nullcontext()


class PathProgram:
    def __init__(
        self,
        dynamics: Dynamics,
        quantity: Quantity,
        scheme: Scheme,
        coupling: Selected | None,
        observer: Observer,
    ) -> None:
        self.path = path = Path(dynamics)
        self.program = program = path.program
        self._quantity, self._observer, m = quantity, observer, len(dynamics.columns)
        self.inputs = inputs = scheme.inputs(path)
        self.watched = watched = watched_surfaces_of(dynamics, quantity)

        self._stepping = Stepping(dynamics, scheme.stepper)
        self.noise = CoupledNoise(coupling, m, self._stepping.uses_area)
        self._brownian = BrownianPath(
            program, m, len(pairs_of(m)) if self._stepping.uses_area else 0
        )
        self._clock = Clock(path, self._brownian, self.noise, inputs)
        self._crossing = RULES[scheme.crossing](path, self._brownian, scheme, watched)
        self._step_size = StepSize(
            path, self._brownian, scheme, watched, self._crossing.discontinuities
        )
        self._reflection = Reflection(path, self._crossing)
        self._jumps = Jumps(path, inputs, scheme.first_order_events)
        self._may_cut = self._crossing.searches or bool(self._jumps.rates)
        self.transitions = Transitions(path, inputs, self._jumps, watched.guards)
        self.monitors = Monitors(quantity, self._crossing)
        self._ending, spells = StoppingRule(path, quantity), [*self.monitors.sojourns.values()]
        self.functionals = [
            FunctionalState(
                path, quantity, i, None if call.sojourn is None else spells[call.sojourn].since
            )
            for i, call in enumerate(quantity.calls)
        ]
        self._is_paired = program.variable("is paired") if coupling and not scheme.exact else ZERO
        self.margins = Margins(
            quantity, self._crossing, self._reflection, self.monitors, self._is_paired
        )
        self.close_calls = CloseCalls(path, watched, quantity)

        self._phase = program.variable("phase")
        self._came_to = {b: program.variable("came to") for b in watched.boundaries if b.strict}
        """Whether the last substep brought the path to a strict boundary from outside."""
        self.substeps, self.duration = program.counter("substeps"), program.counter("duration")
        self.outputs = [row for f in self.functionals for row in f.outputs] + self.monitors.hits
        self.outputs += self._ending.outputs + inputs.outputs
        self.outputs += [row for f in self.functionals for row in f.errors.outputs]
        self.outputs += [self.close_calls.output]
        self.outputs += [MODE] * (len(dynamics.model.modes) > 1)
        self.serial = path.number
        """What an observer should know the path by."""

    def take_turn(self) -> None:
        """Bring a lane to where it can move, with a new path if need be, and take one substep.

        So the event in which a substep ends is settled at the start of the next turn.
        """
        program, phase = self.program, self._phase
        with program.repeat_while(phase < MOVING):
            with program.when(phase <= IDLE):
                self._start()
            with program.when(apply("eq", phase, AT_EVENT)):
                self._settle()
                self._go_on_or_end()
        with program.when(phase <= MOVING):
            self._substep()
        program.busy = phase < OUT_OF_WORK

    def _start(self) -> None:
        program = self.program
        program.assign({self.path.number: program.claim(CLAIMED)})
        there_is_work = self.path.number < program.read(BATCH, BATCH_SIZE)
        program.assign({self._phase: select(there_is_work, AT_EVENT, OUT_OF_WORK)})
        with program.when(there_is_work):
            self._take_key()
            self._begin()

    def _take_key(self) -> None:
        number = self.program.read(BATCH, FIRST) + self._observer.numbered(self)
        key = Key(self.program.read(BATCH, BATCH_KEY)).numbered(number)
        self.program.assign({self.path.key.bits: key.bits})

    def _begin(self) -> None:
        """A path that has its key."""
        self._note_pairing()
        self.inputs.start()
        self._clock.start()
        self._forget_arrival()
        self.transitions.start()
        self._reflection.start()
        self._stay_within_data()
        self._jumps.start()
        self._crossing.start()
        self.monitors.start()
        self._ending.start()
        self.margins.start()
        self.close_calls.start()
        for functional in self.functionals:
            functional.start()
        self._step_size.start()
        self.inputs.observe()
        self._observer.started(self)

    def _note_pairing(self) -> None:
        if self._is_paired is not ZERO:
            self.program.assign({self._is_paired: self.program.read(BATCH, IS_PAIRED)})

    @property
    def _level_factor(self) -> Expr:
        return self.program.read(BATCH, LEVEL_FACTOR)

    def _substep(self) -> None:
        """Move to the end of the present interval, or to the first event before it."""
        program, crossing, jumps = self.program, self._crossing, self._jumps
        self._choose_interval()
        substep = Substep(self.path, self._brownian, self._may_cut)
        crossing.begin(substep)
        self._reflection.begin(substep)
        jumps.foresee(substep)
        with substep.trials():
            self._stepping.take(self.path, substep, crossing)
            self._reflection.hold(substep)
            # A touch is final. Every other cut is followed by a new search.
            with program.when(crossing.met < 0 if crossing.searches else ONE):
                crossing.search_curve(substep)
                with program.when(substep.stands):
                    jumps.search(substep, self._reflection.mirrored(substep))
                with program.when(substep.stands):
                    crossing.search_noise(substep)
        crossing.finish(substep)
        jumps.spend(substep, self._reflection.mirrored(substep))
        self._reflection.push(substep)
        if self._step_size.may_halve:
            mirror_in_poles(self.path, substep)

        conditions = self.watched.conditions
        holds = [
            c.holds(substep.has_passed) | (c.active & substep.at_end(c.undefined))
            for c in conditions
        ]
        event = program.let(
            fold("or", holds, ZERO) | (crossing.met >= 0 if crossing.searches else ZERO)
        )
        with program.when(event):
            self._reflection.land(substep)
            program.assign({came: substep.has_passed(b) for b, came in self._came_to.items()})
        for functional in self.functionals:
            functional.follow(substep, Extremes(crossing, self._reflection))
        self.monitors.follow(substep)
        self.margins.follow(substep, self._step_size.unresolved(self._level_factor))
        with self._step_size.episodes.crossing_discontinuities(substep):
            substep.accept()
        self._reflection.accept()
        self._stay_within_data()
        self._ending.count_substep()
        self.inputs.observe()
        event |= (jumps.due >= 0) | self._clock.at_breakpoint | self._gives_up()
        if any(functional.settled is not ZERO for functional in self.functionals):
            event |= self._quantity.finished
        program.assign(
            {self._phase: select(event, AT_EVENT, MOVING), self.substeps: self.substeps + 1}
        )
        self._observer.moved(self)

    def _choose_interval(self) -> None:
        self._clock.next_interval(self._step_size.may_halve, self._may_cut)
        if self._step_size.may_halve:
            stretch = self._clock.span
            self._step_size.shorten(stretch.length, stretch.end, self._level_factor)
            with self.program.when(self._clock.is_coarse):
                self._brownian.draw_middle()

    def _settle(self) -> None:
        """Within one instant: monitors look, and transitions fire, until none is due."""
        program, transitions = self.program, self.transitions
        again = program.local("again", 1)
        with program.repeat_while(again):
            before = [[*map(program.let, functional.values)] for functional in self.functionals]
            transitions.refuse_undefined()
            self._crossing.look()
            # A guard that the path is only about to enter comes after any that holds already.
            goes_on = ~self._clock.at_breakpoint
            which = transitions.first_due(self._has_passed)
            which = program.let(
                select((which < 0) & goes_on, transitions.first_entered(self._will_pass), which)
            )
            # The path enters a strict goal from its edge only if nothing turns it back here.
            sides = Sides(self._is_past, lambda b: self._is_soon_past(b, (which < 0) & goes_on))
            self.close_calls.look(self._has_passed, which, self._clock.at_breakpoint)
            met = self.monitors.look(sides, is_last_look=which < 0)
            self.close_calls.look_at_delays(self.monitors.spare)
            for functional in self.functionals:
                functional.note_hits(met)
            fires = program.let((which >= 0) & ~self._quantity.finished)
            length = self._brownian.width * self._level_factor
            self.margins.look(
                select(fires, which, NONE),
                met,
                self._has_or_will_pass,
                length,
                self._clock.at_breakpoint,
            )
            with program.when(fires):
                with self._observer.firing(self, which):
                    transitions.fire(which)
                    self._reflection.confine()
                self._step_size.episodes.begin()
                self.inputs.observe()
            for functional, value in zip(self.functionals, before, strict=True):
                functional.jump(value, fires)
            self._forget_arrival()
            program.assign(
                {again: fires & ~self.inputs.gives_up if self.watched.conditions else ZERO}
            )

    def _go_on_or_end(self) -> None:
        program, finished = self.program, self._quantity.finished
        program.assign({self._phase: MOVING})
        at_breakpoint, gives_up = self._clock.at_breakpoint, self._gives_up()
        self._ending.close(at_breakpoint | gives_up)
        with program.when(at_breakpoint | finished | gives_up):
            for functional in self.functionals:
                functional.note_last(at_breakpoint)
            goes_on = ZERO
            if (
                len(self._quantity.breakpoints) > 2
                or self._quantity.overrun
                or self._quantity.is_open_ended
            ):
                goes_on = self._clock.pass_breakpoint(~(finished | gives_up))
            # After a knot a window may have opened, so the monitors look again.
            program.assign({self._phase: select(goes_on, AT_EVENT, IDLE)})
            with program.when(~goes_on):
                self.close_calls.finish([f.has_stalled for f in self.functionals])
                self._report()
                program.assign({self.duration: self.duration + apply("min", TIME, HORIZON)})

    def _report(self) -> None:
        self.inputs.finish()
        self._write(OUTPUTS, self.outputs)
        with self.program.when(self._is_paired):
            self._write(MARGINS, self.margins.outputs)

    def _gives_up(self) -> Expr:
        most_steps = self.program.read(BATCH, MOST_STEPS) * self._level_factor
        return self._ending.gives_up(most_steps) | self.inputs.gives_up

    def _stay_within_data(self) -> None:
        """An overrun past the horizon is the host's own affair, and holds the end values."""
        dynamics, watched = self.path.dynamics, self.watched
        gaps = [select(b.matters, b.gap, 0) for b in watched.boundaries]
        walls = [bound for bounds in dynamics.walls.values() for bound in bounds]
        roots = [*dynamics.coefficients, *watched.rates, *gaps, *walls]
        refuse_outside(self.path, roots, self._quantity.horizon >= TIME)
        for call in (call for call in self._quantity.calls if call.is_followed):
            refuse_outside(
                self.path, [*map(dynamics.resolve, call.expressions)], call.horizon >= TIME
            )

    def _write(self, table: Table, values: Sequence[Expr]) -> None:
        size = self.program.read(BATCH, BATCH_SIZE)
        for row, value in enumerate(values):
            self.program.write(table, row * size + self.path.number, value)

    def _has_passed(self, boundary: Boundary) -> Expr:
        return boundary.holds | self._came_to.get(boundary, ZERO) | self._crossing.is_met(boundary)

    def _will_pass(self, boundary: Boundary) -> Expr:
        """As soon as the path moves. So ``mod(t, 1) == 0 & t > 0`` does not hold after t = 0."""
        if boundary.strict:
            return self._has_passed(boundary) | self._crossing.entering(boundary)
        return self._is_soon_past(boundary, ONE)

    def _has_or_will_pass(self, boundary: Boundary) -> Expr:
        return self._will_pass(boundary) if boundary.strict else self._has_passed(boundary)

    def _is_past(self, boundary: Boundary) -> Expr:
        return boundary.holds if boundary.strict else self._has_passed(boundary)

    def _is_soon_past(self, boundary: Boundary, moves_on: Expr) -> Expr:
        if boundary.strict:
            return boundary.holds | (moves_on & self._crossing.entering(boundary))
        leaves = moves_on & boundary.on & ~boundary.has_noise & self._crossing.leaving(boundary)
        return self._is_past(boundary) & ~leaves

    def _forget_arrival(self) -> None:
        self._jumps.forget()
        self.program.assign(
            {self._crossing.met: NONE} | dict.fromkeys(self._came_to.values(), ZERO)
        )
