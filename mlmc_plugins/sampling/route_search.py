"""Running the subset simulation of a job's routes, and learning proposals from what it finds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.monitors.payoff import Payoff
from mlmc_plugins.paths.batches import Batch, Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.records import Array
from mlmc_plugins.search.distances import distances_of
from mlmc_plugins.search.explicit import Explicit
from mlmc_plugins.search.probing import COMPLETE
from mlmc_plugins.search.routes import Route
from mlmc_plugins.search.subset import (
    CHAIN_LENGTH,
    Population,
    RouteSearch,
    SubsetSimulation,
)
from mlmc_plugins.simulation.inputs import GivenInputs
from mlmc_plugins.splitting import Proposal

_PLAIN_PATHS = 32
"""They show how many numbers a path takes from each source."""
_MOST_NUMBERS = 2048
"""The most that Python gives a path. The first of each source are given, and the rest are keyed."""
_SPARE_NUMBERS = 8
"""A source gets twice as many as a plain path uses, and so many more."""
_FEWEST_PATHS, _MOST_PATHS, _STEPS_A_STAGE = 300, 3000, 3e5
"""The population is as large as a stage of all the routes can afford, within these limits."""
_STEPS_IN_USUAL_PATHS, _LEAST_STEPS = 64, 4096
"""A path is left unfinished after so many times the usual steps, plus the second number."""
_LEAST_ENTROPY = 2.0
"""A proposal is learnt for draws that the route takes at least this far from their own law."""


class RouteSearcher:
    def __init__(
        self,
        recipe: Recipe,
        routes: tuple[Route, ...],
        payoff: Payoff,
        batch_of: Callable[[int], Batch],
        budget: Budget,
    ) -> None:
        """``batch_of`` takes a size. May raise ``CutOff``."""
        scheme = replace(recipe.scheme, inputs=Explicit(routes))
        self._paths = Paths(replace(recipe, scheme=scheme, coupling=None))
        self._model, self._routes, self._payoff = recipe.model, routes, payoff
        self._batch_of, self._budget = batch_of, budget
        self._read: Callable[[Array], Array] = lambda values: values
        self._measure_plain_paths()

    def search(
        self,
        smallest_chance: float,
        read: Callable[[Array], Array],
        random: np.random.Generator,
        only: Sequence[int] | None = None,
    ) -> list[RouteSearch]:
        """``read`` makes the payoffs that are wanted from the property's values. ``only`` picks out
        some of the routes."""
        self._read, wanted = read, range(len(self._routes)) if only is None else only
        affordable = _STEPS_A_STAGE / len(wanted) / (self._usual_steps + len(self._sources))
        size = int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)) // CHAIN_LENGTH * CHAIN_LENGTH
        simulation = SubsetSimulation(self._run, self._routes, len(self._sources), random)
        return simulation.search(size, smallest_chance, wanted)

    def proposals(self, search: RouteSearch) -> Iterator[Proposal]:
        """For the start and each transition: a law for its draws that leads to the route."""
        kinds = np.array([source.kind for source in self._paths.sources])
        sites: dict[int | None, list[int]] = {}
        for number, source in enumerate(self._paths.sources):
            if source.kind in ("normal", "uniform"):
                sites.setdefault(source.transition, []).append(number)
        normals = search.population.normals[:, search.population.payoffs[0] != 0]
        for site, sources in sites.items() if normals.size else ():
            by_firing = [
                normals[[self._row_of[source, firing] for source in sources]]
                for firing in range(self._counts[sources[0]])
            ]
            draws = max(by_firing, key=_relative_entropy)
            if _relative_entropy(draws) > _LEAST_ENTROPY:
                is_uniform = (kinds[sources] == "uniform")[:, None]
                yield Proposal.fitted(site, np.where(is_uniform, _log_odds(draws), draws))

    def _measure_plain_paths(self) -> None:
        """Decide how many numbers each source is given, and in what order they stand in z."""
        sources, batch = self._paths.sources, self._batch_of(_PLAIN_PATHS)
        self._counts, self._most_steps = np.zeros(len(sources), np.intp), 1e9
        keys = np.arange(_PLAIN_PATHS, dtype=np.uint64).view(np.float64)
        ends = self._paths.run(
            replace(batch, inputs=self._inputs(keys[:, None].copy())), self._budget
        )
        self._usual_steps = ends.substeps / _PLAIN_PATHS
        self._most_steps = _STEPS_IN_USUAL_PATHS * self._usual_steps + _LEAST_STEPS
        cells = min(batch.grid.steps(batch.level), math.ceil(self._most_steps))
        most = max(_MOST_NUMBERS // len(sources), 1)
        for i, source in enumerate(sources):
            if source.kind == "noise":
                self._counts[i] = min(cells, most)
            elif source.transition is None:
                self._counts[i] = 1
            elif source.kind != "none":
                uses = math.ceil(ends.firings[source.transition] / _PLAIN_PATHS)
                self._counts[i] = min(2 * uses + _SPARE_NUMBERS, most)
        # The first draws lead, because the leading coordinates may move together.
        places = [(i, k) for i, count in enumerate(self._counts) for k in range(count)]
        ranked = sorted(places, key=lambda p: (p[1], sources[p[0]].kind in ("noise", "hazard")))
        self._row_of = {place: row for row, place in enumerate(ranked)}
        self._order: NDArray[np.intp] = np.array([self._row_of[place] for place in places])
        self._sources = [sources[i] for i, _ in places]
        self._is_uniform = np.array([s.kind not in ("noise", "normal") for s in self._sources])

    def _inputs(self, rows: Array) -> GivenInputs:
        firsts = 1 + np.concatenate([[0], np.cumsum(self._counts)])
        return GivenInputs(np.array([1, rows.shape[1], self._most_steps, *firsts], float), rows)

    def _run(self, normals: Array, keys: Array) -> Population:
        from scipy.special import ndtr

        numbers = normals[self._order]
        numbers[self._is_uniform] = ndtr(numbers[self._is_uniform]).clip(1e-300, 1 - 2.0**-53)
        rows = np.ascontiguousarray(np.vstack([keys, numbers]).T)
        batch = replace(self._batch_of(len(keys)), inputs=self._inputs(rows))
        ends = self._paths.run(batch, self._budget)
        outcome = dict(zip(self._payoff.rows, ends.values, strict=True))
        distances = distances_of(self._routes, self._model, outcome, ends.of_inputs[1:])
        payoffs = self._read(self._payoff.unchecked(ends.values))
        counts = (ends.of_inputs[0] == COMPLETE) & np.isfinite(payoffs).all(axis=0)
        return Population(
            normals, keys, np.where(counts, distances, np.inf), np.where(counts, payoffs, 0)
        )


def _relative_entropy(normals: Array) -> float:
    """Of the normal law that fits these columns, from the standard one."""
    mean, covariance = normals.mean(axis=1), np.atleast_2d(np.cov(normals))
    variances = np.linalg.eigvalsh(covariance).clip(1e-30)
    return float(mean @ mean + np.sum(variances - 1 - np.log(variances))) / 2


def _log_odds(normals: Array) -> Array:
    from scipy.special import log_ndtr

    return np.asarray(log_ndtr(normals) - log_ndtr(-normals))
