"""Running a batch of trees, and reading their logs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.compiler.program import Table
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.paths.room import FIRST_ROOM, with_enough_room
from mlmc_plugins.paths.schedule import CLAIMED
from mlmc_plugins.rare import lookup, tables
from mlmc_plugins.rare.instalments import Instalment
from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.rare.stack import KEY, STAGE, WEIGHT, Stack
from mlmc_plugins.rare.tables import LeafRow, Settings, StageRow
from mlmc_plugins.rare.tilted_draws import PROPOSALS, TILT_CHANCES
from mlmc_plugins.rare.tilted_hazards import HAZARD_CHANCES
from mlmc_plugins.rare.tree import Tree
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.grid import SPANS
from mlmc_plugins.splitting import Splitting

_ROWS_IN_THE_CACHE = 1024
"""This many rows of the log of stages fit in the processor's cache."""

Resample = Callable[[Array, Array], tuple[Index, Array, Array]]
"""It takes the branches' features and weights. It returns the branches that go on, the factor on
the weight of each, and their new keys."""


class Leaves(NamedTuple):
    """The members that came to their end. Each array has an entry, or a column, for each."""

    roots: Index
    """The number of the tree."""
    stages: Index
    """The number of the leaf's last stage."""
    members: Index
    weights: Array
    margins: Array
    instalments: Instalment[Array] | None
    """A long-run value has these, and has a leaf for each, whether or not its path ends there."""

    @property
    def final_weights(self) -> Array:
        """The weight of each leaf at which a path ends, and 0 for any other."""
        return self.weights * self.instalments.is_last if self.instalments else self.weights


class GrownTrees(NamedTuple):
    """What a batch of trees came to."""

    trees: int
    """There are fewer than were asked for if the log of stages filled up."""
    leaves: Leaves
    ends: BatchResult
    """It has the leaves' values, but not their margins."""
    stages: StageRow[Array]
    """Each array has an entry for each stage that was logged."""
    features: Array
    """It has a column for each of those stages, with the features at its end."""

    def stages_to(self, leaf: int) -> list[int]:
        """List the stages from the root of a leaf's tree to the leaf."""
        found = [int(self.leaves.stages[leaf])]
        while self.stages.parent[found[-1]] >= 0:
            found.append(int(self.stages.parent[found[-1]]))
        return found[::-1]


