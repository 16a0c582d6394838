"""A substep, which moves a path to the end of its interval or to the first event before that.

A substep is found by *trials*. The stepper gives an end, and a search may then ask to ``shorten``
the trial. If so the trial is *cut*: the Brownian path is drawn at the new end, and the stepper
tries again.
"""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, Substitution, apply, select, total
from hybrid_models.expressions.rounding import carried
from mlmc_plugins.compiler.program import Operand, Statement
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.randomness import increments
from mlmc_plugins.randomness.brownian import BrownianPath, bridge_point
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.simulation.discontinuities import has_jumps
from mlmc_plugins.simulation.path import Path


class Pin(NamedTuple):
    """What a crossing says about W at its time: how far W lies from its chord, in one direction."""

    direction: Mapping[int, Expr]
    """A unit vector, with an entry for each Wiener process."""
    offset: Expr
    feedback: Expr
    """The rate at which a move in that direction comes back through the drift; see ``_cut``."""


class Substep:
    """The present trial: its length ``dt``, its increments ``dW`` and its ``end``.

    The path itself stays at the start until ``accept``, so a model's expression means its value
    there.
    """

    def __init__(self, path: Path, brownian: BrownianPath, may_be_cut: bool) -> None:
        self._path, self._brownian, self._may_be_cut = path, brownian, may_be_cut
        local, dynamics = path.program.local, path.dynamics
        self._remainder = path.time_remainder if may_be_cut else ZERO
        self.t_end = local("t end", brownian.end)
        self.dt = local("dt", brownian.end - TIME - self._remainder)
        path.program.assign({carried(TIME): 0})
        self.dW = [local("dW", w) for w in brownian.to_end]
        self.end = {x: local("end", 0) for x in dynamics.x if x in dynamics.moving}
        """The value at the trial's end of each variable that moves."""
        self.time_error = local("error of the end's time", 0)
        """The error that the end's time carries, if a variable with a carried error has set it."""
        timers = (x for x in self.end if x in dynamics.precision.timers)
        self._carried = {x: local("carried to the end", 0) for x in timers}
        self._state_at_end = {**self.end, TIME: self.t_end, carried(TIME): self.time_error}
        self._state_at_end |= {carried(x): error for x, error in self._carried.items()}
        self.at_end = Substitution(self._state_at_end)
        """Gives an expression's value at the end of the present trial."""
        self.wanted = local("wanted dt", self.dt)
        """The length of the next trial."""
        self.stands = local("trial stands", 1)
        """The condition that no search has asked to shorten the present trial."""
        self._requests = 0
        """The number of places in the program so far that may shorten a trial."""
        self.cuts = local("cuts", 0)
        self.middle_unused = local("middle unused", brownian.has_middle)
        """Whether W is known at the interval's middle, and is still a free point of the bridge.

        Whatever lets the middle decide anything must clear this, and ``randomness.brownian`` says
        why.
        """
        self._pin = Pin(
            {k: local("pin", 0) for k in range(len(self.dW))},
            local("pin offset", 0),
            local("pin feedback", 0),
        )
        self._tilt = [local("tilt", 0) for _ in self.dW]
        self._integrals = [local("time integral", 0) for _ in self.dW]
        self._has_integrals = False

    def all_at_end(self, expressions: Sequence[Expr]) -> list[Expr]:
        return [*map(self.at_end, expressions)]

    def has_passed(self, boundary: Boundary) -> Expr:
        """Return the condition that the trial ends past the boundary.

        For a strict boundary, to have come to it from outside is enough.
        """
        holds, reached = self.all_at_end([boundary.holds, boundary.reached])
        came_to = boundary.ahead & reached & boundary.is_passable
        if has_jumps(boundary):  # A gap that jumps to 0 may well stay there.
            came_to &= self.at_end(boundary.has_noise | (boundary.rate < 0))
        return holds | came_to if boundary.strict else holds

    @property
    def sees_middle(self) -> Expr:
        """The condition that an unused middle lies within the present trial."""
        return self.middle_unused & (self._brownian.middle < self.t_end)

    def shorten(
        self, dt: Expr, pin: Pin | None = None, tilt: Mapping[int, Expr] | None = None
    ) -> None:
        """Ask for a trial of length ``dt``, which must be less than ``wanted``.

        A crossing gives a ``pin``. A jump gives a ``tilt``, the gradient in W of the logarithm of a
        weight on the new end.
        """
        assert self._may_be_cut, "a crossing rule that shortens a trial must set searches = True"
        self._requests += 1
        changes: dict[Expr, Operand] = {self.wanted: dt, self.stands: dt >= self.dt}
        if pin is not None:
            changes |= {self._pin.direction[k]: n for k, n in pin.direction.items()}
            changes |= {self._pin.offset: pin.offset, self._pin.feedback: pin.feedback}
        changes |= {self._tilt[k]: slope for k, slope in (tilt or {}).items()}
        self._path.program.assign(changes)

    def shorten_to_another_instant(self, dt: Expr, error: Expr) -> None:
        """Ask for a length ``dt`` with this error, if that is surely less than ``wanted``."""
        with self._path.program.when(dt + shortest_step(dt) + 0.5 * error < self.wanted):
            self._path.program.assign({self.time_error: error})
            self.shorten(dt)

    @contextlib.contextmanager
    def trials(self) -> Iterator[None]:
        """Run the body, and run it again after each cut that it asks for."""
        if not self._may_be_cut:
            yield
            return
        program = self._path.program
        again, requests, trial = program.local("again", 1), self._requests, list[Statement]()
        with program.filling(trial):
            with program.when(~self.stands):
                self._cut()
            yield
        if self._requests == requests:  # Nothing in the body ever asks for a cut.
            program.extend(trial)
            return
        with program.repeat_while(again, usually_once=True):
            program.extend(trial)
            program.assign({again: ~self.stands})

    def set_end(self, values: Mapping[Expr, Expr]) -> None:
        """Record the stepper's result for each variable that moves."""
        ends = {self.end[x]: value for x, value in values.items()}
        dynamics = self._path.dynamics
        for x, error in self._carried.items():
            speed = dynamics.velocity.get(x, ZERO)
            ends[error] = dynamics.precision.carried_after_step(x, values[x], speed)
        self._path.program.assign(ends)

    def levy_areas(self) -> list[Expr]:
        """Return the trial's Lévy areas: the interval's own if it is uncut, or else new ones."""
        program, brownian = self._path.program, self._brownian
        areas = [program.local("area", area) for area in brownian.areas]
        with program.when(~brownian.is_whole_cell | (self.cuts > 0)):
            fresh = increments.levy_areas(brownian.key, self.dW, self.dt, self.cuts)
            program.assign(dict(zip(areas, fresh, strict=True)))
        program.assign({self.middle_unused: 0})  # A coarse cell's area depends on it.
        return areas

    def time_integrals(self, with_middle: bool) -> list[Expr]:
        """Return ∫ (W(s) - W(t)) ds over the trial, for each Wiener process.

        If ``with_middle`` allows, a coarse path adds up the integrals of the fine path's two
        halves.
        """
        program, brownian = self._path.program, self._brownian
        draw = functools.partial(increments.normals_of_time_integrals, processes=len(self.dW))
        normals = self._path.quasi.normals_of_time_integrals(
            brownian.is_whole_cell & (self.cuts < 1), draw(brownian.key, serial=self.cuts)
        )
        integrals, self._has_integrals = self._integrals, True
        fresh = increments.time_integrals(normals, self.dW, self.dt)
        program.assign(dict(zip(integrals, fresh, strict=True)))
        with program.when(self.sees_middle & (self.cuts < 1) if with_middle else ZERO):
            early_dW, early_dt = brownian.to_middle, brownian.middle - TIME
            late_dW = [whole - early for whole, early in zip(self.dW, early_dW, strict=True)]
            early = increments.time_integrals(draw(brownian.key), early_dW, early_dt)
            late = increments.time_integrals(draw(brownian.late_key), late_dW, self.dt - early_dt)
            parts = zip(integrals, early, late, early_dW, strict=True)
            program.assign({z: a + b + w * (self.dt - early_dt) for z, a, b, w in parts})
            program.assign({self.middle_unused: 0})
        return integrals

    def last_time_integrals(self) -> list[Expr]:
        """Return the ``time_integrals`` of the last trial: the stepper's, if it asked for them."""
        return self._integrals if self._has_integrals else self.time_integrals(with_middle=True)

    def accept(self) -> None:
        """Move the path to the end of the last trial."""
        program = self._path.program
        with program.when(self.cuts > 0 if self._may_be_cut else ZERO):
            # After two cuts the middle has had a part in a point that is now forgotten.
            self._brownian.go_on_from(self.t_end, self.dW, self.middle_unused & (self.cuts < 2))
        changes = dict(self._state_at_end)
        if self._may_be_cut:
            changes[self._remainder] = (self.dt + self._remainder) - (self.t_end - TIME)
        program.assign(changes)

    def _cut(self) -> None:
        """End the trial at the time s that a search asked for, and draw W(s) given what it found.

        That is a point of the Brownian bridge, with two changes. A weight exp(tilt · W(s)) on a
        normal law shifts it by its variance times the tilt. And a crossing fixes the part of W(s)
        along the pin.
        """
        s, share = self.wanted, self.wanted / self.dt
        program, normal = self._path.program, self._pin.direction.values()
        point = [program.local("W at the cut", 0) for _ in self.dW]
        # With a single Wiener process, a crossing leaves nothing to draw.
        with program.when(apply("eq", total(normal), 0) if len(self.dW) == 1 else ONE):
            parts = zip(point, self._point(s), self._tilt, strict=True)
            program.assign({w: drawn + s * (1 - share) * tilt for w, drawn, tilt in parts})
        self._tilt_middle(s)
        off_chord = total(
            n * (w - share * dW) for n, w, dW in zip(normal, point, self.dW, strict=True)
        )
        point = [w + n * (self._pin.offset - off_chord) for w, n in zip(point, normal, strict=True)]
        # A bridge takes the drift for constant. If the drift in fact responds to the noise, a
        # crossing gives the rest of W the drift feedback × W(s) / 2. Left in, that
        # would cost an order of convergence.
        along = total(n * w for n, w in zip(normal, point, strict=True))
        feedback = apply("max", -1, apply("min", 0.5 * self._pin.feedback * self.dt, 1)) / self.dt
        self._brownian.remove_drift([feedback * along * n for n in normal], TIME + s, self.t_end)
        self._path.program.assign(
            {
                **dict(zip(self.dW, point, strict=True)),
                **dict.fromkeys(self._tilt, 0),
                self.dt: s,
                self.stands: 1,
                self.t_end: apply("confine", TIME + (s + self._remainder), TIME, self.t_end),
                self.cuts: self.cuts + 1,
            }
        )

    def _tilt_middle(self, s: Expr) -> None:
        """Shift the middle by its covariance with W(s), times the tilt."""
        program, m = self._path.program, self._brownian.middle - TIME
        covariance = apply("min", s, m) * (1 - apply("max", s, m) / self.dt)
        with program.when(self.sees_middle):
            parts = zip(self._brownian.to_middle, self._tilt, strict=True)
            program.assign({w: w + covariance * tilt for w, tilt in parts})

    def _point(self, s: Expr) -> Sequence[Expr]:
        """Draw the move of W in the time s, from the bridge between the nearest known points."""
        brownian, to_middle = self._brownian, self._brownian.middle - TIME
        early, late = self.sees_middle & (s < to_middle), self.sees_middle & (s >= to_middle)
        start = select(late, to_middle, 0)
        lows = [select(late, w, 0) for w in brownian.to_middle]
        highs = [select(early, w, dW) for w, dW in zip(brownian.to_middle, self.dW, strict=True)]
        key = Key.either(late, brownian.late_key, brownian.key).child(Purpose.CUT, self.cuts)
        rises = [high - low for low, high in zip(lows, highs, strict=True)]
        length = select(early, to_middle, self.dt) - start
        moves = bridge_point(s - start, length, rises, key.normals(len(self.dW)))
        return [low + move for low, move in zip(lows, moves, strict=True)]
