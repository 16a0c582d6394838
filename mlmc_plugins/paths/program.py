"""The program of one path: take a substep, find the first event, fire it, and go on.

This is the paper's Algorithm 2. The methods here do not move a path. They run once, and write the
statements that every path then follows; see ``compiler.program``. A schedule (``paths.schedule``)
puts the public methods together into a loop. docs/architecture.md follows one step through them.
"""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, select
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.diagnostics.close_calls import CloseCalls
from mlmc_plugins.diagnostics.path_margins import Margins
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.ledger import StepLimit
from mlmc_plugins.monitors.functionals import FunctionalState
from mlmc_plugins.monitors.monitors import Monitors
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.sojourns import Sides
from mlmc_plugins.monitors.stopping import Escape, StoppingRule
from mlmc_plugins.monitors.watched_surfaces import watched_surfaces_of
from mlmc_plugins.paths.arrival import Arrival
from mlmc_plugins.paths.readings import Readings
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.coupled import CoupledNoise
from mlmc_plugins.randomness.increments import pairs_of
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.simulation.crossing import RULES
from mlmc_plugins.simulation.delays import Delays
from mlmc_plugins.simulation.extremes import Extremes
from mlmc_plugins.simulation.grid import Clock
from mlmc_plugins.simulation.jumps import NONE, Jumps
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.poles import mirror_in_poles
from mlmc_plugins.simulation.roots import land_on_roots, refuse_negative_roots
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.simultaneous import SimultaneousTransitions
from mlmc_plugins.simulation.stepping import Stepping
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tables import refuse_outside
from mlmc_plugins.simulation.tabulation import Tabulation
from mlmc_plugins.simulation.transitions import Transitions
from mlmc_plugins.simulation.walls import Reflection
from mlmc_plugins.stepsize.controller import StepSizeController
from mlmc_plugins.stepsize.criterion import LENGTH, Limit, Setting

# The values of ``PathProgram.phase``.
IDLE = 0
"""The lane has no path."""
AT_EVENT = 1
"""The path has just begun, or its last substep ended at an event or a breakpoint."""
MOVING = 2
"""The path is ready for a substep."""
OUT_OF_WORK = 3
"""The lane has no path, and the schedule has none to give it."""

BATCH = Table("batch")
"""It holds what all the paths of a batch share, in the following entries."""
BATCH_KEY = 0
"""The key whose children are the paths' keys."""
BATCH_SIZE = 1
"""The number of paths."""
LEVEL_FACTOR = 2
"""2 to the power of the level."""
IS_PAIRED = 3
"""It is 1 if the paths belong to coupled pairs."""
MOST_STEPS = 4
"""The substeps after which a path with no time bound is given up, on level 0."""
FIRST_CHILD = 5
"""The number of the batch's first path among the children of its key."""


@dataclass(frozen=True)
class Observer:
    """Hooks that add statements to a path's program, for instance to record it."""

    def numbered(self, path_program: "PathProgram") -> Expr:
        """Say which child of the batch's key the path takes. It has no start state yet."""
        return path_program.path.number

    def parameters_of_a_path(self) -> tuple[Expr, ...]:
        """List the model's parameters of which each path has its own value."""
        return ()

    def starting(self, path_program: "PathProgram") -> None:
        """Write what gives those their values. The path has its key, and no start state yet."""

    def started(self, path_program: "PathProgram") -> None:
        """Write what is to be done once the path is in its start state."""

    def moved(self, path_program: "PathProgram") -> None:
        """Write what is to be done after each substep."""

    def firing(self, path_program: "PathProgram", transition: Expr) -> AbstractContextManager[None]:
        """Write what is to be done before and after each transition."""
        return nullcontext()


class PathState(NamedTuple):
    """The variables that make up a path between two passes. Copying them copies the path.

    The program's counters are left out, because they are totals of the lane and not of one path.
    """

    control: list[Expr]
    """These say which path it is and what it does next: its number, key, phase and pairing."""
    history: list[Expr]
    """These hold what the past has decided: the model's state, and that of the monitors, the
    functionals and the step-size control."""
    noise_ahead: list[Expr]
    """These hold the Brownian increments and hazards that are drawn and not yet used. Neither has a
    memory, so a copy may do without them: see ``PathProgram.pause``. A copy that keeps them also
    needs the halves of an interval that wait in ``BrownianPath``'s lane array."""


