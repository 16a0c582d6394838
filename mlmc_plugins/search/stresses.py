"""Choosing the stresses for a batch of paths: at random, or near those that did well."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.simulation.inputs import RandomSource

_MILDEST, _STRONGEST = 4.0, 16.0
"""The range of a stress in standard deviations. A chance of 1e-12 is 7 of them, and the rest makes
up for a window or a direction that is far from the best."""
_LONGEST_WINDOW = 64.0
"""Where paths usually end long before the horizon, in multiples of their usual duration."""
_SELDOM = 0.1
"""A transition is seldom if it fires less often than this on a path."""
_LEAST_GAP = 3.0
"""Transitions whose rates differ by less than this factor are alike."""
_BURST = 4.0
"""A stress that is spread over fewer hazards than this is spent almost at once."""
_MUTATION = 0.2
"""The standard deviation of the logarithm of the factors by which a stress is varied."""
_CHANGE_OF_SOURCES = 0.15
"""The chance that a variation drops each stressed source, and that it adds one."""
_LONG_WINDOW_SIZE = 10.0
"""Where paths may last longer than they usually do, a systematic stress above this size gets a
longer window, since it may be the stress itself that keeps a path going."""


class _Recipe(NamedTuple):
    size: float
    """In standard deviations."""
    shortness: float
    """0 for a window over the whole path, 1 for one over its last two cells, and geometric
    between."""
    spread: float
    """Over how many of a transition's firings it is spread, or 0 for as many as a tail would
    have."""


_SYSTEMATIC_STRESSES = [
    _Recipe(7, shortness=0, spread=1),
    _Recipe(12, shortness=0, spread=1),
    _Recipe(14, shortness=0, spread=4),
    _Recipe(7, shortness=0, spread=0),
    _Recipe(10, shortness=0, spread=0),
    _Recipe(14, shortness=0, spread=0),
    _Recipe(12, shortness=0.5, spread=0),
    _Recipe(12, shortness=1, spread=0),
    _Recipe(16, shortness=1, spread=4),
]


class PlainPaths(NamedTuple):
    """What plain paths do."""

    sources: Sequence[RandomSource]
    firings: Array
    """The mean number of each transition on a path."""
    rates: Array
    """About how fast each transition is when it can fire, or 0 if that is not known."""
    duration: float
    cell: float
    """The length of a cell of the grid."""
    breakpoints: tuple[float, ...]
    horizon: float


@dataclass(frozen=True)
class Stresses:
    """Each array has an entry, or a row, for each path."""

    start: Array
    length: Array
    """With ``start``, the window of time."""
    deviations: Array
    """For each source, a signed number z of standard deviations. Its relative entropy is z² / 2."""
    spread: Array
    """The number of hazards or draws over which a transition's relative entropy is spread."""

    def __len__(self) -> int:
        return len(self.start)

    def take(self, paths: NDArray[np.intp] | slice) -> "Stresses":
        return Stresses(*(array[paths] for array in vars(self).values()))


