"""Does the work of a model's delays at each stage of a substep and of an event.

There is a ``DelayLine`` for each lag, which keeps *records* of the past and replays them. This
module says when. A substep is cut where a record arrives, its trials take the delayed variables
towards the next record, and its end is recorded. At an event, a line delivers the jumps that its
sources made one lag ago, and records any new ones.

A path reads only its own past. So a coarse path has the law of a fine one on the level below, and
the levels telescope.
"""

import contextlib
from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, fold, walk
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.delays import switches_of_the_past
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.simulation.delay_line import ARRIVAL_TOLERANCE, DelayLine
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection


class Delays:
    """Writes the statements of all a model's delay lines, or none if it has no delay.

    In a substep, ``PathProgram`` calls ``foresee``, ``steering``, ``landing``, ``look`` and
    ``follow``, in that order. At an event it calls ``firing`` and ``deliver`` for each transition,
    and then ``record_event``.
    """

    def __init__(
        self, path: Path, brownian: BrownianPath, scheme: Scheme, watched: WatchedSurfaces
    ) -> None:
        self._program, self._brownian = path.program, brownian
        self.lines = [DelayLine(path, d, scheme, watched) for d in path.dynamics.model.delays]
        self.queues = [line.queue for line in self.lines]
        self._moving = [line for line in self.lines if line.moving]
        self._has_changed = {line: path.program.variable("has changed") for line in self.lines}
        """Whether the transitions of this instant have changed anything that a line replays."""
        self._is_first_trial = path.program.variable("is the first trial") if self.lines else ZERO
        self.stops = [path.program.counter("stops at records")] if self._moving else []
        """This counts the substeps that ended only because a record arrived, if any can."""
        self._switches = switches_of_the_past(path.dynamics, watched)
        self._has_switched = path.program.variable("has switched") if self._switches else ZERO
        """Whether the last substep has changed one of those, which may give a source a kink."""

    def start(self) -> None:
        for line in self.lines:
            line.start()
        self._program.assign(dict.fromkeys(self._has_changed.values(), 1))

    def foresee(self, substep: Substep) -> None:
        """End the first trial as the next record arrives."""
        for line in self.lines:
            wait = apply("max", line.arrival - TIME, shortest_step())
            with self._program.when(wait + ARRIVAL_TOLERANCE < substep.wanted):
                substep.shorten(wait)
            line.add_bends()
        if self.lines:
            self._program.assign({self._is_first_trial: 1})

    @contextlib.contextmanager
    def steering(self, substep: Substep) -> Iterator[None]:
        """Enclose the stepper's trial, so that it takes the delayed variables along the past.

        The coupling draws an increment for a delayed Wiener process as it does for any other, but
        the true one is decided by the past. So on the first trial, the line's increment replaces
        the drawn one, and the difference is taken out of the Brownian path as a constant drift.
        That moves its end and leaves it a Brownian bridge, from which any later cut can draw.
        """
        program = self._program
        if noisy := [line for line in self._moving if line.processes]:
            with program.when(self._is_first_trial, usual=True):
                increments: dict[int, Expr] = {}
                for number, line in enumerate(noisy):
                    key = self._brownian.key.child(Purpose.DELAYED_NOISE, number)
                    increments |= line.increments(substep, key.normals(len(line.processes)))
                excess = [
                    (dW - increments[k]) / substep.dt if k in increments else ZERO
                    for k, dW in enumerate(substep.dW)
                ]
                self._brownian.remove_drift(excess, TIME, substep.t_end)
                program.assign({substep.dW[k]: dW for k, dW in increments.items()})
                program.assign({self._is_first_trial: 0})
        yield
        for line in self._moving:
            line.confine(substep)

    @contextlib.contextmanager
    def landing(self, substep: Substep) -> Iterator[None]:
        """Enclose the decision on an event, which sees the exact values of a record that arrives.

        They differ from the stepper's by rounding, which may be enough to pass a discontinuity. The
        stepper's end is then put back, because a functional that saw the far side would spread the
        jump over the whole substep.
        """
        program = self._program
        copies = [line.copies[x] for line in self._moving for x in line.moving]
        stepped = {end: program.let(end) for end in map(substep.end.__getitem__, copies)}
        sides = [*map(program.let, substep.all_at_end(self._switches))]
        for line in self._moving:
            line.land(substep)
        yield
        if self._switches:
            now = substep.all_at_end(self._switches)
            program.assign({self._has_switched: _differ(self._switches, now)})
            with program.when(_differ(sides, now)):
                program.assign(stepped)

    def look(self, substep: Substep, reflection: Reflection) -> None:
        for line in self._moving:
            line.look(substep, self._brownian.width, reflection)

    def is_at_a_record(self, substep: Substep, gap: Expr) -> Expr:
        """Return the condition that the substep ends on a record of something that the gap reads.

        The past may turn back there, as it does at a wall. So to have come to ``x(t - lag) > 1``
        does not show that the path passes it.
        """
        read = {*walk([gap])}
        lines = (line for line in self._moving if not read.isdisjoint(line.copies.values()))
        return fold("or", (line.arrives_by(substep.t_end) for line in lines), ZERO)

    def leads_onto(self, boundary: Boundary) -> Expr:
        """Return the condition that the past comes to this boundary, but does not pass it yet."""
        return fold("or", (line.leads_onto(boundary) for line in self._moving), ZERO)

    def follow(self, substep: Substep, event: Expr) -> Expr:
        """Record an accepted substep. Return ``event``, or that a delayed one is due.

        A substep that ended only because a record arrived leaves no record. Otherwise the records
        would multiply with each lag that passes.
        """
        if not self.lines:
            return event
        program = self._program
        arrives = fold("or", (line.arrives_by(TIME) for line in self._moving), ZERO)
        # The arrival accounts for one cut. A second shows that the substep had another reason.
        has_no_other_cut = (substep.cuts <= 1) & ~self._has_switched
        is_within_interval = self._brownian.end > TIME + ARRIVAL_TOLERANCE
        is_only_a_replay = program.let(arrives & has_no_other_cut & is_within_interval & ~event)
        event = program.let(event)
        for line in self._moving:
            line.add_noise(substep)
            with program.when(~is_only_a_replay | line.has_replayed_all, usual=True):
                line.record(is_event=False)
            line.aim_at_next_record()
        is_due = program.let(fold("or", (line.event_is_due for line in self.lines), ZERO))
        with program.when(is_only_a_replay & is_due):  # What is delivered may make a source jump.
            for line in self._moving:
                line.record(is_event=False)
        program.assign({count: count + (is_only_a_replay & ~is_due) for count in self.stops})
        return event | is_due

    @contextlib.contextmanager
    def firing(self, which: Expr) -> Iterator[None]:
        """Enclose the firing of a transition, and note the lines that must replay it.

        Those are the ones whose sources it changes. Any of the user's own transitions may also
        change the course of a source that moves.
        """
        before = {x: self._program.let(x) for line in self.lines for x in line.copies}
        yield
        for line, has_changed in self._has_changed.items():
            jumps = fold("or", (apply("ne", x, before[x]) for x in line.copies), ZERO)
            turns = which >= len(self.lines) if line.moving else ZERO
            self._program.assign({has_changed: has_changed | jumps | turns})

    def deliver(self, which: Expr) -> None:
        """If the transition that has just fired is a line's, give its resets their true values."""
        for number, line in enumerate(self.lines):
            with self._program.when(apply("eq", which, number)):
                line.deliver()

    def record_event(self) -> None:
        """Record the state once all the transitions of an instant have fired."""
        for line, has_changed in self._has_changed.items():
            with self._program.when(has_changed):
                line.record(is_event=True)
                line.aim_at_next_record()
                self._program.assign({has_changed: 0})


def _differ(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return fold("or", (apply("ne", a, b) for a, b in zip(first, second, strict=True)), ZERO)