class OutputRows(NamedTuple):
    """Says where each part of a path's results lies among ``PathProgram.outputs``."""

    functionals: list[slice]
    """The state and the last values of each functional."""
    hits: slice
    """The time at which each monitor was met."""
    endings: slice
    """With no time bound: the ``StoppingRule.outputs``."""
    of_inputs: slice
    """The outputs of the path's ``RandomInputs``."""
    errors: list[slice]
    """The rounding errors of each functional's value."""
    close_call: slice
    """The one row that names the path's last close call."""
    modes: slice
    """The final mode, or nothing if the model has only one."""


class PathProgram:
    """The parts of one path's program, and the state that they act on.

    A schedule calls ``derive_key`` and ``begin`` for a new path. After that it calls
    ``handle_event`` or ``take_substep``, whichever ``phase`` asks for. Between those it may
    ``pause`` the path, copy its ``state``, and ``resume`` each copy with a key of its own.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        quantity: Quantity,
        scheme: Scheme,
        coupling: Selected | None,
        observer: Observer,
        may_be_quasi_random: bool = False,
        escape: Escape | None = None,
    ) -> None:
        self.path = path = Path(dynamics, may_be_quasi_random)
        self.program = program = path.program
        self.quantity = quantity
        self.is_exact = scheme.exact
        """Whether a step of any length makes no error, so that nearly all end at an event."""
        self._observer, self._draws_integrals = observer, scheme.draws_integrals
        self.own_parameters = [*map(program.declare, observer.parameters_of_a_path())]
        self.inputs = inputs = scheme.inputs(path)
        self.watched = watched_surfaces_of(dynamics, quantity)
        tabulation = Tabulation(path, inputs, scheme, self.watched)
        queued = tabulation.guards.members
        guards = [g for g in self.watched.guards if queued.isdisjoint(g.by_transition)]
        watched = replace(self.watched, guards=guards)  # The queue watches the other guards.

        self._stepping = Stepping(dynamics, scheme.stepper)
        processes = len(dynamics.columns)
        self.noise = CoupledNoise(coupling, processes, self._stepping.uses_area)
        self._brownian = BrownianPath(
            program, processes, len(pairs_of(processes)) if self._stepping.uses_area else 0
        )
        self.clock = Clock(path, self._brownian, self.noise, inputs)
        self._crossing = RULES[scheme.crossing](path, self._brownian, scheme, watched)
        setting = Setting(path, scheme, watched, self._crossing.discontinuities)
        self._step_size = StepSizeController(setting, self._brownian)
        self._reflection = Reflection(path, self._crossing)
        self._jumps = Jumps(path, inputs, tabulation, scheme)
        self.delays = Delays(path, self._brownian, scheme, self.watched)
        has_timed_events = self._jumps.rates or queued or self.delays.lines
        self._may_cut = self._crossing.searches or bool(has_timed_events)
        self.transitions = Transitions(path, inputs, tabulation, self._jumps, watched.guards)
        self._simultaneous = SimultaneousTransitions(path, self.transitions, watched)
        self.monitors = Monitors(quantity, self._crossing)
        self._stopping = StoppingRule(path, quantity, escape or Escape())
        sojourns = [*self.monitors.sojourns.values()]
        self.functionals = [
            FunctionalState(
                path, quantity, i, None if call.sojourn is None else sojourns[call.sojourn].since
            )
            for i, call in enumerate(quantity.calls)
        ]
        self.readings = Readings(path, self.functionals)
        self.is_paired = program.variable("is paired") if coupling and not scheme.exact else ZERO
        others = len(program.variables)
        self.margins = Margins(
            quantity, self._crossing, self._reflection, self.monitors, self.is_paired
        )
        self.only_for_pairs = frozenset(program.variables[others:])
        """These variables record margins, so the paths of single-level samples never use them."""
        self.close_calls = CloseCalls(path, watched, quantity)

        self._arrival = Arrival(program, self._crossing, self.delays, watched.boundaries)

        self.phase = program.phase
        self.substeps = program.counter("substeps")
        self.duration = program.counter("duration")
        self.outputs: list[Expr] = []
        """The values that are stored when a path ends."""
        self.output_rows = OutputRows(
            functionals=[self._add_outputs(f.outputs) for f in self.functionals],
            hits=self._add_outputs(self.monitors.hits),
            endings=self._add_outputs(self._stopping.outputs),
            of_inputs=self._add_outputs(inputs.outputs),
            errors=[self._add_outputs(f.errors.outputs) for f in self.functionals],
            close_call=self._add_outputs([self.close_calls.output]),
            modes=self._add_outputs([MODE] if len(dynamics.model.modes) > 1 else []),
        )
        self.state = self._list_state()

        self.serial = path.number
        """An observer knows the path by this number. A schedule that clones paths replaces it."""
        self.relative_resolution = ONE
        """A schedule that runs fine and coarse paths in one batch makes this 1/2 for the coarse."""

    def _add_outputs(self, values: list[Expr]) -> slice:
        """Append the values to ``outputs``, and return their place there."""
        first = len(self.outputs)
        self.outputs += values
        return slice(first, len(self.outputs))

    def _list_state(self) -> PathState:
        control = [self.path.number, self.path.key.bits, self.phase]
        if self.is_paired is not ZERO:
            control.append(self.is_paired)
        noise_ahead = [*self._brownian.variables, *self._jumps.variables]
        others = {*control, *noise_ahead, *self.program.counters}
        history = [x for x in self.program.variables if x not in others]
        return PathState(control, history, noise_ahead)

    @property
    def level_factor(self) -> Expr:
        """The path's grid cells are this many times shorter than those of level 0."""
        return self.program.read(BATCH, LEVEL_FACTOR) * self.relative_resolution

    @property
    def rates(self) -> Mapping[int, Expr]:
        """The present rate of each spontaneous transition, by the transition's number."""
        return self._jumps.rates

    @functools.cached_property
    def extra_steps(self) -> list[tuple[StepLimit, Expr]]:
        """Each reason for a step beyond those of the grid, with the counter of such steps."""
        remedy = "make it fire less often, or average fast switching into the drift"
        firings = zip(self.path.dynamics.model.transitions, self.transitions.totals, strict=True)
        events = [(StepLimit.about("the events", t.label, remedy), count) for t, count in firings]
        remedy = "use fewer lags, or make each a power of 2, such as 1 or 0.25"
        past = StepLimit.about("the delays", "the times when their stored values come back", remedy)
        stops = [(past, count) for count in self.delays.stops]
        return [*self._step_size.halvings.items(), *events, *stops]

    def limit_steps(self, rate: Expr, limit: Expr) -> None:
        """Halve a step on level 0 while ``rate`` times its length is above ``limit``."""
        too_long = Limit(rate * LENGTH > limit, "the rare event")
        self._step_size.add(too_long, "splitting", "ask for a less rare event")

    def derive_key(self) -> None:
        """Give the path the child of the batch's key that belongs to its number."""
        number = self.program.read(BATCH, FIRST_CHILD) + self._observer.numbered(self)
        key = Key(self.program.read(BATCH, BATCH_KEY)).numbered(number)
        self.program.assign({self.path.key.bits: key.bits})

    def begin(self) -> None:
        """Put a path that has its key into its start state."""
        self.join_batch()
        self.inputs.start()
        self._observer.starting(self)
        self.clock.start()
        self._forget_arrival()
        self.transitions.start()
        self._reflection.start()
        self.delays.start()
        self._refuse_to_leave_tables()
        self._jumps.start()
        self._crossing.start()
        self.monitors.start()
        self._stopping.start()
        self.margins.start()
        self.close_calls.start()
        for functional in self.functionals:
            functional.start()
        self._step_size.start()
        self.inputs.observe()
        self._observer.started(self)

    def join_batch(self) -> None:
        """Read the batch's settings into the lane. A lane that loads a copy needs this too."""
        if self.is_paired is not ZERO:
            self.program.assign({self.is_paired: self.program.read(BATCH, IS_PAIRED)})

    def pause(self) -> None:
        """Give up the noise ahead, so that ``state.history`` alone describes the path."""
        self.clock.pause()

    def resume(self, hazards: Mapping[int, Expr]) -> None:
        """Go on after a pause, with noise from the path's present key and with these hazards."""
        self.clock.resume()
        self._jumps.resume(hazards)
        self.program.assign({self.phase: MOVING})

    def take_substep(self) -> None:
        """Move to the end of the present interval, or to the first event before it."""
        program, crossing, jumps = self.program, self._crossing, self._jumps
        # A single-level sample has no partner and no stress, and most samples are of that kind.
        program.often_zero(self.is_paired, self.clock.span.member, self._brownian.has_middle)
        program.often_zero(self.inputs.is_active)
        refuse_negative_roots(self.path)
        self._choose_interval()
        program.assign({crossing.met: NONE})
        substep = Substep(self.path, self._brownian, self._may_cut)
        crossing.begin(substep)
        self._reflection.begin(substep)
        jumps.foresee(substep)
        crossing.foresee(substep)
        self.delays.foresee(substep)
        if queue := self.transitions.queue:
            queue.foresee(substep)
        with substep.trials():
            with self.delays.steering(substep):
                self._stepping.take(self.path, substep, crossing)
            self._reflection.hold(substep)
            # A crossing by the Brownian bridge is final. Any other cut calls for a new search.
            with program.when(crossing.met < 0 if crossing.searches else ONE):
                crossing.search_curve(substep)
                with program.when(substep.stands):
                    jumps.search(substep, self._reflection.mirrored(substep))
                with program.when(substep.stands):
                    crossing.search_noise(substep)
        crossing.finish(substep)
        jumps.spend(substep, self._reflection.mirrored(substep))
        with self.delays.landing(substep):
            event = self._land(substep)
        integrals = substep.last_time_integrals() if self._draws_integrals else []
        for functional in self.functionals:
            functional.follow(substep, Extremes(crossing, self._reflection), integrals)
        self.monitors.follow(substep)
        self.margins.follow(substep, self._step_size.unresolved_maxima(self.level_factor))
        self.delays.look(substep, self._reflection)
        with self._step_size.moving(substep):
            substep.accept()
        self._reflection.accept()
        self._refuse_to_leave_tables()
        self._stopping.count_substep()
        self.inputs.observe()
        event |= (jumps.due >= 0) | self.clock.at_breakpoint | self._gives_up()
        if any(functional.settled is not ZERO for functional in self.functionals):
            event |= self.quantity.finished
        event = self.delays.follow(substep, event)
        program.assign(
            {self.phase: select(event, AT_EVENT, MOVING), self.substeps: self.substeps + 1}
        )
        self.readings.tally()
        self._observer.moved(self)

    def _land(self, substep: Substep) -> Expr:
        """Put the last trial's end where the path can be. Return whether a condition is met."""
        program, crossing, queue = self.program, self._crossing, self.transitions.queue
        self._reflection.push(substep)
        land_on_roots(self.path, substep)
        if self._step_size.may_halve:
            mirror_in_poles(self.path, substep)

        conditions = crossing.watched.conditions
        holds = [
            c.holds(substep.has_passed) | (c.active & substep.at_end(c.undefined))
            for c in conditions
        ]
        holds += [substep.at_end(queue.may_be_due)] if queue else []
        event = program.let(
            fold("or", holds, ZERO) | (crossing.met >= 0 if crossing.searches else ZERO)
        )
        with program.when(event, rare=not self.is_exact):
            self._reflection.land(substep)
            self._arrival.record(substep)
        return event

    def _choose_interval(self) -> None:
        """Take the next interval of the grid, and halve it as far as the state calls for."""
        self.clock.next_interval(self._step_size.may_halve, self._may_cut)
        if self._step_size.may_halve:
            span = self.clock.span
            self._step_size.shorten(span.length, span.end, self.level_factor)
            with self.program.when(self.clock.is_coarse):
                self._brownian.draw_middle()

    @property
    def first_due(self) -> Expr:
        """The number of the transition that ``handle_event`` would fire first, or ``NONE``."""
        return self.transitions.first_due(self._arrival.has_passed)

    def handle_event(self, on_end: Callable[[], None], may_leave: Expr = ONE) -> None:
        """Fire the transitions that are due, and then let the path go on or end.

        ``on_end`` writes what is done with a path that has ended, whose ``outputs`` are then ready.
        Unless ``may_leave`` holds, the path stays at this event, which can then be handled again.
        """
        self._fire_transitions()
        self.delays.record_event()
        with self.program.when(may_leave):
            self._go_on_or_end(on_end)

    def _fire_transitions(self) -> None:
        """Within one instant, let the monitors look and fire a transition, until none is due."""
        program, transitions, arrival = self.program, self.transitions, self._arrival
        again = program.local("again", 1)
        with program.repeat_while(again) if self.watched.conditions else nullcontext():
            for functional in self.functionals:
                functional.open_window()
            before = [[*map(program.let, functional.values)] for functional in self.functionals]
            transitions.refuse_undefined()
            self._crossing.look()
            # A guard that the path is only about to enter comes after any that holds already.
            goes_on = ~self.clock.at_breakpoint
            which = transitions.first_due(arrival.has_passed)
            which = program.let(
                select((which < 0) & goes_on, transitions.first_entered(arrival.will_pass), which)
            )
            # The path enters a strict goal from its edge only if nothing turns it back here.
            sides = Sides(arrival.is_past, lambda b: arrival.is_soon_past(b, (which < 0) & goes_on))
            self.close_calls.look(arrival.has_passed, which, self.clock.at_breakpoint)
            self.close_calls.look_at_queue(transitions.queue)
            met = self.monitors.look(sides, is_last_look=which < 0)
            self.close_calls.look_at_delays(self.monitors.spare)
            for functional, value in zip(self.functionals, before, strict=True):
                functional.note_hits(met, value)
            fires = program.let((which >= 0) & ~self.quantity.finished)
            length = self._brownian.width * self.level_factor
            self.margins.look(
                select(fires, which, NONE),
                met,
                arrival.has_or_will_pass,
                length,
                self.clock.at_breakpoint,
            )
            with program.when(fires):
                self._fire_as_one_change(which)
            for functional, value in zip(self.functionals, before, strict=True):
                functional.jump(value, fires)
            self._forget_arrival()
            program.assign({again: fires & ~self.inputs.gives_up})

    def _fire_as_one_change(self, which: Expr) -> None:
        """Fire a transition. If it delivers the past, go on with those that were due with it."""
        if not self._simultaneous.matters:
            self._fire(which)
            return
        program, past = self.program, self._arrival.has_passed
        self._simultaneous.note_due(past)
        is_delivery, own = which < len(self.delays.lines), program.local("next to fire", which)
        with program.repeat_while(own >= 0):
            self._fire(own)
            self._forget_arrival()
            program.assign({own: NONE})
            with program.when(is_delivery & ~self.inputs.gives_up):
                program.assign({own: self._simultaneous.next_due(past)})
                with program.when(own >= 0):
                    self.close_calls.look(past, own, ZERO)

    def _fire(self, which: Expr) -> None:
        with self._observer.firing(self, which), self.delays.firing(which):
            self.transitions.fire(which)
            self.delays.deliver(which)
            self._reflection.confine()
        self._step_size.after_event()
        self.inputs.observe()

    def _go_on_or_end(self, on_end: Callable[[], None]) -> None:
        program, finished = self.program, self.quantity.finished
        program.assign({self.phase: MOVING})
        at_breakpoint, gives_up = self.clock.at_breakpoint, self._gives_up()
        self._stopping.close(at_breakpoint | gives_up)
        with program.when(at_breakpoint | finished | gives_up):
            for functional in self.functionals:
                functional.note_last(at_breakpoint)
            size = program.read(BATCH, BATCH_SIZE)
            self.readings.store(self.clock.span_number, size, at_breakpoint)
            goes_on = ZERO
            if (
                len(self.quantity.breakpoints) > 2
                or self.quantity.overrun
                or self.quantity.is_open_ended
            ):
                goes_on = self.clock.pass_breakpoint(~(finished | gives_up))
            # After a breakpoint a window may have opened, so the monitors look again.
            program.assign({self.phase: select(goes_on, AT_EVENT, IDLE)})
            with program.when(~goes_on):
                self.close_calls.finish([f.has_stalled for f in self.functionals])
                self.inputs.finish()
                on_end()
                program.assign({self.duration: self.duration + apply("min", TIME, HORIZON)})

    def _gives_up(self) -> Expr:
        most_steps = self.program.read(BATCH, MOST_STEPS) * self.level_factor
        return self._stopping.gives_up(most_steps) | self.inputs.gives_up

    def _refuse_to_leave_tables(self) -> None:
        """Fail if the argument of a table lies outside its data.

        Past the horizon a path runs only for the sake of smoothing, so there the end values hold.
        """
        dynamics, watched = self.path.dynamics, self.watched
        gaps = [select(b.matters, b.gap, 0) for b in watched.boundaries]
        walls = [bound for bounds in dynamics.walls.values() for bound in bounds]
        roots = [*dynamics.coefficients, *watched.rates, *gaps, *walls]
        refuse_outside(self.path, roots, self.quantity.horizon >= TIME)
        for call in (call for call in self.quantity.calls if call.is_followed):
            is_read = (call.start <= TIME if call.start else ONE) & (call.horizon >= TIME)
            is_read = is_read if call.until is None else call.is_under_way
            refuse_outside(self.path, [*map(dynamics.resolve, call.expressions)], is_read)

    def _forget_arrival(self) -> None:
        self._jumps.forget()
        self._arrival.forget()
