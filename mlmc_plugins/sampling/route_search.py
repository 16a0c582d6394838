"""Running the subset simulation of a job's routes, and learning proposals from what it finds."""

import functools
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
from mlmc_plugins.search.tempering import FIRST_LOOK, USUAL_BATCHES, Tempered, Tempering
from mlmc_plugins.simulation.inputs import GivenInputs
from mlmc_plugins.splitting import Proposal

_PLAIN_PATHS = 32
"""This many plain paths are run first, to see how many numbers a path takes from each source."""
_MOST_NUMBERS = 2048
"""Python gives a path at most this many numbers. A source's later ones come from the path's key."""
_SPARE_NUMBERS = 8
"""A transition is given twice as many numbers as a plain path uses, and this many more."""
_STEPS_PER_THRESHOLD = 3e5
"""The populations are as large as they can be if one threshold of every route takes this many
path-steps."""
_FEWEST_PATHS = 300
"""A smaller population would start too few Markov chains."""
_MOST_PATHS = 3000
"""A larger population would give more precision than a check needs."""
_STEPS_IN_USUAL_PATHS = 64
"""A path may take this many times the steps of a usual one."""
_EXTRA_STEPS = 4096
"""It gets this many more, in case usual paths are very short. After that it is left unfinished."""
_STEPS_OF_A_PLAIN_PATH = 1e9
"""The plain paths have this limit, which is as good as none."""
_TEMPERED_PATHS = 500
"""Tempering keeps this many paths, which is enough to fit a proposal to."""
_WORK_FOR_TEMPERING = 3e7
"""All of it may take about this many path-steps and given numbers together."""
_LEAST_ENTROPY = 2.0
"""A proposal is learnt only if a route takes the draws this far from their own law, in relative
entropy. That is a shift by two standard deviations."""


