"""Choosing the stresses for a batch of paths: at random, or near those that did well.

A stress pushes some sources of randomness within a window of time; see ``search.stressed``. Its
size is given in standard deviations z, which means that its relative entropy is z² / 2. So stresses
of the same size on a noise, on a hazard and on a draw lead to paths that are about equally rare.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.simulation.inputs import RandomSource

_MILDEST = 4.0
"""No random stress is smaller, since plain samples show what a milder one would."""
_STRONGEST = 16.0
"""A chance of 1e-12 is 7 standard deviations. The rest makes up for a window or a direction that is
far from the best."""
_LONGEST_WINDOW = 64.0
"""If paths usually end long before the horizon, a window is at most this many usual durations."""
_LONG_WINDOW_SIZE = 10.0
"""A systematic stress above this size then gets a window beyond the usual duration, since it may be
the stress itself that keeps a path going."""
_SHORTEST_WINDOW_IN_FIRINGS = 4
"""A random window may be shorter than a grid cell, down to this many waits of the most frequent
transition."""
_SELDOM = 0.1
"""A transition is seldom if it fires less often than this on a path."""
_LEAST_GAP = 3.0
"""Transitions whose rates differ by less than this factor are alike."""
_BURST = 4.0
"""A stress that is spread over fewer hazards than this is spent almost at once."""
_FEW_SOURCES = 3
"""A quarter of the random stresses act on up to this many sources."""
_SIZES_ON_EACH_DRAW = 3.0, 8.0
"""Where several draws are pushed at once, each gets a stress between these sizes. The strongest
brings about a draw whose chance is 1e-12."""
_TRIES_OF_EACH_SIGN = 16
"""Each combination of their signs is tried about this many times, if there are paths enough."""
_MUTATION = 0.2
"""A stress is varied by factors whose logarithms have this standard deviation."""
_CHANGE_OF_SOURCES = 0.15
"""A variation adds a source with this chance. Half the variations drop each with this chance."""
_ADDED_SIZE = 2
"""The stress on an added source has this standard deviation."""


class _Recipe(NamedTuple):
    size: float
    """The size in standard deviations."""
    shortness: float
    """It is 0 for a window over the whole path, and 1 for one over its last two grid cells. Between
    those, the length changes geometrically."""
    spread: float
    """The stress is spread over this many of a transition's firings. 0 stands for as many as a path
    has when it is that far out in the tail."""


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
    """What plain paths do, which sets the scale of the stresses."""

    sources: Sequence[RandomSource]
    firings: Array
    """The mean number of each transition on a path."""
    rates: Array
    """The approximate rate of each transition when it can fire, or 0 if that is not known."""
    duration: float
    """The mean time for which a path lasts."""
    cell: float
    """The length of a cell of the grid."""
    breakpoints: tuple[float, ...]
    horizon: float


@dataclass(frozen=True)
class Stresses:
    """Each array has an entry, or a row, for each path."""

    start: Array
    length: Array
    """The start and the length give the window of time."""
    deviations: Array
    """Each source has a signed number z of standard deviations."""
    spread: Array
    """The number of hazards or draws over which a transition's relative entropy is spread."""

    def __len__(self) -> int:
        return len(self.start)

    def take(self, paths: NDArray[np.intp] | slice) -> "Stresses":
        return Stresses(*(array[paths] for array in vars(self).values()))

    @staticmethod
    def joined(parts: Sequence["Stresses"]) -> "Stresses":
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Stresses(*map(np.concatenate, fields))


