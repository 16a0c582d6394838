"""Feeds each functional the course of its expressions.

A functional that is ``traceable`` becomes part of the compiled path, and any other is called on
batches. Either way, ``finish`` runs in Python once the paths have ended.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, select
from hybrid_models.expressions.table import Table
from hybrid_models.expressions.undefined import may_be_nan
from hybrid_models.functions.symbols import expression_of
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.start import typical_value
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.comparisons import is_compared
from mlmc_plugins.monitors.quantity import NEVER, Call, Quantity, hit, settled
from mlmc_plugins.monitors.record_high import RecordHigh
from mlmc_plugins.monitors.value_errors import ErrorTracker
from mlmc_plugins.plugins.tracing import symbolic, try_tracing
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.extremes import Extremes
from mlmc_plugins.simulation.failure import INSTABILITY
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tables import refuse_outside

_Course = dict[str, Expr]
"""The fields of a segment that belong to one expression."""


def running_maxima_of(dynamics: Dynamics, call: Call) -> list[dict[str, Expr]]:
    """For each of its expressions: those whose maximum gives the ``high`` and ``low`` it needs."""
    needs, found = call.functional.declared("needs"), []
    for k, value in enumerate(map(dynamics.value, call.expressions)):
        wanted = {"high": "high" in needs or (k > 0 and "at_high" in needs), "low": "low" in needs}
        found.append({side: _signed(side, value) for side in wanted if wanted[side]})
    return found


class FunctionalState:
    """One call of a functional, on one path."""

    def __init__(self, path: Path, quantity: Quantity, number: int, since: Expr | None) -> None:
        """``since`` is when the present spell of its condition began."""
        self._path, self._call, new = path, quantity.calls[number], path.program.variable
        call, self._since = self._call, since
        read = path.dynamics.value if call.is_followed else path.dynamics.value_at_event
        self.values = [*map(read, call.expressions)]
        self.errors = ErrorTracker(path, call, self.values[0], is_compared(quantity, call))
        self._peaks, self._functional = (
            running_maxima_of(path.dynamics, call),
            BatchFunctional(call),
        )
        self._records = {
            k: RecordHigh(path, value)
            for k, value in enumerate(self.values)
            if k > 0 and "at_high" in self._functional.needs
        }
        self.has_stalled = fold("or", (r.has_stalled for r in self._records.values()), ZERO)
        """Whether rounding has hidden the time of a maximum that it asks for."""
        self._has_state = call.is_followed or bool(call.fixings)
        """If not, it is started only when it is finished, and its state is its first values."""
        self._shape: tuple[int, ...] = (len(self.values),)
        """Of the state, but for the axis of paths."""
        if self._has_state:
            trial = [np.full(2, typical_value(path.dynamics, value)) for value in self.values]
            self._shape = self._functional.start(trial).shape[:-1]
        self._state = [new("functional state") for _ in range(math.prod(self._shape))]
        self._last = [new("last value") for _ in self.values]
        self.running = self._state if self._has_state else []
        self.outputs = [*self._state, *self._last]
        self.settled = ZERO
        if call.functional.implements("is_settled"):
            self.settled = path.program.declare(settled(number))
        self._is_before_end = self._is_within = self._is_at_end = ONE
        if call.horizon == math.inf and call.monitor is not None:
            self._is_before_end = self._is_within = hit(call.monitor) >= NEVER
            self._is_at_end = ZERO
        elif call.horizon < quantity.horizon + quantity.overrun or quantity.finished is not ZERO:
            self._is_at_end = call.horizon <= TIME
            if call.horizon < quantity.horizon + quantity.overrun:
                self._is_before_end, self._is_within = call.horizon > TIME, call.horizon >= TIME

    def start(self) -> None:
        state = self.values
        if self._has_state:
            state = self._through(self._functional.start, self.values, len(self._state))
        self._path.program.assign(dict(zip(self._state, state, strict=True)) | {self.settled: ZERO})
        for record in self._records.values():
            record.start()
        self.errors.start()

    def follow(self, substep: Substep, extremes: Extremes) -> None:
        """Report a substep."""
        if not self._call.is_followed:
            return
        with self._path.program.when(self._is_before_end):
            courses: list[_Course] = []
            for k, (value, peaks) in enumerate(zip(self.values, self._peaks, strict=True)):
                tops = {side: extremes.highest(substep, peak) for side, peak in peaks.items()}
                course = {side: _signed(side, top) for side, top in tops.items()}
                if record := self._records.get(k):
                    top = extremes.capped_at_local_maximum(substep, value, tops["high"])
                    course["high"] = record.after_substep(substep, top)
                    course["at_high"] = extremes.at_highest(substep, value, top, self.values[0])
                courses.append({"start": value, "end": substep.at_end(value), **course})
            self._report(substep.dt, courses)

    def jump(self, before: Sequence[Expr], fired: Expr) -> None:
        """Report a transition, an exit or the end of a spell, as a segment of no length."""
        if self._call.is_followed:
            with self._path.program.when(
                self._is_within & (fired | apply("ne", before[0], self.values[0]))
            ):
                self._report(ZERO, self._at_once(before))

    def note_hits(self, met: Sequence[Expr]) -> None:
        """At an event, before any transition: its horizon may have come."""
        if self._call.is_followed:
            with self._path.program.when(self._is_within):
                self.errors.look()
        if self._call.monitor is not None:
            with self._path.program.when(met[self._call.monitor]):
                self.errors.note_exit()
                if self._call.horizon == math.inf:
                    self._note(ONE)

    def note_last(self, at_breakpoint: Expr) -> None:
        """At each knot, and at the end of a path that is settled early."""
        with self._path.program.when(self._is_within):
            self._note(self._is_at_end)
            if times := self._call.fixings:
                x = np.array([-1, *times])
                latest = Table.through("fixings", x, x, holds=True, period=None, is_bounded=False)
                with self._path.program.when(at_breakpoint & apply("eq", latest.of(TIME), TIME)):
                    self._report(ZERO, self._at_once(self.values), is_fixing=ONE)

    def finish(self, outputs: Array) -> Array:
        """The functional's value on each path, from the rows of ``outputs``."""
        return self._functional.finish(*self._read(outputs))

    def bounds(self, outputs: Array) -> Array:
        return self._functional.bounds(*self._read(outputs))

    def _read(self, outputs: Array) -> tuple[Array, Array]:
        state, last = outputs[: len(self._state)], outputs[len(self._state) :]
        if self._has_state:
            return state.reshape(*self._shape, last.shape[1]), last
        return self._functional.start(state), last

    def _note(self, counts: Expr) -> None:
        with self._path.program.when(counts):
            self._refuse_nan(self.values)
            refuse_outside(self._path, self.values)
        self._path.program.assign(dict(zip(self._last, self.values, strict=True)))
        self.errors.look()

    def _at_once(self, before: Sequence[Expr]) -> list[_Course]:
        courses: list[_Course] = []
        for k, (start, end, peaks) in enumerate(zip(before, self.values, self._peaks, strict=True)):
            course = {side: apply("max" if side == "high" else "min", start, end) for side in peaks}
            if record := self._records.get(k):
                course["high"] = record.after_jump(start)
                course["at_high"] = select(end > start, self.values[0], before[0])
            courses.append({"start": start, "end": end, **course})
        return courses

    def _report(self, dt: Expr, courses: Sequence[_Course], is_fixing: Expr = ZERO) -> None:
        if may_be_nan(self.values):
            self._refuse_nan([course[end] for course in courses for end in ("start", "end")])
        self.errors.note_segment(courses[0]["start"], courses[0]["end"])
        courses[0].update({"is_fixing": is_fixing} if self._call.fixings else {})
        courses[0].update({} if self._since is None else {"since": self._since})
        update = functools.partial(self._update, [[*course] for course in courses])
        given = [
            *self._state,
            TIME,
            dt,
            *(value for course in courses for value in course.values()),
        ]
        changed = [*self._state, *[self.settled] * (self.settled is not ZERO)]
        new = self._through(update, given, len(changed))
        self._path.program.assign(dict(zip(changed, new, strict=True)))

    def _through(
        self, method: Callable[[Array], Array], arguments: Sequence[Expr], count: int
    ) -> list[Expr]:
        """The results, from a trace of the method or else from a call of it."""

        def on_rows(rows: Array) -> Array:
            return method(rows).reshape(count, rows.shape[1])

        def trace() -> list[Expr]:
            return [*map(expression_of, on_rows(symbolic(arguments)))]

        traced = try_tracing(self._call.functional, trace)
        return self._path.program.call(on_rows, arguments, count) if traced is None else traced

    def _update(self, fields: Sequence[Sequence[str]], rows: Array) -> Array:
        count, n = len(self._state), rows.shape[1]
        (t, dt), rest = rows[count : count + 2], iter(rows[count + 2 :])
        courses = [{field: next(rest) for field in own} for own in fields]
        state = self._functional.update(rows[:count].reshape(*self._shape, n), t, dt, courses)
        if self.settled is ZERO:
            return state
        return np.vstack([state.reshape(count, n), self._functional.is_settled(state)])

    def _refuse_nan(self, values: Sequence[Expr]) -> None:
        fault = f"the expression in {self._call.node.value}(…) is NaN or infinite near"
        self._path.fail_with_cause(
            not_finite(values), lambda at: f"{fault} {at}", values, INSTABILITY
        )


def _signed(side: str, value: Expr) -> Expr:
    return value if side == "high" else -value
