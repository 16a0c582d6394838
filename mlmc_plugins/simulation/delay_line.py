"""Keeps the past of the variables that are read at one lag, and replays it.

The past is a queue of *records*. A record holds the state at the end of a substep, or just after
the transitions of an instant, and *arrives* one lag later. Substeps end as records arrive, so each
delayed variable y passes through every value that its source x was seen to have.

Between records, y follows the equation in ``hybrid_models.delays``, whose coefficients are set
here. Suppose that the next record arrives at the time s, and holds the value x_s. Let ΔW_k be what
the delayed Wiener process k has still to gain by then. It gains that along a Brownian bridge, and

    coefficient_k = G_k, the noise coefficient of x in the record,
    slope = (x_s - y - Σ_k G_k ΔW_k) / (s - t) + bend · (s - t) / 2,
    bend = (f_s - f_r) / (s - r),

where f_r and f_s are the drift of x in the last record and in the next, which arrive at r and s.
With this slope, y ends at x_s whatever G_k and the bend are, so those only shape the way there.
That is why G_k may come from the later record, although an Itô step would take the earlier: the
slope cancels the drift that this would add. And the later record is the only one that is kept.

The bend is 0 where the drift of x is no guide to its course: by a wall, across a jump of that
drift, or after a step over a stiff decay. Near a wall or a threshold that has constrained a noisy
x, both the bend and G_k are 0, so y follows the chord; see ``delay_constraints``.
"""

from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.model import Delay
from mlmc_plugins.compiler.program import Operand
from mlmc_plugins.compiler.ring_buffers import RingBuffer
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.delays import variance_left_out_of
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import bridge_point
from mlmc_plugins.simulation.delay_constraints import DelayConstraints, state_on
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection

_NEVER = 1e40
"""This is the time of a record that does not exist. An infinite one would make tolerances NaN."""
ARRIVAL_TOLERANCE = 64 * shortest_step()
"""A record that is due within this time counts as having arrived, so that no needless sliver of a
substep is left. Two times that should agree may differ by a few of the shortest steps: by the
rounding of a lag that is a whole number of steps, or by the tiny step that takes a path across a
discontinuity. The factor 64 leaves a wide margin over that, and is still only 6e-14 of the time."""


