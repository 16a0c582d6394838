"""The stages that the pilot's trees have run, in arrays, and what can be read from them.

``rare.rarity`` defines the *depth* of a state. A *hit* is a stage that has a payoff. It ends
its path, unless the payoff comes in ``instalments``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.rare.features import ELAPSED, FIRST_OF_THE_STATE
from mlmc_plugins.rare.forest import GrownTrees
from mlmc_plugins.rare.lookup import Index, with_frame_features
from mlmc_plugins.rare.partition import Cut
from mlmc_plugins.rare.rarity import rarity, tail_weights
from mlmc_plugins.rare.tables import ENDED
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Frame

DEEP = 4.0
"""A state at this depth has left the ordinary ones, and may be on its way to the event."""
FEWEST_HITS = 10
"""With fewer hits than this, a pass or a route shows too little to learn from."""

_NEAR_THE_EVENT = 2.0
"""A path within this much of the event's own depth may have met it, and be waiting for the
horizon."""
_FORCED_BELOW = 0.1
"""A stage that keeps less than this share of its weight had a rare draw forced on it."""
_TYPICAL_HITS = 100
"""This many hits are traced back, to measure the way to the event."""
_MOST_WINDOWS = 8
"""Time is divided into at most this many routes, since a pass must have hits in each."""
_WINDOWS_OF_A_RECURRENCE = 3
"""An event can recur if it has hits in this many windows. A single occasion may straddle two."""
_OUTERMOST = 8
"""The weight of this many outermost values stands for the part of a tail that is unexplored."""
_STATES_FOR_AVERAGES = 20_000
"""About this many states are enough to tell what ordinary paths do, and more would take time."""
_LIGHTEST = 1e-140
"""Weights are raised to this, so that their squares do not underflow."""


class Runs(NamedTuple):
    """Runs of consecutive stages of one path, each given by its first and its last stage."""

    firsts: Index
    lasts: Index
    unfinished: int
    """This many come first, and have the full length. The others end with their path."""
    paying_firsts: Index
    paying_lasts: Index
    """These give the runs of up to the full length whose last stage is a hit."""


@dataclass(frozen=True)
class Stages:
    """Each array has an entry, or a column, for each stage, apart from ``unfinished``."""

    passes: Index
    """The number of the pass that ran the stage."""
    parents: Index
    """The stage before it. A tree's first stage has -1. It takes no time, and leads to the start
    state."""
    start_weights: Array
    """Those of all the first stages sum to 1, so weights are probabilities."""
    weights: Array
    """The weight at the stage's end. Only importance sampling changes it within a stage."""
    hazard_proposals: Index
    """The proposal that one of the stage's hazards came from, or -1. See ``TiltedHazards``."""
    sites: Index
    is_tilted: Array
    """These two say whose draws the stage made, and whether they were tilted. See
    ``TiltedInputs``."""
    firings: Array
    """The number of random transitions."""
    climb_rates: Array
    """The greatest on the way. See ``rare.stage_end``."""
    unfinished: Index
    """This lists the stages after which the path was still going."""
    features: Array
    """The features at the stage's end, with those of the moving frame."""
    depths: Array
    """The depth at the stage's end, or 0 if its path ends."""
    rarest: Index
    """Which of ``Features.route_variables`` lies furthest out in its tail."""
    payoffs: Array
    """The size of the payoff, or 0 if the stage has none."""

    @classmethod
    def of(
        cls, grown: GrownTrees, payoffs: Array, frame: Frame, route_variables: list[int]
    ) -> "Stages":
        """Read the log of one pass. ``payoffs`` has an entry for each leaf."""
        log, count = grown.stages, grown.features.shape[1]
        sizes = np.zeros(count)
        is_logged = grown.leaves.stages < count
        sizes[grown.leaves.stages[is_logged]] = abs(payoffs[is_logged])
        features = with_frame_features(frame, grown.features)
        unfinished = np.flatnonzero(log.status < ENDED)
        depths, rarest = np.zeros(count), np.zeros(count, np.intp)
        if unfinished.size:
            points, weights = features[:, unfinished], log.end_weight[unfinished]
            depths[unfinished] = np.log(rarity(points, weights))
            if len(route_variables) > 1:
                tails = [np.minimum(*tail_weights(points[f], weights)) for f in route_variables]
                rarest[unfinished] = np.argmin(tails, axis=0)
        return cls(
            passes=np.zeros(count, np.intp),
            parents=log.parent.astype(np.intp),
            start_weights=(log.start_weight / grown.trees).clip(_LIGHTEST),
            weights=(log.end_weight / grown.trees).clip(_LIGHTEST),
            hazard_proposals=log.hazard_proposal.astype(np.intp),
            sites=log.site.astype(np.intp),
            is_tilted=log.is_tilted,
            firings=log.firings,
            climb_rates=log.climb_rate,
            unfinished=unfinished,
            features=features,
            depths=depths,
            rarest=rarest,
            payoffs=sizes,
        )

    def __len__(self) -> int:
        return len(self.parents)

    def joined(self, *later: "Stages") -> "Stages":
        """Add the stages of further passes. Every pass gets the same share of the weight."""
        parts = [self, *later]
        arrays = {
            f.name: np.hstack([getattr(part, f.name) for part in parts]) for f in fields(self)
        }
        all_passes = sum(part.passes[-1] + 1 for part in parts)
        first = passes = unfinished = 0
        for part in parts:
            own, own_passes = slice(first, first + len(part)), part.passes[-1] + 1
            arrays["passes"][own] += passes
            arrays["parents"][own] += first * (part.parents >= 0)
            arrays["unfinished"][unfinished : unfinished + len(part.unfinished)] += first
            arrays["start_weights"][own] *= own_passes / all_passes
            arrays["weights"][own] *= own_passes / all_passes
            first, passes = own.stop, passes + own_passes
            unfinished += len(part.unfinished)
        return Stages(**arrays)

    @cached_property
    def hits(self) -> Index:
        """This lists the stages that have a payoff."""
        return np.flatnonzero(self.payoffs)

    @cached_property
    def has_instalments(self) -> bool:
        """It is true if paths go on after a payoff, as they do for a long-run value."""
        return bool(self.payoffs[self.unfinished].any())

    @property
    def some_unfinished(self) -> Index:
        """An evenly spaced sample of ``unfinished``."""
        return self.unfinished[:: max(len(self.unfinished) // _STATES_FOR_AVERAGES, 1)]

    @cached_property
    def per_path(self) -> float:
        """The mean number of stages of a plain path."""
        return max(float(self.weights[self.unfinished].sum()), 1.0)

    @cached_property
    def chance(self) -> float:
        """E[Y]² / E[Y²] for the size Y of the payoff, which for an event is its probability."""
        squares = self.weights @ self.payoffs**2
        return float((self.weights @ self.payoffs) ** 2 / squares) if squares else 0.0

    @cached_property
    def is_forced(self) -> NDArray[np.bool_]:
        """It is true for the stages in which importance sampling forced a rare draw."""
        return self.weights < _FORCED_BELOW * self.start_weights

    @property
    def roots(self) -> Index:
        """The first stage of each stage's tree."""
        return self._latest(self.parents < 0)

    @cached_property
    def successors(self) -> Index:
        """For each stage, one that follows it, or the stage itself if none does."""
        found, followers = np.arange(len(self)), np.flatnonzero(self.parents >= 0)
        found[self.parents[followers]] = followers
        return found

    @cached_property
    def _before_typical_hits(self) -> Index:
        """All the stages of the paths to some hits, which are picked by their part in the
        answer."""
        parts = np.cumsum(self.weights[self.hits] * self.payoffs[self.hits])
        quantiles = (np.arange(_TYPICAL_HITS) + 0.5) / _TYPICAL_HITS
        stages, found = self.hits[np.searchsorted(parts, quantiles * parts[-1])], []
        while stages.size:
            found.append(stages)
            stages = self.parents[stages]
            stages = stages[stages >= 0]
        return np.concatenate(found)

    @property
    def _approach_depth(self) -> float:
        """The depth that a path gains between leaving the ordinary states and nearing the event."""
        return float(max(-np.log(self.chance) - DEEP - _NEAR_THE_EVENT, DEEP))

    @property
    def approach(self) -> Index:
        """The stages before typical hits that end within that range of depths."""
        stages = self._before_typical_hits
        depths = self.depths[stages]
        return stages[(depths > DEEP) & (depths < DEEP + self._approach_depth)]

    @property
    def per_unit_of_depth(self) -> float:
        """The mean number of stages in which a path gains one unit of depth, on its approach."""
        return len(self.approach) / _TYPICAL_HITS / self._approach_depth

    @property
    def depth_gained_by_noise(self) -> float:
        """The mean depth that the noise gains in one stage of the approach.

        What follows a forced draw is left out, since a feature may show that draw later and all at
        once.
        """
        stages = self._before_typical_hits[self.parents[self._before_typical_hits] >= 0]
        stages = stages[~self.is_forced[self._latest(self.is_forced)[stages]]]
        low = 2 * DEEP  # Some feature or other is often half as deep by chance.
        top = DEEP + self._approach_depth
        before = self.depths[self.parents[stages]].clip(low, top)
        # By Markov's inequality, a payoff that is n times the mean has a depth of at least log n.
        of_payoff = np.log((self.payoffs[stages] / (self.weights @ self.payoffs)).clip(1))
        after = np.maximum(of_payoff, self.depths[stages]).clip(low, top)
        counts = (self.firings[stages] < 1) & (before < top) & (np.maximum(before, after) > low)
        return float((after - before)[counts].sum() / max(np.count_nonzero(counts), _TYPICAL_HITS))

    def routes(self, cuts: Sequence[Cut], by_time: bool = True, by_variable: bool = True) -> Index:
        """Number the route by which each of the ``hits`` was reached.

        What counts is the latest stage on the path that came half way to the event, or that had a
        draw forced on it. All forced draws are one route. The others differ in the window of time
        in which that stage lies, or in the variable that was then rarest, or in their side of one
        of the ``cuts``, which goes with the variable. A route with few hits is merged into the one
        with the most.

        Over a long run the same transition may be forced in one pass, and come by itself in
        another. So there every random transition counts as a forced draw, and so does the start.
        """
        rarest = self.rarest[self._deciding]
        for feature, threshold in cuts:
            rarest = 2 * rarest + (self.features[feature, self.hits] > threshold)
        unforced = by_time * self._windows + by_variable * _MOST_WINDOWS * rarest
        is_forced = self.is_forced
        if self.has_instalments:
            is_forced = is_forced | (self.firings > 0) | (self.parents < 0)
        labels = np.where(is_forced[self._deciding], 0, 1 + unforced)
        hits = np.bincount(labels)
        kept = np.flatnonzero(hits >= min(FEWEST_HITS, hits.max()))
        numbers = np.full(len(hits), hits[kept].argmax())
        numbers[kept] = np.arange(len(kept))
        return np.asarray(numbers[labels])

    @property
    def can_recur(self) -> bool:
        """It is true if paths have come to the event, by no forced draw, in several windows."""
        if self.has_instalments:
            return True
        hits = np.bincount(self._windows[~self.is_forced[self._deciding]])
        return bool(np.count_nonzero(hits >= FEWEST_HITS) >= _WINDOWS_OF_A_RECURRENCE)

    @property
    def starts_far_out(self) -> bool:
        """It is true if paths start where they seldom are in the later half of their time."""
        times = self.features[ELAPSED, self.some_unfinished]
        late = self.some_unfinished[times >= times.max() / 2]
        shares = self.weights[late] / self.weights[late].sum()
        states = self.features[FIRST_OF_THE_STATE:]
        start = np.median(states[:, self.parents < 0], axis=1, keepdims=True)
        tails = np.minimum((states[:, late] <= start) @ shares, (states[:, late] >= start) @ shares)
        return bool((tails < np.exp(-DEEP)).any())

    def shares_of_the_approach(self, features: list[int]) -> dict[int, float]:
        """For each of these features, return the share of the approach in which it is rarest."""
        stages = self.approach
        if not (features and stages.size):
            return {}
        weights, places = self.weights[self.unfinished], np.searchsorted(self.unfinished, stages)
        tails = [
            np.minimum(*tail_weights(self.features[f, self.unfinished], weights))[places]
            for f in features
        ]
        counts = np.bincount(np.argmin(tails, axis=0), minlength=len(features))
        return dict(zip(features, (counts / stages.size).tolist(), strict=True))

    @cached_property
    def _deciding(self) -> Index:
        """The latest stage on each hit's path that came half way, or had a draw forced on it."""
        half_way = DEEP + self._approach_depth / 2
        passes_it = (self.depths >= half_way) & (self.depths[self.parents] < half_way)
        return self._latest(passes_it | self.is_forced)[self.hits]

    @cached_property
    def _windows(self) -> Index:
        """Number the window of time in which each of the deciding stages ends.

        A path that has time for several approaches to the event has as many chances of it, and a
        score may follow some of them and not the others. So there is a window for each approach
        that a path has time for. Each has an equal share of a plain path's stages. In the long
        run all times are alike, so there is only one.
        """
        if self.has_instalments:
            return np.zeros(len(self.hits), np.intp)
        times = self.features[ELAPSED]
        durations = np.where(self.parents < 0, 0, times - times[self.parents])
        of_an_approach = durations[self.approach].sum() / _TYPICAL_HITS
        approaches = self.weights @ durations / of_an_approach if of_an_approach else 1
        count = int(min(max(approaches, 1), _MOST_WINDOWS))
        in_order = self.some_unfinished[np.argsort(times[self.some_unfinished])]
        passed = np.cumsum(self.weights[in_order])
        edges = in_order[np.searchsorted(passed, passed[-1] * np.arange(1, count) / count)]
        return np.asarray(np.searchsorted(times[edges], times[self._deciding]))

    def unexplored(self, feature: int) -> float:
        """Return the probability beyond what has been seen of a feature, on its likelier side.

        Ties among the outermost values show that a tail has an end there.
        """
        values = self.features[feature, self.unfinished]
        order = np.argsort(values)
        ends = (order[:_OUTERMOST], order[-_OUTERMOST:])
        open_ends = [end for end in ends if len(np.unique(values[end])) == _OUTERMOST]
        weights = self.weights[self.unfinished]
        return max((float(weights[end].sum()) for end in open_ends), default=0.0)

    def runs(self, length: int) -> Runs:
        """List every run of ``length`` stages, and the shorter ones with which paths end."""
        parents = np.append(self.parents, -1)  # So the parent of -1 is -1.
        final = np.delete(np.arange(len(self)), self.unfinished)
        of_full_runs, of_final_runs, of_hits = self.unfinished, [final], [self.hits]
        for _ in range(length - 1):
            of_full_runs = parents[of_full_runs]
            of_final_runs.append(parents[of_final_runs[-1]])
            of_hits.append(parents[of_hits[-1]])
        firsts = np.concatenate([of_full_runs, *of_final_runs])
        lasts = np.concatenate([self.unfinished, *[final] * length])
        exists = firsts >= 0
        paying_firsts, paying_lasts = np.concatenate(of_hits), np.tile(self.hits, length)
        pays = paying_firsts >= 0
        full = int(np.count_nonzero(of_full_runs >= 0))
        return Runs(firsts[exists], lasts[exists], full, paying_firsts[pays], paying_lasts[pays])

    def _latest(self, is_marked: NDArray[np.bool_]) -> Index:
        """For each stage, find the latest marked one on its path, or else the path's first."""
        found = np.where(is_marked | (self.parents < 0), np.arange(len(self)), self.parents)
        while not np.array_equal(further := found[found], found):
            found = further
        return found
