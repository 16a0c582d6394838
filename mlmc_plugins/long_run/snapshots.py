"""Runs paths, and keeps their states at given times."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, ZERO, Expr, name
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.long_run.heating import HeatedInputs
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.paths.batches import BatchResult, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.log import Log
from mlmc_plugins.paths.program import Observer, PathProgram
from mlmc_plugins.records import WARM_UP_SHARE, Array
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.grid import Grid
from mlmc_plugins.simulation.inputs import GivenInputs

SNAPSHOTS = 64
"""A window of time has this many snapshots. The mean of half of them is then good to a sixth of a
standard deviation."""
_LOG = Log("snapshots")


def times_within(start: float, end: float) -> Array:
    """Return a time in each of ``SNAPSHOTS`` equal parts of a window, and last its end.

    They are irregular, so that they keep step with no cycle.
    """
    places = np.arange(SNAPSHOTS) + np.random.default_rng(0).uniform(0.05, 1, SNAPSHOTS)
    return np.append(start + (end - start) * places[:-1] / SNAPSHOTS, end)


@dataclass(frozen=True)
class Snapshots:
    """The states of some paths within a window. Each array has the shape (times, paths)."""

    state: dict[Expr, Array]
    """The values of the variables, and of ``TIME``."""
    parameters: dict[Expr, float]

    @property
    def times(self) -> Array:
        return np.asarray(self.state[TIME][:, 0])

    @property
    def paths(self) -> int:
        return int(self.state[TIME].shape[1])

    def of(self, expressions: Sequence[Expr]) -> list[Array]:
        """Return the values of these expressions."""
        found = evaluate(expressions, {**self.parameters, **self.state})
        return [np.broadcast_to(values, self.state[TIME].shape).astype(float) for values in found]

    def on(self, paths: slice | NDArray[np.bool_]) -> "Snapshots":
        return replace(self, state={x: values[:, paths] for x, values in self.state.items()})

    def at(self, times: slice) -> "Snapshots":
        return replace(self, state={x: values[times] for x, values in self.state.items()})


@dataclass(frozen=True)
class _AtBreakpoints(Observer):
    variables: tuple[Expr, ...]

    def moved(self, path_program: PathProgram) -> None:
        with path_program.program.when(path_program.clock.at_breakpoint):
            _LOG.append(path_program.program, [path_program.serial, TIME, *self.variables])


class SnapshotPaths:
    """Runs whole paths with a sampler's stepper and step size, for any length of time."""

    def __init__(self, sampler: Sampler, variables: Sequence[Expr], level: int) -> None:
        self.sampler, self._variables, self._level = sampler, tuple(variables), level
        self.cell = sampler.grid.breakpoints[-1] / sampler.grid.coarsest
        """The length of a grid cell on level 0."""

    def finer(self, levels: int) -> "SnapshotPaths":
        return SnapshotPaths(self.sampler, self._variables, self._level + levels)

    def run(
        self, times: Array, count: int, budget: Budget, stresses: GivenInputs | None = None
    ) -> tuple[Snapshots, BatchResult]:
        """Run paths up to the last of the times. A stressed path that ends early has NaNs."""
        job, grid = self.sampler.job, Grid((0.0, *times.tolist()), times[-1] / self.cell, 0.0)
        kind = "lone" if stresses is None else "search"
        batch = replace(self.sampler.batch(kind, self._level, count), grid=grid, inputs=stresses)
        paths, width = self.paths(grid.breakpoints), 2 + len(self._variables)
        rows, result = _LOG.collect(
            lambda log: paths.run(batch, budget, log), width, 2 * len(times) * count, budget
        )
        table = np.full((len(self._variables), len(times), count), np.nan)
        table[:, np.searchsorted(times, rows[:, 1], "right") - 1, rows[:, 0].astype(int)] = rows.T[
            2:
        ]
        state = dict(zip(self._variables, table, strict=True))
        state[TIME] = np.repeat(times[:, None], count, axis=1)
        return Snapshots(state, {name(k): v for k, v in job.model.parameters.items()}), result

    def paths(self, breakpoints: tuple[float, ...]) -> Paths:
        recipe = self.sampler.job.recipe
        nothing = replace(
            recipe.quantity,
            calls=(),
            payoffs=(ZERO,),
            signed_distance=None,
            breakpoints=breakpoints,
        )
        return Paths(
            replace(
                recipe,
                quantity=nothing,
                scheme=replace(recipe.scheme, inputs=HeatedInputs, draws_integrals=False),
                coupling=None,
                time_scale=breakpoints[-1],
                observer=_AtBreakpoints(self._variables),
            )
        )

    def payoffs(self, snapshots: Snapshots) -> Array:
        """Return a rough value of each payoff on each path, from a straight line through them.

        The functionals see the snapshots as the part of a path that follows its warm-up.
        """
        job, times = self.sampler.job, snapshots.state[TIME]
        length = (times[-1, 0] - times[0, 0]) / (1 - WARM_UP_SHARE)
        times, values = times + (length - times[-1]), []
        # The calls of a curve differ only in their expressions, so their paths make one batch.
        for _, alike in itertools.groupby(job.quantity.calls, lambda c: (c.node.value, c.args)):
            calls, read = [*alike], dynamics_of(job.model).with_mode_numbers
            functional = BatchFunctional(replace(calls[0], horizon=length))
            path = np.hstack(snapshots.of([read(call.expression) for call in calls]))
            clock = np.tile(times, len(calls))
            state = functional.start([path[0]])
            for t, later, start, end in zip(clock, clock[1:], path, path[1:], strict=False):
                state = functional.update_straight(state, t, later - t, start, end)
            values += np.split(functional.finish(state, [path[-1]]), len(calls))
        symbols = dict(zip(job.quantity.values, values, strict=True))
        payoffs = job.quantity.in_values(job.quantity.payoffs)
        return np.array(evaluate(payoffs, {**snapshots.parameters, **symbols}), dtype=float)
