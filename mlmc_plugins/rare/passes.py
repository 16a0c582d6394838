"""One pass of the pilot: trees on level 0, with all their legs logged."""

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
from mlmc_plugins.rare.legs import Legs
from mlmc_plugins.rare.partition import EVERYWHERE
from mlmc_plugins.rare.tilted_hazards import PROPOSALS_PER_HAZARD
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import PilotProgress, Splitting

FEWEST_TREES, MOST_ROOM = 24, 4_000_000
_HITS = 10
"""A pass with fewer is too small to design from."""


class Layout(NamedTuple):
    """How time is divided on level 0."""

    cells: float
    cells_a_leg: int
    firings: int
    climb: float

    @property
    def legs(self) -> float:
        return math.ceil(self.cells * (1 - 1e-12)) / self.cells_a_leg

    def shorter(self, factor: int) -> "Layout":
        """With legs that many times shorter, which must be a power of 2."""
        stride = max(self.cells_a_leg // factor, 1)
        return self._replace(
            cells=self.cells * factor * stride / self.cells_a_leg, cells_a_leg=stride
        )


@dataclass(frozen=True)
class Pass:
    growth: GrownTrees
    legs: Legs
    payoffs: Array
    outcomes: Array
    """Both are of the leaves. An outcome is the number that decides the payoff, if one does."""

    @property
    def has_hits(self) -> bool:
        return bool(np.count_nonzero(self.payoffs) >= _HITS)

    @property
    def estimate(self) -> float:
        return float(self._sums.mean())

    @property
    def error(self) -> float:
        """Relative to the mean size."""
        sums = self._sums
        return float(sums.std() / abs(sums).mean() / math.sqrt(len(sums))) if self.has_hits else 1.0

    @property
    def _sums(self) -> Array:
        leaves = self.growth.leaves
        sums = np.bincount(leaves.roots, leaves.weights * self.payoffs, self.growth.trees)
        return np.asarray(sums, np.float64)


@dataclass
class Passes:
    forest: Forest
    batch_of: Callable[[float, int, int], Batch]
    """Takes the cells, a size and a number."""
    read: Callable[[BatchResult], tuple[Array, Array]]
    """Gives the payoffs and the outcomes."""
    budget: Budget
    progress: PilotProgress
    save: Callable[[PilotProgress], None]

    def note(self, **changes: Any) -> None:
        """Record a step of the pilot, from which a later run can go on."""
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
        self.progress = replace(self.progress, batches=self.progress.batches + 1)
        batch = self.batch_of(layout.cells, max(round(trees), FEWEST_TREES), self.progress.batches)
        room = min(max(room, 2 * FEWEST_TREES * layout.legs), MOST_ROOM)
        growth = self.forest.grow(splitting, batch, self.budget, int(room), resample=ensemble)
        payoffs, outcomes = self.read(growth.ends)
        legs = Legs.of(growth, payoffs, splitting.frame, self.forest.tree.features.route_variables)
        return Pass(growth, legs, payoffs, outcomes)

    def unsplit(self, layout: Layout) -> Splitting:
        transitions = self.forest.tree.path_program.path.dynamics.model.transitions
        hastened = np.zeros(
            (1, PROPOSALS_PER_HAZARD * sum(t.rate is not None for t in transitions))
        )
        tails = np.zeros(len(transitions) + 1)
        return Splitting(
            NO_FRAME,
            EVERYWHERE,
            np.ones(1),
            hastened,
            tails,
            *layout[1:],
            proposals=self.progress.proposals,
        )