class StressChooser:
    def __init__(self, plain: PlainPaths, random: np.random.Generator) -> None:
        self._plain = plain
        self._random = random
        # These arrays have an entry for each source.
        kinds = np.array([source.kind for source in plain.sources])
        self._is_noise = kinds == "noise"
        self._is_hazard = kinds == "hazard"
        self._is_of_the_start = ~self._is_noise & [s.transition is None for s in plain.sources]
        self._uses = self._by_source(plain.firings)
        self._is_seldom = self._is_hazard & (self._uses < _SELDOM)
        self._usable = np.flatnonzero(kinds != "none")
        self._groups = self._groups_of_like_sources(
            is_draw=(kinds != "none") & ~self._is_noise & ~self._is_hazard
        )

    def _by_source(self, by_transition: Array) -> Array:
        transitions = (source.transition for source in self._plain.sources)
        return np.array([0 if number is None else by_transition[number] for number in transitions])

    def _groups_of_like_sources(self, is_draw: NDArray[np.bool_]) -> list[NDArray[np.intp]]:
        """Group the noises, the seldom hazards, the other hazards, the draws, and the slow hazards.

        The largest group comes first.
        """
        rates = self._by_source(self._plain.rates)
        groups = [self._is_noise, self._is_seldom, self._is_hazard & ~self._is_seldom, is_draw]
        for limit in _below_gaps(rates[self._is_hazard]):
            groups.append(self._is_hazard & (rates <= limit))
        distinct = {tuple(np.flatnonzero(group)) for group in groups if group.any()}
        return [np.array(group) for group in sorted(distinct, key=len, reverse=True)]

    def systematic(self, most: int) -> Stresses:
        """Apply each of ``_SYSTEMATIC_STRESSES``, with both signs, to each group and each source.

        If that would give more than ``most`` stresses, the sources are taken at random.
        """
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
        usual_end = min(plain.duration, plain.breakpoints[-1] or np.inf)
        start = np.where(shortness > 0, (usual_end - length).clip(0), 0)
        # A stress on transitions ends by itself once its entropy is spent, so its window may last.
        is_lasting = (shortness == 0) & ~directions[:, self._is_noise].any(axis=1)
        uses = (directions != 0) @ self._uses * np.minimum(length / plain.duration, 1)
        spread = np.where(
            spread > 0, spread, _numbers_in_a_tail(uses, sizes, directions.sum(axis=1))
        )
        return Stresses(
            start, np.where(is_lasting, longest, length), sizes[:, None] * directions, spread
        )

    def on_draws_together(self, most: int) -> Stresses:
        """Push all the draws of a transition, or of the start, each to a side chosen at random.

        A value may need several of them to be unlikely at once, some high and some low. A stress
        of a given total size is then too weak, and one with a single sign goes the wrong way.
        """
        random, sites = self._random, defaultdict(list)
        for number, source in enumerate(self._plain.sources):
            if source.kind in ("normal", "uniform"):
                sites[source.transition].append(number)
        several = {site: draws for site, draws in sites.items() if len(draws) > 1}
        count = min(sum(_TRIES_OF_EACH_SIGN * 2 ** len(own) for own in several.values()), most)
        deviations = np.zeros((count, len(self._uses)))
        for k, (site, draws) in enumerate(several.items()):
            own = deviations[k :: len(several)]
            sizes = random.uniform(*_SIZES_ON_EACH_DRAW, (len(own), len(draws)))
            own[:, draws] = random.choice([-1, 1], sizes.shape) * sizes
            # A transition that seldom fires must be made to.
            is_its_hazard = [source == ("hazard", site) for source in self._plain.sources]
            own[:, self._is_seldom & is_its_hazard] = -_SIZES_ON_EACH_DRAW[1]
        ones = np.ones(count)
        return Stresses(0 * ones, self._plain.duration * ones, deviations, ones)

    def none(self, count: int) -> Stresses:
        """Return stresses of size 0, which leave the paths plain."""
        zeros, ones = np.zeros(count), np.ones(count)
        return Stresses(zeros, ones, np.zeros((count, len(self._uses))), ones)

    def at_random(self, count: int) -> Stresses:
        """Draw the window, the size, the direction and the spread of each stress at random."""
        random, plain = self._random, self._plain
        start, length = self._windows(count)
        sizes = random.uniform(_MILDEST, _STRONGEST, (count, 1))
        uses = self._uses.max() * np.minimum(length / plain.duration, 1)
        most = 2 * _numbers_in_a_tail(uses, sizes[:, 0], -np.ones(count))
        # About a fifth are spent on one number, a fifth on the most, and the rest lie between.
        spread = most ** random.uniform(-0.3, 1.3, count).clip(0, 1)
        return Stresses(start, length, sizes * self._directions(count), spread)

    def along(self, parents: Stresses, direction: Array) -> Stresses:
        """Keep the parents' windows, and give each a stress of random size in this direction."""
        sizes = self._random.uniform(_MILDEST, _STRONGEST, (len(parents), 1))
        return replace(parents, deviations=sizes * direction / (np.linalg.norm(direction) or 1))

    def varied(self, parents: Stresses) -> Stresses:
        """Change each stress a little at random. Its strongest source always stays."""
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
        deviations[gaining, added] += _ADDED_SIZE * random.standard_normal(len(gaining))
        length = np.minimum(parents.length * factors(count) ** 2, self._plain.horizon)
        start = parents.start + (parents.length - length) * (random.random(count) < 0.5)
        start = start.clip(0, self._plain.horizon - length)
        return Stresses(start, length, deviations, (parents.spread * factors(count) ** 2).clip(1))

    def at_other_times(self, stresses: Stresses) -> tuple[Stresses, Array]:
        """Move each window at random, and return also how many such windows a path has room for.

        A stress that is spent on a few hazards acts just as its window opens, however long that is.
        Such a burst of events could be repeated as often as the fastest transition fires.
        """
        plain = self._plain
        span = np.maximum(plain.duration, stresses.length)
        start = (span - stresses.length) * self._random.random(len(stresses))
        is_on_hazards = stresses.deviations[:, self._is_hazard].any(axis=1)
        bursts = plain.duration * plain.rates[np.isfinite(plain.rates)].max(initial=0)
        bursts = np.where(is_on_hazards & (stresses.spread < _BURST), bursts, 0)
        return replace(stresses, start=start), np.maximum(span / stresses.length, bursts)

    def on_other_sources(self, stresses: Stresses) -> tuple[Stresses, Array]:
        """Rotate each stress among like sources, and return also how many such rotations differ."""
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
        """Return the table that ``StressedInputs`` reads.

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
        """Draw the starts and lengths of windows.

        A third cover the whole path, and the rest are of any length. A window starts with the path,
        or ends at a time that the property names, or lies anywhere.
        """
        random, plain = self._random, self._plain
        longest = min(_LONGEST_WINDOW * plain.duration, plain.horizon)
        span = plain.duration * (longest / plain.duration) ** random.random(count)
        few_firings = _SHORTEST_WINDOW_IN_FIRINGS * plain.duration / max(self._uses.max(), 1)
        shortest = min(plain.cell, few_firings, plain.duration)
        length = span * (shortest / span) ** random.uniform(-0.5, 1, count).clip(0)
        ends = random.choice(plain.breakpoints[1:] or (0.0,), count)
        places = [0 * span, (ends - length).clip(0), (span - length) * random.random(count)]
        return np.choose(random.integers(len(places), size=count), places), length

    def _directions(self, count: int) -> Array:
        """Draw unit vectors. A quarter each lie along one source, a few, a whole group, and all."""
        random, sources = self._random, len(self._uses)
        directions, paths = np.zeros((count, sources)), np.arange(count)
        singles, few, groups, everything = np.array_split(paths, 4)
        directions[singles, random.choice(self._usable, len(singles))] = random.choice(
            [-1, 1], len(singles)
        )
        for _ in range(_FEW_SOURCES):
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
    """Return the rates just below the two widest gaps between slow and fast transitions.

    A redundant system fails only if its failures are made faster and its repairs are not.
    """
    known = np.unique(rates[(rates > 0) & np.isfinite(rates)])
    ratios = known[1:] / known[:-1]
    return [float(known[i]) for i in np.argsort(-ratios)[:2] if ratios[i] > _LEAST_GAP]


def _numbers_in_a_tail(usual: Array, size: Array, sign: Array) -> Array:
    """Estimate the events of a Poisson process that is z standard deviations from its mean n.

    A negative sign stands for smaller hazards, and so for more events. Their number is then the
    Cornish-Fisher expansion n + z √n + z² / 6. For fewer events it is only a guess at how many
    hazards a slowed transition draws.
    """
    more = usual + size * np.sqrt(usual) + size * size / 6
    fewer = usual - size * np.sqrt(usual) / 2
    return np.where(sign < 0, more, np.maximum(fewer, usual / 4)).clip(1)