class DelayLine:
    """Writes the statements that record the sources of one ``Delay``, and move their copies."""

    def __init__(self, path: Path, delay: Delay, scheme: Scheme, watched: WatchedSurfaces) -> None:
        self._path, self._delay = path, delay
        dynamics, new = path.dynamics, path.program.variable
        noises = dynamics.model.noises
        self.copies = {name(key): delay.of(key) for key in delay.sources}
        """The delayed variable y of each source x."""
        self.moving = [x for x, y in self.copies.items() if y in dynamics.moving]
        self.processes = {
            k: noises.index(copy)
            for k, noise in enumerate(noises)
            if (copy := delay.of(noise).value) in noises
        }
        """The number of the delayed copy of each Wiener process that moves a source."""
        self._noise_now = {k: new("W") for k in self.processes}
        self._noise_then = {k: new("delayed W") for k in self.processes}
        self._rows = {
            x: {k: g for k, g in dynamics.rows.get(x, {}).items() if k in self.processes}
            for x in self.moving
        }
        self._left_out = {
            x: path.program.declare(variance_left_out_of(self.copies[x])) for x in self.moving
        }
        may_bend = scheme.stability == "explicit" and scheme.noiseless_order >= 2
        self._drifts = {
            x: dynamics.with_drift_calls(dynamics.drift[x])
            for x in self.moving
            if may_bend and self._has_a_smooth_course(x)
        }
        self._bends = {x: new("bend") for x in self._drifts}
        coefficients = (g for row in self._rows.values() for g in row.values())
        recorded = [*self.copies, *self._noise_now.values(), *self._drifts.values(), *coefficients]
        self._constraints = DelayConstraints(path, delay, watched)
        recorded += self._constraints.along_chord.values()
        self._next = {
            e: new("next record") for e in dict.fromkeys(recorded) if not dynamics.is_fixed(e)
        }
        """The value at the next record of each expression that records hold."""
        self._is_event = new("next record is an event")
        self._last_arrival = new("arrival of the newest record")
        self.queue = RingBuffer(path.program, 1 + len(self._next))

    def start(self) -> None:
        """Begin with no records. Until the first arrives, each copy keeps its source's start."""
        self.queue.clear()
        self._constraints.forget()
        cleared = [*self._noise_now.values(), *self._noise_then.values(), self._is_event]
        cleared += self._left_out.values()
        self._path.program.assign(
            {y: x for x, y in self.copies.items()}
            | {own: e if e in self.copies else ZERO for e, own in self._next.items()}
            | dict.fromkeys(cleared, 0)
            | {self._delay.next_record: _NEVER}
        )

    @property
    def arrival(self) -> Expr:
        """The time at which the next record arrives."""
        return self._delay.next_record

    @property
    def event_is_due(self) -> Expr:
        return self._delay.next_event <= TIME + ARRIVAL_TOLERANCE

    @property
    def has_replayed_all(self) -> Expr:
        """The condition that the newest record has arrived, as after a step as long as the lag."""
        return self._last_arrival <= TIME + ARRIVAL_TOLERANCE

    def arrives_by(self, time: Expr) -> Expr:
        """Return the condition that the next record arrives by then, and is not of an event."""
        return ~self._is_event & (self.arrival <= time + ARRIVAL_TOLERANCE)

    def leads_onto(self, boundary: Boundary) -> Expr:
        """Return the condition that the copies go to this boundary at the next record, no further.

        That is known only if nothing else moves it.
        """
        then = {self.copies[x]: self._next[x] for x in self.moving}
        if not boundary.gradient.keys() <= then.keys():
            return ZERO
        return ~boundary.has_noise & (abs(*substitute([boundary.gap], then)) <= boundary.tolerance)

    def record(self, is_event: bool) -> None:
        """Add a record with the present state."""
        self._push({}, is_event)
        self._constraints.forget()

    def look(self, substep: Substep, interval: Expr, reflection: Reflection) -> None:
        """Before a substep is accepted, note what has constrained it, and record any touch.

        The time of a touch is not kept, so the touches are spread evenly over the substep.
        """
        self._constraints.look(substep, interval)
        touches = [*self._constraints.touches(reflection)]
        for place, (wall, has_touched) in enumerate(touches, 1):
            share = place / (len(touches) + 1)
            noise = {w: w + share * substep.dW[k] for k, w in self._noise_now.items()}
            with self._path.program.when(has_touched):
                self._push(state_on(wall, substep, share) | noise, is_event=False)

    def _push(self, state: Mapping[Expr, Expr], is_event: bool) -> None:
        """Add a record of this state. The sign of its time says whether it is an event."""
        arrival, *values = substitute([TIME + self._delay.lag, *self._next], state)
        self.queue.push([-arrival if is_event else arrival, *values])
        self._path.program.assign({self._last_arrival: arrival})

    def add_bends(self) -> None:
        """Add the terms in ``bend`` to the copies' drifts, for the substep that now begins.

        Between substeps they are left out, and the drift is that of a straight line. Step control
        looks beyond the next record, where the parabola no longer describes the past.
        """
        changes: dict[Expr, Expr] = {}
        for x, rate in self._bends.items():
            slope, bend = self._delay.slope(x.value), select(self._is_under_way, rate, 0)
            bend = select(fold("or", map(self._is_along_chord, self._rows[x]), ZERO), 0, bend)
            changes[slope] = slope + 0.5 * bend * (self.arrival - TIME)
            changes[self._delay.bend(x.value)] = bend
        self._path.program.assign(changes)

    def increments(self, substep: Substep, normals: Sequence[Expr]) -> dict[int, Expr]:
        """Draw the trial's increment of each delayed Wiener process, by the number of that."""
        program = self._path.program
        dW = [program.local("delayed dW", rest) for rest in self._noise_to_come.values()]
        with program.when(~self.arrives_by(substep.t_end)):
            point = bridge_point(substep.dt, self.arrival - TIME, dW, normals)
            moves = (select(self._is_under_way, move, 0) for move in point)
            program.assign(dict(zip(dW, moves, strict=True)))
        return dict(zip(self.processes.values(), dW, strict=True))

    def confine(self, substep: Substep) -> None:
        """Keep the end of a trial where the source can be."""
        ends = {x: substep.end[self.copies[x]] for x in self.moving}
        self._path.program.assign({ends[x]: self._within_domain(x, substep) for x in ends})

    def land(self, substep: Substep) -> None:
        """End the last trial exactly on a record that arrives.

        This must follow the searches, or it would hide a discontinuity that the stepper has met.
        """
        arrives = self.arrives_by(substep.t_end)
        ends = {substep.end[self.copies[x]]: self._next[x] for x in self.moving}
        self._path.program.assign({end: select(arrives, ends[end], end) for end in ends})

    def add_noise(self, substep: Substep) -> None:
        """Move the Wiener processes and their copies on, by the substep that was accepted."""
        now, then = self._noise_now, self._noise_then
        self._path.program.assign(
            {now[k]: now[k] + substep.dW[k] for k in now}
            | {then[k]: then[k] + substep.dW[copy] for k, copy in self.processes.items()}
        )

    def deliver(self) -> None:
        """Take the next record, whose transition has just fired."""
        self._take_record()
        self.aim_at_next_record()

    def aim_at_next_record(self) -> None:
        """Take the records that have arrived, up to any event, and aim at the one after them."""
        program = self._path.program
        is_stale = (self.arrival >= _NEVER) & (self.queue.length > 0)
        with program.repeat_while(is_stale | (self.arrives_by(TIME) if self.moving else ZERO)):
            self._take_record()
        changes: dict[Expr, Operand] = {
            self._delay.next_event: select(self._is_event, self.arrival, _NEVER)
        }
        noises = self._path.dynamics.model.noises
        for x, row in self._rows.items():
            used = {k: select(self._is_along_chord(k), 0, self._at_record(row[k])) for k in row}
            by_noise = total(g * self._noise_to_come[k] for k, g in used.items())
            slope = (self._next[x] - self.copies[x] - by_noise) / (self.arrival - TIME)
            own = {self._delay.coefficient(x.value, noises[k]): g for k, g in used.items()}
            own[self._delay.slope(x.value)] = slope
            own[self._left_out[x]] = total((self._at_record(row[k]) - used[k]) ** 2 for k in row)
            changes |= {each: select(self._is_under_way, own[each], 0) for each in own}
        changes |= {self._delay.bend(x.value): 0 for x in self.moving}
        program.assign(changes)

    def _take_record(self) -> None:
        """Put the copies on the next record, and make the one after it the next."""
        program = self._path.program
        program.assign(
            {y: self._next[x] for x, y in self.copies.items()}
            | {w: self._next[self._noise_now[k]] for k, w in self._noise_then.items()}
        )
        program.assign({self.arrival: _NEVER, self._is_event: 0})
        with program.when(self.queue.length > 0, usual=True):
            signed, *values = self.queue.pop()
            new = dict(zip(self._next.values(), values, strict=True))
            for x, drift in self._drifts.items():
                rate = (new[self._next[drift]] - self._next[drift]) / (abs(signed) - TIME)
                new[self._bends[x]] = select(not_finite([rate]), 0, rate)
            program.assign(new | {self.arrival: abs(signed), self._is_event: signed < 0})

    @property
    def _is_under_way(self) -> Expr:
        """The condition that the copies are moving to a record, and not waiting for one."""
        return ~self._is_event & (self.arrival < _NEVER)

    @property
    def _noise_to_come(self) -> dict[int, Expr]:
        """The increment ΔW of each delayed Wiener process from now to the next record."""
        return {k: self._next[self._noise_now[k]] - w for k, w in self._noise_then.items()}

    def _at_record(self, expression: Expr) -> Expr:
        return self._next.get(expression, expression)

    def _is_along_chord(self, process: int) -> Expr:
        """Return the condition that this Wiener process is left out up to the next record."""
        return self._at_record(self._constraints.along_chord.get(process, ZERO))

    def _has_a_smooth_course(self, x: Expr) -> bool:
        dynamics = self._path.dynamics
        if x in dynamics.walls or x not in dynamics.drift:
            return False
        has_jumps = any(is_jump(n) and dynamics.moves(n) for n in walk([dynamics.drift[x]]))
        return not (has_jumps or dynamics.is_fixed(dynamics.drift[x]))

    def _within_domain(self, x: Expr, substep: Substep) -> Expr:
        """Keep a copy within its source's walls, and above a zero at which its noise vanishes.

        The model may be undefined beyond them, as in ``sqrt(x(t - lag))``. An end beyond a wall is
        put on the wall. One below such a zero is reflected in it, by taking its absolute value.
        """
        dynamics, row = self._path.dynamics, self._rows[x]
        end = substep.end[self.copies[x]]
        if walls := dynamics.delayed_walls.get(self.copies[x]):
            return apply("confine", end, *substep.all_at_end(walls))
        if not row:
            return end
        at_zero = substitute([*row.values()], {x: ZERO})
        if not dynamics.is_fixed(*at_zero):
            return end
        vanishes = fold("and", (apply("eq", g, 0) for g in at_zero), ONE)
        return select(vanishes & (self.copies[x] >= 0) & (self._next[x] >= 0), abs(end), end)
