"""Thresholds past which a path has met the event for good, and only waits for the horizon.

A running maximum that has passed its limit is an example. The path then stays in its region, so the
Markov chain of the regions cannot show where the limit lies. If a region straddled it, the paths
just past it would be dropped with the near misses, and no later pass would see them pay. So these
thresholds are found directly, and become the first cuts of the decision tree.
"""

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.rare.partition import Cut
from mlmc_plugins.rare.rarity import informative
from mlmc_plugins.rare.stages import Stages

_MOST_CUTS = 4
"""Each cut may halve the points that a region is fitted to, so only the best few are kept."""


def absorbing_cuts(stages: Stages) -> list[Cut]:
    """Find the cuts past which every path that ended has paid, and more paths pay than turn back.

    Each lies at the nearest miss, so that the states which no pilot saw count as hits.
    """
    is_miss = stages.payoffs == 0
    is_miss[stages.unfinished] = False
    if stages.has_instalments or not (misses := np.flatnonzero(is_miss)).size:
        return []
    hits = stages.hits[stages.parents[stages.hits] >= 0]
    paid_past: dict[Cut, float] = {}
    for feature in informative(stages.features)[1:]:
        values = stages.features[feature]
        highest, lowest = values[misses].max(), np.nextafter(values[misses].min(), -np.inf)
        for threshold, is_past in ((highest, values > highest), (lowest, values <= lowest)):
            paid = stages.weights[hits] @ (is_past[hits] & is_past[stages.parents[hits]])
            if paid and paid > _weight_that_turns_back(stages, is_past):
                paid_past[Cut(feature, float(threshold))] = paid
    return sorted(paid_past, key=paid_past.__getitem__, reverse=True)[:_MOST_CUTS]


def _weight_that_turns_back(stages: Stages, is_past: NDArray[np.bool_]) -> float:
    was_past = is_past[stages.parents] & (stages.parents >= 0)
    return float(stages.weights[was_past & ~is_past].sum())
