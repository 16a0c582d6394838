"""Running the search for large rare values on a sampler's own paths."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hybrid_models.errors import ModelError
from mlmc_plugins.errors import ComponentError, SimulationError
from mlmc_plugins.findings import SMALLEST_CHANCE, RareValue, TailSearch
from mlmc_plugins.ledger import Request
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.batches import Batch, Budget
from mlmc_plugins.sampling.levels.outliers import largest_jump
from mlmc_plugins.sampling.levels.route_search import RouteSearcher
from mlmc_plugins.sampling.moving.breakdown import Breakdown
from mlmc_plugins.sampling.moving.dynamics import dynamics_of
from mlmc_plugins.sampling.moving.inputs import GivenInputs
from mlmc_plugins.sampling.search.probing import COMPLETE, DIVERGED, UNDEFINED
from mlmc_plugins.sampling.search.routes import routes_of
from mlmc_plugins.sampling.search.stresses import Habits, StressChooser
from mlmc_plugins.sampling.search.tails import SAFETY, StressedPaths, TailSearcher, rare_values

if TYPE_CHECKING:
    from mlmc_plugins.sampling.levels.sampler import Sampler

_PLAIN_PATHS = 32
"""They show how long paths last, and how often each transition fires."""
_FEWEST_CELLS = 8
"""A stress on the noise is constant within a cell, so a search has at least so many."""
_CHEAP_STEPS, _MOST_CHEAP_PATHS = 2e4, 512
"""So many path-steps take no longer than starting a batch does, so short paths come in greater
numbers than were asked for, up to the second number."""
_SYSTEMATIC_SHARE, _MOST_STRENGTHS = 4, 1e6
"""The stresses on each source in turn may be so many times the random ones, while their table stays
within this size."""
_SEEN_JUMP = 0.25
"""A jump that the form shows counts as seen once a path has deviated by this share of it."""


class TailSearchRun:
    """One search, for a request of the kind ``search``."""

    def __init__(self, sampler: Sampler, request: Request, budget: Budget) -> None:
        self._sampler, self._request, self._budget = sampler, request, budget
        self._means = np.array([stake.mean for stake in request.stakes])[:, None]
        self._random = np.random.default_rng([sampler.job.seed, request.first])
        self._fired = set(request.fired)
        self._grid = sampler.grid
        if dynamics_of(sampler.job.model).noisy:
            self._grid = replace(self._grid, coarsest=max(self._grid.coarsest, _FEWEST_CELLS))

    def run(self) -> TailSearch:
        """May raise ``Breakdown``, for a plain path, or ``CutOff``."""
        sampler, stakes = self._sampler, self._request.stakes
        plain = sampler.paths.run(self._batch(_PLAIN_PATHS, 0), self._budget)
        if not plain.substeps and not any(s.transition is None for s in sampler.paths.sources):
            return TailSearch(stakes)
        grid, horizon = self._grid, sampler.job.quantity.horizon
        duration = min(plain.duration / _PLAIN_PATHS, horizon) or grid.knots[-1] or 1.0
        habits = Habits(
            sources=sampler.paths.sources,
            firings=plain.firings / _PLAIN_PATHS,
            duration=duration,
            cell=(grid.knots[-1] or 1.0) / grid.coarsest,
            knots=sampler.job.quantity.knots,
            horizon=max(horizon, duration),
        )
        chooser = StressChooser(habits, self._random)
        usual_steps = max(plain.substeps / _PLAIN_PATHS, 1)
        searcher = TailSearcher(self._stressed, chooser, stakes, usual_steps)
        count = max(self._request.samples, min(_CHEAP_STEPS / usual_steps, _MOST_CHEAP_PATHS))
        room = _MOST_STRENGTHS / len(habits.sources)
        found = searcher.search(int(min(count, room)), int(min(_SYSTEMATIC_SHARE * count, room)))
        return replace(found, found=(*found.found, *self._in_narrow_bands(searcher.largest_seen)))

    def _stressed(
        self, rows: Array, number: int, most_steps: float, is_finer: bool, first: int
    ) -> StressedPaths:
        """Python code may refuse a stressed state. The batch is then halved until it is found."""
        settings = np.array([1.0, rows.shape[1], most_steps])
        batch = self._batch(len(rows), number, is_finer)
        batch = replace(
            batch,
            first=first,
            inputs=GivenInputs(settings, np.ascontiguousarray(rows)),
            most_steps=math.inf,
        )
        try:
            values, log_weights, endings, fired = self._sampler.stressed(batch, self._budget)
        except (ModelError, ComponentError, SimulationError):
            if len(rows) == 1:
                nothing = np.zeros_like(self._means)
                return StressedPaths(nothing, np.array([-np.inf]), np.array([float(UNDEFINED)]))
            half = len(rows) // 2
            early = self._stressed(rows[:half], number, most_steps, is_finer, first)
            late = self._stressed(rows[half:], number, most_steps, is_finer, first + half)
            return StressedPaths(*map(np.hstack, zip(early, late, strict=True)))
        self._fired |= fired
        deviations = self._deviations(values)
        faults = np.where(np.isnan(deviations).any(axis=0), UNDEFINED, DIVERGED)
        is_faulty = (endings == COMPLETE) & ~np.isfinite(deviations).all(axis=0)
        endings = np.where(is_faulty, faults, endings)
        return StressedPaths(
            np.where(endings == COMPLETE, deviations, 0),
            np.where(np.isnan(log_weights), -np.inf, log_weights),
            endings,
        )

    def _deviations(self, values: Array) -> Array:
        """A path on which the condition of a conditional question fails does not deviate."""
        if self._sampler.job.quantity.is_conditional:
            return np.asarray(values[:-1] - self._means * values[-1])
        return np.asarray(values - self._means)

    def _in_narrow_bands(self, largest_seen: float) -> Iterator[RareValue]:
        """A stress pushes a path through a narrow band, and seldom into it. So if a transition has
        not fired, or the form shows a jump that no path has made, each band is searched."""
        job, stakes = self._sampler.job, self._request.stakes
        if job.difference is not None:
            return
        routes = routes_of(dynamics_of(job.model), job.quantity, is_complement=False)
        if not (narrow := tuple(route for route in routes if route.is_narrow)):
            return
        silent = {t.label for i, t in enumerate(job.model.transitions) if i not in self._fired}
        if not any(route.label in silent for route in narrow):
            least = max(min(stake.threshold for stake in stakes), largest_seen / _SEEN_JUMP)
            if largest_jump(job.model, job.quantity) <= least:
                return
        try:
            searcher = RouteSearcher(
                job.recipe, narrow, self._sampler.payoff, lambda n: self._batch(n, 0), self._budget
            )
            searches = searcher.search(SMALLEST_CHANCE, self._deviations, self._random)
        except Breakdown:
            return
        for search in searches:
            payoffs = search.population.payoffs
            chances = np.full(payoffs.shape[1], SAFETY * search.chance / payoffs.shape[1])
            for point, (stake, deviations) in enumerate(zip(stakes, payoffs, strict=True)):
                yield from rare_values(point, stake, deviations, chances)

    def _batch(self, size: int, number: int, is_finer: bool = False) -> Batch:
        """Finer steps make sure that a large value is not an artefact of the coarsest ones."""
        level = self._request.level + (is_finer and not self._sampler.job.tuning.exact)
        batch = self._sampler.batch("search", level, size, self._request.first, number)
        return replace(batch, grid=self._grid)
