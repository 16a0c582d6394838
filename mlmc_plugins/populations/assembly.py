"""Puts the values of a whole path together from the results of its units."""

import functools
from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.constants import RELATIVE_ERROR
from hybrid_models.expressions.expr import TIME, ZERO, Expr, fold
from hybrid_models.expressions.rounding import RoundingErrors, carried, close_calls, with_ties
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.comparisons import Comparisons, Rounding, ValueErrors
from mlmc_plugins.monitors.quantity import Quantity, hit
from mlmc_plugins.paths.batches import BatchResult
from mlmc_plugins.populations import replay
from mlmc_plugins.populations.shares import Split
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.failure import OVERSHOOT, PathFailure
from mlmc_plugins.simulation.path import USUAL_CAUSES


class UnitTotals:
    """The units' results for a batch of whole paths, added up over the units of each path."""

    def __init__(self, split: Split, paths: int, log: Array) -> None:
        self.paths, self._split, self._log = paths, split, log
        self.values = np.zeros((len(split.linear_calls) + 2 * len(split.sums), paths))
        """A row for each linear call, and then two for each sum: its first and its last value."""
        self.errors = np.zeros((len(self.values), len(ValueErrors._fields), paths))
        """The ``ValueErrors`` of those rows."""
        self.hits = np.full((len(split.goals), paths), np.inf)
        """For each goal that one unit can meet, the earliest time at which any did."""
        self.close_calls: dict[str, Array] = {}

    def add(self, result: BatchResult, units: int) -> None:
        """Add the results of one kind of unit, of which each path has ``units``."""
        by_path = result.values.reshape(-1, self.paths, units)
        values, hits = np.split(by_path, [len(self.values)])
        self.values += values.sum(axis=2)
        self.hits = np.minimum(self.hits, hits.min(axis=2))
        if len(values):
            self.errors += result.rounding.of_values.reshape(*self.errors.shape, -1).sum(axis=3)
            # Adding up the units' values rounds too, however much of them cancels.
            self.errors[:, 0] += RELATIVE_ERROR * abs(values).sum(axis=2)
        for subject, is_close in result.rounding.close_calls.items():
            self.note_close_calls(subject, is_close.reshape(self.paths, -1).max(axis=1))

    def note_close_calls(self, subject: str, is_close: Array) -> None:
        """Record the paths on which rounding may have decided a comparison."""
        if is_close.any():
            self.close_calls[subject] = np.maximum(is_close, self.close_calls.get(subject, 0))

    def sums(self, at_end: bool) -> tuple[Array, Array]:
        """Return the first or the last value of each sum, and its rounding error."""
        rows = slice(len(self._split.linear_calls) + at_end, None, 2)
        return self.values[rows], self.errors[rows, 0] + self.errors[rows, 1]

    @functools.cached_property
    def history(self) -> tuple[Array, Array, Array]:
        """The times at which the logged sums change, their values then, and the errors of those.

        It must not be read before every kind of unit has been added.
        """
        is_logged = [each.horizon is None for each in self._split.sums]
        starts, start_errors = self.sums(at_end=False)
        times, sums, errors = replay.sums_of(self._log, starts[is_logged])
        return times, sums, errors + start_errors[is_logged][:, None]


class Assembler:
    """Computes a property's functionals and hitting times from ``UnitTotals``."""

    def __init__(self, model: Model, quantity: Quantity, split: Split) -> None:
        self._parameters, self._quantity, self._split = model.parameters, quantity, split
        self._comparisons = Comparisons(model, quantity)
        self._kernels: dict[Expr, Kernel] = {}

    def values(self, totals: UnitTotals) -> tuple[Array, Rounding]:
        """Return ``BatchResult.values`` and ``BatchResult.rounding`` for the whole paths."""
        split, quantity = self._split, self._quantity
        hits = dict(zip(split.goals, totals.hits, strict=True))
        for i, goal in split.joint_goals.items():
            hits[i] = replay.first_hit(quantity.monitors[i], self._course(goal, totals))
        calls = dict(zip(split.linear_calls, totals.values, strict=False))
        for i, expression in split.joint_calls.items():
            functional = BatchFunctional(quantity.calls[i])
            calls[i] = self._joint_call(functional, expression, totals, hits)
        values = np.array([rows[i] for rows in (calls, hits) for i in sorted(rows)])
        errors = np.zeros((len(quantity.calls), *totals.errors.shape[1:]))
        errors[[*split.linear_calls]] = totals.errors[: len(split.linear_calls)]
        return self._comparisons.settle(values, errors, totals.close_calls)

    def _joint_call(
        self,
        functional: BatchFunctional,
        expression: Expr,
        totals: UnitTotals,
        hits: dict[int, Array],
    ) -> Array:
        """Return the value of a functional whose expression is a function of the sums."""
        if not functional.call.is_followed:
            first = self._value_at(expression, totals, at_end=False, time=0.0)
            last = self._value_at(expression, totals, at_end=True, time=functional.call.horizon)
            return functional.finish(functional.start([first]), [last])
        # The expression of an exit time only asks whether a monitor has been met yet.
        exits = {hit(i): time for i, time in hits.items()}
        if left := [exits[a] for a in expression.args if a in exits]:
            return replay.replayed(functional, replay.until(left[0]))
        return replay.replayed(functional, self._course(expression, totals))

    def _value_at(self, expression: Expr, totals: UnitTotals, at_end: bool, time: float) -> Array:
        """Evaluate an expression of the sums and the time, at the start or at the horizon."""
        sums, errors = totals.sums(at_end)
        symbols = [*(each.symbol for each in self._split.sums), TIME]
        rows = np.vstack([sums, np.full(totals.paths, time)])
        errors = np.vstack([errors, np.zeros(totals.paths)])
        return self._evaluate(expression, symbols, rows, errors, totals)

    def _course(self, expression: Expr, totals: UnitTotals) -> replay.Course:
        """Evaluate an expression of the logged sums after each of their changes."""
        times, sums, errors = totals.history
        symbols = [each.symbol for each in self._split.sums if each.horizon is None]
        rows, errors = sums.reshape(len(sums), -1), errors.reshape(len(sums), -1)
        values = self._evaluate(expression, symbols, rows, errors, totals)
        return replay.Course(times, values.reshape(times.shape))

    def _evaluate(
        self,
        expression: Expr,
        symbols: Sequence[Expr],
        rows: Array,
        errors: Array,
        totals: UnitTotals,
    ) -> Array:
        """Evaluate an expression of sums with rounding errors, and record its close calls."""
        if expression not in self._kernels:
            tolerance = RoundingErrors(carriers=set(symbols)).of_switch
            is_close = fold("or", close_calls([expression], tolerance).values(), ZERO)
            outputs = [*with_ties([expression], tolerance), is_close]
            inputs = [symbols, [*map(carried, symbols)]]
            self._kernels[expression] = Kernel(outputs, inputs, self._parameters)
        found = self._kernels[expression](rows, errors)
        if np.isnan(found).any():
            raise PathFailure(f"an expression in the property is NaN. {USUAL_CAUSES}", OVERSHOOT)
        by_path = found[1].reshape(-1, totals.paths).max(axis=0)
        totals.note_close_calls("the property's comparison of a sum over the units", by_path)
        return np.asarray(found[0])
