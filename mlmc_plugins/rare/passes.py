"""A *pass* is one batch of the pilot: trees on level 0, with all their stages logged."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlmc_plugins.paths.batches import Batch, BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.rare.ensemble import Ensemble
from mlmc_plugins.rare.forest import Forest, GrownTrees
from mlmc_plugins.rare.frames import NO_FRAME
from mlmc_plugins.rare.partition import EVERYWHERE
from mlmc_plugins.rare.stages import FEWEST_HITS, Stages
from mlmc_plugins.rare.tilted_hazards import PROPOSALS_PER_HAZARD
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import PilotProgress, Splitting

FEWEST_TREES = 24
"""A pass has at least this many trees, since its error is judged from their spread."""
USUAL_STAGES = 80_000
"""A pass aims at this many stages at first. More would give a better design, and cost more."""
MOST_STAGES = 1_000_000
"""Passes grow while their results are poor, up to this many stages."""
ROOM_TO_SPARE = 4
"""A pass's log has room for this many times the stages that it aims at."""
_LARGEST_LOG = 4_000_000
"""This limit on the stages in a log bounds the pilot's memory."""


class Layout(NamedTuple):
    """How time is divided into grid cells and stages on level 0."""

    cells: float
    """The number of grid cells up to the horizon."""
    cells_per_stage: int
    firings: int
    climb: float
    """A stage also ends as ``Splitting.firings`` and ``Splitting.climb`` say."""

    @property
    def stages(self) -> float:
        """The number of stages up to the horizon, if none ends early."""
        return math.ceil(self.cells * (1 - 1e-12)) / self.cells_per_stage

    def is_as_fine_as(self, other: "Layout") -> bool:
        """Say whether no cell and no stage is longer than in the other layout."""
        by_time = self.cells >= other.cells and self.stages >= other.stages
        return by_time and self.firings <= other.firings and self.climb <= other.climb

    def shorter(self, factor: int) -> "Layout":
        """Divide the stages by a power of 2. Cells are divided only once a stage has just one."""
        per_stage = max(self.cells_per_stage // factor, 1)
        cells = self.cells * factor * per_stage / self.cells_per_stage
        return self._replace(cells=cells, cells_per_stage=per_stage)


@dataclass(frozen=True)
class Pass:
    grown: GrownTrees
    stages: Stages
    payoffs: Array
    """The payoff of each leaf, without its weight."""
    outcomes: Array
    """For each leaf, the number that decides its payoff, such as its distance to a threshold."""

    @property
    def has_hits(self) -> bool:
        """It is true if enough leaves have a payoff to design from."""
        return len(self.stages.hits) >= FEWEST_HITS

    @property
    def estimate(self) -> float:
        return float(self._sums.mean())

    @property
    def relative_error(self) -> float:
        """The estimate's standard error, over the mean size of a tree's sum."""
        if not self.has_hits:
            return 1.0
        sums = self._sums
        return float(sums.std() / abs(sums).mean() / math.sqrt(len(sums)))

    @property
    def _sums(self) -> Array:
        leaves = self.grown.leaves
        sums = np.bincount(leaves.roots, leaves.weights * self.payoffs, self.grown.trees)
        return np.asarray(sums, np.float64)


@dataclass
class PassRunner:
    """This runs the pilot's passes, and keeps the record of its progress."""

    forest: Forest
    batch_of: Callable[[float, int, int], Batch]
    """It takes the number of grid cells, the number of trees, and a number for the batch."""
    read: Callable[[BatchResult], tuple[Array, Array]]
    """It returns the leaves' payoffs and outcomes."""
    budget: Budget
    progress: PilotProgress
    save: Callable[[PilotProgress], None]

    def record(self, **changes: Any) -> None:
        """Change some fields of the progress and save it, so that a later run can go on from it."""
        self.progress = replace(self.progress, **changes)
        self.save(self.progress)

    def run(
        self,
        layout: Layout,
        splitting: Splitting,
        trees: float,
        room: float,
        ensemble: Ensemble | None = None,
    ) -> Pass:
        """Grow this many trees, or fewer if they would fill a log with ``room`` for stages."""
        self.progress = replace(self.progress, batches=self.progress.batches + 1)
        batch = self.batch_of(layout.cells, max(round(trees), FEWEST_TREES), self.progress.batches)
        room = min(max(room, 2 * FEWEST_TREES * layout.stages), _LARGEST_LOG)
        grown = self.forest.grow(splitting, batch, self.budget, int(room), resample=ensemble)
        payoffs, outcomes = self.read(grown.ends)
        if instalments := grown.leaves.instalments:
            payoffs = instalments.after - instalments.before
        route_variables = self.forest.tree.features.route_variables
        stages = Stages.of(grown, payoffs, splitting.frame, route_variables)
        return Pass(grown, stages, payoffs, outcomes)

    def unsplit(self, layout: Layout) -> Splitting:
        """Return the rule under which a tree is a plain path."""
        path_program = self.forest.tree.path_program
        return Splitting(
            frame=NO_FRAME,
            regions=EVERYWHERE,
            importance=np.ones(1),
            hastened=np.zeros((1, PROPOSALS_PER_HAZARD * len(path_program.rates))),
            tails=np.zeros(len(path_program.path.dynamics.model.transitions) + 1),
            cells=layout.cells_per_stage,
            firings=layout.firings,
            climb=layout.climb,
            proposals=self.progress.proposals,
            centre=self.progress.centre,
        )
