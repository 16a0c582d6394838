"""The committor: the mean payoff of a path that is now in a given region.

For an event that is the probability of reaching it from there. The pilot's stages are taken as the
steps of a Markov chain on the regions. If P has the chances of the next region, and r has the mean
payoff on the way, then the committor V solves V = P V + r.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmc_plugins.rare.lookup import Index, regions_of
from mlmc_plugins.rare.stages import Runs, Stages
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Regions


@dataclass(frozen=True)
class Committor:
    """An array by region has one more entry at its end, for a path that has yet to start."""

    stages: Stages
    runs: Runs
    """Each is one observed step of the chain."""
    regions: Regions
    routes: Index
    """The route by which each of the hits was reached, numbered from 0."""

    leak = 1e-9
    """The chain loses this probability in each step, so a region that no path has left has V =
    0."""

    chance_variation = 10.0
    """By chance alone, passes differ by up to this factor in the weight that they give a region."""

    @cached_property
    def ends(self) -> Index:
        """The region in which each stage ends."""
        return regions_of(self.regions, self.stages.features)

    @cached_property
    def starts(self) -> Index:
        """The region in which each stage starts."""
        parents = self.stages.parents
        return np.where(parents < 0, self.regions.count, self.ends[parents])

    @cached_property
    def pooling_factors(self) -> Array:
        """A factor on each stage's weight, for pooling the passes within a region.

        A pass counts by its effective sample size there, (Σ w)² / Σ w². If it has far less weight
        there than the best informed pass, it has seen only a corner of the region, and counts for
        that much less.
        """
        shape = self.stages.passes[-1] + 1, self.regions.count + 1
        groups, weights = self.stages.passes * shape[1] + self.starts, self.stages.start_weights
        sums, squares = (
            np.bincount(groups, w, math.prod(shape)).reshape(shape) for w in (weights, weights**2)
        )
        factors = sums / squares.clip(1e-300)
        best_informed = np.take_along_axis(sums, (sums * factors).argmax(axis=0)[None], axis=0)
        share_seen = (self.chance_variation * sums / best_informed.clip(1e-300)).clip(max=1)
        return np.asarray((factors * share_seen).ravel()[groups])

    @cached_property
    def values(self) -> Array:
        """V for each region, with each route's payoffs scaled by ``_route_factors``."""
        return np.asarray(self._route_factors @ self._values_by_route)

    @cached_property
    def values_reached(self) -> Array:
        """For each stage, its payoff plus V at its end, which is 0 if its path ends."""
        values, stages = np.zeros(len(self.stages)), self.stages
        values[stages.hits] = stages.payoffs[stages.hits] * self._route_factors[self.routes]
        values[stages.unfinished] += self.values[self.ends[stages.unfinished]]
        return values

    @cached_property
    def flux(self) -> Array:
        """Each stage's part in the answer: its weight times the value that it reached."""
        return self.values_reached * self.stages.weights

    @cached_property
    def variances(self) -> Array:
        """For each region, the variance of the change in a path's value over one stage."""
        changes = self.flux / self.stages.start_weights - self.values[self.starts]
        weights = self.stages.start_weights * self.pooling_factors
        total = self.sum_by_start(weights).clip(1e-300)
        return np.asarray(self.sum_by_start(weights * changes**2) / total)

    def sum_by_start(self, of_stages: Array) -> Array:
        """Add up a number over the stages that start in each region."""
        return np.asarray(np.bincount(self.starts, of_stages, self.regions.count + 1), np.float64)

    @cached_property
    def _route_factors(self) -> Array:
        """A factor on each route's payoffs.

        The chain may underrate a route by orders of magnitude, and the design would then pass it
        over. So each is scaled to the geometric mean of what the stages found by it and by the best
        route. That favours the weak routes, which may only be poorly explored.
        """
        hits = self.stages.hits
        found = np.bincount(self.routes, self.stages.weights[hits] * self.stages.payoffs[hits])
        if len(found) == 1:
            return np.ones(1)
        by_the_chain = self._values_by_route[:, -1]
        factors = np.sqrt(found * found.max()) / by_the_chain.clip(1e-300)
        return np.where(by_the_chain > 0, factors, 1)

    @cached_property
    def _values_by_route(self) -> Array:
        """Solve (I - P) V = r, with the payoffs of each route in turn."""
        size = self.regions.count + 1
        firsts, lasts, unfinished, paying_firsts, hits = self.runs
        starts = self.starts[firsts]
        chances = self.stages.weights[lasts] * self.pooling_factors[firsts]
        scales = (1 - self.leak) / np.bincount(starts, chances, size).clip(1e-300)
        places = starts[:unfinished] * size + self.ends[lasts[:unfinished]]
        moves = np.bincount(places, chances[:unfinished], size * size).reshape(size, size)

        routes = self.routes[np.searchsorted(self.stages.hits, hits)]
        paid = self.stages.weights[hits] * self.pooling_factors[paying_firsts]
        paid *= self.stages.payoffs[hits]
        places = routes * size + self.starts[paying_firsts]
        payoffs = np.bincount(places, paid, (self.routes.max() + 1) * size)
        # The diagonal of the transpose dominates its columns, so elimination exchanges no rows.
        # Then nothing cancels, and the smallest values are as precise as the largest.
        visits = np.linalg.inv(np.eye(size) - scales * moves.T)
        if self.stages.has_instalments:  # A run may pay, and then be dropped before it is complete.
            begun = self.sum_by_start(self.stages.start_weights * self.pooling_factors)
            scales = 1 / begun.clip(1e-300)
        return np.asarray((scales * payoffs.reshape(-1, size)) @ visits).clip(0)
