"""From the legs of one pass to the splitting for the next."""

import functools
import math
from dataclasses import replace

import numpy as np

from mlmc_plugins.rare.committor import Committor
from mlmc_plugins.rare.latches import latches
from mlmc_plugins.rare.legs import DEEP, FEWEST_HITS, Legs
from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.rare.partition import partition
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Regions, Splitting

_POINTS = 25_000
"""To fit the regions to."""
_LEAST_IMPORTANCE = 0.25
"""So no weight grows far past a plain path's, however wrong the score is."""
_PAST_THE_EVENT = 30.0
"""Tails are explored until they are so many times rarer than the event."""
_FIRST_REFITS = 2
_MATERIAL = 0.05
"""Of the estimate."""
_FOR_RARITY = {False: 0.7, True: 0.15}
"""The legs that go to exploring, for each that goes to the answer: in the pilot, and after it."""
_LEGS_AN_EXCURSION = 25
_E_FOLDS_A_STEP, _SHORTEST_LAG, _LONGEST_LAG = 2.0, 3, 48
"""In too short a step, the chain forgets too often where in a region a path is. In too long a one,
few paths speak for each region."""
_MOST_SPREAD = 2.0
"""In one leg, beside the value. More than this is a sign of a region that mixes unlike states."""
_EXPLORING, _SAMPLING = 2.0, 0.05
"""How often a path that passes through some part of the states has a draw tilted there, at
least."""
_MOST_TILTED = 0.7
_GUESSING = 0.25
"""The most for tilts that nothing has yet shown to be of use."""