class StressChooser:
    def __init__(self, plain: PlainPaths, random: np.random.Generator) -> None:
        self._plain, self._random = plain, random
        kinds = np.array([source.kind for source in plain.sources])
        self._is_noise, self._is_hazard = kinds == "noise", kinds == "hazard"
        self._is_of_the_start = ~self._is_noise & [s.transition is None for s in plain.sources]
        self._uses = np.array(
            [0 if s.transition is None else plain.firings[s.transition] for s in plain.sources]
        )
        self._is_seldom = self._is_hazard & (self._uses < _SELDOM)
        self._usable = np.flatnonzero(kinds != "none")
        is_draw = (kinds != "none") & ~self._is_noise & ~self._is_hazard
        groups = self._is_noise, self._is_seldom, self._is_hazard & ~self._is_seldom, is_draw
        rates = np.array(
            [0 if s.transition is None else plain.rates[s.transition] for s in plain.sources]
        )
        slow = (self._is_hazard & (rates <= limit) for limit in _below_gaps(rates[self._is_hazard]))
        distinct = {tuple(np.flatnonzero(group)) for group in (*groups, *slow) if group.any()}
        self._groups = [np.array(group) for group in sorted(distinct, key=len, reverse=True)]
        """Sources that play alike parts."""

    def systematic(self, most: int) -> Stresses:
        """The plainest stresses: each of ``_SYSTEMATIC_STRESSES``, in each direction, on each group
        and on each source. If that is too many, the sources are taken at random."""
        plain, sources = self._plain, len(self._uses)
        units = [group for group in self._groups if len(group) > 1]
        units += [*self._random.permutation(self._usable)[:, None]]
        units = units[: max(most // (2 * len(_SYSTEMATIC_STRESSES)), 1)]
        directions = np.zeros((len(units), sources))
        for direction, unit in zip(directions, units, strict=True):
            direction[unit] = 1 / np.sqrt(len(unit))
        directions = np.vstack([directions, -directions]).repeat(len(_SYSTEMATIC_STRESSES), axis=0)
        sizes, shortness, spread = np.tile(_SYSTEMATIC_STRESSES, (2 * len(units), 1)).T
        longest = min(_LONGEST_WINDOW * plain.duration, plain.horizon)
        span = np.where(
            sizes > _LONG_WINDOW_SIZE, np.sqrt(longest * plain.duration), plain.duration
        )
        length = span * (min(2 * plain.cell, plain.duration) / span) ** shortness
        start = (min(plain.duration, plain.breakpoints[-1] or np.inf) - length).clip(0) * (
            shortness > 0
        )
        # Spreading is for transitions, whose stress ends by itself once its entropy is spent.
        is_lasting = (shortness == 0) & ~directions[:, self._is_noise].any(axis=1)
        uses = (directions != 0) @ self._uses * np.minimum(length / plain.duration, 1)
        spread = np.where(
            spread > 0, spread, _numbers_in_a_tail(uses, sizes, directions.sum(axis=1))
        )
        return Stresses(
            start, np.where(is_lasting, longest, length), sizes[:, None] * directions, spread
        )

    def none(self, count: int) -> Stresses:
        zeros, ones = np.zeros(count), np.ones(count)
        return Stresses(zeros, ones, np.zeros((count, len(self._uses))), ones)

    def at_random(self, count: int) -> Stresses:
        random, plain = self._random, self._plain
        start, length = self._windows(count)
        sizes = random.uniform(_MILDEST, _STRONGEST, (count, 1))
        uses = self._uses.max() * np.minimum(length / plain.duration, 1)
        most = 2 * _numbers_in_a_tail(uses, sizes[:, 0], -np.ones(count))
        # About a fifth are spent on one number, a fifth on the most, and the rest lie between.
        spread = most ** random.uniform(-0.3, 1.3, count).clip(0, 1)
        return Stresses(start, length, sizes * self._directions(count), spread)

    def along(self, parents: Stresses, direction: Array) -> Stresses:
        """With the parents' windows, and a stress of random size in this direction."""
        sizes = self._random.uniform(_MILDEST, _STRONGEST, (len(parents), 1))
        return replace(parents, deviations=sizes * direction / (np.linalg.norm(direction) or 1))

    def varied(self, parents: Stresses) -> Stresses:
        random, (count, sources) = self._random, parents.deviations.shape

        def factors(*shape: int) -> Array:
            return np.exp(_MUTATION * random.standard_normal(shape))

        deviations = parents.deviations * factors(count, 1) * np.sqrt(factors(count, sources))
        is_dropped = random.random((count, sources)) < _CHANGE_OF_SOURCES
        is_dropped &= random.random((count, 1)) < 0.5
        is_dropped[np.arange(count), abs(deviations).argmax(axis=1)] = False
        deviations[is_dropped] = 0
        gaining = np.flatnonzero(random.random(count) < _CHANGE_OF_SOURCES)
        added = random.choice(self._usable, len(gaining))
        deviations[gaining, added] += 2 * random.standard_normal(len(gaining))
        length = np.minimum(parents.length * factors(count) ** 2, self._plain.horizon)
        start = parents.start + (parents.length - length) * (random.random(count) < 0.5)
        start = start.clip(0, self._plain.horizon - length)
        return Stresses(start, length, deviations, (parents.spread * factors(count) ** 2).clip(1))

    def at_other_times(self, stresses: Stresses) -> tuple[Stresses, Array]:
        """With each window moved at random; and how many such windows a path has room for.

        A stress that is spent on a few hazards acts just as its window opens, however long that is.
        Such a burst of events could be repeated as often as the fastest transition
        fires.
        """
        plain = self._plain
        span = np.maximum(plain.duration, stresses.length)
        start = (span - stresses.length) * self._random.random(len(stresses))
        is_a_burst = stresses.deviations[:, self._is_hazard].any(axis=1) & (
            stresses.spread < _BURST
        )
        bursts = plain.duration * plain.rates[np.isfinite(plain.rates)].max(initial=0)
        return replace(stresses, start=start), np.maximum(
            span / stresses.length, is_a_burst * bursts
        )

    def on_other_sources(self, stresses: Stresses) -> tuple[Stresses, Array]:
        """With the stresses moved round among like sources; and how many such moves there are."""
        deviations, moves = stresses.deviations.copy(), np.ones(len(stresses))
        for group in self._groups:
            own = stresses.deviations[:, group]
            turns = self._random.integers(len(group), size=(len(stresses), 1))
            places = (np.arange(len(group)) + turns) % len(group)
            deviations[:, group] = np.take_along_axis(own, places, axis=1)
            stressed = np.count_nonzero(abs(own) > 0.5 * abs(own).max(axis=1)[:, None], axis=1)
            moves = np.maximum(moves, np.where(stressed, len(group) / stressed.clip(1), 1))
        return replace(stresses, deviations=deviations), moves

    def rows(self, stresses: Stresses) -> Array:
        """The table that ``StressedInputs`` reads.

        Multiplying a hazard by f has the relative entropy f - 1 - log f, and that is set to
        z² / 2. The expressions for f below are exact to first order for small z, and have the right
        growth for large z.
        """
        z = stresses.deviations
        each = z / np.sqrt(stresses.spread[:, None])
        strengths = np.where(self._is_of_the_start, z, each)
        strengths[:, self._is_noise] = z[:, self._is_noise] / np.sqrt(stresses.length[:, None])
        hazards = each[:, self._is_hazard]
        faster, slower = np.exp(hazards.clip(-1) - hazards**2 / 2), 1 + hazards + hazards**2 / 2
        strengths[:, self._is_hazard] = np.where(hazards < 0, faster, slower)
        strengths[:, np.setdiff1d(np.arange(z.shape[1]), self._usable, assume_unique=True)] = 1
        limit = (z[:, ~self._is_noise] ** 2).sum(axis=1) / 2
        return np.column_stack([stresses.start, stresses.start + stresses.length, limit, strengths])

    def _windows(self, count: int) -> tuple[Array, Array]:
        """A third cover the whole path. The rest are of any length, and start with the path, end at
        a time that the property names, or lie anywhere."""
        random, plain = self._random, self._plain
        longest = min(_LONGEST_WINDOW * plain.duration, plain.horizon)
        span = plain.duration * (longest / plain.duration) ** random.random(count)
        shortest = min(plain.cell, 4 * plain.duration / max(self._uses.max(), 1), plain.duration)
        length = span * (shortest / span) ** random.uniform(-0.5, 1, count).clip(0)
        ends = random.choice(plain.breakpoints[1:] or (0.0,), count)
        places = [0 * span, (ends - length).clip(0), (span - length) * random.random(count)]
        return np.choose(random.integers(len(places), size=count), places), length

    def _directions(self, count: int) -> Array:
        """Unit vectors: along one source, a few, a whole group or all."""
        random, sources = self._random, len(self._uses)
        directions, paths = np.zeros((count, sources)), np.arange(count)
        singles, few, groups, everything = np.array_split(paths, 4)
        directions[singles, random.choice(self._usable, len(singles))] = random.choice(
            [-1, 1], len(singles)
        )
        for _ in range(3):
            directions[few, random.choice(self._usable, len(few))] = random.normal(size=len(few))
        for i, group in enumerate(self._groups):
            own = groups[i :: len(self._groups)]
            directions[np.ix_(own, group)] = random.choice([-1, 1], (len(own), 1))
        directions[np.ix_(everything, self._usable)] = random.normal(
            size=(len(everything), len(self._usable))
        )
        directions[:, self._is_seldom] = -abs(directions[:, self._is_seldom])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        # Only those rare transitions that fire cost weight, so each may get the whole stress.
        boosts = np.count_nonzero(directions[:, self._is_seldom], axis=1).clip(1)
        directions[:, self._is_seldom] *= np.sqrt(boosts ** random.random(count))[:, None]
        return directions


def _below_gaps(rates: Array) -> list[float]:
    """The rates just below the two widest gaps between slow and fast transitions.

    A redundant system fails only if its failures are made faster and its repairs are not.
    """
    known = np.unique(rates[(rates > 0) & np.isfinite(rates)])
    ratios = known[1:] / known[:-1]
    return [float(known[i]) for i in np.argsort(-ratios)[:2] if ratios[i] > _LEAST_GAP]


def _numbers_in_a_tail(usual: Array, size: Array, sign: Array) -> Array:
    """About how many events a Poisson process has when it is so many standard deviations from its
    usual number. A negative sign stands for smaller hazards, and so for more events.

    The first is the Cornish-Fisher expansion n + z √n + z² / 6. The second is only a guess at how
    many hazards a slowed transition draws.
    """
    more, fewer = usual + size * np.sqrt(usual) + size * size / 6, usual - size * np.sqrt(usual) / 2
    return np.where(sign < 0, more, np.maximum(fewer, usual / 4)).clip(1)