class Forest:
    """The compiled trees of one recipe, whose schedule must be ``Trees``."""

    lanes = 2**11
    """This many lanes run at once if Python has to serve them, as it does for a NumPy plugin."""

    most_branches = 2**9
    """No tree is begun while this many branches run, so that most lanes are free for clones."""

    log_share_for_roots = 0.5
    """No tree is begun once the log of stages is this full, so that those under way can finish."""

    log_share_for_clones = 0.75
    """No branch is split once the log of stages is this full."""

    least_room_for_leaves = 2**14
    """The log of leaves is never smaller, because a batch that overflows it must be run again."""

    def __init__(self, recipe: Recipe, units: int = 1) -> None:
        """A tree stands for this many ``units``, and its leaves' weights are multiplied by that."""
        self.units = units
        self.paths = Paths(recipe)
        assert isinstance(self.paths.schedule, Tree)
        self.tree = self.paths.schedule
        self._leaves_per_tree = 4.0
        """The log of leaves gets this much room. It grows to twice what any batch has needed."""

    def grow(
        self,
        splitting: Splitting,
        batch: Batch,
        budget: Budget,
        logged_stages: int = 0,
        observer_tables: Mapping[Table, Array] | None = None,
        resample: Resample | None = None,
    ) -> GrownTrees:
        """Grow the batch's trees, and log up to ``logged_stages`` of their stages.

        They are trees of coupled pairs if the batch's member is paired, and then none is logged.
        If ``resample`` is given, it decides after each stage which branches go on, in place of the
        splitting's importance.
        """
        path_program = self.tree.path_program
        clone_width = self.tree.clone_widths[batch.member.is_paired]
        log = np.empty((logged_stages, len(StageRow._fields) + len(self.tree.features.values)))

        def run(log_of_leaves: dict[Table, Array]) -> tuple[dict[Table, Array], BatchResult]:
            logs = {**log_of_leaves, **(observer_tables or {})}
            # The room may limit the lanes, and so shape the trees. So every batch starts alike.
            room = FIRST_ROOM << batch.level
            return with_enough_room(lambda room: attempt(logs, room), room, budget, logs)

        def attempt(logs: dict[Table, Array], room: int) -> tuple[dict[Table, Array], BatchResult]:
            past = self.tree.pasts.width(room, batch.member.is_paired)
            clones, cost_before = Stack(clone_width, past, resample is not None), budget.cost
            lanes, memory = self.paths.memory_for(room, self.lanes)
            given = self._tables(splitting, batch, logged_stages, parks=resample is not None)
            given |= {**clones.tables, **memory, **logs}
            given[tables.STAGES] = log
            totals = self.paths.execute(batch, budget, given, lanes)
            last_stage = self.log_share_for_clones * logged_stages
            while resample and len(clones.parked) and given[tables.STAGES_BEGUN][0] < last_stage:
                _resample_parked(clones, log, resample)
                self.paths.execute(batch, budget, given, lanes)
            return given, totals._replace(substeps=budget.cost - cost_before)

        sizes = [len(LeafRow._fields), len(path_program.outputs), len(path_program.margins.outputs)]
        width = sum(sizes) + (len(Instalment._fields) if self.tree.account else 0)
        room = logged_stages or int(self._leaves_per_tree * batch.size)
        room = max(room, self.least_room_for_leaves)
        rows, (given, totals) = tables.LEAVES.collect(run, width, room, budget)
        trees = min(int(given[CLAIMED][0]), batch.size)
        self._leaves_per_tree = max(self._leaves_per_tree, 2 * len(rows) / trees)

        (*numbers, weights), outputs, margins, rest = np.split(rows.T.copy(), np.cumsum(sizes))
        roots, last_stages, members = (row.astype(np.intp) for row in numbers)
        instalments = Instalment(*rest) if self.tree.account else None
        leaves = Leaves(roots, last_stages, members, self.units * weights, margins, instalments)
        stages, features = _columns(_transposed(log[: int(given[tables.STAGES_BEGUN][0])]))
        return GrownTrees(trees, leaves, self.paths.read(totals, outputs), stages, features)

    def _tables(
        self, splitting: Splitting, batch: Batch, logged_stages: int, parks: bool
    ) -> dict[Table, Array]:
        spans = []
        for member in self.tree.members.all if batch.member.is_paired else [batch.member]:
            level = batch.level - 1 if member.kind == "coarse" else batch.level
            spans.append(self.paths.spans(replace(batch, member=member, level=level)))
        room = logged_stages or math.inf
        settings = Settings(
            rows_per_member=len(spans[0]),
            cells=splitting.cells,
            firings=splitting.firings,
            climb=splitting.climb,
            most_branches=math.inf if parks else self.most_branches,
            last_stage_for_roots=self.log_share_for_roots * room,
            last_stage_for_clones=self.log_share_for_clones * room,
            logged_stages=logged_stages,
            parks=parks,
            centre=splitting.centre,
        )
        counters = CLAIMED, tables.STAGES_BEGUN, tables.BRANCHES_BEGUN, tables.BRANCHES_ENDED
        return {
            **lookup.tables_of(splitting),
            **{counter: np.zeros(1) for counter in counters},
            SPANS: np.vstack(spans),
            tables.SETTINGS: np.array(settings, dtype=np.float64),
            tables.IMPORTANCE: splitting.importance,
            HAZARD_CHANCES: splitting.hastened.ravel(),
            TILT_CHANCES: splitting.tails,
            PROPOSALS: np.concatenate([*(p.rows.ravel() for p in splitting.proposals), [0.0]]),
        }


def _transposed(log: Array) -> Array:
    """Copy a block of rows at a time, so that each row is fetched from memory only once."""
    found = np.empty(log.shape[::-1])
    for first in range(0, len(log), _ROWS_IN_THE_CACHE):
        block = slice(first, first + _ROWS_IN_THE_CACHE)
        found[:, block] = log[block].T
    return found


def _columns(stages: Array) -> tuple[StageRow[Array], Array]:
    """Divide the transposed log of stages into its named fields and the features."""
    count = len(StageRow._fields)
    return StageRow(*stages[:count]), stages[count:]


def _resample_parked(clones: Stack, log: Array, resample: Resample) -> None:
    stages, features = _columns(log[clones.parked[:, STAGE].astype(np.intp)].T)
    chosen, factors, keys = resample(features, stages.end_weight)
    rows = clones.parked[chosen]
    rows[:, KEY] = keys
    rows[:, WEIGHT] *= factors
    clones.restart(rows)
