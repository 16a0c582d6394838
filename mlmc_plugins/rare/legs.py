"""The legs of the pilot's passes, in arrays."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.rare.forest import GrownTrees
from mlmc_plugins.rare.lookup import Index, with_frame_features
from mlmc_plugins.rare.rarity import rarity, tails
from mlmc_plugins.rare.tables import ENDED
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Frame

_LINEAGES, _OUTERMOST, _LIGHTEST = 100, 8, 1e-140
DEEP = 4.0
"""A path that lies so many e-folds out in a tail is on its way somewhere."""
_FORCED = 0.1
"""A leg that leaves less than this share of a weight had a draw forced on it."""
FEWEST_HITS = 10
"""A route with fewer is counted with the commonest."""
_THERE = 2.0
"""One within so many of the event's own depth may have met it, and be waiting for the horizon."""


class Spans(NamedTuple):
    """Runs of legs, each by its first and its last."""

    origins: Index
    ends: Index
    going: int
    """So many come first that have the full length. The others end with their path."""


@dataclass(frozen=True)
class Legs:
    """A tree's first leg has no length, and leads to its start state. Its parent is -1."""

    passes: Index
    """The one that each is from."""
    parents: Index
    start_weights: Array
    weights: Array
    """At the end. Only a tilted draw makes the two differ. Those of all first legs sum to 1."""
    hastened: Index
    sites: Index
    is_tilted: Array
    firings: Array
    paces: Array
    """The greatest ``pace_of`` on the way."""
    stops: Index
    """The legs after which the path was still going."""
    features: Array
    """At the end, with a column for each leg."""
    depths: Array
    """How many e-folds out in a tail it ends, or 0 if its path ends."""
    rarest: Index
    """Which of the features' ``causes`` is furthest out."""
    payoffs: Array
    """The size of the payoff, or 0 where the path goes on."""

    @classmethod
    def of(cls, growth: GrownTrees, payoffs: Array, frame: Frame, causes: list[int]) -> "Legs":
        """``payoffs`` are the leaves'."""
        rows, numbers = growth.stages._asdict(), growth.leaves.stages
        sizes, is_logged = np.zeros(growth.features.shape[1]), numbers < growth.features.shape[1]
        sizes[numbers[is_logged]] = abs(payoffs[is_logged])
        features, stops = (
            with_frame_features(frame, growth.features),
            np.flatnonzero(rows["status"] < ENDED),
        )
        depths, going = np.zeros(len(sizes)), features[:, stops]
        rarest = np.zeros(len(sizes), np.intp)
        if stops.size:
            depths[stops] = np.log(rarity(going, weights := rows["end_weight"][stops]))
            if len(causes) > 1:
                shares = [np.minimum(*tails(going[f], weights, 1)) for f in causes]
                rarest[stops] = np.argmin(shares, axis=0)
        return cls(
            passes=np.zeros(len(sizes), np.intp),
            parents=rows["parent"].astype(np.intp),
            start_weights=(rows["start_weight"] / growth.trees).clip(_LIGHTEST),
            weights=(rows["end_weight"] / growth.trees).clip(_LIGHTEST),
            hastened=rows["hazard_proposal"].astype(np.intp),
            sites=rows["site"].astype(np.intp),
            is_tilted=rows["is_tilted"],
            firings=rows["firings"],
            paces=rows["climb_rate"],
            stops=stops,
            depths=depths,
            rarest=rarest,
            features=features,
            payoffs=sizes,
        )

    def joined(self, later: "Legs") -> "Legs":
        """``later`` is a single pass."""
        count, share = len(self.parents), 1 / (self.passes[-1] + 2)
        shifted = replace(
            later,
            passes=later.passes + self.passes[-1] + 1,
            stops=later.stops + count,
            parents=np.where(later.parents < 0, -1, later.parents + count),
        )
        arrays = {
            f.name: np.hstack([getattr(self, f.name), getattr(shifted, f.name)])
            for f in fields(self)
        }
        for weights in (arrays["start_weights"], arrays["weights"]):
            weights[:count] *= 1 - share
            weights[count:] *= share
        return Legs(**arrays)

    @cached_property
    def per_path(self) -> float:
        """How many legs a plain path has."""
        return max(float(self.weights[self.stops].sum()), 1.0)

    @cached_property
    def chance(self) -> float:
        """Of the event; or for an expectation, of the values that make up its variance."""
        squares = self.weights @ self.payoffs**2
        return float(squares and (self.weights @ self.payoffs) ** 2 / squares)

    @cached_property
    def successors(self) -> Index:
        """For each leg: one that follows it, or else itself."""
        found, followers = np.arange(len(self.parents)), np.flatnonzero(self.parents >= 0)
        found[self.parents[followers]] = followers
        return found

    @cached_property
    def lineages(self) -> Index:
        """The legs that led to some payoffs, which are picked by their part in the answer."""
        parts = np.cumsum(self.weights * self.payoffs)
        legs, found = (
            np.searchsorted(parts, (np.arange(_LINEAGES) + 0.5) / _LINEAGES * parts[-1]),
            [],
        )
        while legs.size:
            found.append(legs)
            legs = self.parents[legs]
            legs = legs[legs >= 0]
        return np.concatenate(found)

    @property
    def climbs(self) -> Index:
        """Those of the lineages that end on the way to the event."""
        depths = self.depths[self.lineages]
        return self.lineages[(depths > DEEP) & (depths < DEEP + self._height)]

    @property
    def per_e_fold(self) -> float:
        """How many it takes, on that way."""
        return len(self.climbs) / _LINEAGES / self._height

    @property
    def steepness(self) -> float:
        """The e-folds that the noise gains in a leg, on that way. What comes after a forced draw
        is left out, as a feature may show the draw only later, and at once."""
        way, top = self.lineages[self.parents[self.lineages] >= 0], DEEP + self._height
        way = way[~self.is_forced[self._latest(self.is_forced)[way]]]
        low = 2 * DEEP  # Some feature or other is often half as deep.
        before = self.depths[self.parents[way]].clip(low, top)
        # A payoff that is n times the mean lies at least log(n) deep.
        of_payoff = np.log((self.payoffs[way] / (self.weights @ self.payoffs)).clip(1))
        after = np.maximum(of_payoff, self.depths[way]).clip(low, top)
        counts = (self.firings[way] < 1) & (before < top) & (np.maximum(before, after) > low)
        return float((after - before)[counts].sum() / max(np.count_nonzero(counts), _LINEAGES))

    @property
    def _height(self) -> float:
        return float(max(-np.log(self.chance) - DEEP - _THERE, DEEP))

    @property
    def is_forced(self) -> NDArray[np.bool_]:
        return self.weights < _FORCED * self.start_weights

    def routes(self) -> Index:
        """A number for the way that each leg came: by a forced draw, or else through the
        tail of which variable. The last of those on its path counts."""
        half_way = DEEP + self._height / 2
        passes_it = (self.depths >= half_way) & (self.depths[self.parents] < half_way)
        marks = self._latest(passes_it | self.is_forced)
        labels = np.where(self.is_forced, 0, 1 + self.rarest)[marks]
        hits = np.bincount(labels, self.payoffs > 0)
        kept = np.flatnonzero(hits >= min(FEWEST_HITS, hits.max()))
        numbers = np.full(len(hits), hits[kept].argmax())
        numbers[kept] = np.arange(len(kept))
        return np.asarray(numbers[labels])

    @property
    def firsts(self) -> Index:
        """For each leg: the first of its tree."""
        return self._latest(self.parents < 0)

    def _latest(self, is_marked: NDArray[np.bool_]) -> Index:
        """For each leg: the latest marked one on its path, or else the first."""
        found = np.where(is_marked | (self.parents < 0), np.arange(len(is_marked)), self.parents)
        while not np.array_equal(further := found[found], found):
            found = further
        return found

    def unexplored(self, feature: int) -> float:
        """The weight of its outermost few values, on the heavier side. Ties show a tail's end."""
        values = self.features[feature, self.stops]
        order = np.argsort(values)
        ends = (order[:_OUTERMOST], order[-_OUTERMOST:])
        open_ends = (end for end in ends if len(np.unique(values[end])) == _OUTERMOST)
        return max((float(self.weights[self.stops[end]].sum()) for end in open_ends), default=0.0)

    def spans(self, length: int) -> Spans:
        parents, last = (
            np.append(self.parents, -1),
            np.delete(np.arange(len(self.parents)), self.stops),
        )
        firsts, earlier = self.stops, [last]
        for _ in range(length - 1):
            firsts = parents[firsts]
            earlier.append(parents[earlier[-1]])
        origins, ends = (
            np.concatenate([firsts, *earlier]),
            np.concatenate([self.stops, *[last] * length]),
        )
        return Spans(origins[origins >= 0], ends[origins >= 0], int(np.count_nonzero(firsts >= 0)))

    def at_start(self, at_end: Index, of_first: int) -> Index:
        return np.where(self.parents < 0, of_first, at_end[self.parents])
