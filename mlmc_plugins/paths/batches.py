"""Runs a compiled path program for a batch of paths, and reads its outputs into arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.compiler.machine import Machine, Run
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.compiler.ring_buffers import memory_for
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.monitors.comparisons import (
    NO_ROUNDING,
    Comparisons,
    Rounding,
)
from mlmc_plugins.monitors.payoff import Endings
from mlmc_plugins.monitors.stopping import ESCAPED, OPEN
from mlmc_plugins.paths import program
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe, compiled
from mlmc_plugins.paths.room import FIRST_ROOM, with_enough_room
from mlmc_plugins.paths.schedule import CLAIMED, MARGINS, OUTPUTS
from mlmc_plugins.randomness.coupled import PLAIN, CoupledNoise, Member
from mlmc_plugins.randomness.quasi_inputs import QuasiDraws
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.grid import SPANS, Grid, table_of
from mlmc_plugins.simulation.inputs import (
    INPUT_ROWS,
    INPUT_SETTINGS,
    GivenInputs,
    RandomSource,
)
from mlmc_plugins.simulation.runaway import RunawayCheck

_STEPS_BEFORE_A_QUICK_VERSION = 5e6
"""A program that has taken this many path-steps has run for twice as long as it takes to compile
a quick substep, which then saves up to a quarter of what is left."""
_STEPS_BEFORE_DROPPING_TAPES = 3e5
"""The same for a program with tapes, whose steps may be five times as slow as they need be."""
_CELLS_UNDER_WAY = 2**17
"""The paths that run side by side have at most about this many grid cells together. More would
delay the report of a fault late in a long path, and events are too seldom there to need packing."""
_FEWEST_PATHS = 64
"""A batch with fewer paths would leave lanes idle for much of its time."""
_FEWEST_PATHS_WITH_PYTHON = 2**14
"""A program that calls Python needs this many paths to spread the overhead of each call."""


@dataclass(frozen=True)
class Batch:
    """Says which paths to run.

    The fine and the coarse paths of the same samples are two batches, which differ only in
    ``member`` and ``level``.
    """

    key: Array
    """The key whose children are the paths' keys."""
    size: int
    grid: Grid
    level: int
    member: Member = PLAIN
    overrun: bool = False
    """Whether paths go on past the horizon, so that a hitting time can be smoothed."""
    most_steps: float = 0.0
    """With no time bound, a path is given up after this many substeps, times 2^level."""
    first: int = 0
    """The number of the first path among the key's children."""
    inputs: GivenInputs | None = None
    """The settings by which a search steers the random inputs of its paths."""
    quasi: QuasiDraws | None = None
    """The draws that the paths take from quasi-random points, and not from their keys."""

    @property
    def quasi_numbers(self) -> NDArray[np.intp] | None:
        """The numbers of the samples, if they are quasi-random."""
        return None if self.quasi is None else np.arange(self.first, self.first + self.size)


class BatchResult(NamedTuple):
    """The results of a batch. Arrays have a column for each path, unless they are totals."""

    values: Array
    """A row for each call of a functional, and then one for each monitor's hitting time."""
    modes: Array
    """A row of final modes, or no row if the model has only one mode."""
    firings: Array
    """The total firings of each transition, and then the entries into each randomly drawn mode."""
    duration: float
    """The total time that the paths lasted."""
    substeps: int
    margins: Sequence[Margin]
    """How near the paths came to other outcomes. Only those of coupled pairs record this."""
    overshoots: Mapping[int, Array]
    """For coupled pairs, the ends of each call's ``diagnostics.overshoot.OvershootRange``."""
    endings: Endings | None = None
    """How the paths ended, if the question has no time bound."""
    of_inputs: Array = np.empty((0, 0))
    """A row for each of ``RandomInputs.outputs``."""
    rounding: Rounding = NO_ROUNDING
    stops_for_delays: float = 0.0
    """The number of substeps that ended only to replay a step of the past."""


class PathSource(Protocol):
    """Something that runs batches: whole ``Paths``, or a ``Population`` unit by unit."""

    noise: CoupledNoise
    most_paths: int
    """The most paths in one batch."""
    fewest_paths: int
    """The fewest that are efficient. With fewer, lanes are idle, or Python's overhead shows."""
    calls_python: bool
    """Whether the paths call Python as they run. Threads would then wait for each other."""

    sources: Sequence[RandomSource]
    """The model's random inputs, in the order in which ``Batch.inputs`` has them."""

    def run(self, batch: Batch, budget: Budget) -> BatchResult:
        """Run the batch, and charge it to the budget. May raise ``PathFailure`` or ``CutOff``."""


