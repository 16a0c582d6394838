"""The search for the event, with legs short enough to reach it by each of its routes."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.rare import layouts
from mlmc_plugins.rare.ensemble import Ensemble
from mlmc_plugins.rare.features import FIRST_OF_THE_STATE
from mlmc_plugins.rare.frames import frame_of
from mlmc_plugins.rare.legs import Legs
from mlmc_plugins.rare.passes import FEWEST_TREES, Layout, Pass, Passes
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.splitting import Splitting

PASS_LEGS, MOST_PASS_LEGS = 80_000, 1_000_000
"""In a pass."""
_FEWEST_BRANCHES, _MOST_BRANCHES = 200, 8000
"""In an ensemble."""
_DEPTHS = 1e-16, 1e-16, 1e-30, 1e-60
"""How far each search goes, while none has found the event. The last's fourth power is a float."""
_FEW_LEGS = 256
"""With fewer, a search that finds nothing or leaves a route open is tried with shorter ones."""
_TILTED, _BOLDER = 0.2, 3.0
"""In a search: the share of the legs with a hazard hastened, and of the draws that are tilted; and
how many times more of those are, on ordinary paths."""
_UNEXPLORED, _MOST_ROUTES = 0.1, 4
"""A route is open while the unexplored part of its tail has this share of the estimate. So many
routes may get a search of their own."""
_OPEN_ENDED_LEGS = 4
"""With no time bound, a rare path may outlast the usual ones by many orders of magnitude. Legs grow
longer with time, so a search follows it with so many times the usual legs."""
_MATTERS = 1e-3
"""A route with this share of the estimate may be the main one, if long legs have held it back."""


class Search(NamedTuple):
    layout: Layout
    splitting: Splitting
    passes: list[Pass]
    legs: Legs
    """Of them all."""

    @property
    def best(self) -> Pass:
        return max(self.passes, key=lambda found: abs(found.estimate))


class Searcher:
    def __init__(self, passes: Passes, horizon: float, random: np.random.Generator) -> None:
        self._passes, self._horizon, self._random = passes, horizon, random
        self.effort = passes.progress.effort or float(PASS_LEGS)
        """The legs in the next pass."""
        self._searched = [*passes.progress.searched]

    @property
    def found(self) -> float:
        """What the searches vouch for. They are rough, so this is half of what two have found."""
        return sorted([0.0, 0.0, *self._searched])[-2] / 2

    def search(self, layout: Layout) -> Search | None:
        depths = [*_DEPTHS[self._passes.progress.fruitless_searches :]]
        has_noise = bool(self._passes.forest.tree.path_program.path.dynamics.noisy)
        while depths:
            self._passes.note(
                layout=layout, effort=self.effort, fruitless_searches=len(_DEPTHS) - len(depths)
            )
            splitting, per_path = self._for_a_search(layout)
            self.effort = min(max(self.effort, 3 * FEWEST_TREES * per_path), MOST_PASS_LEGS)
            per_path = max(per_path, layout.legs)  # The event may be to last.
            if self._passes.forest.tree.path_program.quantity.is_open_ended:
                per_path *= _OPEN_ENDED_LEGS
            run = functools.partial(self._ensemble, layout, splitting, per_path, depths[0])
            if not (first := run(None)).legs.stops.size:
                return None
            passes, shorter = [first], layouts.shorter(layout, first.legs, has_noise)
            for route in () if shorter else self._crowded_routes(first.legs):
                passes.append(run(route))
                if shorter := _shorter_for(route, layout, passes):
                    break
            if shorter:
                layout = shorter
            elif any(found.has_hits for found in passes):
                legs = functools.reduce(Legs.joined, (found.legs for found in passes))
                self._passes.note(layout=layout, searched=tuple(self._searched))
                return Search(layout, splitting, passes, legs)
            else:
                self.effort, depths = min(2 * self.effort, MOST_PASS_LEGS), depths[1:]
                layout = layout.shorter(2) if layout.legs < _FEW_LEGS else layout
        return None

    def _ensemble(
        self, layout: Layout, splitting: Splitting, per_path: float, depth: float, only: int | None
    ) -> Pass:
        size = int(min(max(2 * self.effort / per_path, _FEWEST_BRANCHES), _MOST_BRANCHES))
        ensemble = Ensemble(splitting.frame, size, depth, self._random, only)
        if only is not None:
            splitting = replace(
                splitting, hastened=0 * splitting.hastened, tails=0 * splitting.tails
            )
        found = self._passes.run(layout, splitting, size, 5 * size * per_path, ensemble)
        self._searched.append(abs(found.estimate))
        return found

    def _crowded_routes(self, legs: Legs) -> list[int]:
        """Those that have shared a search with others or with forced draws, least explored
        first."""
        rows = [*range(FIRST_OF_THE_STATE), *self._passes.forest.tree.features.routes]
        routes = [rows[f] for f in informative(legs.features[rows][:, legs.stops])[1:]]
        if len(routes) < 2 and not legs.is_forced.any():
            return []
        return sorted(routes, key=legs.unexplored, reverse=True)[:_MOST_ROUTES]

    def _for_a_search(self, layout: Layout) -> tuple[Splitting, float]:
        """With a frame and even tilts; and the legs of a path."""
        unsplit = self._passes.unsplit(layout)
        plain = self._passes.run(layout, unsplit, PASS_LEGS, 2 * PASS_LEGS)
        legs, leaves = plain.legs, plain.growth.leaves
        firsts = legs.firsts
        outcomes, is_logged = np.zeros(len(firsts)), leaves.stages < len(firsts)
        outcomes[firsts[leaves.stages[is_logged]]] = plain.outcomes[is_logged]
        splitting = replace(
            unsplit,
            frame=frame_of(legs, self._horizon, layout.legs, outcomes[firsts]),
            hastened=unsplit.hastened + _TILTED / max(unsplit.hastened.size, 1),
            tails=unsplit.tails + _TILTED / math.sqrt(max(legs.per_path / layout.legs, 1)),
        )
        return splitting, legs.per_path

    def with_draws_from_the_crowd(self, search: Search) -> Legs:
        """An ensemble has few ordinary paths, so it seldom tries what one draw could do to them."""
        layout, splitting, _, legs = search
        if not (splitting.hastened.size or (legs.sites >= 0).any()):
            return legs
        hastened = splitting.hastened * min(1 / _TILTED / legs.per_path, 1)
        tilted = replace(splitting, hastened=hastened, tails=splitting.tails * _BOLDER)
        return legs.joined(self._passes.run(layout, tilted, PASS_LEGS, 4 * PASS_LEGS).legs)


def _shorter_for(route: int, layout: Layout, passes: list[Pass]) -> Layout | None:
    """If the last search, along that route alone, fell short of the event or was too steep."""
    own, best = passes[-1], max(abs(found.estimate) for found in passes)
    is_open = not own.has_hits and own.legs.unexplored(route) > _UNEXPLORED * best > 0
    if is_open and layout.legs < _FEW_LEGS:
        return layout.shorter(2)
    matters = abs(own.estimate) > _MATTERS * best
    return layouts.shorter(layout, own.legs, has_noise=True) if matters else None
