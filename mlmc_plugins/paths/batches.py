"""Running a batch of compiled paths, within a budget."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from hybrid_models.expressions.expr import Expr
from hybrid_models.model import Model
from mlmc_plugins.compiler.machine import Machine, Run
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.equations.dynamics import Dynamics, always_noisy, dynamics_of
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.monitors.comparisons import (
    NO_ROUNDING,
    Comparisons,
    Rounding,
    is_compared,
)
from mlmc_plugins.monitors.payoff import Endings
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.paths import program
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.program import Observer, PathProgram
from mlmc_plugins.plugins.plugin import BUILTIN
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.randomness.coupled import PLAIN, CoupledNoise, Member
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.grid import SPANS, Grid, table_of
from mlmc_plugins.simulation.inputs import (
    INPUT_ROWS,
    INPUT_SETTINGS,
    GivenInputs,
    RandomSource,
)
from mlmc_plugins.simulation.scheme import Scheme


@dataclass(frozen=True)
class Batch:
    """Which paths to run. Those of the same samples differ in ``member`` and ``level`` alone."""

    key: Array
    size: int
    grid: Grid
    level: int
    member: Member = PLAIN
    overrun: bool = False
    """Whether to go on past the horizon, for a smoothed time of hitting."""
    most_steps: float = 0.0
    """On level 0, for a path that is not settled."""
    first: int = 0
    """The number of its first path among the key's children."""
    inputs: GivenInputs | None = None
    """For the paths of a search."""


class BatchResult(NamedTuple):
    """What a batch of paths came to."""

    values: Array
    """A row for each call of a functional, and then one for each monitor's time of hitting."""
    modes: Array
    firings: Array
    """Of each transition, by all the paths together; then their entries into ``drawn_modes``."""
    duration: float
    """The time that all the paths together lasted."""
    substeps: int
    margins: Sequence[Margin]
    """Only the paths of pairs have any."""
    overshoots: Mapping[int, Array]
    """For those too: where a call's expression was past a barrier. See ``margins.overshoot``."""
    endings: Endings | None = None
    of_inputs: Array = np.empty((0, 0))
    """A row for each of ``RandomInputs.outputs``."""
    rounding: Rounding = NO_ROUNDING


class PathSource(Protocol):
    noise: CoupledNoise
    most_paths: int
    """In one batch."""
    fewest_paths: int
    """With fewer, lanes would be empty, or Python's overhead would show."""

    sources: Sequence[RandomSource]
    """In the order in which the rows of ``Batch.inputs`` have them."""

    def run(self, batch: Batch, budget: Budget) -> BatchResult:
        """May raise ``PathFailure`` or ``CutOff``."""


@dataclass(frozen=True)
class Recipe:
    """What a compiled path is made from. Those that differ only in parameters' values are equal."""

    model: Model = field(compare=False)
    quantity: Quantity = field(compare=False)
    scheme: Scheme = field(compare=False)
    coupling: Selected | None = field(compare=False)
    time_scale: float = field(compare=False)
    observer: Observer = field(default_factory=Observer)
    path_program: Callable[[Dynamics, Quantity, Scheme, Selected | None, Observer], PathProgram] = (
        PathProgram
    )
    _form: Hashable = field(init=False)

    def __post_init__(self) -> None:
        scheme, quantity = self.scheme, self.quantity
        components = [scheme.stepper, *(call.functional for call in quantity.calls)]
        components += [] if self.coupling is None else [self.coupling]
        form = (
            (
                _form_of(self.model),
                always_noisy(self.model),
                dynamics_of(self.model).precision.whole,
            ),
            (quantity.monitors, quantity.sojourns),
            tuple((c.node, c.expression, is_compared(quantity, c)) for c in quantity.calls),
            (quantity.finished, quantity.breakpoints, quantity.overrun),
            (scheme.crossing, scheme.uniform, scheme.stability, scheme.exact, scheme.inputs),
            scheme.features,
            tuple(component.spec for component in components),
        )
        # Python code may change between calls, and a NumPy stepper holds the parameters' values.
        lasting = (
            all(c.origin.plugin == BUILTIN for c in components)
            and "sdeint" not in scheme.stepper.name
        )
        object.__setattr__(self, "_form", form if lasting else object())


