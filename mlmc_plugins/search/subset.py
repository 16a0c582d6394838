"""Subset simulation (Au and Beck, 2001) of each route to a rare event.

A path is a function of a vector z of standard normal numbers. From a population of such vectors,
the tenth that came nearest to the route is kept, and Markov chains that may not move further away
bring the population back to its size. Each such stage divides the chance by about ten.

Splitting can only approach an event over time. This also approaches one within a single draw, so it
finds a start value in a narrow band, or many draws that must add up at one instant.

The chains use adaptive conditional sampling (Papaioannou and others, 2015):
z' = √(1 - σ²) z + σ ξ in each coordinate, which leaves the normal law as it is.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.search.routes import Route

CHAIN_LENGTH = 10
"""A stage keeps one in this many paths, and each of them starts a Markov chain of this length."""
_ACCEPTANCE = 0.35
"""The size of the moves is adapted so that about this share of them is accepted."""
_ADAPTATION = 2
"""The logarithm of that size changes by this many times the excess in the share accepted."""
_NEW_KEY = 0.2
"""This share of the moves also draws anew all the numbers that z does not hold."""
_MOST_CORRELATED = 16
"""This many of the leading coordinates move along the principal axes of the population. That lets
the chains follow a band that lies across several of them."""
_MOST_STALLS = 3
"""A route is given up after this many stages in a row that come no nearer."""
_NEGLIGIBLE_SHARE = 1e-3
"""A route is given up when its chance is below this share of what another one contributes."""


class Population(NamedTuple):
    """Each array has the paths along its last axis."""

    normals: Array
    """The vector z of each path."""
    keys: Array
    """All of a path's other random numbers come from its key."""
    distances: Array
    """It has a row for each route."""
    payoffs: Array
    """It has a row for each of the question's points."""

    def take(self, paths: NDArray[np.intp]) -> "Population":
        return Population(*(array[..., paths] for array in self))


Run = Callable[[Array, Array], Population]
"""It runs the paths of these normal numbers and keys."""


@dataclass
class RouteSearch:
    """The search along one route."""

    route: int
    population: Population
    chance: float = 1.0
    """The probability of the set of paths from which the population is drawn."""
    step: float = 0.6
    """The size of the moves, in the population's own standard deviations."""
    stalls: int = 0
    """This many stages in a row have come no nearer."""

    @property
    def is_met(self) -> bool:
        return bool((self.population.distances[self.route] <= 0).all())

    @property
    def contribution(self) -> float:
        """The mean size of the payoff, over all paths, where those that miss the route count 0."""
        return self.share_of_the_answer([self.route])

    def share_of_the_answer(self, routes: Sequence[int]) -> float:
        """Return the contribution, with a path that meets several routes divided among them."""
        met = self.population.distances <= 0
        shares = met[self.route] / met[[*routes]].sum(axis=0).clip(1)
        return self.chance * float(np.mean(abs(self.population.payoffs[0]) * shares))


