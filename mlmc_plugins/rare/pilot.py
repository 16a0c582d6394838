"""Learning where to split: search for the event, then design each pass from those before it.

Nothing here can bias an answer. It can only make the trees' variance larger or smaller.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.rare import layouts
from mlmc_plugins.rare.design import Design
from mlmc_plugins.rare.legs import Legs
from mlmc_plugins.rare.passes import Layout, Pass, Passes
from mlmc_plugins.rare.search import MOST_PASS_LEGS, PASS_LEGS, Searcher
from mlmc_plugins.splitting import Splitting

_FEWEST_PASSES, _MOST_PASSES, _ATTEMPTS = 3, 8, 3
_PRECISE, _AGREE, _LOST = 0.5, 2.5, 0.9
"""The last pass must have this relative error, and be within this factor of the one before. With a
few passes whose error is above the third, the attempt is given up for one with shorter legs."""
_GROWTH = {False: 1.5, True: 3.5}
"""Of the pass after one that was not precise, by whether it was lost."""
_HARDER = 5
"""Each attempt has so many times the legs of the last: half as long, and on more branches."""


class Learnt(NamedTuple):
    splitting: Splitting
    cells: float
    substeps: float
    """In a tree."""
    is_settled: bool
    last_pass: Pass


class Pilot:
    """It goes on from ``passes.progress``."""

    def __init__(self, passes: Passes, horizon: float, random: np.random.Generator) -> None:
        self._passes, self._searcher = passes, Searcher(passes, horizon, random)

    def learn(self, layout: Layout, far_below: float) -> Learnt | None:
        """None if no path has a payoff. A value under ``far_below`` needs no good score."""
        passes, attempts = self._passes, list[Learnt]()
        while passes.progress.attempts < _ATTEMPTS or not attempts:
            start = self._resumed(layout) or self._searched(layout)
            if start is None:
                break
            attempts.append(self._refine(*start, far_below))
            layout = start[0]
            if attempts[-1].is_settled or layout.legs >= layouts.MOST_LEGS:
                break
            layout = layout.shorter(2)._replace(firings=max(layout.firings // 4, 1))
            given_up = passes.progress.attempts + 1
            self._searcher.effort = min(PASS_LEGS * _HARDER**given_up, MOST_PASS_LEGS)
            passes.note(attempts=given_up, layout=layout, splitting=None, fruitless_searches=0)
        # A poor score gives an estimate that is too low.
        best = max(
            attempts,
            key=lambda a: (
                a.is_settled,
                not a.splitting.has_lost_a_route,
                abs(a.splitting.estimates[-1]),
            ),
            default=None,
        )
        return best and best._replace(
            splitting=replace(best.splitting, searched=self._searcher.found)
        )

    def _searched(self, layout: Layout) -> tuple[Layout, Splitting, Legs, Pass] | None:
        """Where the passes start from: a layout, a splitting, the legs that it gave, and a pass."""
        if (search := self._searcher.search(layout)) is None:
            return None
        legs = self._searcher.with_draws_from_the_crowd(search)
        self._passes.note(estimates=(search.best.estimate,), errors=())
        return search.layout, search.splitting, legs, search.best

    def _resumed(self, layout: Layout) -> tuple[Layout, Splitting, Legs, Pass] | None:
        """The same from a checkpoint. It keeps the latest design but no legs, so a pass is run."""
        if (splitting := self._passes.progress.splitting) is None:
            return None
        effort = self._searcher.effort
        found = self._passes.run(layout, splitting, effort, 4 * effort)
        if not found.has_hits:
            return None
        progress = self._passes.progress
        self._passes.note(
            estimates=(*progress.estimates, found.estimate), errors=(*progress.errors, found.error)
        )
        return layout, splitting, found.legs, found

    def _design(self, legs: Legs, used: Splitting) -> Design:
        has_routes = bool(self._passes.forest.tree.features.routes)
        return Design(legs, used, legs.routes() if has_routes else np.zeros_like(legs.parents))

    def _refine(
        self, layout: Layout, splitting: Splitting, searched: Legs, last: Pass, far_below: float
    ) -> Learnt:
        pooled, design, effort = searched, self._design(searched, splitting), self._searcher.effort
        (first, *estimates), errors = (
            self._passes.progress.estimates,
            [*self._passes.progress.errors],
        )

        def is_enough() -> bool:
            is_small = len(errors) > 1 and max(map(abs, [first, *estimates])) < far_below
            return is_small or (
                _is_settled(estimates, errors)
                and _AGREE * abs(estimates[-1]) > self._searcher.found
            )

        while len(errors) < _MOST_PASSES and not is_enough():
            if len(errors) >= _FEWEST_PASSES and min(errors[-_FEWEST_PASSES:]) > _LOST:
                break
            splitting = design.splitting(is_final=False)
            self._passes.note(
                splitting=splitting, effort=effort, estimates=(first, *estimates), errors=(*errors,)
            )
            latest = self._passes.run(
                layout, splitting, effort / design.cost_of(splitting), 4 * effort
            )
            if latest.has_hits:
                is_full = len(pooled.parents) > MOST_PASS_LEGS + len(searched.parents)
                pooled = (searched if is_full else pooled).joined(latest.legs)
                design, last = self._design(pooled, splitting), latest
                estimates.append(latest.estimate)
            errors.append(1.0 if design.has_lost_a_route() else latest.error)
            if errors[-1] > _PRECISE:
                effort = min(_GROWTH[errors[-1] > _LOST] * effort, MOST_PASS_LEGS)
        splitting = design.splitting(is_final=True)
        steps = last.growth.ends.substeps / len(last.legs.parents) * design.cost_of(splitting)
        splitting = replace(splitting, estimates=(first, *estimates)[-_FEWEST_PASSES:])
        splitting = replace(splitting, has_lost_a_route=design.has_lost_a_route())
        return Learnt(splitting, layout.cells, max(steps, 1.0), is_enough(), last)


def _is_settled(estimates: list[float], errors: list[float]) -> bool:
    if len(estimates) < _FEWEST_PASSES or errors[-1] > _PRECISE:
        return False
    smaller, larger = sorted(map(abs, estimates[-2:]))
    return larger <= _AGREE * smaller
