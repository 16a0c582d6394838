"""Writes the statements that report a path to each functional, one segment at a time.

A functional that can be traced becomes part of the compiled path, and any other is called from
Python on batches. Either way, its ``finish`` runs in Python once the paths have ended.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, const, fold, select, total
from hybrid_models.expressions.table import Table
from hybrid_models.expressions.undefined import may_be_nan
from hybrid_models.functions.symbols import expression_of
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.equations.start import typical_value
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.comparisons import is_compared
from mlmc_plugins.monitors.quantity import NEVER, Call, Quantity, hit, settled
from mlmc_plugins.monitors.record_high import RecordHigh
from mlmc_plugins.monitors.value_errors import ErrorTracker
from mlmc_plugins.plugins.tracing import symbolic, trial_rows, try_tracing
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.extremes import Extremes
from mlmc_plugins.simulation.failure import INSTABILITY
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tables import refuse_outside

_Fields = dict[str, Expr]
"""The fields of a ``Segment`` that belong to one expression, by name."""


def running_maxima_of(dynamics: Dynamics, call: Call) -> list[dict[str, Expr]]:
    """For each of the call's expressions, return what must be maximised within a substep.

    The keys are ``"high"`` and ``"low"``, as the functional needs them. The low of e is minus the
    maximum of -e.
    """
    needs, found = call.functional.declared("needs"), []
    for k, value in enumerate(map(dynamics.value, call.expressions)):
        wanted = {"high": "high" in needs or (k > 0 and "at_high" in needs), "low": "low" in needs}
        found.append({side: _signed(side, value) for side in wanted if wanted[side]})
    return found


class FunctionalState:
    """The state of one call of a functional, on one path."""

    def __init__(self, path: Path, quantity: Quantity, number: int, since: Expr | None) -> None:
        """``since`` is the start of the present sojourn of the call's condition, if it needs
        that."""
        call, new = quantity.calls[number], path.program.variable
        self._path, self.call, self._since = path, call, since
        read = path.dynamics.value if call.is_followed else path.dynamics.value_at_event
        self.values = [*map(read, call.expressions)]
        self.errors = ErrorTracker(path, call, self.values[0], is_compared(quantity, call))
        self._maxima = running_maxima_of(path.dynamics, call)
        self._functional = BatchFunctional(call)
        self._records = {
            k: RecordHigh(path, value)
            for k, value in enumerate(self.values)
            if k > 0 and "at_high" in self._functional.needs
        }
        self.has_stalled = fold("or", (r.has_stalled for r in self._records.values()), ZERO)
        """Whether rounding has hidden the time of a maximum that the functional asks for."""
        self._has_state = call.is_followed or bool(call.fixings)
        """If ``update`` is never called, the path keeps only the first values, and ``start`` is put
        off until the path has ended."""
        self._shape: tuple[int, ...] = (len(self.values),)
        """The shape of the state, without the axis of paths."""
        if self._has_state:
            trial = [np.full(2, typical_value(path.dynamics, value)) for value in self.values]
            self._shape = self._functional.start(trial).shape[:-1]
        self._state = [new("functional state") for _ in range(math.prod(self._shape))]
        self._last = [new("last value") for _ in self.values]
        self.running = self._state if self._has_state else []
        """The variables that change as the functional is updated."""
        self._has_begun = new("window has opened") if call.start else ONE
        self.outputs = [*self._state, *self._last, *([self._has_begun] if call.start else [])]
        self.settled = ZERO
        if call.functional.implements("is_settled"):
            self.settled = path.program.declare(settled(number))
        # These three compare the time with the call's horizon: before it, not after it, and at it.
        # They are left as constants where the path cannot outlast the call.
        self._is_before_end = self._is_within = self._is_at_end = ONE
        if call.horizon == math.inf and call.monitor is not None:
            self._is_before_end = self._is_within = hit(call.monitor) >= NEVER
            self._is_at_end = ZERO
        elif call.horizon < quantity.horizon + quantity.overrun or quantity.finished is not ZERO:
            self._is_at_end = call.horizon <= TIME
            if call.horizon < quantity.horizon + quantity.overrun:
                self._is_before_end, self._is_within = call.horizon > TIME, call.horizon >= TIME
        if call.is_read_on_the_way:
            self._is_at_end = ONE
        self.weights = [(new("bin"), new("weight")) for _ in ("start", "end") if call.bins]
        """For a histogram, the bin at each end of the last substep, and the weight of that end."""
        self._is_before_end &= self._has_begun
        self._is_within &= self._has_begun

    def start(self) -> None:
        if self.call.start:
            self._path.program.assign(
                dict.fromkeys([*self.outputs, *self.errors.outputs], ZERO) | {self.settled: ZERO}
            )
        else:
            self._begin()

    def open_window(self) -> None:
        """At an event, before any transition, start the functional if its window opens now."""
        if self.call.start:
            with self._path.program.when(~self._has_begun & (self.call.start <= TIME)):
                self._path.program.assign({self._has_begun: ONE})
                self._begin()

    def _begin(self) -> None:
        state = self.values
        if self._has_state:
            state = self._trace_or_call(self._functional.start, self.values, len(self._state))
        self._path.program.assign(dict(zip(self._state, state, strict=True)) | {self.settled: ZERO})
        for record in self._records.values():
            record.start()
        self.errors.start()

    def follow(self, substep: Substep, extremes: Extremes, integrals: Sequence[Expr]) -> None:
        """Report a substep to the functional. ``integrals`` are those of W, if they are drawn."""
        if not self.call.is_followed:
            return
        with self._path.program.when(self._is_before_end):
            if self.call.bins:
                self._weigh(substep)
                return
            by_expression: list[_Fields] = []
            for k, (value, maxima) in enumerate(zip(self.values, self._maxima, strict=True)):
                heights = {
                    side: extremes.highest(substep, maximum) for side, maximum in maxima.items()
                }
                fields = {side: _signed(side, height) for side, height in heights.items()}
                if record := self._records.get(k):
                    height = extremes.capped_at_local_maximum(substep, value, heights["high"])
                    fields["high"] = record.after_substep(substep, height)
                    fields["at_high"] = extremes.at_highest(substep, value, height, self.values[0])
                if integrals and not k and "above_chord" in self._functional.needs:
                    fields["above_chord"] = _above_chord(
                        self._path.dynamics, substep, value, integrals
                    )
                by_expression.append({"start": value, "end": substep.at_end(value), **fields})
            self._report(substep.dt, by_expression)

    def jump(self, before: Sequence[Expr], fired: Expr) -> None:
        """Report a transition, an exit or the end of a sojourn, as a segment of no length."""
        if self.call.is_followed and not self.call.bins:
            with self._path.program.when(
                self._is_within & (fired | apply("ne", before[0], self.values[0]))
            ):
                self._report(ZERO, self._instantaneous(before))

    def note_hits(self, met: Sequence[Expr], before: Sequence[Expr]) -> None:
        """At an event, before any transition, end the functional if its monitor has been met.

        ``before`` has the values from before the monitors looked, which an onset may have changed.
        """
        if self.call.is_followed:
            with self._path.program.when(self._is_within):
                self.errors.look()
        if self.call.monitor is not None:
            with self._path.program.when(met[self.call.monitor]):
                self.errors.note_exit()
                if self.call.horizon == math.inf:
                    self._note_last_values(ONE)
                    if "onsets" in self._functional.needs:
                        self._report(ZERO, self._instantaneous(before))

    def note_last(self, at_breakpoint: Expr) -> None:
        """Keep the values that ``finish`` will get, and report any fixing that is due.

        This runs at each breakpoint, and at the end of a path that is settled early.
        """
        with self._path.program.when(self._is_within):
            self._note_last_values(self._is_at_end)
            if times := self.call.fixings:
                # This table gives the latest fixing time up to now, or -1 before the first.
                x = np.array([-1, *times])
                latest = Table.through("fixings", x, x, holds=True, period=None, is_bounded=False)
                with self._path.program.when(at_breakpoint & apply("eq", latest.of(TIME), TIME)):
                    self._report(ZERO, self._instantaneous(self.values), is_fixing=ONE)

    def finish(self, outputs: Array, member: Call) -> Array:
        """Return the value on each path, from the rows of ``outputs``.

        ``member`` is the call itself, or one that it stands for.
        A path may end before the window opens, if the value cannot matter. It is then given as 0.
        """
        functional = BatchFunctional(member)
        values = functional.finish(*self._read(outputs, functional))
        return np.where(outputs[-1] > 0, values, 0.0) if self.call.start else values

    def value_so_far(self) -> Expr:
        """Write the statements that give what ``finish`` would, if the path ended now."""

        def finish(rows: Array) -> Array:
            return self._functional.finish(*self._read(rows, self._functional))

        return self._trace_or_call(finish, [*self._state, *self.values], 1)[0]

    def bounds(self, outputs: Array) -> Array:
        """Return the least and the greatest value that each open path could yet have."""
        return self._functional.bounds(*self._read(outputs, self._functional))

    def _read(self, outputs: Array, functional: BatchFunctional) -> tuple[Array, Array]:
        """Split the rows of ``outputs`` into the functional's state and the last values."""
        count = len(self._state)
        state, last = outputs[:count], outputs[count : count + len(self._last)]
        if self._has_state:
            return state.reshape(*self._shape, last.shape[1]), last
        return functional.start(state), last

    def _weigh(self, substep: Substep) -> None:
        """Find the weight of each end of a substep: what a value of 1 there would add to 0."""
        value, (_, *rest) = self.values[0], self._state
        ends, changes = (value, substep.at_end(value)), dict[Expr, Expr]()
        for k, (number, weight) in enumerate(self.weights):
            fields = {"start": const(1 - k), "end": const(k)}
            fields |= {"horizon": HORIZON} if self.call.is_long_run else {}
            update = functools.partial(self._update, [[*fields]])
            given = [ZERO, *rest, TIME, substep.dt, *fields.values()]
            new = self._trace_or_call(update, given, len(self._state))
            # The number is an index, so it must stay in range on a path that is about to fail.
            changes |= {number: select(ends[k] >= 0, ends[k], 0)}
            changes |= dict(zip([weight, *rest], new, strict=True))
        self._path.program.assign(changes)

    def _note_last_values(self, counts: Expr) -> None:
        """Keep the present values as the last ones. Where they are final, they must be valid."""
        with self._path.program.when(counts):
            self._refuse_nan(self.values)
            refuse_outside(self._path, self.values)
        self._path.program.assign(dict(zip(self._last, self.values, strict=True)))
        self.errors.look()

    def _instantaneous(self, before: Sequence[Expr]) -> list[_Fields]:
        """Return the fields of a segment of no length, from the values ``before`` to those now."""
        by_expression: list[_Fields] = []
        for k, (start, end, maxima) in enumerate(
            zip(before, self.values, self._maxima, strict=True)
        ):
            fields = {
                side: apply("max" if side == "high" else "min", start, end) for side in maxima
            }
            if record := self._records.get(k):
                fields["high"] = record.after_jump(start)
                fields["at_high"] = select(end > start, self.values[0], before[0])
            by_expression.append({"start": start, "end": end, **fields})
        return by_expression

    def _report(self, dt: Expr, by_expression: Sequence[_Fields], is_fixing: Expr = ZERO) -> None:
        """Update the state with one segment."""
        if may_be_nan(self.values):
            self._refuse_nan([fields[end] for fields in by_expression for end in ("start", "end")])
        self.errors.note_segment(by_expression[0]["start"], by_expression[0]["end"])
        if self.call.fixings:
            by_expression[0]["is_fixing"] = is_fixing
        if self.call.is_long_run:  # One program then serves paths of any length.
            by_expression[0]["horizon"] = HORIZON
        if self._since is not None:
            by_expression[0]["since"] = self._since
        update = functools.partial(self._update, [[*fields] for fields in by_expression])
        given = [
            *self._state,
            TIME,
            dt,
            *(value for fields in by_expression for value in fields.values()),
        ]
        changed = self._state if self.settled is ZERO else [*self._state, self.settled]
        new = self._trace_or_call(update, given, len(changed))
        self._path.program.assign(dict(zip(changed, new, strict=True)))

    def _trace_or_call(
        self, method: Callable[[Array], Array], arguments: Sequence[Expr], count: int
    ) -> list[Expr]:
        """Return the method's results, as traced expressions or else from a call into Python."""

        def on_rows(rows: Array) -> Array:
            return method(rows).reshape(count, rows.shape[1])

        def trace() -> list[Expr]:
            return [*map(expression_of, on_rows(symbolic(arguments)))]

        traced = try_tracing(
            self.call.functional, trace, lambda: (on_rows, trial_rows(len(arguments)))
        )
        return self._path.program.call(on_rows, arguments, count) if traced is None else traced

    def _update(self, names: Sequence[Sequence[str]], rows: Array) -> Array:
        """Call ``update`` on rows that hold the state, t, dt, and then the named fields."""
        count, n = len(self._state), rows.shape[1]
        (t, dt), rest = rows[count : count + 2], iter(rows[count + 2 :])
        by_expression = [{field: next(rest) for field in own} for own in names]
        state = self._functional.update(rows[:count].reshape(*self._shape, n), t, dt, by_expression)
        if self.settled is ZERO:
            return state
        return np.vstack([state.reshape(count, n), self._functional.is_settled(state)])

    def _refuse_nan(self, values: Sequence[Expr]) -> None:
        fault = f"the expression in {self.call.node.value}(…) is NaN or infinite near"
        self._path.fail_with_cause(
            not_finite(values), lambda at: f"{fault} {at}", values, INSTABILITY
        )


def _above_chord(
    dynamics: Dynamics, substep: Substep, value: Expr, integrals: Sequence[Expr]
) -> Expr:
    """Return the mean height of a value above its chord, to first order in the noise.

    If the value has the noise coefficients g, and J = ∫ (W(s) − W(t)) ds, that is g (J / dt − ΔW /
    2). Without it the trapezoid rule loses some of an integral's variance, and fine and coarse
    paths differ by order dt. A coefficient that varies may be keeping the value from 0, so the term
    is then left out if it would change the sign of the segment's integral. Its mean is 0 either
    way.
    """
    coefficients = dynamics.noise_coefficients(value)
    height = total(
        0.5 * (g + substep.at_end(g)) * (integrals[k] / substep.dt - 0.5 * substep.dW[k])
        for k, g in coefficients.items()
    )
    varies = any(map(dynamics.is_noisy, coefficients.values()))
    limit = abs(0.5 * (value + substep.at_end(value))) if varies else const(math.inf)
    return select(abs(height) < limit, height, 0)


def _signed(side: str, value: Expr) -> Expr:
    return value if side == "high" else -value