class Design:
    """The importance is a sum of two parts: the worth of a region to the answer, and its rarity."""

    def __init__(self, legs: Legs, used: Splitting, routes: Index) -> None:
        """``routes`` has the number of each leg's."""
        self._routes, self._latches = routes, latches(legs)
        self._legs, self._used = legs, used
        self._features, self._weights = legs.features, legs.weights[legs.stops]
        most = _PAST_THE_EVENT * legs.per_path / (legs.chance or 1)
        self._rarity = np.exp(legs.depths[legs.stops]).clip(max=most)
        passes, is_deep = legs.passes[legs.stops], legs.depths[legs.stops] > DEEP
        self._deep = is_deep / np.bincount(passes, is_deep)[passes].clip(1)
        """Odds by which each pass has as many points in the tails, however late it got there."""
        self._lots = np.random.default_rng(0).exponential(size=len(legs.stops))

    @functools.cached_property
    def _fitted(self) -> Committor:
        lag = min(max(round(_E_FOLDS_A_STEP * self._legs.per_e_fold), _SHORTEST_LAG), _LONGEST_LAG)
        spans, regions = self._legs.spans(lag), self._used.regions
        refits = 1
        if regions.count == 1:
            regions, refits = self._first_regions(), _FIRST_REFITS
        for _ in range(refits):
            regions = self._refitted(
                Committor(self._legs, spans, regions, self._features, self._routes)
            )
        return Committor(self._legs, spans, regions, self._features, self._routes)

    def splitting(self, is_final: bool) -> Splitting:
        own = self._fitted.ends[self._legs.stops]
        sizes = np.bincount(own, minlength=self._fitted.regions.count).clip(1)
        rarities = np.exp(
            np.bincount(own, np.log(self._rarity), self._fitted.regions.count) / sizes
        )
        worth = self._worth(self._fitted)
        importance = worth + self._scale(worth[own], rarities[own], is_final) * rarities
        least = _SAMPLING if is_final else _EXPLORING
        return replace(
            self._used,
            regions=self._fitted.regions,
            importance=importance.clip(_LEAST_IMPORTANCE),
            hastened=self._hastened(least * rarities / self._legs.per_path, least / _EXPLORING),
            tails=self._tails(least),
        )

    def has_lost_a_route(self) -> bool:
        """Whether one that mattered in some earlier pass had next to no hits in the last."""
        legs, shape = self._legs, (self._legs.passes[-1] + 1, self._routes.max() + 1)
        found, hits = (
            np.bincount(legs.passes * shape[1] + self._routes, each, math.prod(shape)).reshape(
                shape
            )
            for each in (legs.weights * legs.payoffs, legs.payoffs > 0)
        )
        mattered = (found > _MATERIAL * found[-1].sum()) & (hits >= FEWEST_HITS)
        return bool((mattered.any(axis=0) & (hits[-1] < FEWEST_HITS)).any())

    def cost_of(self, splitting: Splitting) -> float:
        """A forecast of the legs in a tree."""
        importance = splitting.importance[self._fitted.ends[self._legs.stops]]
        return 1 + float(self._weights @ importance)

    def _worth(self, committor: Committor) -> Array:
        """Effort pays where the value is being decided (Aristoff and Zuckerman, 2020). On a long
        horizon that is in brief excursions, which then get more than their value alone would."""
        legs = self._legs
        waits = legs.per_path / _LEGS_AN_EXCURSION
        worth = np.sqrt(committor.values**2 + waits * self._variances(committor))[:-1]
        firsts = legs.stops[legs.parents[legs.stops] < 0]
        at_start = legs.weights[firsts] @ worth[committor.ends[firsts]]
        return np.asarray(worth / max(at_start, committor.values[-1], 1e-300))

    def _variances(self, committor: Committor) -> Array:
        return np.minimum(committor.variances, (_MOST_SPREAD * committor.values) ** 2)

    def _some(self, *odds: Array) -> Index:
        """Places among the stops, with no repeats: a part by each set of odds, and a part
        evenly."""
        mixed = 1 + sum(each / max(each.mean(), 1e-300) for each in odds)
        lots = self._lots / mixed
        drawn = np.argpartition(lots, min(_POINTS, len(lots)) - 1)[:_POINTS]
        return drawn[np.argsort(lots[drawn])]

    def _scale(self, worth: Array, rarities: Array, is_final: bool) -> float:
        """Of the rarity."""
        cost = _FOR_RARITY[is_final] * float(self._weights @ worth) or np.inf
        return min(cost / float(self._weights @ rarities), 1.0)

    def _refitted(self, committor: Committor) -> Regions:
        """A point's worth is read one leg later, which shows differences within a region. Some of
        the points are drawn where the value is being decided."""
        legs, own = self._legs, committor.ends[self._legs.stops]
        stakes = self._weights * np.sqrt(self._variances(committor))[own]
        some = self._some(stakes, self._deep)
        points, rarities = legs.features[:, legs.stops[some]], self._rarity[some]
        scale = self._scale(self._worth(committor)[own], self._rarity, False)
        at_start, after = max(committor.values[-1], 1e-300), legs.successors[legs.stops[some]]
        later = committor.gains[after] / at_start
        values = [later, later + scale * rarities]
        if (is_forced := legs.is_forced[after]).any():  # They would drown what the noise does.
            values.insert(0, np.where(is_forced, committor.values[own[some]] / at_start, later))
        targets = (np.log(each.clip(_LEAST_IMPORTANCE)) for each in values)
        return partition(points, informative(points), self._latches, *targets)

    def _first_regions(self) -> Regions:
        """By the time and by the likeliest guides: a frame's last feature, or else the path's
        first."""
        some = self._some(self._deep)
        points = self._legs.features[:, self._legs.stops[some]]
        usable, depths = informative(points), np.log(self._rarity[some])
        guides = usable[-1:] if self._used.frame.forecasts else usable[1:3]
        return partition(points, [usable[0], *guides], self._latches, depths, depths)

    def _hastened(self, wanted: Array, boldness: float) -> Array:
        """Each tilt gets the share of the flux that it carried, as in the cross-entropy method."""
        committor, count = self._fitted, self._used.hastened.shape[1]
        own = committor.flux * committor.trust
        flux = committor.sum(own).clip(1e-300)
        carried = [committor.sum(own * (self._legs.hastened == i)) for i in range(count)]
        shares = (np.reshape(carried, (count, len(flux))) / flux).T[:-1]
        shares = np.maximum(shares, wanted.clip(max=boldness * _GUESSING)[:, None] / max(count, 1))
        return np.asarray(shares / (shares.sum(axis=1, keepdims=True) / _MOST_TILTED).clip(1))

    def _tails(self, least: float) -> Array:
        legs, flux, count = self._legs, self._fitted.flux, len(self._used.tails)
        whole, tilted, times = (
            np.bincount(legs.sites + 1, each, count + 1)[1:]
            for each in (
                flux,
                flux * legs.is_tilted,
                legs.weights * legs.firings.clip(1),
            )
        )
        guess = _GUESSING * least / _EXPLORING / times.clip(1)
        return np.asarray(np.maximum(tilted / whole.clip(1e-300), guess).clip(max=_MOST_TILTED))
