"""Designing the splitting for the next pass from the stages of the passes so far.

A region's importance is the sum of two parts. Its *worth* sends effort to where the answer is
decided. With V for the committor and s² for the variance of V's change in one stage, it is

    √(V² + n s²) / (the same at the start),

where n is the number of excursions that a path has time for. The first term alone is the classical
choice. The second follows Aristoff and Zuckerman (2020), and matters on a long horizon, where the
value is decided in brief excursions. The other part is a multiple of the region's *rarity*, which
keeps some effort on the tails that have so far led nowhere.

These words come from the modules that are named beside them:

- A *pass* is one batch of the pilot's trees (``passes``).
- A state's *rarity* is one over the probability of the thinnest tail that it lies in, and its
  *depth* is the logarithm of that (``rarity``).
- The *frame* is a set of further features, which are measured from where plain paths are at the
  same time. One of them may be a forecast of the path's outcome (``frames``).
- A stage's *flux* is its part in the answer: its weight times V at its end (``committor``).
- A *site* is a place where the model makes draws: the start, or a transition. A draw is *tilted* if
  it comes from a law that favours the tails (``tilted_draws``).
- A *proposal* is such a law for the hazard of a slow transition (``tilted_hazards``).
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.rare.absorbing import absorbing_cuts
from mlmc_plugins.rare.committor import Committor
from mlmc_plugins.rare.features import ELAPSED
from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.rare.partition import partition
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.rare.stages import DEEP, FEWEST_HITS, Stages
from mlmc_plugins.rare.unlike_units import cuts_between_units
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Regions, Splitting


class Exploration(NamedTuple):
    """How much effort goes to what has not yet been shown to lead to the event."""

    stages: float
    """This many stages go to rarity, for each that goes to worth."""
    tilts: float
    """A path that passes through a part of the states has at least this many draws tilted there."""


IN_THE_PILOT = Exploration(stages=0.7, tilts=2.0)
IN_THE_SAMPLES = Exploration(stages=0.15, tilts=0.05)


class Design:
    fitted_points = 25_000
    """The regions are fitted to at most this many states. More would take longer."""

    least_importance = 0.25
    """With this floor no weight grows far past a plain path's, however wrong the score is."""

    beyond_the_event = 30.0
    """A tail is explored until it is this many times rarer than the event."""

    first_refits = 2
    """Regions that start from nothing are fitted this many times. Later ones are fitted once."""

    stages_per_excursion = 25
    """An excursion towards the event is taken to last about this many stages."""

    depth_per_step = 2.0
    """One step of the Markov chain has as many stages as gain this depth. With shorter steps the
    chain forgets too often where in a region a path is. With longer ones, few paths speak for each
    region."""
    shortest_step = 3
    longest_step = 48

    greatest_relative_spread = 2.0
    """s is capped at this multiple of V. More is a sign of a region that mixes unlike states."""

    material_share = 0.05
    """A route matters if it gives this share of the estimate."""

    followed_share = 0.05
    """A route is lost if the last two passes found less than this share of what an earlier one did.
    Passes are unbiased, so by Markov's inequality few of them overrate a route by that factor."""

    greatest_trend = 0.5
    """A feature is steady if its correlation with the time, on ordinary paths, is below this."""

    greatest_tilt_chance = 0.7
    """Draws keep their own law with the rest of the chance, which bounds the likelihood ratio."""

    untried_tilt_chance = 0.25
    """In the pilot, tilts that have not yet been of use get at most this chance."""

    def __init__(
        self, stages: Stages, used: Splitting, is_steady: bool, constants: list[int]
    ) -> None:
        """``used`` is the latest pass's splitting.

        With ``is_steady``, the regions are the same at all times. See ``_usable_features``.
        ``constants`` is ``Features.constants``.
        """
        self._is_steady = is_steady
        self._stages = stages
        self._used = used
        self._between_units = cuts_between_units(stages, constants)
        self._routes = stages.routes(self._between_units)
        self._cuts = [*self._between_units, *absorbing_cuts(stages)]

        # These arrays have an entry for each state in which a stage left its path unfinished.
        depths, passes = stages.depths[stages.unfinished], stages.passes[stages.unfinished]
        self._weights = stages.weights[stages.unfinished]
        greatest_rarity = self.beyond_the_event * stages.per_path / (stages.chance or 1)
        self._rarities = np.exp(depths).clip(max=greatest_rarity)
        is_deep = depths > DEEP
        self._odds_of_deep_states = is_deep / np.bincount(passes, is_deep)[passes].clip(1)
        """By these odds each pass gives as many points in the tails, however late it got there."""
        self._exponentials = np.random.default_rng(0).exponential(size=len(depths))

    def splitting(self, exploration: Exploration) -> Splitting:
        committor = self._committor
        regions, count = committor.ends[self._stages.unfinished], committor.regions.count
        sizes = np.bincount(regions, minlength=count).clip(1)
        rarities = np.exp(np.bincount(regions, np.log(self._rarities), count) / sizes)
        worth = self._worth(committor)
        factor = self._factor_on_rarity(worth[regions], rarities[regions], exploration)
        return replace(
            self._used,
            regions=committor.regions,
            importance=(worth + factor * rarities).clip(self.least_importance),
            hastened=self._hazard_chances(rarities, exploration),
            tails=self._tilt_chances(exploration),
        )

    def stages_per_tree(self, splitting: Splitting) -> float:
        """Forecast the size of a tree. A state is visited about weight times importance times."""
        importance = splitting.importance[self._committor.ends[self._stages.unfinished]]
        return 1 + float(self._weights @ importance)

    def has_lost_a_route(self) -> bool:
        """Say whether a route that mattered in an earlier pass gave next to nothing in the last.

        Times and variables are judged apart. One variable in one window has so few hits that it may
        well have none in a good pass.
        """
        routes = functools.partial(self._stages.routes, self._between_units)
        return self._has_lost(routes(by_variable=False)) or self._has_lost(routes(by_time=False))

    def _has_lost(self, routes: Index) -> bool:
        stages = self._stages
        shape = stages.passes[-1] + 1, routes.max() + 1
        groups = stages.passes[stages.hits] * shape[1] + routes
        is_arrival = stages.payoffs[stages.parents[stages.hits]] == 0  # Instalments come in runs.
        is_arrival |= stages.parents[stages.hits] < 0
        found, hits, arrivals = (
            np.bincount(groups, each, math.prod(shape)).reshape(shape)
            for each in (
                stages.weights[stages.hits] * stages.payoffs[stages.hits],
                None,
                is_arrival,
            )
        )
        mattered = (found > self.material_share * found[-1].sum()) & (arrivals >= FEWEST_HITS)
        lately = found[-2:].max(axis=0)
        is_lost = (hits[-1] < FEWEST_HITS) | (lately < self.followed_share * found)
        return bool((mattered & is_lost).any())

    @functools.cached_property
    def _committor(self) -> Committor:
        """Fit the committor to the regions and the regions to the committor, by turns."""
        step = round(self.depth_per_step * self._stages.per_unit_of_depth)
        runs = self._stages.runs(min(max(step, self.shortest_step), self.longest_step))
        regions, refits = self._used.regions, 1
        if regions.count == 1:
            regions, refits = self._first_regions(), self.first_refits
        for _ in range(refits):
            regions = self._refitted(Committor(self._stages, runs, regions, self._routes))
        return Committor(self._stages, runs, regions, self._routes)

    def _worth(self, committor: Committor) -> Array:
        stages = self._stages
        excursions = stages.per_path / self.stages_per_excursion
        worth = np.sqrt(committor.values**2 + excursions * self._variances(committor))[:-1]
        firsts = stages.unfinished[stages.parents[stages.unfinished] < 0]
        at_start = stages.weights[firsts] @ worth[committor.ends[firsts]]
        return np.asarray(worth / max(at_start, committor.values[-1], 1e-300))

    def _variances(self, committor: Committor) -> Array:
        greatest = (self.greatest_relative_spread * committor.values) ** 2
        return np.minimum(committor.variances, greatest)

    def _factor_on_rarity(self, worth: Array, rarities: Array, exploration: Exploration) -> float:
        """Scale the rarity so that it gets its share of the stages. The arrays are by state."""
        allowed = exploration.stages * float(self._weights @ worth) or np.inf
        return min(allowed / float(self._weights @ rarities), 1.0)

    def _sample_of_states(self, *odds: Array) -> Index:
        """Draw states without replacement: a part by each set of odds, and a part evenly.

        Each state gets an exponential time at a rate equal to its odds, and the earliest are taken.
        """
        mixed = 1 + sum(each / max(each.mean(), 1e-300) for each in odds)
        times = self._exponentials / mixed
        count = min(self.fitted_points, len(times))
        drawn = np.argpartition(times, count - 1)[:count]
        return drawn[np.argsort(times[drawn])]

    def _first_regions(self) -> Regions:
        """Fit regions to the depth, by the time and by the features likeliest to be of use.

        Those are the frame's forecast if it has one, and otherwise the first two of the state. They
        are joined by any feature that is often the rarest on the way to the event.
        """
        some = self._sample_of_states(self._odds_of_deep_states)
        points = self._stages.features[:, self._stages.unfinished[some]]
        usable, depths = self._usable_features(points), np.log(self._rarities[some])
        if ELAPSED in usable:
            guides = usable[-1:] if self._used.frame.forecasts else usable[1:3]
            shares = self._stages.shares_of_the_approach(usable[1:])
            guides += [f for f in shares if shares[f] > self.material_share and f not in guides]
            usable = [ELAPSED, *guides]
        return partition(points, usable, self._cuts, depths, depths)

    def _usable_features(self, points: Array) -> list[int]:
        """List the features by which the regions may be divided.

        If the event can recur, regions that differ by the time, or by a total that grows with it,
        must learn each occasion by itself. They then tend to follow a few and to lose the others.
        A steady design leaves those features out, so what it learns once holds at all times.
        """
        usable, stages = informative(points), self._stages
        if not self._is_steady:
            return usable
        ordinary = stages.some_unfinished[stages.depths[stages.some_unfinished] < DEEP]
        covariances = np.cov(stages.features[:, ordinary], aweights=stages.weights[ordinary])
        spreads = np.sqrt(covariances.diagonal())
        grows = abs(covariances[ELAPSED]) > self.greatest_trend * spreads[ELAPSED] * spreads
        of_the_frame = self._used.frame.terms[:, 0]
        return [f for f in usable if not grows[f] and f not in of_the_frame] or usable

    def _refitted(self, committor: Committor) -> Regions:
        """Fit new regions to the logarithm of the committor, and where that is flat, to the rarity.

        A state's value is read one stage later, which shows the differences within an old region.
        """
        stages = self._stages
        regions = committor.ends[stages.unfinished]
        where_decided = self._weights * np.sqrt(self._variances(committor))[regions]
        some = self._sample_of_states(where_decided, self._odds_of_deep_states)
        points = stages.features[:, stages.unfinished[some]]
        following = stages.successors[stages.unfinished[some]]
        at_start = max(committor.values[-1], 1e-300)
        later = committor.values_reached[following] / at_start
        worth = self._worth(committor)[regions]
        factor = self._factor_on_rarity(worth, self._rarities, IN_THE_PILOT)
        values = [later, later + factor * self._rarities[some]]
        is_forced = stages.is_forced[following]
        if is_forced.any():  # What forced draws gain would drown what the noise does.
            values.insert(0, np.where(is_forced, committor.values[regions[some]] / at_start, later))
        targets = (np.log(each.clip(self.least_importance)) for each in values)
        return partition(points, self._usable_features(points), self._cuts, *targets)

    def _hazard_chances(self, rarities: Array, exploration: Exploration) -> Array:
        """In each region, give each hazard's proposal the share of the flux that it carried.

        This is the cross-entropy method's update for the weights of a mixture.
        """
        committor, count = self._committor, self._used.hastened.shape[1]
        if not count:
            return np.zeros((committor.regions.count, 0))
        # The first column is for the stages that used no proposal.
        shape = committor.regions.count + 1, count + 1
        groups = committor.starts * shape[1] + self._stages.hazard_proposals + 1
        flux = committor.flux * committor.pooling_factors
        carried = np.bincount(groups, flux, math.prod(shape)).reshape(shape)[:-1]
        shares = carried[:, 1:] / carried.sum(axis=1, keepdims=True).clip(1e-300)
        untried = exploration.tilts * rarities / self._stages.per_path
        untried = untried.clip(max=self._greatest_untried_chance(exploration))
        shares = np.maximum(shares, untried[:, None] / count)
        excess = shares.sum(axis=1, keepdims=True) / self.greatest_tilt_chance
        return np.asarray(shares / excess.clip(1))

    def _tilt_chances(self, exploration: Exploration) -> Array:
        """At each site, give the tilted laws the share of the flux that they carried."""
        stages = self._stages
        drawing = np.flatnonzero(stages.sites >= 0)
        flux = self._committor.flux[drawing]

        def by_site(of_stages: Array) -> Array:
            sums = np.bincount(stages.sites[drawing], of_stages, len(self._used.tails))
            return np.asarray(sums, np.float64)

        carried = by_site(flux * stages.is_tilted[drawing]) / by_site(flux).clip(1e-300)
        uses_per_path = by_site(stages.weights[drawing] * stages.firings[drawing].clip(1))
        untried = self._greatest_untried_chance(exploration) / uses_per_path.clip(1)
        return np.asarray(np.maximum(carried, untried).clip(max=self.greatest_tilt_chance))

    def _greatest_untried_chance(self, exploration: Exploration) -> float:
        return self.untried_tilt_chance * exploration.tilts / IN_THE_PILOT.tilts