class SubsetSimulation:
    def __init__(
        self, run: Run, routes: Sequence[Route], dimension: int, random: np.random.Generator
    ) -> None:
        self._run = run
        self._dimension = dimension
        self._random = random
        self._of_the_property = [i for i, route in enumerate(routes) if route.is_of_the_property]

    def search(
        self, size: int, smallest_chance: float, wanted: Collection[int]
    ) -> list[RouteSearch]:
        """Search the ``wanted`` routes side by side, and return the searches that met theirs.

        Each has a population of ``size`` paths. A route that plain paths often meet is left out.
        """
        normals = self._random.standard_normal((self._dimension, size))
        plain = self._run(normals, random_keys(self._random, size))
        is_seldom = (plain.distances <= 0).mean(axis=1) < 1 / CHAIN_LENGTH
        searches = [RouteSearch(route, plain) for route in wanted if is_seldom[route]]
        going = searches
        while going:
            best = max(search.contribution for search in searches) if self._of_the_property else 0
            least = max(smallest_chance, _NEGLIGIBLE_SHARE * best)
            going = [s for s in going if s.chance > least and s.stalls < _MOST_STALLS]
            going = [search for search in going if self._take_a_stage(search)]
        return [search for search in searches if search.is_met]

    def _take_a_stage(self, search: RouteSearch) -> bool:
        """Come nearer to the route, or once it is met, to the event. Return False if both are
        met."""
        if not search.is_met:
            self._descend(search, lambda paths: paths.distances[search.route])
            return True
        pays = np.mean(search.population.payoffs[0] != 0)
        if pays >= 1 / CHAIN_LENGTH or not self._of_the_property:
            return False

        def to_the_event(paths: Population) -> Array:
            distance = paths.distances[self._of_the_property].min(axis=0)
            return np.where(paths.distances[search.route] <= 0, distance, np.inf)

        self._descend(search, to_the_event)
        return True

    def _descend(self, search: RouteSearch, score: Callable[[Population], Array]) -> None:
        """Keep the paths with the lowest scores, and grow a new population from them."""
        scores = score(search.population)
        size, worst = len(scores), scores.max()
        threshold = np.sort(scores)[size // CHAIN_LENGTH - 1]
        if threshold == worst and (scores < worst).any():  # Most paths are on one plateau.
            threshold = scores[scores < worst].max()
        search.stalls = search.stalls + 1 if threshold == worst else 0
        nearest = np.flatnonzero(scores <= threshold)
        search.chance *= len(nearest) / size
        seeds = np.resize(self._random.permutation(nearest), size // CHAIN_LENGTH)
        current = search.population.take(seeds)
        axes, spreads = _principal_axes(search.population.normals[:, nearest])
        states = []
        for _ in range(CHAIN_LENGTH):
            proposed = self._moved(current, axes, (search.step * spreads).clip(max=1))
            accepted = (score(proposed) <= threshold) & np.isfinite(proposed.payoffs).all(axis=0)
            search.step *= math.exp(_ADAPTATION * (accepted.mean() - _ACCEPTANCE))
            search.step = min(search.step, 1 / spreads.min())
            both = zip(proposed, current, strict=True)
            current = Population(*(np.where(accepted, *each) for each in both))
            states.append(current)
        search.population = Population(*map(np.hstack, zip(*states, strict=True)))

    def _moved(self, paths: Population, axes: Array, sigmas: Array) -> Population:
        """Propose z' = √(1 - σ²) z + σ ξ, with the leading coordinates turned onto these axes."""
        normals, leading, count = paths.normals.copy(), len(axes), len(paths.keys)
        normals[:leading] = axes.T @ normals[:leading]
        normals *= np.sqrt(1 - sigmas**2)[:, None]
        normals += sigmas[:, None] * self._random.standard_normal(normals.shape)
        normals[:leading] = axes @ normals[:leading]
        is_renewed = self._random.random(count) < _NEW_KEY
        keys = np.where(is_renewed, random_keys(self._random, count), paths.keys)
        return self._run(normals, keys)


def random_keys(random: np.random.Generator, count: int) -> Array:
    return random.integers(2**62, size=count, dtype=np.uint64).view(np.float64)


def _principal_axes(normals: Array) -> tuple[Array, Array]:
    """Return the leading coordinates' principal axes as columns, and the spread along every axis.

    Too few distinct paths show no spread, and then the moves start from that of the normal law.
    """
    leading = min(len(normals), _MOST_CORRELATED)
    if len(np.unique(normals[0])) <= leading + 1:
        return np.eye(leading), np.ones(len(normals))
    centred = normals[:leading] - normals[:leading].mean(axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    spreads = np.concatenate([sizes / math.sqrt(normals.shape[1]), normals[leading:].std(axis=1)])
    return axes, spreads.clip(1e-15)
