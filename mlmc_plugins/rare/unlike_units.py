"""Cuts that keep apart the units of a population, if some of them matter far more than others.

A unit's constants never change. But the Markov chain of the regions takes a path that enters a
region shared by unlike units to go on like any of them. It then underrates the few units that give
most of the answer, and the next pass may lose them. So these cuts come first in the decision tree,
and each side of them counts as a route of its own.
"""

import numpy as np

from mlmc_plugins.rare.partition import Cut
from mlmc_plugins.rare.stages import Stages

_MOST_CUTS = 3
"""Each cut may halve the points that a region is fitted to, so only the best few are kept."""
_LEAST_ENTROPY = 0.1
"""This is about what half of the units have if they give 70% of the answer."""


def cuts_between_units(stages: Stages, constants: list[int]) -> list[Cut]:
    """For each of these features, find the cut whose sides' shares of the answer, a and 1 - a, are
    furthest from their shares of the units, u and 1 - u.

    That is measured by the relative entropy a log(a / u) + (1 - a) log((1 - a) / (1 - u)).
    """
    firsts, hits = np.flatnonzero(stages.parents < 0), stages.hits
    entropies: dict[Cut, float] = {}
    for feature in constants:
        values, counts = np.unique(stages.features[feature, firsts], return_counts=True)
        places = np.searchsorted(values, stages.features[feature, hits])
        parts = np.bincount(places, stages.weights[hits] * stages.payoffs[hits], len(values))
        a, u = (np.cumsum(each)[:-1] / each.sum() for each in (parts, counts))
        entropy = sum(p * np.log(p.clip(1e-300) / q) for p, q in ((a, u), (1 - a, 1 - u)))
        if np.max(entropy, initial=0) > _LEAST_ENTROPY:
            entropies[Cut(feature, float(values[np.argmax(entropy)]))] = float(np.max(entropy))
    return sorted(entropies, key=entropies.__getitem__, reverse=True)[:_MOST_CUTS]
