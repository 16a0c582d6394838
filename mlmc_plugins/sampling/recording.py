"""Keeping whole paths, for pictures and counterexamples."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybrid_models.expressions.expr import TIME, ZERO, Expr
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.log import Log
from mlmc_plugins.paths.program import Observer, PathProgram
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.rare.forest import Forest, GrownTrees
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.splitting import Splitting

_CHOSEN = Table("chosen paths")
_LOG = Log("states")
_LEGS_A_TREE = 2**17


@dataclass(frozen=True)
class Trace:
    """A row for each grid point and each event."""

    t: Array
    mode: Array
    fired: Array
    """The transition that led to the row, or -1."""
    x: Array


@dataclass(frozen=True)
class _Recorder(Observer):
    def numbered(self, path_program: PathProgram) -> Expr:
        return path_program.program.read(_CHOSEN, path_program.path.number)

    def started(self, path_program: PathProgram) -> None:
        self._keep(path_program, NONE)

    def moved(self, path_program: PathProgram) -> None:
        self._keep(path_program, NONE)

    @contextlib.contextmanager
    def firing(self, path_program: PathProgram, transition: Expr) -> Iterator[None]:
        yield
        self._keep(path_program, transition)

    def _keep(self, path_program: PathProgram, fired: Expr) -> None:
        _LOG.append(
            path_program.program,
            [path_program.serial, TIME, MODE, fired, *path_program.path.dynamics.x],
        )


def record(recipe: Recipe, batch: Batch, chosen: Sequence[int], budget: Budget) -> list[Trace]:
    """Some of a batch's paths, each taken to any horizon even if its value is settled."""
    quantity = recipe.quantity
    quantity = quantity if quantity.is_open_ended else replace(quantity, finished=ZERO)
    paths, batch = (
        Paths(replace(recipe, quantity=quantity, observer=_Recorder())),
        replace(batch, size=len(chosen)),
    )
    tables = {_CHOSEN: np.array(chosen, dtype=np.float64)}
    width, guess = 4 + len(recipe.model.variables), 2 * len(chosen) * batch.grid.steps(batch.level)
    rows, _ = _LOG.collect(lambda log: paths.run(batch, budget, tables | log), width, guess, budget)
    return [*map(_trace, _by_serial(rows).values())]


def recording_recipe(recipe: Recipe) -> Recipe:
    """The recipe of the same paths, compiled so that they keep their states."""
    return replace(recipe, coupling=None, observer=_Recorder())


def record_until_settled(
    recipe: Recipe, batch: Batch, steps: float, budget: Budget
) -> tuple[Array, BatchResult]:
    """All of a batch's paths as the estimator runs them, and what they came to.

    Each row holds the path's number, the time, the mode, the transition that led there or -1, and
    the variables. Rows are sorted by path and then by time. ``steps`` is a guess at a path's steps.
    """
    paths = Paths(recording_recipe(recipe))
    tables = {_CHOSEN: np.arange(batch.size, dtype=np.float64)}
    width, room = 4 + len(recipe.model.variables), int(2 * batch.size * (steps + 2))
    rows, ends = _LOG.collect(
        lambda log: paths.run(batch, budget, tables | log), width, room, budget
    )
    return rows[np.argsort(rows[:, 0], kind="stable")], ends


def record_trees(
    recipe: Recipe, splitting: Splitting, batch: Batch, chosen: Sequence[int], budget: Budget
) -> tuple[GrownTrees, Callable[[int], Trace]]:
    """Some of a batch's trees, and a function that gives the whole path to one of their leaves."""
    forest, batch = Forest(replace(recipe, observer=_Recorder())), replace(batch, size=len(chosen))
    tables, room = {_CHOSEN: np.array(chosen, dtype=np.float64)}, _LEGS_A_TREE * len(chosen)
    rows, growth = _LOG.collect(
        lambda log: forest.grow(splitting, batch, budget, room, tables | log),
        4 + len(recipe.model.variables),
        room,
        budget,
    )
    parts = _by_serial(rows)

    def path_to(leaf: int) -> Trace:
        return _trace(np.vstack([parts[stage] for stage in growth.stages_to(leaf)]))

    return growth, path_to


def _by_serial(rows: Array) -> dict[int, Array]:
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return {
        int(part[0, 0]): part for part in np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
    }


def _trace(rows: Array) -> Trace:
    _, t, mode, fired, *_ = rows.T
    return Trace(t, mode, fired, rows.T[4:])
