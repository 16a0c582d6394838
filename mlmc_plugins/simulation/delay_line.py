"""Keeps the past of the variables that are read at one lag, and replays it.

The past is a queue of *knots*. A knot holds the state at the end of a substep, or just after the
transitions of an instant, and *arrives* one lag later. Substeps end as knots arrive, so each
delayed variable y passes through every value that its source x was seen to have. Between knots:

- The Wiener processes of y are Brownian bridges between the values that those of x had, and its
  noise coefficients are those of x at the later knot.
- Its drift makes up the rest of the way, and changes at a steady rate by as much as that of x did.
  It is constant where the drift of x is no guide: by a wall, across a jump of that drift, or after
  a step over a stiff decay.

``hybrid_models.delays`` has the equation of y, whose coefficients are set here.
"""

from collections.abc import Sequence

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
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.randomness.brownian import bridge_point
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep

_NEVER = 1e40
"""This is the time of a knot that does not exist. An infinite one would make tolerances NaN."""
SAME_TIME = 64 * shortest_step()
"""A knot that is due within this time has arrived. It covers the rounding of a lag that is a whole
number of steps, and the hop over a discontinuity."""


class DelayLine:
    def __init__(self, path: Path, delay: Delay, scheme: Scheme) -> None:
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
        may_bend = scheme.stability == "explicit" and scheme.noiseless_order >= 2
        self._drifts = {
            x: dynamics.with_drift_calls(dynamics.drift[x])
            for x in self.moving
            if may_bend and self._has_a_smooth_course(x)
        }
        self._bends = {x: new("bend") for x in self._drifts}
        coefficients = (g for row in self._rows.values() for g in row.values())
        kept = [*self.copies, *self._noise_now.values(), *self._drifts.values(), *coefficients]
        self._next = {e: new("next knot") for e in dict.fromkeys(kept) if not dynamics.is_fixed(e)}
        """The value at the next knot of each expression that knots hold."""
        self._is_event = new("next knot is an event")
        self._last_arrival = new("arrival of the newest knot")
        self.queue = RingBuffer(path.program, 1 + len(self._next))

    def start(self) -> None:
        """Begin with no knots. Until the first arrives, each copy keeps its source's start."""
        self.queue.clear()
        cleared = [*self._noise_now.values(), *self._noise_then.values(), self._is_event]
        self._path.program.assign(
            {y: x for x, y in self.copies.items()}
            | {own: e if e in self.copies else ZERO for e, own in self._next.items()}
            | dict.fromkeys(cleared, 0)
            | {self._delay.next_knot: _NEVER}
        )

    @property
    def arrival(self) -> Expr:
        """The time at which the next knot arrives."""
        return self._delay.next_knot

    @property
    def event_is_due(self) -> Expr:
        return self._delay.next_event <= TIME + SAME_TIME

    @property
    def runs_dry(self) -> Expr:
        """The condition that the newest knot has arrived, as after a step as long as the lag."""
        return self._last_arrival <= TIME + SAME_TIME

    def arrives_by(self, time: Expr) -> Expr:
        """Return the condition that the next knot has arrived by then, and needs no transition."""
        return ~self._is_event & (self.arrival <= time + SAME_TIME)

    def record(self, is_event: bool) -> None:
        """Add a knot with the present state. The sign of its time says whether it is an event."""
        arrival = TIME + self._delay.lag
        self.queue.push([-arrival if is_event else arrival, *self._next])
        self._path.program.assign({self._last_arrival: arrival})

    def bend(self) -> None:
        """Turn chords into parabolas, for one substep. Step control would extrapolate them."""
        changes: dict[Expr, Expr] = {}
        for x, rate in self._bends.items():
            slope, bend = self._delay.slope(x.value), select(self._is_under_way, rate, 0)
            changes[slope] = slope + 0.5 * bend * (self.arrival - TIME)
            changes[self._delay.bend(x.value)] = bend
        self._path.program.assign(changes)

    def increments(self, substep: Substep, normals: Sequence[Expr]) -> dict[int, Expr]:
        """Draw the trial's increment of each delayed Wiener process, by the number of that."""
        program = self._path.program
        rises = [program.local("rise", rise) for rise in self._rises.values()]
        with program.when(~self.arrives_by(substep.t_end)):
            point = bridge_point(substep.dt, self.arrival - TIME, rises, normals)
            moves = (select(self._is_under_way, move, 0) for move in point)
            program.assign(dict(zip(rises, moves, strict=True)))
        return dict(zip(self.processes.values(), rises, strict=True))

    def confine(self, substep: Substep) -> None:
        """Keep the end of a trial where the source can be."""
        ends = {x: substep.end[self.copies[x]] for x in self.moving}
        self._path.program.assign({end: self._kept(x, end) for x, end in ends.items()})

    def land(self, substep: Substep) -> None:
        """End the last trial exactly on a knot that arrives.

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
        """Take the next knot, whose transition has just fired."""
        self._take_knot()
        self.go_on()

    def go_on(self) -> None:
        """Take the knots that have arrived, up to any event, and aim at the one after them."""
        program = self._path.program
        is_stale = (self.arrival >= _NEVER) & (self.queue.length > 0)
        with program.repeat_while(is_stale | (self.arrives_by(TIME) if self.moving else ZERO)):
            self._take_knot()
        changes: dict[Expr, Operand] = {
            self._delay.next_event: select(self._is_event, self.arrival, _NEVER)
        }
        noises = self._path.dynamics.model.noises
        for x, row in self._rows.items():
            by_noise = total(self._at_knot(g) * self._rises[k] for k, g in row.items())
            slope = (self._next[x] - self.copies[x] - by_noise) / (self.arrival - TIME)
            own = {self._delay.coefficient(x.value, noises[k]): row[k] for k in row}
            own = {each: self._at_knot(g) for each, g in own.items()}
            own[self._delay.slope(x.value)] = slope
            changes |= {each: select(self._is_under_way, own[each], 0) for each in own}
        changes |= {self._delay.bend(x.value): 0 for x in self.moving}
        program.assign(changes)

    def _take_knot(self) -> None:
        """Put the copies on the next knot, and make the one after it the next."""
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
        """The condition that the copies are moving to a knot, and not waiting for one."""
        return ~self._is_event & (self.arrival < _NEVER)

    @property
    def _rises(self) -> dict[int, Expr]:
        """How far each delayed Wiener process has to go to the next knot."""
        return {k: self._next[self._noise_now[k]] - w for k, w in self._noise_then.items()}

    def _at_knot(self, expression: Expr) -> Expr:
        return self._next.get(expression, expression)

    def _has_a_smooth_course(self, x: Expr) -> bool:
        dynamics = self._path.dynamics
        if x in dynamics.walls or x not in dynamics.drift:
            return False
        has_jumps = any(is_jump(n) and dynamics.moves(n) for n in walk([dynamics.drift[x]]))
        return not (has_jumps or dynamics.is_fixed(dynamics.drift[x]))

    def _kept(self, x: Expr, end: Expr) -> Expr:
        """Keep a bridge within fixed walls, and above a zero at which the source's noise vanishes.

        The model may be undefined beyond them, as in ``sqrt(x(t - lag))``.
        """
        dynamics, row = self._path.dynamics, self._rows[x]
        if not row:
            return end
        if x in dynamics.walls and dynamics.is_fixed(*dynamics.walls[x]):
            return apply("confine", end, *dynamics.walls[x])
        at_zero = substitute([*row.values()], {x: ZERO})
        if not dynamics.is_fixed(*at_zero):
            return end
        vanishes = fold("and", (apply("eq", g, 0) for g in at_zero), ONE)
        return select(vanishes & (self.copies[x] >= 0) & (self._next[x] >= 0), abs(end), end)