class RouteSearcher:
    def __init__(
        self,
        recipe: Recipe,
        routes: tuple[Route, ...],
        payoff: Payoff,
        batch_of: Callable[[int], Batch],
        budget: Budget,
    ) -> None:
        """``batch_of`` makes a batch of a given size. Some paths are run, so this may raise
        ``CutOff``."""
        scheme = replace(recipe.scheme, inputs=Explicit(routes))
        self._paths = Paths(replace(recipe, scheme=scheme, coupling=None))
        self._model = recipe.model
        self._routes = routes
        self._payoff = payoff
        self._batch_of = batch_of
        self._budget = budget
        self._measure_plain_paths()

    def search(
        self,
        smallest_chance: float,
        read: Callable[[Array], Array],
        random: np.random.Generator,
        only: Sequence[int] | None = None,
    ) -> list[RouteSearch]:
        """Search all the routes, or ``only`` some, and return the searches that met theirs.

        ``read`` turns the property's values into the payoffs that are wanted.
        """
        wanted = range(len(self._routes)) if only is None else only
        affordable = _STEPS_PER_THRESHOLD / len(wanted) / (self._usual_steps + len(self._order))
        size = int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS)) // CHAIN_LENGTH * CHAIN_LENGTH
        run = functools.partial(self._run, read)
        simulation = SubsetSimulation(run, self._routes, len(self._order), random)
        return simulation.search(size, smallest_chance, wanted)

    def temper(
        self, read: Callable[[Array], Array], random: np.random.Generator
    ) -> Iterator[Tempered]:
        """Search the start, and the first firing of each transition, if it makes several draws.

        The transition's hazard is tempered with them, since it may be rare too.
        """
        sources, run = self._paths.sources, functools.partial(self._run, read)
        work_per_batch = _TEMPERED_PATHS * (self._usual_steps + len(self._order))
        batches_left = _WORK_FOR_TEMPERING / work_per_batch
        for site, draws in self._draws_by_site().items():
            if len(draws) > 1 and batches_left >= USUAL_BATCHES:
                own = [i for i, source in enumerate(sources) if source == ("hazard", site)]
                spread = np.array([self._row_of[source, 0] for source in (*own, *draws)])
                found = Tempering(run, len(self._order), spread, random).search(_TEMPERED_PATHS)
                batches_left -= USUAL_BATCHES if found else FIRST_LOOK
                if found:
                    yield found

    def proposals(self, paths: Population) -> Iterator[Proposal]:
        """Fit a law to the draws of the start and of each transition, if the paths that pay have
        unusual ones.

        A transition may fire many times. The firing with the most unusual draws is taken.
        """
        kinds = np.array([source.kind for source in self._paths.sources])
        normals = paths.normals[:, paths.payoffs[0] != 0]
        if not normals.size:
            return
        for site, sources in self._draws_by_site().items():
            by_firing = [
                normals[[self._row_of[source, firing] for source in sources]]
                for firing in range(self._counts[sources[0]])
            ]
            draws = max(by_firing, key=_relative_entropy)
            if _relative_entropy(draws) > _LEAST_ENTROPY:
                is_uniform = (kinds[sources] == "uniform")[:, None]
                yield Proposal.fitted(site, np.where(is_uniform, _log_odds(draws), draws))

    def _draws_by_site(self) -> dict[int | None, list[int]]:
        """List the sources that are draws, by their transition. None stands for the start."""
        sites: dict[int | None, list[int]] = {}
        for number, source in enumerate(self._paths.sources):
            if source.kind in ("normal", "uniform"):
                sites.setdefault(source.transition, []).append(number)
        return sites

    def _measure_plain_paths(self) -> None:
        """Decide how many numbers each source is given, and in what order they stand in z."""
        sources, batch = self._paths.sources, self._batch_of(_PLAIN_PATHS)
        self._counts = np.zeros(len(sources), np.intp)
        self._most_steps = _STEPS_OF_A_PLAIN_PATH
        keys = np.arange(_PLAIN_PATHS, dtype=np.uint64).view(np.float64)
        ends = self._paths.run(
            replace(batch, inputs=self._inputs(keys[:, None].copy())), self._budget
        )
        self._usual_steps = ends.substeps / _PLAIN_PATHS
        self._most_steps = _STEPS_IN_USUAL_PATHS * self._usual_steps + _EXTRA_STEPS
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
        """For each number in a path's row, this is its coordinate in z."""
        self._is_uniform = np.array([sources[i].kind not in ("noise", "normal") for i, _ in places])

    def _inputs(self, rows: Array) -> GivenInputs:
        firsts = 1 + np.concatenate([[0], np.cumsum(self._counts)])
        return GivenInputs(np.array([1, rows.shape[1], self._most_steps, *firsts], float), rows)

    def _run(self, read: Callable[[Array], Array], normals: Array, keys: Array) -> Population:
        """Run the paths of these vectors z. One that is not complete is far from every route."""
        from scipy.special import ndtr

        numbers = normals[self._order]
        numbers[self._is_uniform] = ndtr(numbers[self._is_uniform]).clip(1e-300, 1 - 2.0**-53)
        rows = np.ascontiguousarray(np.vstack([keys, numbers]).T)
        batch = replace(self._batch_of(len(keys)), inputs=self._inputs(rows))
        ends = self._paths.run(batch, self._budget)
        outcome = dict(zip(self._payoff.rows, ends.values, strict=True))
        distances = distances_of(self._routes, self._model, outcome, ends.of_inputs[1:])
        payoffs = read(self._payoff.unchecked(ends.values))
        counts = (ends.of_inputs[0] == COMPLETE) & np.isfinite(payoffs).all(axis=0)
        return Population(
            normals, keys, np.where(counts, distances, np.inf), np.where(counts, payoffs, 0)
        )


def _relative_entropy(normals: Array) -> float:
    """Fit a normal law to these columns, and return its relative entropy from the standard one.

    With the mean m and the covariance's eigenvalues λ, that is (|m|² + Σ (λ - 1 - log λ)) / 2.
    """
    mean, covariance = normals.mean(axis=1), np.atleast_2d(np.cov(normals))
    variances = np.linalg.eigvalsh(covariance).clip(1e-30)
    return float(mean @ mean + np.sum(variances - 1 - np.log(variances))) / 2


def _log_odds(normals: Array) -> Array:
    """Return log(u / (1 - u)) for u = Φ(z), with no loss of precision in the tails."""
    from scipy.special import log_ndtr

    return np.asarray(log_ndtr(normals) - log_ndtr(-normals))
