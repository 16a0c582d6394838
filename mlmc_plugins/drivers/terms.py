"""The terms of the telescoping sum, with variances that allow for what has not yet been seen."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.resolution import Resolution
from mlmc_plugins.ledger import Ledger, Problem, Stats
from mlmc_plugins.moments import Moments
from mlmc_plugins.results.result import Level

_UNSEEN_FLIPS = 2.0
_SAMPLES_PER_KURTOSIS = 25
_OUTLIERS = 4.0
"""So many outliers that are small beside the value count as one tree that carries it."""
_FEWEST_SAMPLES = 500
_FEWEST_IF_ALL_EQUAL = 20_000
NO_SPREAD = 1e-12
"""Relative differences this small are no spread at all."""


@dataclass(frozen=True)
class Term:
    mean: float
    seen: float
    """The sample variance."""
    unseen: float
    """The square of an outlier that is assumed to be the very next sample."""
    count: int
    cost: float
    """Of one sample."""
    fewest: int = 0
    """The samples that it takes for the variance to be believed."""

    def variance_with(self, count: float) -> float:
        """Of the mean of so many samples."""
        return (self.seen + self.unseen / count) / count

    @property
    def error(self) -> float:
        return math.sqrt(self.variance_with(self.count))

    def count_for(self, error: float) -> float:
        """The samples that give this standard error, which may be infinite."""
        half = self.seen / (2 * error * error)
        return half + math.hypot(half, math.sqrt(self.unseen) / error)


@dataclass(frozen=True)
class Ladder:
    """One column of the ledger, on the levels that may be used."""

    bases: dict[int, Term]
    """Each level as the first term. The count is 0 if it has been seen only within pairs."""
    corrections: dict[int, Term]


def usable(ledger: Ledger, resolution: Resolution) -> tuple[dict[int, Stats], dict[int, Stats]]:
    """The singles, and the unbroken run of pairs, from the stable level up."""
    singles = {k: s for k, s in ledger.singles.items() if k >= resolution.lowest}
    pairs: dict[int, Stats] = {}
    while (level := resolution.lowest + len(pairs) + 1) in ledger.pairs:
        pairs[level] = ledger.pairs[level]
    return singles, pairs


def most_sampled(levels: Mapping[int, Stats]) -> Stats:
    return max(levels.values(), key=lambda stats: stats.term.count)


def ladder(
    problem: Problem,
    singles: dict[int, Stats],
    pairs: dict[int, Stats],
    width: float | None,
    point: int = 0,
) -> Ladder:
    everything = [*singles.values(), *pairs.values()]
    varied = [s for s in everything if not all_equal(s, s.column(width, point))]
    jump = max(_jump(s, s.column(width, point)) for s in varied or everything)
    blind = problem.random and not (problem.binary or varied or problem.tuning.splitting)
    bases = {}
    for level, stats in (*pairs.items(), *singles.items()):
        bases[level] = _base(problem, stats, stats.column(width, point), jump)
    if problem.tuning.splitting:  # A few trees usually show too little of their variance.
        best = max(bases.values(), key=lambda term: term.count)
        bases = {
            k: replace(t, seen=max(t.seen, best.seen), fewest=max(t.fewest, best.fewest))
            for k, t in bases.items()
        }
    corrections, reach = {}, 0.0
    for level, stats in pairs.items():
        column, term = stats.column(width, point), stats.term
        reach, seen = max(term.largest_deviation(column), reach / 2), term.variance(column)
        if problem.binary:
            unseen = _UNSEEN_FLIPS
        elif problem.tuning.splitting:
            # A pair that parts costs a branch, or at worst a usual tree.
            unseen = max(reach**2, stats.fine.variance(column), problem.tuning.jump**2)
            seen = max(seen, _share_unproven(stats, column) * bases[level].seen)
        else:
            unseen = max(reach, jump if problem.jumpy else 0.0) ** 2
        corrections[level] = Term(
            term.mean(column),
            seen,
            unseen if problem.random else 0.0,
            term.count,
            _unit_cost(stats.cost, stats),
            # Coarse steps may never reach what finer ones do.
            _FEWEST_IF_ALL_EQUAL if blind and level <= min(pairs) + 2 else 0,
        )
    return Ladder(bases, corrections)


def _base(problem: Problem, stats: Stats, column: int, jump: float) -> Term:
    if stats.coarse is None:  # A coupling may have made each sample from several paths.
        values, count, cost = stats.term, stats.term.count, _unit_cost(stats.cost, stats)
    else:
        values, count, cost = stats.fine, 0, _unit_cost(stats.fine_cost, stats)
    if not problem.random:
        unseen, fewest = 0.0, 1
    elif problem.binary:
        unseen, fewest = _UNSEEN_FLIPS, _FEWEST_SAMPLES
    elif all_equal(stats, column):
        unseen, fewest = jump**2, _FEWEST_IF_ALL_EQUAL
    else:
        unseen = values.largest_deviation(column) ** 2
        for_one = (
            trees_for_one(values, problem, column)
            if problem.tuning.splitting
            else values.kurtosis(column)
        )
        fewest = max(_FEWEST_SAMPLES, round(_SAMPLES_PER_KURTOSIS * (for_one or 0)))
    if problem.tuning.splitting and problem.tuning.jump > values.largest_deviation(column):
        unseen, fewest = 0.0, _FEWEST_SAMPLES  # All that was seen is less than what is assumed.
    if problem.random and not problem.binary:
        unseen = max(unseen, problem.tuning.jump**2)
    return Term(values.mean(column), values.variance(column), unseen, count, cost, fewest)


def trees_for_one(values: Moments, problem: Problem, column: int) -> float:
    """How many trees there are for each that carries the estimate, as the kurtosis has it.

    In a heavy tail some tree always makes up most of the variance. That does no harm once it is a
    small part of the value.
    """
    assert problem.tuning.splitting is not None
    kurtosis = values.kurtosis(column) or math.inf
    size = abs(values.mean(column) - problem.tuning.splitting.centre)
    if not (size and values.variance(column)):
        return kurtosis
    return min(kurtosis, _OUTLIERS * math.sqrt(values.variance(column) * kurtosis) / size)


def _share_unproven(pairs: Stats, column: int) -> float:
    """The share of the value that a correction changes, while too few trees carry it.

    Until then it is taken to have that share of the value's variance, as with plain indicators.
    """
    term, value = pairs.term, abs(pairs.fine.mean(column))
    change = abs(term.mean(column))
    if not change or term.count >= _SAMPLES_PER_KURTOSIS * (term.kurtosis(column) or 0):
        return 0.0
    return change / max(value, change)


def _unit_cost(cost: int, stats: Stats) -> float:
    """A path that is settled at time 0 takes no step, but is not free."""
    return max(cost / stats.term.count, 1.0)


def all_equal(stats: Stats, column: int) -> bool:
    return stats.fine.largest_deviation(column) <= NO_SPREAD * abs(stats.fine.mean(column))


def _jump(stats: Stats, column: int) -> float:
    """The size of the deviations that make up the variance. With none seen, the value's size."""
    if all_equal(stats, column):
        return abs(stats.fine.mean(column)) or 1.0
    return math.sqrt(stats.fine.variance(column) * (stats.fine.kurtosis(column) or 1))


def summary(steps: int, stats: Stats, column: int) -> Level:
    term = stats.term
    return Level(steps, term.count, stats.cost, term.mean(column), term.variance(column))