class Paths:
    """Whole paths of one model."""

    most_paths = 2**15

    def __init__(self, recipe: Recipe) -> None:
        self.path_program, self._machine = _compiled(recipe)
        self.noise, self.fewest_paths = (
            self.path_program.noise,
            2**14 if self._machine.code.waits else 64,
        )
        parameters = {**recipe.model.parameters, HORIZON.value: recipe.time_scale}
        self._quantity = recipe.quantity
        self.sources: Sequence[RandomSource] = self.path_program.inputs.sources
        self._comparisons = Comparisons(recipe.model, recipe.quantity)
        self._constants = self._machine.constants(parameters)

    def run(
        self, batch: Batch, budget: Budget, tables: Mapping[Table, Array] | None = None
    ) -> BatchResult:
        """``tables`` are the observer's."""
        outputs = np.empty((len(self.path_program.outputs), batch.size))
        is_paired = batch.member.is_paired
        margins = np.empty((len(self.path_program.margins.outputs), batch.size * is_paired))
        given = {
            program.OUTPUTS: outputs,
            program.MARGINS: margins,
            SPANS: self.spans(batch),
        }
        given |= {program.CLAIMED: np.zeros(1), **(tables or {})}
        ends = self.read(self.execute(batch, budget, given, batch.size), outputs)
        if not is_paired:
            return ends
        return ends._replace(
            margins=self.path_program.margins.read(margins),
            overshoots=self.path_program.margins.overshoots(margins),
        )

    def execute(
        self, batch: Batch, budget: Budget, tables: Mapping[Table, Array], lanes: int
    ) -> BatchResult:
        """Only the totals over all the paths are filled in."""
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
        run = Run(
            self._machine, self._constants, {**given, INPUT_ROWS: inputs.rows, **tables}, lanes
        )
        before, transitions = budget.cost, self.path_program.transitions
        try:
            with np.errstate(all="ignore"):
                for _ in run:
                    budget.cost = before + int(run.total(self.path_program.substeps))
                    budget.check()
        finally:
            budget.cost = int(min(before + run.total(self.path_program.substeps), budget.allowance))
        firings = np.array([*map(run.total, [*transitions.totals, *transitions.entries.values()])])
        duration, nothing = run.total(self.path_program.duration), np.empty(0)
        return BatchResult(nothing, nothing, firings, duration, budget.cost - before, (), {})

    def read(self, totals: BatchResult, outputs: Array) -> BatchResult:
        """With what each path came to."""
        sizes = [len(functional.outputs) for functional in self.path_program.functionals]
        sizes += [len(self.path_program.monitors.hits), 3 * self._quantity.is_open_ended]
        sizes.append(len(self.path_program.inputs.outputs))
        sizes += [sum(len(f.errors.outputs) for f in self.path_program.functionals), 1]
        *parts, hits, endings, of_inputs, error_rows, (close,), modes = np.split(
            outputs, np.cumsum(sizes)
        )
        calls = [
            f.finish(part) for f, part in zip(self.path_program.functionals, parts, strict=True)
        ]
        values, rounding = self._comparisons.settle(
            np.vstack([*calls, hits]),
            self._errors(error_rows),
            self.path_program.close_calls.read(close),
        )
        ended = self._endings(endings, parts, values) if len(endings) else None
        return totals._replace(
            values=values, modes=modes, endings=ended, of_inputs=of_inputs, rounding=rounding
        )

    def _errors(self, rows: Array) -> Array:
        trackers = [functional.errors for functional in self.path_program.functionals]
        parts = np.split(rows, np.cumsum([len(tracker.outputs) for tracker in trackers], dtype=int))
        return np.array(
            [tracker.read(part) for tracker, part in zip(trackers, parts, strict=False)]
        )

    def _endings(self, rows: Array, parts: Sequence[Array], values: Array) -> Endings:
        """A hit that has not come may come at any later time."""
        is_open, quantity = rows[0] > 0, self._quantity
        bounds = np.array([values[:, is_open]] * 2)
        hits, later = bounds[:, len(parts) :], np.nextafter(rows[1, is_open], np.inf)
        for i, call in enumerate(quantity.calls if is_open.any() else ()):
            if call.horizon == math.inf and call.monitor is not None:
                own = self.path_program.functionals[i].bounds(parts[i][:, is_open])
                bounds[:, i] = np.where(np.isinf(hits[1, call.monitor]), own, bounds[:, i])
        for i in (i for i, monitor in enumerate(quantity.monitors) if monitor.end == math.inf):
            hits[0, i] = np.minimum(hits[0, i], later)
        return Endings(rows[0], rows[1], rows[2], bounds)

    def spans(self, batch: Batch) -> Array:
        """Where a level does not halve the cells, both paths of a pair take one plain noise."""
        own, number = (
            batch.grid.spans(batch.level, batch.overrun),
            self.noise.members.index(batch.member),
        )
        other = {"fine": -1, "coarse": 1}.get(batch.member.kind)
        if other is None:
            return table_of(own, [number] * len(own))
        partner = batch.grid.spans(batch.level + other, batch.overrun)
        return table_of(
            own, [number * (a.cells != b.cells) for a, b in zip(own, partner, strict=True)]
        )


@functools.lru_cache(maxsize=32)
def _compiled(recipe: Recipe) -> tuple[PathProgram, Machine]:
    made = recipe.path_program(
        dynamics_of(recipe.model), recipe.quantity, recipe.scheme, recipe.coupling, recipe.observer
    )
    made.take_turn()
    return made, Machine(made.program)


def _form_of(model: Model) -> Hashable:
    """Equal expressions are one object, so this compares quickly."""

    def items(mapping: Mapping[str, Expr] | Mapping[tuple[str, str], Expr]) -> Hashable:
        return tuple(mapping.items())

    return (
        (
            model.variables,
            model.noises,
            tuple(model.parameters),
            model.initial_mode,
            items(model.initial),
            tuple(model.walls.items()),
        ),
        tuple(
            (label, items(mode.drift), items(mode.diffusion)) for label, mode in model.modes.items()
        ),
        tuple(
            (t.label, t.sources, t.when, t.rate, items(t.targets), items(t.reset))
            for t in model.transitions
        ),
    )
