"""Running a population unit by unit, and putting each path's values together."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.constants import RELATIVE_ERROR
from hybrid_models.expressions.expr import TIME, ZERO, Expr, fold
from hybrid_models.expressions.rounding import RoundingErrors, carried, close_calls, with_ties
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.comparisons import Comparisons, ValueErrors
from mlmc_plugins.monitors.quantity import hit
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.populations import replay
from mlmc_plugins.populations.plan import CHANGES, UNITS, Part, Plan
from mlmc_plugins.randomness.keys import fresh_keys
from mlmc_plugins.records import Array
from mlmc_plugins.search.probing import ROW_WIDTH
from mlmc_plugins.search.stressed import ENTROPY_LIMIT, FIRST_STRENGTH, entropy_of
from mlmc_plugins.simulation.failure import OVERSHOOT, PathFailure
from mlmc_plugins.simulation.inputs import GivenInputs, RandomSource
from mlmc_plugins.simulation.path import USUAL_CAUSES

_UNITS_IN_A_BATCH, _FEWEST_PATHS = 2**16, 128
"""Enough paths to hide Python's overhead in a replay."""


class Population:
    """A path-step is still a step of the whole path: a unit's counts for its share."""

    def __init__(self, recipe: Recipe, plan: Plan) -> None:
        self._model, self._quantity, self._plan = recipe.model, recipe.quantity, plan
        self._paths = [
            Paths(
                replace(
                    recipe, model=part.kind.model, quantity=part.quantity, observer=part.observer
                )
            )
            for part in plan.parts
        ]
        self.noise = self._paths[0].noise
        self._units = sum(len(part.kind.units) for part in plan.parts)
        self.most_paths = max(_UNITS_IN_A_BATCH // self._units, _FEWEST_PATHS)
        self.fewest_paths = max(
            max(paths.fewest_paths for paths in self._paths) // self._units, _FEWEST_PATHS
        )
        self.sources: Sequence[RandomSource] = [
            s if s.transition is None else s._replace(transition=unit.transitions[s.transition])
            for part, paths in zip(plan.parts, self._paths, strict=True)
            for unit in part.kind.units
            for s in paths.sources
        ]
        self._logged = [each for each in plan.split.sums if each.horizon is None]
        self._kernels: dict[Expr, Kernel] = {}
        self._comparisons = Comparisons(recipe.model, recipe.quantity)
        self._changes_a_unit = 2.0
        """How much room to give the log at first."""

    def run(self, batch: Batch, budget: Budget) -> BatchResult:
        split, n = self._plan.split, batch.size
        firings, duration, logs = np.zeros(len(self._model.transitions)), 0.0, []
        margins: list[Margin] = []
        of_inputs = np.zeros((2, n))
        values = np.zeros((len(split.linear_calls) + 2 * len(split.sums), n))
        hits = np.full((len(split.goals), n), np.inf)
        errors = np.zeros((len(values), len(ValueErrors._fields), n))
        close_calls: dict[str, Array] = {}
        own = Budget(budget.deadline, (budget.allowance - budget.cost) * self._units)
        try:
            for number, part in enumerate(self._plan.parts):
                log, ends = self._run_part(number, batch, own)
                by_path = ends.values.reshape(-1, n, len(part.kind.units))
                values += by_path[: len(values)].sum(axis=2)
                hits = np.minimum(hits, by_path[len(values) :].min(axis=2))
                if len(values):
                    errors += ends.rounding.of_values.reshape(*errors.shape, -1).sum(axis=3)
                    # Adding up the units' values rounds too, however much of them cancels.
                    errors[:, 0] += RELATIVE_ERROR * abs(by_path[: len(values)]).sum(axis=2)
                for subject, is_close in ends.rounding.close_calls.items():
                    _note(close_calls, subject, is_close.reshape(n, -1).max(axis=1))
                for unit in part.kind.units:
                    firings[unit.transitions] = ends.firings / len(part.kind.units)
                duration += ends.duration / self._units
                if batch.inputs is not None:  # The worst ending, and the product of the weights.
                    endings, log_weights = ends.of_inputs.reshape(2, n, -1)
                    of_inputs[0] = np.maximum(of_inputs[0], endings.max(axis=1))
                    of_inputs[1] += log_weights.sum(axis=1)
                logs.append(log)
                margins += ends.margins
        finally:
            budget.cost += (substeps := -(-own.cost // self._units))
        outcome = self._outcome(values, errors, hits, np.vstack(logs), close_calls)
        of_calls = np.zeros((len(self._quantity.calls), *errors.shape[1:]))
        for i, error in zip(split.linear_calls, errors, strict=False):
            of_calls[i] = error
        outcome, rounding = self._comparisons.settle(outcome, of_calls, close_calls)
        modes, firings = np.empty((0, n)), firings / self._units
        return BatchResult(
            outcome,
            modes,
            firings,
            duration,
            substeps,
            margins,
            {},
            of_inputs=of_inputs,
            rounding=rounding,
        )

    def _run_part(self, number: int, batch: Batch, budget: Budget) -> tuple[Array, BatchResult]:
        part, paths = self._plan.parts[number], self._paths[number]
        units = part.kind.units
        key = fresh_keys(1, int(batch.key.view(np.uint64)[0]), number)
        batch = replace(
            batch, key=key, size=batch.size * len(units), first=batch.first * len(units)
        )
        if batch.inputs is not None:
            batch = replace(batch, inputs=self._stresses_of_units(number, batch.inputs))
        table = np.hstack([part.kind.values, np.array([unit.transitions for unit in units])])
        tables = {UNITS: np.concatenate([[len(units)], table.ravel()])}
        width = replay.CHANGES + len(self._logged)
        room = int(self._changes_a_unit * batch.size) if self._logged else 0
        try:
            log, ends = CHANGES.collect(
                lambda log: paths.run(batch, budget, tables | log), width, room, budget
            )
        except PathFailure as breakdown:
            raise PathFailure(self._renamed(part, breakdown), breakdown.patience) from None
        self._changes_a_unit = max(self._changes_a_unit, 1.25 * len(log) / batch.size)
        return log, ends

    def _stresses_of_units(self, number: int, whole: GivenInputs) -> GivenInputs:
        """A row for each unit of one kind on each path, from a row for each path.

        The units share the limit on the relative entropy.
        """
        both = zip(self._plan.parts, self._paths, strict=True)
        sizes = [len(part.kind.units) * len(paths.sources) for part, paths in both]
        first, units = (
            FIRST_STRENGTH + sum(sizes[:number]),
            len(self._plan.parts[number].kind.units),
        )
        strengths = whole.rows[:, first : first + sizes[number]].reshape(
            len(whole.rows) * units, -1
        )
        rows = np.hstack([whole.rows[:, :FIRST_STRENGTH].repeat(units, axis=0), strengths])
        rows[:, ENTROPY_LIMIT] *= entropy_of(self._paths[number].sources, strengths) / np.repeat(
            entropy_of(self.sources, whole.rows[:, FIRST_STRENGTH:]).clip(1e-300), units
        )
        settings = whole.settings.copy()
        settings[ROW_WIDTH] = rows.shape[1]
        return GivenInputs(settings, np.ascontiguousarray(rows))

    def _outcome(
        self,
        values: Array,
        errors: Array,
        unit_hits: Array,
        log: Array,
        close_calls: dict[str, Array],
    ) -> Array:
        """``values`` has the linear calls, and then the first and the last value of each sum.

        ``errors`` has their ``ValueErrors``. Any further close calls are added to the dictionary.
        """
        split, quantity = self._plan.split, self._quantity
        calls = dict(zip(split.linear_calls, values, strict=False))
        hits = dict(zip(split.goals, unit_hits, strict=True))
        firsts, lasts = values[len(calls) :: 2], values[len(calls) + 1 :: 2]
        widths = errors[len(calls) :, 0] + errors[len(calls) :, 1]
        first_errors, last_errors = widths[::2], widths[1::2]
        if self._logged:
            is_logged = [each.horizon is None for each in split.sums]
            times, sums, sum_errors = replay.sums_of(log, firsts[is_logged])
            sum_errors += first_errors[is_logged][:, None]

        def value(expression: Expr, symbols: Sequence[Expr], rows: Array, errors: Array) -> Array:
            found, is_close = self._value(expression, symbols, rows, errors)
            is_close = is_close.reshape(-1, values.shape[1]).max(axis=0)
            _note(close_calls, "the property's comparison of a sum over the units", is_close)
            return np.asarray(found)

        def course(expression: Expr) -> replay.Course:
            rows, own = (each.reshape(len(sums), -1) for each in (sums, sum_errors))
            found = value(expression, [each.symbol for each in self._logged], rows, own)
            return replay.Course(times, found.reshape(times.shape))

        for i, goal in split.joint_goals.items():
            hits[i] = replay.first_hit(quantity.monitors[i], course(goal))
        exits = {hit(i): time for i, time in hits.items()}
        for i, expression in split.joint_calls.items():
            functional = BatchFunctional(quantity.calls[i])
            if not functional.call.is_followed:
                symbols, n = [*(each.symbol for each in split.sums), TIME], values.shape[1]
                zeros, end = np.zeros((1, n)), np.full((1, n), functional.call.horizon)
                first, last = (
                    value(expression, symbols, np.vstack([rows, t]), np.vstack([own, zeros]))
                    for rows, own, t in ((firsts, first_errors, zeros), (lasts, last_errors, end))
                )
                calls[i] = functional.finish(functional.start([first]), [last])
            elif left := [exits[a] for a in expression.args if a in exits]:
                calls[i] = replay.replayed(functional, replay.until(left[0]))
            else:
                calls[i] = replay.replayed(functional, course(expression))
        return np.array([rows[i] for rows in (calls, hits) for i in sorted(rows)])

    def _value(
        self, expression: Expr, symbols: Sequence[Expr], rows: Array, errors: Array
    ) -> Array:
        """Two rows: an expression of sums that carry errors, and whether it is a close call."""
        if expression not in self._kernels:
            tolerance = RoundingErrors(carriers=set(symbols)).of_switch
            is_close = fold("or", close_calls([expression], tolerance).values(), ZERO)
            outputs = [*with_ties([expression], tolerance), is_close]
            inputs = [symbols, [*map(carried, symbols)]]
            self._kernels[expression] = Kernel(outputs, inputs, self._model.parameters)
        found = self._kernels[expression](rows, errors)
        if np.isnan(found).any():
            raise PathFailure(f"an expression in the property is NaN. {USUAL_CAUSES}", OVERSHOOT)
        return found

    def _renamed(self, part: Part, breakdown: PathFailure) -> str:
        """The message, with the names of the unit at fault in place of the first unit's."""
        first, unit = part.kind.units[0], part.kind.units[breakdown.path % len(part.kind.units)]
        labels = [transition.label for transition in self._model.transitions]
        names = {
            labels[a]: labels[b] for a, b in zip(first.transitions, unit.transitions, strict=True)
        }
        names |= {a.value: b.value for a, b in zip(first.variables, unit.variables, strict=True)}
        pattern = "|".join(rf"(?<!\w){re.escape(old)}(?!\w)" for old in names)
        return re.sub(pattern, lambda match: names[match[0]], str(breakdown))


def _note(found: dict[str, Array], subject: str, is_close: Array) -> None:
    if is_close.any():
        found[subject] = np.maximum(is_close, found.get(subject, 0))
