"""Where a path has met the event for good, and only waits for the horizon.

A running maximum that has passed its limit is such a case. The path then stays in its region, so
the chain of regions cannot show where the limit lies. If a region straddled it, the paths just past
it would be dropped with the near misses, and no later pass would see them pay.
"""

import numpy as np

from mlmc_plugins.rare.legs import Legs
from mlmc_plugins.rare.partition import Cut
from mlmc_plugins.rare.rarity import informative

_MOST_CUTS = 4
"""Each may halve the points that a region is fitted to."""


def latches(legs: Legs) -> list[Cut]:
    """The cuts past which every path that ended has paid, and more pay than turn back.

    Each lies at the nearest miss, so that paths which no pilot saw are on the safe side of it.
    """
    has_ended, pays = np.ones(len(legs.parents), bool), legs.payoffs > 0
    has_ended[legs.stops] = False
    misses, found = has_ended & ~pays, {}
    if not misses.any():
        return []
    for feature in informative(legs.features)[1:]:
        values = legs.features[feature]
        highest, lowest = values[misses].max(), np.nextafter(values[misses].min(), -np.inf)
        for threshold, is_past in ((highest, values > highest), (lowest, values <= lowest)):
            was_past = is_past[legs.parents] & (legs.parents >= 0)
            paid = legs.weights[was_past & is_past & pays].sum()
            if paid > legs.weights[was_past & ~is_past].sum():
                found[Cut(feature, float(threshold))] = paid
    return sorted(found, key=found.__getitem__, reverse=True)[:_MOST_CUTS]
