"""What a path in each region will yet contribute, by the Markov chain of the pilot's legs."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlmc_plugins.rare.legs import Legs, Spans
from mlmc_plugins.rare.lookup import Index, regions_of
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Regions

_LEAK = 1e-9
"""So that regions which no leg has left have the value 0."""
_A_CORNER = 10.0
"""Passes differ by up to this factor in a region's weight by chance."""


@dataclass(frozen=True)
class Committor:
    """Its arrays have an entry for each region, and then one for a path that has yet to start."""

    legs: Legs
    spans: Spans
    """The steps of the chain."""
    regions: Regions
    features: Array
    routes: Index
    """By which each leg was reached, numbered from 0."""

    @property
    def count(self) -> int:
        return self.regions.count

    @cached_property
    def ends(self) -> Index:
        """The region in which each leg ends."""
        return regions_of(self.regions, self.features)

    @cached_property
    def starts(self) -> Index:
        return self.legs.at_start(self.ends, self.count)

    @cached_property
    def trust(self) -> Array:
        """A factor on each leg's weight, by which a pass counts in a region for as many legs of
        equal weight as it is worth there. One that has far less weight there than the best
        informed has seen only a corner of the region, and counts for that much less."""
        groups, weights = self.legs.passes * (self.count + 1) + self.starts, self.legs.start_weights
        shape = self.legs.passes[-1] + 1, self.count + 1
        sums, squares = (
            np.bincount(groups, w, math.prod(shape)).reshape(shape) for w in (weights, weights**2)
        )
        factors = sums / squares.clip(1e-300)
        usual = np.take_along_axis(sums, (sums * factors).argmax(axis=0)[None], axis=0)
        seen = (_A_CORNER * sums / usual.clip(1e-300)).clip(max=1)
        return np.asarray((factors * seen).ravel()[groups])

    @cached_property
    def values(self) -> Array:
        return np.asarray(self._boosts @ self._by_route)

    @cached_property
    def _boosts(self) -> Array:
        """A factor on each route's payoffs. The chain may underrate one route by many e-folds, and
        would then pass it over. So each is brought to what the legs found by it, and a weak one,
        which may be only poorly explored, half way further."""
        found = np.bincount(self.routes, self.legs.weights * self.legs.payoffs)
        if len(found) == 1:
            return np.ones(1)
        rated = self._by_route[:, -1]
        return np.where(rated > 0, np.sqrt(found * found.max()) / rated.clip(1e-300), 1)

    @cached_property
    def _by_route(self) -> Array:
        """V = P V + r, where P has the chances of the next region, and r is the mean payoff."""
        legs, size = self.legs, self.count + 1
        from scipy.sparse import coo_array, eye_array
        from scipy.sparse.linalg import splu

        origins, ends, going = self.spans
        starts, shares = self.starts[origins], legs.weights[ends] * self.trust[origins]
        shares *= (1 - _LEAK) / np.bincount(starts, shares, size)[starts]
        places = starts[:going], self.ends[ends[:going]]
        matrix = eye_array(size) - coo_array((shares[:going], places), (size, size))
        # Without pivoting nothing cancels, so the smallest values are as precise as the largest.
        solver = splu(matrix.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
        paid, routes = shares * legs.payoffs[ends], self.routes[ends]
        means = (
            np.bincount(starts, paid * (routes == r), size) for r in range(self.routes.max() + 1)
        )
        return np.array([*map(solver.solve, means)]).clip(0)

    @cached_property
    def gains(self) -> Array:
        """For each leg: the value of what it led to."""
        gains = self.legs.payoffs * self._boosts[self.routes]
        gains[self.legs.stops] = self.values[self.ends[self.legs.stops]]
        return gains

    @cached_property
    def flux(self) -> Array:
        """Each leg's part in the answer."""
        return self.gains * self.legs.weights

    @cached_property
    def variances(self) -> Array:
        """Of the change that one leg makes to a path's weighted value."""
        weights = self.legs.start_weights
        changes = self.flux / weights - self.values[self.starts]
        weights = weights * self.trust
        return np.asarray(self.sum(weights * changes**2) / self.sum(weights).clip(1e-300))

    def sum(self, of_legs: Array) -> Array:
        """By the region in which they start."""
        return np.asarray(np.bincount(self.starts, of_legs, self.count + 1), np.float64)
