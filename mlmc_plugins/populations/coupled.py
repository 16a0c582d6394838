"""Runs a batch of a coupled population's paths, with all the units of all of them side by side."""

import contextlib
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.compiler.program import Table
from mlmc_plugins.diagnostics.margin import only_unexplained
from mlmc_plugins.ledger import UNRESOLVED_COUPLING
from mlmc_plugins.paths.batches import Batch, BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.populations.exchange import Exchange
from mlmc_plugins.populations.lockstep import WOKEN, UntabulatedInputs
from mlmc_plugins.populations.observer import CHANGES
from mlmc_plugins.populations.paths import Population
from mlmc_plugins.populations.plan import Plan
from mlmc_plugins.populations.tables import FIRINGS, INNER_STEPS
from mlmc_plugins.records import Array

_LANES_IN_A_BATCH = 2**13
"""Every lane is visited in every cell. More would miss the cache, and with fewer Python's overhead
for each exchange would show."""
_FEWEST_PATHS = 64
"""A batch has at least this many whole paths, to hide Python's overhead in a replay."""
_FIRINGS_OF_A_UNIT = 16
"""The log of a pilot's firings starts with room for this many of each unit, and grows if full."""
_INNER_STEPS_OF_A_UNIT = 64
"""The log of substeps that end within a cell starts with room for this many."""


class ExchangeTrace(NamedTuple):
    """What passed between the units in one batch, from which a pilot judges its grid."""

    firings: Array
    """The rows of ``tables.FIRINGS``."""
    inner_steps: Array
    """The unit, the whole path and the time, for each substep that ended within a grid cell."""
    grid: Array
    """The times of the exchanges."""
    ports: list[Array]
    """For each input and output of each kind, its values in ``Exchange.history``. The array has the
    shape (exchanges, 3, units, paths), as each exchange records three values."""
    is_unresolved: bool
    """Whether any unit met an interaction that the exchanges do not resolve."""
    events: float
    """The mean number of transitions in a whole path."""


class CoupledPopulation(Population):
    """A population whose units exchange their ports at the end of each grid cell.

    ``instants`` are the times of further exchanges. They are added to the breakpoints.
    """

    def __init__(self, recipe: Recipe, plan: Plan, instants: tuple[float, ...]) -> None:
        assert plan.interaction is not None
        self._interaction = plan.interaction
        self._breakpoints = tuple(sorted({*recipe.quantity.breakpoints, *instants}))
        parts = [
            replace(part, quantity=replace(part.quantity, breakpoints=self._breakpoints))
            for part in plan.parts
        ]
        scheme = replace(recipe.scheme, inputs=UntabulatedInputs)
        super().__init__(replace(recipe, scheme=scheme), replace(plan, parts=parts))
        self.most_paths = max(_LANES_IN_A_BATCH // self._units, _FEWEST_PATHS)
        self.fewest_paths = self.most_paths

    def trace(self, batch: Batch, budget: Budget) -> ExchangeTrace:
        """Run a batch, and return what passed between its units in place of the property."""

        def run(logs: dict[Table, Array]) -> tuple[Exchange, list[BatchResult]]:
            exchange = self._exchange(batch)
            exchange.history = []
            with self._charging(budget) as own:
                return exchange, self._run_together(
                    exchange, batch, own, logs | CHANGES.discarded()
                )

        def run_with_steps(
            firings: dict[Table, Array],
        ) -> tuple[Array, tuple[Exchange, list[BatchResult]]]:
            room = _INNER_STEPS_OF_A_UNIT * lanes
            return INNER_STEPS.collect(lambda steps: run(firings | steps), 2, room, budget)

        lanes = self._units * batch.size
        firings, (steps, (exchange, results)) = FIRINGS.collect(
            run_with_steps, 3, _FIRINGS_OF_A_UNIT * lanes, budget
        )
        steps = np.column_stack([*np.divmod(steps[:, 0], batch.size), steps[:, 1]])
        spans = replace(batch.grid, breakpoints=self._breakpoints).spans(batch.level)
        grid = np.unique(np.concatenate([np.linspace(a, b, cells + 1) for a, b, cells in spans]))
        wiring, ports = self._interaction.wiring, []
        history = np.reshape(
            exchange.history or [], (-1, 3, len(wiring.is_outbox) + len(wiring.is_kick), batch.size)
        )
        sent, received = np.split(history, [len(wiring.is_outbox)], axis=2)
        for values, kinds, is_left_out in (
            (sent, wiring.sent_rows, wiring.is_outbox),
            (received, wiring.received_rows, wiring.is_kick),
        ):
            for part, rows in zip(self._plan.parts, kinds, strict=True):
                firsts = range(rows.start, rows.stop + 1, len(part.kind.units))
                ports += [
                    values[:, :, a:b] for a, b in itertools.pairwise(firsts) if not is_left_out[a]
                ]
        events = float(self._firings(results).sum()) / batch.size
        return ExchangeTrace(
            firings, steps, grid, ports, bool(exchange.is_unresolved().any()), events
        )

    def _exchange(self, batch: Batch) -> Exchange:
        return Exchange(
            self._interaction, [len(p.kind.units) for p in self._plan.parts], batch.size
        )

    def _run_units(
        self, batch: Batch, budget: Budget, log: dict[Table, Array]
    ) -> list[BatchResult]:
        logs = log | FIRINGS.discarded() | INNER_STEPS.discarded()
        return self._run_together(self._exchange(batch), batch, budget, logs)

    def _run_together(
        self, exchange: Exchange, batch: Batch, budget: Budget, logs: dict[Table, Array]
    ) -> list[BatchResult]:
        batch = replace(batch, grid=replace(batch.grid, breakpoints=self._breakpoints))
        executions, tables = [], []
        with contextlib.ExitStack() as stack:
            for number, paths in enumerate(self._paths):
                own, given = self._batch_of_units(number, batch)
                tables.append(given | paths.tables_for(own) | exchange.tables_of(number) | logs)
                execution = paths.executing(own, budget, tables[-1], own.size, all_resident=True)
                executions.append(stack.enter_context(execution))

            def advance() -> None:
                for part, execution in zip(self._plan.parts, executions, strict=True):
                    with self._naming_the_unit(part):
                        execution.advance()
                    execution.set_phase(WOKEN)

            exchange.run(batch.grid.spans(batch.level, batch.overrun), advance)
        both = zip(self._paths, executions, tables, strict=True)
        first, *others = (paths.results(execution.totals(), own) for paths, execution, own in both)
        unresolved = only_unexplained(UNRESOLVED_COUPLING, exchange.is_unresolved())
        return [first._replace(margins=[*first.margins, unresolved]), *others]