class Paths:
    """Runs whole paths of one model."""

    most_paths = 2**15
    """The most paths in one batch, which bounds the size of its arrays."""

    def __init__(self, recipe: Recipe) -> None:
        self.path_program, self.schedule, self._machine = compiled(recipe)
        self.noise = self.path_program.noise
        self.calls_python = self._machine.waits
        self.fewest_paths = _FEWEST_PATHS_WITH_PYTHON if self.calls_python else _FEWEST_PATHS
        parameters = {**recipe.model.parameters, HORIZON.value: recipe.time_scale}
        parameters |= recipe.escape.parameters
        self._quantity, self._members = recipe.quantity, recipe.members
        self.sources: Sequence[RandomSource] = self.path_program.inputs.sources
        self._comparisons = Comparisons(recipe.model, recipe.quantity)
        self._parameters = parameters
        self._constants: dict[Machine, tuple[Array, Mapping[Table, Array]]] = {}
        self._rooms: dict[int, int] = {}
        """For a model with delays, the room for the past that has been enough on each level."""

    def run(
        self, batch: Batch, budget: Budget, tables: Mapping[Table, Array] | None = None
    ) -> BatchResult:
        """Run the batch. ``tables`` are any that the recipe's observer reads or writes."""
        given = self.tables_for(batch) | dict(tables or {})
        lanes = min(batch.size, 1 + _CELLS_UNDER_WAY // batch.grid.steps(batch.level))
        lanes = batch.size if self.calls_python else lanes

        def attempt(room: int) -> BatchResult:
            fitting, memory = self.memory_for(room, lanes)
            given.update(self.path_program.readings.tables_for(given[SPANS], batch.size))
            totals = self.execute(batch, budget, given | memory, fitting)
            self._rooms[batch.level] = room
            return totals

        room = self._rooms.get(batch.level) or 2 * self._rooms.get(batch.level - 1, FIRST_ROOM)
        return self.results(with_enough_room(attempt, room, budget, given), given)

    def tables_for(self, batch: Batch) -> dict[Table, Array]:
        """Return the tables that a schedule needs in order to run each path of the batch."""
        paired = batch.size * batch.member.is_paired
        return {
            OUTPUTS: np.empty((len(self.path_program.outputs), batch.size)),
            MARGINS: np.empty((len(self.path_program.margins.outputs), paired)),
            SPANS: self.spans(batch),
            CLAIMED: np.zeros(1),
        }

    def results(self, totals: BatchResult, tables: Mapping[Table, Array]) -> BatchResult:
        """Return the totals with all that the paths have left in ``tables_for`` their batch."""
        self._machine.work += totals.substeps
        result, margins = self.read(totals, tables[OUTPUTS], tables), tables[MARGINS]
        if not margins.shape[1]:
            return result
        ranges = self.path_program.margins.overshoots(margins)
        followed = enumerate(member.followed for member in self._members)
        return result._replace(
            margins=self.path_program.margins.read(margins),
            overshoots={call: ranges[number] for call, number in followed if number in ranges},
        )

    def execute(
        self, batch: Batch, budget: Budget, tables: Mapping[Table, Array], lanes: int
    ) -> BatchResult:
        """Run the machine code on at most ``lanes`` lanes, and return the totals over all paths.

        Each path's own results are left in the ``tables``, for ``read``.
        """
        with self.executing(batch, budget, tables, lanes) as execution:
            execution.advance()
        return execution.totals()

    def memory_for(self, room: int, lanes: int) -> tuple[int, dict[Table, Array]]:
        """Return at most ``lanes``, and the tables that give each of them room for its past."""
        queues = self.path_program.delays.queues
        if not queues:
            return lanes, {}
        return memory_for(queues, room, min(lanes, self._best_machine().best_lanes))

    def executing(
        self,
        batch: Batch,
        budget: Budget,
        tables: Mapping[Table, Array],
        lanes: int,
        all_resident: bool = False,
    ) -> "Execution":
        """Prepare a run as ``execute`` does, for a caller that advances it more than once."""
        settings = [
            batch.key[0],
            batch.size,
            2.0**batch.level,
            batch.member.is_paired,
            batch.most_steps,
            batch.first,
        ]
        inputs = batch.inputs or GivenInputs(np.zeros(1), np.zeros(1))
        given = {program.BATCH: np.array(settings), INPUT_SETTINGS: inputs.settings}
        machine = self._best_machine()
        constants, constant_tables = self._constants[machine]
        given |= (batch.quasi or QuasiDraws()).tables
        given |= {INPUT_ROWS: inputs.rows, **constant_tables, **tables}
        unused = frozenset() if batch.member.is_paired else self.path_program.only_for_pairs
        run = Run(machine, constants, given, lanes, all_resident, unused)
        runaway = None
        # Other paths have a limit on their steps, and may well be meant to escape.
        if batch.inputs is None and not self._quantity.is_open_ended:
            runaway = RunawayCheck(
                self.path_program.path,
                self.path_program.watched.conditions,
                self._parameters,
                self._quantity.horizon,
            )
        return Execution(self.path_program, run, budget, runaway)

    def _best_machine(self) -> Machine:
        """Return the machine with a quick substep, if it exists or the work so far justifies it."""
        is_slow = self._machine.may_drop_tapes
        enough = _STEPS_BEFORE_DROPPING_TAPES if is_slow else _STEPS_BEFORE_A_QUICK_VERSION
        if self._machine.work >= enough:
            self._machine.compile_quick()
        machine, parameters = self._machine.quick or self._machine, self._parameters
        if machine not in self._constants:
            constants = machine.constants(parameters), machine.constant_tables(parameters)
            self._constants[machine] = constants
        return machine

    def read(
        self, totals: BatchResult, outputs: Array, tables: Mapping[Table, Array] | None = None
    ) -> BatchResult:
        """Return the totals with each path's own results, which are the rows of ``outputs``."""
        rows = self.path_program.output_rows
        parts = [outputs[own] for own in rows.functionals]
        with_errors = [(part, outputs[own]) for part, own in zip(parts, rows.errors, strict=True)]
        calls, errors = self.path_program.readings.read(
            self._quantity.calls, self._members, with_errors, tables or {}
        )
        (close_call,), endings = outputs[rows.close_call], outputs[rows.endings]
        values, rounding = self._comparisons.settle(
            np.vstack([*calls, outputs[rows.hits]]),
            np.array(errors),
            self.path_program.close_calls.read(close_call),
        )
        return totals._replace(
            values=values,
            modes=outputs[rows.modes],
            endings=self._endings(endings, parts, values) if len(endings) else None,
            of_inputs=outputs[rows.of_inputs],
            rounding=rounding,
        )

    def _endings(self, rows: Array, parts: Sequence[Array], values: Array) -> Endings:
        """Bound the values that the paths which were given up could still have had.

        A goal that has not been met may be met at any later time, or never.
        """
        is_open, quantity = rows[0] > 0, self._quantity
        bounds = np.array([values[:, is_open]] * 2)
        hits, later = bounds[:, len(parts) :], np.nextafter(rows[1, is_open], np.inf)
        for i, call in enumerate(quantity.calls):
            if is_open.any() and call.horizon == math.inf and call.monitor is not None:
                own = self.path_program.functionals[i].bounds(parts[i][:, is_open])
                bounds[:, i] = np.where(np.isinf(hits[1, call.monitor]), own, bounds[:, i])
        for i, monitor in enumerate(quantity.monitors):
            if monitor.end == math.inf:
                hits[0, i] = np.minimum(hits[0, i], later)
        return Endings(
            rows[0] == OPEN, rows[1], rows[2], bounds, rows[0] == ESCAPED, rows[3:, is_open]
        )

    def spans(self, batch: Batch) -> Array:
        """Return the table of spans between breakpoints, with the member whose noise each takes.

        In a span that has as many grid cells on both levels, both paths of a pair take the same
        plain noise.
        """
        own = batch.grid.spans(batch.level, batch.overrun)
        number = self.noise.members.index(batch.member)
        if not batch.member.is_paired:
            return table_of(own, [number] * len(own), own)
        partner_level = batch.level - 1 if batch.member.kind == "fine" else batch.level + 1
        partner = batch.grid.spans(partner_level, batch.overrun)
        plain = self.noise.members.index(PLAIN)
        numbers = [
            number if a.cells != b.cells else plain for a, b in zip(own, partner, strict=True)
        ]
        return table_of(own, numbers, own if batch.member.kind == "fine" else partner)


class Execution:
    """A batch on its lanes. Leaving the context tells the budget why steps were short."""

    def __init__(
        self,
        path_program: program.PathProgram,
        run: Run,
        budget: Budget,
        runaway: RunawayCheck | None,
    ) -> None:
        self._path_program, self._run = path_program, run
        self._budget, self._runaway = budget, runaway
        self._substeps = 0

    def __enter__(self) -> "Execution":
        return self

    def __exit__(self, *exception: object) -> None:
        self._charge()
        self._budget.cost = int(min(self._budget.cost, self._budget.allowance))
        for cause, counter in self._path_program.extra_steps:
            self._budget.extra_steps[cause] += int(self._run.total(counter))

    def advance(self) -> None:
        """Run until no lane has a pass to run. May raise ``PathFailure`` or ``CutOff``."""
        with np.errstate(all="ignore"):
            for _ in self._run:
                self._charge()
                self._budget.check()
                if self._runaway is not None:
                    self._runaway.look(self._substeps, self._run.lanes)

    def set_phase(self, phase: int) -> None:
        """Put every lane into this phase, even those that have no path."""
        self._run.values(self._path_program.phase).fill(phase)

    def totals(self) -> BatchResult:
        """Return the totals over all the paths."""
        total, transitions = self._run.total, self._path_program.transitions
        firings = np.array([*map(total, [*transitions.totals, *transitions.entries.values()])])
        duration, nothing = total(self._path_program.duration), np.empty(0)
        found = BatchResult(nothing, nothing, firings, duration, self._substeps, (), {})
        return found._replace(stops_for_delays=sum(map(total, self._path_program.delays.stops)))

    def _charge(self) -> None:
        before, self._substeps = self._substeps, int(self._run.total(self._path_program.substeps))
        self._budget.cost += self._substeps - before
