"""The pilot's first task: to find some paths to the event, by each of its routes.

A weighted ensemble does the searching. It is run again with shorter stages if they prove too long,
and with more branches and deeper into the tails if it finds nothing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.rare.ensemble import Ensemble
from mlmc_plugins.rare.features import FIRST_OF_THE_STATE
from mlmc_plugins.rare.frames import NO_FRAME, frame_of
from mlmc_plugins.rare.layouts import shorter_if_needed
from mlmc_plugins.rare.passes import (
    FEWEST_TREES,
    MOST_STAGES,
    ROOM_TO_SPARE,
    USUAL_STAGES,
    Layout,
    Pass,
    PassRunner,
)
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.rare.stages import Stages
from mlmc_plugins.splitting import Frame, Splitting


class Start(NamedTuple):
    """What the pilot's passes start from."""

    layout: Layout
    splitting: Splitting
    stages: Stages
    """They were run with that layout and splitting, and some lead to the event."""
    best: Pass
    """It is the pass among them that found the most."""


class EventSearch:
    smallest_chances = (1e-16, 1e-16, 1e-30, 1e-60)
    """While no search has found the event, each follows the tails down to the next of these. The
    last is limited by the range of floats, which must hold its fourth power."""

    fewest_branches = 200
    """With fewer branches, an ensemble could not fill its bins."""
    branches_per_unit = 12
    """If each tree follows a random one of many units, the ensemble starts with at least this many
    of each on average. The one unit that matters is then all but sure to be among them."""
    most_branches = 8000
    """All of an ensemble's branches are parked at once, so their number is limited."""

    room_per_stage = 5
    """An ensemble's log has room for this many times the stages that it should need."""

    paths_per_pass = 3 * FEWEST_TREES
    """The effort of a pass is raised until it could pay for this many plain paths."""

    few_stages = 256
    """If a path has fewer stages, a search that finds nothing is tried again with shorter ones."""

    tilted_share = 0.2
    """In a search, this share of the stages takes a hazard from a proposal, and about this share of
    the draws is tilted."""

    tilts_of_plain_paths = 3.0
    """The pass that tries rare draws on plain paths tilts this many times more of them."""

    most_routes = 4
    """At most this many routes get a search of their own."""

    unexplored_share = 0.1
    """A route is still open if the unexplored part of its tail has this share of the estimate."""

    material_share = 1e-3
    """A route with this share of the estimate may be the main one, held back by long stages."""

    stages_if_open_ended = 4
    """With no time bound, a rare path may outlast the usual ones by orders of magnitude. Stages
    grow longer with time, so this many times the usual number is enough to follow it."""

    def __init__(self, runner: PassRunner, horizon: float, random: np.random.Generator) -> None:
        self._runner = runner
        self._tree = runner.forest.tree
        self._horizon = horizon
        self._random = random
        self._estimates = [*runner.progress.searched]
        self.effort = runner.progress.effort or float(USUAL_STAGES)
        """The next pass aims at this many stages."""

    @property
    def lower_bound(self) -> float:
        """The answer is at least about this large. Searches are rough, so it is half of the second
        largest of their estimates, or half of what tempering found if that is more."""
        second_largest = sorted([0.0, 0.0, *self._estimates])[-2]
        return max(second_largest, self._runner.progress.through_several_draws) / 2

    def run(self, layout: Layout, frame: Frame | None = None) -> Start | None:
        """Search until the event is found with stages that suit it, or return None.

        A frame is fitted to plain paths, unless one is given.
        """
        failures = self._runner.progress.fruitless_searches
        while failures < len(self.smallest_chances):
            self._runner.record(layout=layout, effort=self.effort, fruitless_searches=failures)
            splitting, per_path = self._splitting_for_a_search(layout, frame)
            self.effort = min(max(self.effort, self.paths_per_pass * per_path), MOST_STAGES)
            passes, shorter = self._search_each_route(
                layout, splitting, per_path, self.smallest_chances[failures]
            )
            if not passes[0].stages.unfinished.size:
                return None  # Every path ends at its start, so there is nothing to split.
            if shorter:
                layout = shorter
            elif any(found.has_hits for found in passes):
                self._runner.record(layout=layout, searched=tuple(self._estimates))
                parts = [found.stages for found in passes]
                if splitting.hastened.size or any((part.sites >= 0).any() for part in parts):
                    parts.append(self._rare_draws_on_plain_paths(layout, splitting, per_path))
                best = max(passes, key=lambda found: abs(found.estimate))
                return Start(layout, splitting, Stages.joined(*parts), best)
            else:
                failures += 1
                self.effort = min(2 * self.effort, MOST_STAGES)
                if layout.stages < self.few_stages:
                    layout = layout.shorter(2)
        return None

    def _splitting_for_a_search(
        self, layout: Layout, frame: Frame | None
    ) -> tuple[Splitting, float]:
        """Return a splitting with a frame and even tilts, and the stages of a plain path."""
        unsplit = self._runner.unsplit(layout)
        plain = self._runner.run(layout, unsplit, USUAL_STAGES, 2 * USUAL_STAGES)
        stages, leaves, roots = plain.stages, plain.grown.leaves, plain.stages.roots
        outcomes, is_logged = np.zeros(len(stages)), leaves.stages < len(stages)
        outcomes[roots[leaves.stages[is_logged]]] = plain.outcomes[is_logged]
        crowding = max(stages.per_path / layout.stages, 1)  # Many firings end stages early.
        if self._tree.path_program.quantity.is_long_run:
            frame = NO_FRAME  # Paths that have settled are in the same place at all times.
        splitting = replace(
            unsplit,
            frame=frame or frame_of(stages, self._horizon, layout.stages, outcomes[roots]),
            hastened=unsplit.hastened + self.tilted_share / max(unsplit.hastened.size, 1),
            tails=unsplit.tails + self.tilted_share / math.sqrt(crowding),
        )
        return splitting, stages.per_path

    def _search_each_route(
        self, layout: Layout, splitting: Splitting, per_path: float, smallest_chance: float
    ) -> tuple[list[Pass], Layout | None]:
        """Search all the features at once, and then each route alone.

        Return those passes, and a layout with shorter stages as soon as one of them calls for it.
        """
        path_program = self._tree.path_program
        per_path = max(per_path, layout.stages)  # The event may be that a path lasts.
        if path_program.quantity.is_open_ended:
            per_path *= self.stages_if_open_ended
        fewest = max(self.fewest_branches, self.branches_per_unit * self._runner.forest.units)
        size = int(min(max(2 * self.effort / per_path, fewest), self.most_branches))

        def search(splitting: Splitting, only: int | None) -> Pass:
            ensemble = Ensemble(splitting.frame, size, smallest_chance, self._random, only)
            room = self.room_per_stage * size * per_path
            found = self._runner.run(layout, splitting, size, room, ensemble)
            self._estimates.append(abs(found.estimate))
            return found

        passes = [search(splitting, None)]
        stages = passes[0].stages
        if not stages.unfinished.size:
            return passes, None
        if shorter := shorter_if_needed(layout, stages, bool(path_program.path.dynamics.noisy)):
            return passes, shorter
        untilted = replace(splitting, hastened=0 * splitting.hastened, tails=0 * splitting.tails)
        for route in self._routes_to_search_alone(stages):
            passes.append(search(untilted, route))
            if shorter := self._shorter_for(route, layout, passes):
                return passes, shorter
        return passes, None

    def _routes_to_search_alone(self, stages: Stages) -> list[int]:
        """List the routes that shared a search with others or with forced draws.

        The least explored come first. Each is given as the place of its feature.
        """
        rows = [*range(FIRST_OF_THE_STATE), *self._tree.features.routes]
        routes = [rows[f] for f in informative(stages.features[rows][:, stages.unfinished])[1:]]
        if len(routes) < 2 and not stages.is_forced.any():
            return []
        return sorted(routes, key=stages.unexplored, reverse=True)[: self.most_routes]

    def _shorter_for(self, route: int, layout: Layout, passes: list[Pass]) -> Layout | None:
        """Shorten the stages if the latest search, of this route, fell short or needs that."""
        own, best = passes[-1], max(abs(found.estimate) for found in passes)
        is_open = (
            not own.has_hits and own.stages.unexplored(route) > self.unexplored_share * best > 0
        )
        if is_open and layout.stages < self.few_stages:
            return layout.shorter(2)
        if abs(own.estimate) > self.material_share * best:
            return shorter_if_needed(layout, own.stages, has_noise=True)
        return None

    def _rare_draws_on_plain_paths(
        self, layout: Layout, splitting: Splitting, per_path: float
    ) -> Stages:
        """An ensemble has few ordinary paths, so it seldom tries what one draw could do to them."""
        once_per_path = min(1 / self.tilted_share / per_path, 1)
        tilted = replace(
            splitting,
            hastened=splitting.hastened * once_per_path,
            tails=splitting.tails * self.tilts_of_plain_paths,
        )
        found = self._runner.run(layout, tilted, USUAL_STAGES, ROOM_TO_SPARE * USUAL_STAGES)
        return found.stages
