"""Running a batch of trees."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.compiler.program import Table
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.program import CLAIMED
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.rare import lookup, tree
from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.rare.stack import KEY, LEG, WEIGHT, Stack
from mlmc_plugins.rare.tilts import HASTENED, PROPOSALS, TAILS
from mlmc_plugins.rare.tree import Leaf, Leg, Tree
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.grid import SPANS
from mlmc_plugins.splitting import Splitting

_LANES, _MOST_ALIVE = 2**11, 2**9
"""If Python serves the lanes: trees are begun only while most lanes are free for their clones."""
_END_WEIGHT = Leg._fields.index("end_weight")
_FOR_ROOTS, _FOR_CLONES = 0.5, 0.75
"""The shares of the log of legs after which it must not grow by any."""


class Leaves(NamedTuple):
    """The members that came to their end."""

    roots: Index
    legs: Index
    members: Index
    weights: Array
    outputs: Array
    margins: Array


class Growth(NamedTuple):
    trees: int
    """Fewer than were asked for, if the log of legs filled up."""
    leaves: Leaves
    ends: BatchResult
    """Of the leaves, but with no margins."""
    legs: Array
    """A column for each that was logged."""


class Forest:
    def __init__(self, recipe: Recipe) -> None:
        """The recipe's ``life`` must make a ``Tree``."""
        self.paths = Paths(recipe)
        assert isinstance(self.paths.path_program, Tree)
        self.tree = self.paths.path_program
        self._leaves_a_tree = 4.0
        """How much room to give their log at first."""

    def grow(
        self,
        splitting: Splitting,
        batch: Batch,
        budget: Budget,
        legs: int = 0,
        tables: Mapping[Table, Array] | None = None,
        resample: Callable[[Array, Array], tuple[Index, Array, Array]] | None = None,
    ) -> Growth:
        """``legs`` is the room to log them in, and ``tables`` are the observer's.

        With ``resample``, that decides after each leg which branches go on, and not the importance.
        """
        own, sizes = self.tree, [len(Leaf._fields), len(self.tree.outputs)]
        batch = replace(batch, member=own.members[0])
        log = np.empty((legs, len(Leg._fields) + len(own.features)))

        def run(more: dict[Table, Array]) -> tuple[dict[Table, Array], BatchResult]:
            clones, before = Stack(own.width), budget.cost
            given = self._tables(splitting, batch, legs, parks=resample is not None)
            given |= {**clones.tables, **more, **(tables or {}), tree.LEGS: log}
            totals = self.paths.execute(batch, budget, given, _LANES)
            while (
                resample and len(clones.parked) and given[tree.LEGS_BEGUN][0] < _FOR_CLONES * legs
            ):
                ends = log[clones.parked[:, LEG].astype(np.intp)].T
                chosen, factors, keys = resample(ends[len(Leg._fields) :], ends[_END_WEIGHT])
                rows = clones.parked[chosen]
                rows[:, KEY], rows[:, WEIGHT] = keys, rows[:, WEIGHT] * factors
                clones.restart(rows)
                self.paths.execute(batch, budget, given, _LANES)
            return given, totals._replace(substeps=budget.cost - before)

        width = sum(sizes) + len(own.margins.outputs)
        room = legs or int(self._leaves_a_tree * batch.size)
        rows, (given, totals) = tree.LEAVES.collect(run, width, max(room, 2**14), budget)
        trees = min(int(given[CLAIMED][0]), batch.size)
        self._leaves_a_tree = max(self._leaves_a_tree, 2 * len(rows) / trees)
        (*numbers, weights), outputs, margins = np.split(rows.T.copy(), np.cumsum(sizes))
        roots, serials, members = (row.astype(np.intp) for row in numbers)
        leaves = Leaves(roots, serials, members, weights, outputs, margins)
        logged = log[: int(given[tree.LEGS_BEGUN][0])].T.copy()
        return Growth(trees, leaves, self.paths.read(totals, outputs), logged)

    def _tables(
        self, splitting: Splitting, batch: Batch, legs: int, parks: bool
    ) -> dict[Table, Array]:
        levels = ((m, batch.level - (m.kind == "coarse")) for m in self.tree.members)
        stretches = [self.paths.spans(replace(batch, member=m, level=k)) for m, k in levels]
        limits = [share * legs or math.inf for share in (_FOR_ROOTS, _FOR_CLONES)]
        settings = [
            len(stretches[0]),
            splitting.cells,
            splitting.firings,
            splitting.climb,
            math.inf if parks else _MOST_ALIVE,
            *limits,
            legs,
            parks,
        ]
        counters = CLAIMED, tree.LEGS_BEGUN, tree.BRANCHES_BEGUN, tree.BRANCHES_ENDED
        return {
            **lookup.tables_of(splitting),
            **{counter: np.zeros(1) for counter in counters},
            SPANS: np.vstack(stretches),
            tree.SETTINGS: np.array(settings, dtype=np.float64),
            tree.IMPORTANCE: splitting.importance,
            HASTENED: splitting.hastened.ravel(),
            TAILS: splitting.tails,
            PROPOSALS: np.concatenate([*(p.rows.ravel() for p in splitting.proposals), [0.0]]),
        }
