"""Records every state of chosen paths, for pictures, counterexamples and pilot runs.

A path is a function of its key, so any path of a batch can be run again in order to record it.
"""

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
PATH_COLUMN, TIME_COLUMN, MODE_COLUMN, FIRED_COLUMN, FIRST_VARIABLE = range(5)
"""The columns of a recorded row. The variables follow in the model's order."""
_STAGES_PER_TREE = 2**17
"""The room in the logs for the splitting stages of one tree."""


@dataclass(frozen=True)
class Trace:
    """One recorded path. Each array has an entry for each grid point and each event."""

    t: Array
    mode: Array
    fired: Array
    """The number of the transition that led to the entry, or −1."""
    x: Array
    """A row for each variable."""


@dataclass(frozen=True)
class _Recorder(Observer):
    """Logs the state at the start, after each substep and after each transition."""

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
    """Record some of a batch's paths, up to any horizon even if their values settle sooner."""
    quantity = recipe.quantity
    if not quantity.is_open_ended:
        quantity = replace(quantity, finished=ZERO)
    paths = Paths(replace(recipe, quantity=quantity, observer=_Recorder()))
    batch = replace(batch, size=len(chosen))
    tables = {_CHOSEN: np.array(chosen, dtype=np.float64)}
    width = FIRST_VARIABLE + len(recipe.model.all_variables)
    guess = 2 * len(chosen) * batch.grid.steps(batch.level)
    rows, _ = _LOG.collect(lambda log: paths.run(batch, budget, tables | log), width, guess, budget)
    return [*map(_trace, _by_serial(rows).values())]


def recording_recipe(recipe: Recipe) -> Recipe:
    """Return the recipe of the same paths, uncoupled and recording their states."""
    return replace(recipe, coupling=None, observer=_Recorder())


def record_until_settled(
    recipe: Recipe, batch: Batch, steps: float, budget: Budget
) -> tuple[Array, BatchResult]:
    """Record all of a batch's paths as the estimator runs them, and return rows and results.

    The rows have the columns named above, and are sorted by path and then by time. ``steps`` is a
    guess at the steps of one path.
    """
    paths = Paths(recording_recipe(recipe))
    tables = {_CHOSEN: np.arange(batch.size, dtype=np.float64)}
    width, room = (
        FIRST_VARIABLE + len(recipe.model.all_variables),
        int(2 * batch.size * (steps + 2)),
    )
    rows, result = _LOG.collect(
        lambda log: paths.run(batch, budget, tables | log), width, room, budget
    )
    return _sorted_by_path(rows), result


def record_trees(
    recipe: Recipe, splitting: Splitting, batch: Batch, chosen: Sequence[int], budget: Budget
) -> tuple[GrownTrees, Callable[[int], Trace]]:
    """Record some of a batch's trees. Also return a function from a leaf to its whole path."""
    forest, batch = Forest(replace(recipe, observer=_Recorder())), replace(batch, size=len(chosen))
    tables, room = {_CHOSEN: np.array(chosen, dtype=np.float64)}, _STAGES_PER_TREE * len(chosen)
    rows, trees = _LOG.collect(
        lambda log: forest.grow(splitting, batch, budget, room, tables | log),
        FIRST_VARIABLE + len(recipe.model.all_variables),
        room,
        budget,
    )
    parts = _by_serial(rows)

    def path_to(leaf: int) -> Trace:
        return _trace(np.vstack([parts[stage] for stage in trees.stages_to(leaf)]))

    return trees, path_to


def _sorted_by_path(rows: Array) -> Array:
    return rows[np.argsort(rows[:, PATH_COLUMN], kind="stable")]


def _by_serial(rows: Array) -> dict[int, Array]:
    """Group the rows by the number of their path, or in a tree by that of their stage."""
    rows = _sorted_by_path(rows)
    parts = np.split(rows, np.flatnonzero(np.diff(rows[:, PATH_COLUMN])) + 1)
    return {int(part[0, PATH_COLUMN]): part for part in parts}


def _trace(rows: Array) -> Trace:
    _, t, mode, fired = rows.T[:FIRST_VARIABLE]
    return Trace(t, mode, fired, rows.T[FIRST_VARIABLE:])
