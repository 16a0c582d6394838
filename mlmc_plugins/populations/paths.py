"""Runs a batch of a population's paths, one kind of unit at a time."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlmc_plugins.compiler.program import Table
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.populations import replay
from mlmc_plugins.populations.assembly import Assembler, UnitTotals
from mlmc_plugins.populations.observer import CHANGES, UNITS
from mlmc_plugins.populations.plan import Part, Plan
from mlmc_plugins.randomness.keys import root_key
from mlmc_plugins.records import Array
from mlmc_plugins.search.probing import ROW_WIDTH
from mlmc_plugins.search.stressed import ENTROPY_LIMIT, FIRST_STRENGTH, entropy_of
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.simulation.inputs import GivenInputs, RandomSource

_UNITS_IN_A_BATCH = 2**16
"""A batch has about this many units in all, which bounds the size of its arrays."""
_UNITS_IN_A_LOGGED_BATCH = 2**14
"""It has fewer if their transitions are logged, since a log is quicker to sort within the cache."""
_FEWEST_PATHS = 128
"""It has at least this many whole paths, to hide Python's overhead in a replay."""
_SPARE_LOG_ROOM = 1.25
"""The log gets this many times the room that it has needed so far, since too little costs a
rerun."""


class Population:
    """A ``PathSource`` that gives each unit of each path a lane of its own.

    With N units, a unit's substep costs 1/N path-steps, so costs compare with those of whole paths.
    """

    def __init__(self, recipe: Recipe, plan: Plan) -> None:
        self._model, self._plan = plan.model, plan
        self._paths = [
            Paths(
                replace(
                    recipe,
                    model=part.kind.model,
                    quantity=part.quantity,
                    observer=part.observer,
                    schedule=part.schedule,
                )
            )
            for part in plan.parts
        ]
        self.noise = self._paths[0].noise
        self._units = sum(len(part.kind.units) for part in plan.parts)
        self.calls_python = any(paths.calls_python for paths in self._paths)
        self._logged = [each for each in plan.split.sums if each.horizon is None]
        most_units = _UNITS_IN_A_LOGGED_BATCH if self._logged else _UNITS_IN_A_BATCH
        self.most_paths = max(most_units // self._units, _FEWEST_PATHS)
        self.fewest_paths = max(
            max(paths.fewest_paths for paths in self._paths) // self._units, _FEWEST_PATHS
        )
        self.sources: Sequence[RandomSource] = [
            s if s.transition is None else s._replace(transition=unit.transitions[s.transition])
            for part, paths in zip(plan.parts, self._paths, strict=True)
            for unit in part.kind.units
            for s in paths.sources
        ]
        self._assembler = Assembler(recipe.model, recipe.quantity, plan.split)
        self._log_rows_per_unit = 2.0
        """The room that the log gets. It starts as a guess, and grows with what is seen."""

    def run(self, batch: Batch, budget: Budget) -> BatchResult:
        """Run the units, and return the results of the whole paths."""
        width, lanes = replay.CHANGES + len(self._logged), batch.size * self._units
        room = int(self._log_rows_per_unit * lanes) if self._logged else 0
        before = budget.cost
        with self._charging(budget) as own:
            log, results = CHANGES.collect(
                lambda log: self._run_units(batch, own, log), width, room, own
            )
        self._log_rows_per_unit = max(self._log_rows_per_unit, _SPARE_LOG_ROOM * len(log) / lanes)
        totals = UnitTotals(self._plan.split, batch.size, log)
        of_inputs = np.zeros((2, batch.size))
        for part, result in zip(self._plan.parts, results, strict=True):
            totals.add(result, len(part.kind.units))
            if batch.inputs is not None:  # Keep the worst ending, and multiply the weights.
                endings, log_weights = result.of_inputs.reshape(2, batch.size, -1)
                of_inputs[0] = np.maximum(of_inputs[0], endings.max(axis=1))
                of_inputs[1] += log_weights.sum(axis=1)
        values, rounding = self._assembler.values(totals)
        return BatchResult(
            values,
            modes=np.empty((0, batch.size)),
            firings=self._firings(results) / self._units,
            duration=sum(result.duration for result in results) / self._units,
            substeps=budget.cost - before,
            margins=[margin for result in results for margin in result.margins],
            overshoots={},
            of_inputs=of_inputs,
            rounding=rounding,
        )

    @contextlib.contextmanager
    def _charging(self, budget: Budget) -> Iterator[Budget]:
        """Give a budget in the units' substeps, and charge its cost to that of whole paths."""
        own = Budget(budget.deadline, (budget.allowance - budget.cost) * self._units)
        try:
            yield own
        finally:
            budget.cost += math.ceil(own.cost / self._units)

    def _firings(self, results: Sequence[BatchResult]) -> Array:
        """Return the firings of each of the model's transitions, averaged within each kind."""
        firings = np.zeros(len(self._model.transitions))
        for part, result in zip(self._plan.parts, results, strict=True):
            numbers = np.array([unit.transitions for unit in part.kind.units], dtype=np.intp)
            firings[numbers] = result.firings / len(numbers)
        return firings[self._plan.receipts :]

    def _run_units(
        self, batch: Batch, budget: Budget, log: dict[Table, Array]
    ) -> list[BatchResult]:
        """Run every unit of every path, and return the results of each kind."""
        results = []
        for number, (part, paths) in enumerate(zip(self._plan.parts, self._paths, strict=True)):
            own, tables = self._batch_of_units(number, batch)
            with self._naming_the_unit(part):
                results.append(paths.run(own, budget, tables | log))
        return results

    def _batch_of_units(self, number: int, batch: Batch) -> tuple[Batch, dict[Table, Array]]:
        """Return the batch that has each unit of one kind as a path, and the table of the units."""
        kind = self._plan.parts[number].kind
        units = len(kind.units)
        key = root_key(int(batch.key.view(np.uint64)[0]), number)
        batch = replace(batch, key=key, size=batch.size * units, first=batch.first * units)
        if batch.inputs is not None:
            batch = replace(batch, inputs=self._stresses_of_units(number, batch.inputs))
        table = np.hstack([kind.values, np.array([unit.transitions for unit in kind.units])])
        return batch, {UNITS: np.concatenate([[units], table.ravel()])}

    def _stresses_of_units(self, number: int, whole: GivenInputs) -> GivenInputs:
        """Turn a search's stresses from a row for each path into a row for each unit of one kind.

        A path's limit on the relative entropy is divided among its units, in proportion to theirs.
        """
        both = zip(self._plan.parts, self._paths, strict=True)
        sizes = [len(part.kind.units) * len(paths.sources) for part, paths in both]
        first = FIRST_STRENGTH + sum(sizes[:number])
        units = len(self._plan.parts[number].kind.units)
        strengths = whole.rows[:, first : first + sizes[number]]
        strengths = strengths.reshape(len(whole.rows) * units, -1)
        rows = np.hstack([whole.rows[:, :FIRST_STRENGTH].repeat(units, axis=0), strengths])
        unit_entropy = entropy_of(self._paths[number].sources, strengths)
        path_entropy = entropy_of(self.sources, whole.rows[:, FIRST_STRENGTH:])
        path_entropy = path_entropy.clip(1e-300)  # A path with no stress would give 0 / 0.
        rows[:, ENTROPY_LIMIT] *= unit_entropy / np.repeat(path_entropy, units)
        settings = whole.settings.copy()
        settings[ROW_WIDTH] = rows.shape[1]
        return GivenInputs(settings, np.ascontiguousarray(rows))

    @contextlib.contextmanager
    def _naming_the_unit(self, part: Part) -> Iterator[None]:
        try:
            yield
        except PathFailure as failure:
            raise PathFailure(self._message_for_unit(part, failure), failure.patience) from None

    def _message_for_unit(self, part: Part, failure: PathFailure) -> str:
        """Return the failure's message, naming the unit at fault and not the kind's first."""
        first, unit = part.kind.units[0], part.kind.units[failure.path % len(part.kind.units)]
        labels = [transition.label for transition in self._model.transitions]
        names = {
            labels[a]: labels[b] for a, b in zip(first.transitions, unit.transitions, strict=True)
        }
        names |= {a.value: b.value for a, b in zip(first.variables, unit.variables, strict=True)}
        pattern = "|".join(rf"(?<!\w){re.escape(old)}(?!\w)" for old in names)
        return re.sub(pattern, lambda match: names[match[0]], str(failure))
