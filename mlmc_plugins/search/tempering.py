"""A search for payoffs that need several of the draws of one instant to be unlikely at once.

A product of Bernoulli draws gives no sign of being near its rare value, so neither splitting nor
subset simulation can approach that. But if the standard normal numbers z behind those draws are
spread several times as widely, it is common. A sequential Monte Carlo sampler (Del Moral, Doucet
and Jasra, 2006) then leads the paths that pay back to the true law, through the tempered laws

    π_β(z) ∝ (exp(-|z|² / 2) |Y|)^β,

where Y is the payoff. At each rise of β the paths are resampled by their weights, and then moved by
a Markov chain that keeps π_β. At β = 1 they follow the best law for importance sampling, and the
product of the mean weights estimates E|Y|. All of a path's other numbers keep their own law.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.search.subset import Population, Run, random_keys

_FIRST_POWER = 1 / 36
"""At first the numbers have the standard deviation 6. A draw whose chance is 1e-3 then comes out
three times in ten, and one whose chance is 1e-9 half as often."""
FIRST_LOOK = 8
"""The first look has this many times more paths than are kept, since few of them may pay."""
_EFFECTIVE_SHARE = 0.6
"""β rises by as much as leaves the weights an effective sample size of this share of the paths."""
_LEAST_RISE = 1.02
"""It rises by at least this factor, which bounds the work."""
_MOVES = 8
"""After each rise, every path is offered this many moves."""
_SMALLEST_MOVE = 0.05
"""The size σ of a move lies between this and 1. A number far out has room for only 1 / |z|."""
_STANDARD_ERRORS = 2.0
"""For a cautious estimate, the count of the first paths that pay is lowered by this many."""

USUAL_BATCHES = FIRST_LOOK + 12 * _MOVES
"""A search that finds a payoff runs about this many times as many paths as it keeps."""


class Tempered(NamedTuple):
    population: Population
    """These paths have the law of all paths, weighted by the size of the payoff."""
    contribution: float
    """A rough estimate of E|Y|. It leaves out the payoffs that the first look did not lead to."""


class Tempering:
    def __init__(
        self, run: Run, dimension: int, spread: NDArray[np.intp], random: np.random.Generator
    ) -> None:
        """Of a path's ``dimension`` normal numbers, those in the places ``spread`` are tempered."""
        self._run = run
        self._dimension = dimension
        self._spread = spread
        self._random = random

    def search(self, size: int) -> Tempered | None:
        """Return ``size`` paths that pay, or None if the first look finds none."""
        power, looked = _FIRST_POWER, FIRST_LOOK * size
        paths = self._run(self._normals(power, looked), random_keys(self._random, looked))
        if not (hits := np.count_nonzero(paths.payoffs[0])):
            return None
        weights = abs(paths.payoffs[0]) ** power
        log_estimate = math.log(weights.mean()) - len(self._spread) / 2 * math.log(power)
        while True:
            chosen = self._random.choice(len(weights), size, p=weights / weights.sum())
            paths = paths.take(chosen)
            for _ in range(_MOVES):
                paths = self._moved(paths, power)
            if power == 1:
                caution = max(1 - _STANDARD_ERRORS / math.sqrt(hits), 0)
                return Tempered(paths, caution * math.exp(log_estimate))
            spread = paths.normals[self._spread]
            log_densities = np.log(abs(paths.payoffs[0])) - (spread * spread).sum(axis=0) / 2
            highest = float(log_densities.max())
            before, power = power, _next_power(power, log_densities - highest)
            weights = np.exp((power - before) * (log_densities - highest))
            log_estimate += (power - before) * highest + math.log(weights.mean())

    def _normals(self, power: float, count: int) -> Array:
        normals = self._random.standard_normal((self._dimension, count))
        normals[self._spread] /= math.sqrt(power)
        return normals

    def _moved(self, paths: Population, power: float) -> Population:
        """Take one Metropolis step, which proposes z' = √(1 - σ²) z + σ ξ in some coordinates.

        That keeps the normal part of π_β, so only the payoff decides. Each path has its own σ, and
        moves anything from about one of the tempered numbers to all of them.
        """
        random, count = self._random, len(paths.keys)
        shares = float(len(self._spread)) ** -random.random(count)
        moves = random.random((self._dimension, count)) < shares
        sigmas = moves * _SMALLEST_MOVE ** random.random(count)
        normals = np.sqrt(1 - sigmas**2) * paths.normals + sigmas * self._normals(power, count)
        proposed = self._run(normals, paths.keys)
        accepted = random.random(count) < abs(proposed.payoffs[0] / paths.payoffs[0]) ** power
        both = zip(proposed, paths, strict=True)
        return Population(*(np.where(accepted, *each) for each in both))


def _next_power(power: float, log_densities: Array) -> float:
    """Go towards 1, by half as far each time, until the weights are even enough."""
    following = 1.0
    while following > _LEAST_RISE * power:
        weights = np.exp((following - power) * log_densities)
        if weights.mean() ** 2 >= _EFFECTIVE_SHARE * np.mean(weights**2):
            break
        following = (following + power) / 2
    return following
