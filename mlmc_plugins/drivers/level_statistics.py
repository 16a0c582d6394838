"""The mean, variance and cost of each term in the telescoping sum.

    E[P_L] = E[P_b] + Σ E[P_l - P_(l-1)],   for l = b + 1, …, L

Level b is the *base*, and the other terms are the *corrections*. A sample variance misses what has
not happened yet, so each is raised as if the next sample were an outlier.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.quasi_gain import NO_GAIN, Gain, gain_of
from mlmc_plugins.ledger import Problem, Stats
from mlmc_plugins.moments import Moments
from mlmc_plugins.results.result import Level

_UNSEEN_FLIPS = 2.0
"""An indicator's variance allows for so many more samples with the other outcome."""

_SAMPLES_PER_KURTOSIS = 25
"""A sample variance has a relative standard error of about √(kurtosis / N). So many samples for
each unit of kurtosis make that a fifth."""

_OUTLIERS = 4.0
"""So many outliers that are small beside the value count as one tree that carries it."""

_FEWEST_SAMPLES = 500
"""No variance of a base level is believed with fewer samples than this."""

FEWEST_IF_ALL_EQUAL = 20_000
"""Samples that are all equal show no scale, so an expectation needs this many of them."""

_LEVELS_IF_ALL_EQUAL = 3
"""If no level has shown any spread, so many corrections need that many samples too."""

_NEWTON_STEPS = 3
"""So many steps find a sample count to 0.1%, from a start that is within a factor of 2."""

NO_SPREAD = 1e-12
"""Relative differences this small are put down to rounding, and count as no spread."""


@dataclass(frozen=True)
class LevelTerm:
    """What is known about one term of the telescoping sum."""

    mean: float
    variance: float
    """The sample variance V_l."""
    outlier_squared: float
    """The square of an outlier that is assumed to be the very next sample."""
    count: int
    cost: float
    """The cost C_l of one sample, in path-steps."""
    fewest_samples: int = 0
    """The number of samples that it takes for the variance to be believed."""
    gain: Gain = NO_GAIN

    def variance_with(self, count: float) -> float:
        """Return the variance of the mean of N samples, (V_l / gain + outlier² / N) / N."""
        return (self.variance / self.gain.at(count) + self.outlier_squared / count) / count

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(self.variance_with(self.count))

    def count_for(self, error: float) -> float:
        """Return the N that gives this standard error, by solving ``variance_with`` for it."""
        half = self.variance / (2 * error * error) / min(self.gain.factor, 1)
        for_outliers = math.sqrt(self.outlier_squared) / error
        plain = half + math.hypot(half, for_outliers)
        if self.gain.factor <= 1 or not (half and 1 < plain < math.inf):
            return plain
        # The two parts of the variance are (a / N)^p and (b / N)², in units of the error's square.
        a, p = self.gain.count_as_good_as(2 * half), 1 + self.gain.exponent
        count = max(a, for_outliers)
        for _ in range(_NEWTON_STEPS):
            first, second = math.pow(a / count, p), (for_outliers / count) ** 2
            count *= math.exp((first + second - 1) / (p * first + 2 * second))
        return self.gain.believed(count, plain)


@dataclass(frozen=True)
class LevelStatistics:
    """The terms from which a telescoping sum can be put together, by level."""

    bases: dict[int, LevelTerm]
    """Each level as the first term. The count is 0 if it has been sampled only within pairs."""
    corrections: dict[int, LevelTerm]

    def without_kurtosis_rule(self, problem: Problem) -> "LevelStatistics":
        """Return terms that need no more samples than they would if those were all equal.

        Those of a long-run value need only as many as any variance does.
        """
        enough = problem.fewest(_FEWEST_SAMPLES) if problem.is_long_run else FEWEST_IF_ALL_EQUAL
        bases = {
            level: replace(term, fewest_samples=min(term.fewest_samples, enough))
            for level, term in self.bases.items()
        }
        return replace(self, bases=bases)


def most_sampled(levels: Mapping[int, Stats]) -> Stats:
    return max(levels.values(), key=lambda stats: stats.term.count)


def level_statistics(
    problem: Problem,
    singles: dict[int, Stats],
    pairs: dict[int, Stats],
    width: float | None,
    point: int = 0,
) -> LevelStatistics:
    """Return the terms of one point, or of the value that is smoothed at one width."""
    everything = [*singles.values(), *pairs.values()]
    varied = [s for s in everything if not all_equal(s, s.column(width, point))]
    deviation = max(_typical_deviation(s, s.column(width, point)) for s in varied or everything)
    has_shown_nothing = problem.random and not (
        problem.binary or varied or problem.tuning.splitting
    )

    bases = {}
    for level, stats in (*pairs.items(), *singles.items()):
        bases[level] = _base(problem, stats, stats.column(width, point), deviation)
    best = max(bases.values(), key=lambda term: term.count)
    if best.gain.factor > 1:  # A level with no samples of its own is expected to gain as much.
        bases |= {k: replace(term, gain=best.gain) for k, term in bases.items() if not term.count}
    if problem.tuning.splitting:  # A few trees usually show too little of their variance.
        for level, term in bases.items():
            bases[level] = replace(
                term,
                variance=max(term.variance, best.variance),
                fewest_samples=max(term.fewest_samples, best.fewest_samples),
            )

    corrections, outlier = {}, 0.0
    of_the_value, most = 2 * deviation, most_sampled(singles)
    kurtosis = most.fine.kurtosis(most.column(width, point)) or 0
    for level, stats in pairs.items():
        column, moments = stats.column(width, point), stats.term
        # An outlier of a coarser level is taken to recur here, at half its size.
        outlier = max(moments.largest_deviation(column), outlier / 2)
        # If a few large values carry the variance, a few pairs have met none of them. Until some
        # level has enough, the value's own deviation stands in for a coarser level's outlier.
        of_the_value *= 0.5 * (moments.count < _SAMPLES_PER_KURTOSIS * kurtosis)
        variance = moments.variance(column)
        if not problem.random:
            outlier_squared = 0.0
        elif problem.binary:
            outlier_squared = _UNSEEN_FLIPS
        elif problem.tuning.splitting:
            # A pair whose paths part differs by one branch, or at worst by a usual tree.
            outlier_squared = max(outlier**2, stats.fine.variance(column), problem.tuning.jump**2)
            variance = max(variance, _unverified_share(stats, column) * bases[level].variance)
        else:
            outlier_squared = max(outlier, deviation if problem.jumpy else of_the_value) ** 2
        # Coarse steps may never reach what finer ones do, so the first corrections must look too.
        must_look = has_shown_nothing and level < min(pairs) + _LEVELS_IF_ALL_EQUAL
        corrections[level] = LevelTerm(
            moments.mean(column),
            variance,
            outlier_squared,
            moments.count,
            _cost_per_sample(stats.cost, stats),
            FEWEST_IF_ALL_EQUAL if must_look else 0,
            gain_of(stats, column),
        )
    return LevelStatistics(bases, corrections)


def _base(problem: Problem, stats: Stats, column: int, deviation: float) -> LevelTerm:
    """Return a level as the first term. ``deviation`` is the outlier if its samples are equal."""
    if stats.coarse is None:  # A coupling may have made each sample from several paths.
        values, count, cost = stats.term, stats.term.count, _cost_per_sample(stats.cost, stats)
    else:
        values, count, cost = stats.fine, 0, _cost_per_sample(stats.fine_cost, stats)
    if not problem.random:
        outlier_squared, fewest = 0.0, 1
    elif problem.binary:
        outlier_squared, fewest = _UNSEEN_FLIPS, _FEWEST_SAMPLES
    elif all_equal(stats, column):
        outlier_squared, fewest = deviation**2, FEWEST_IF_ALL_EQUAL
    else:
        outlier_squared = values.largest_deviation(column) ** 2
        if problem.tuning.splitting:
            kurtosis = trees_per_contributor(values, problem, column)
        else:
            kurtosis = values.kurtosis(column) or 0
        fewest = max(problem.fewest(_FEWEST_SAMPLES), round(_SAMPLES_PER_KURTOSIS * kurtosis))
    if problem.tuning.splitting and problem.tuning.jump > values.largest_deviation(column):
        # All that was seen is less than the outlier that is assumed below.
        outlier_squared, fewest = 0.0, _FEWEST_SAMPLES
    if problem.random and not problem.binary:
        outlier_squared = max(outlier_squared, problem.tuning.jump**2)
    mean, variance = values.mean(column), values.variance(column)
    gain = gain_of(stats, column) if count else NO_GAIN
    if problem.may_have_a_tail:
        # However evenly N points lie, they miss values whose chance is below 1 / N. A large gain
        # hides those just as samples that are all equal do, so it needs as many samples.
        gain = replace(gain, fewest=FEWEST_IF_ALL_EQUAL)
    return LevelTerm(mean, variance, outlier_squared, count, cost, fewest, gain)


def trees_per_contributor(values: Moments, problem: Problem, column: int) -> float:
    """Return how many trees there are for each one that contributes much to the estimate.

    If a share p of the samples carries the variance, the kurtosis is about 1 / p. But in a heavy
    tail some tree always makes up most of the variance, which does no harm once that tree is a
    small part of the value. The result is therefore capped by the size of the outliers relative to
    the value.
    """
    assert problem.tuning.splitting is not None
    kurtosis = values.kurtosis(column) or math.inf
    size = abs(values.mean(column) - problem.tuning.splitting.centre)
    if not (size and values.variance(column)):
        return kurtosis
    return min(kurtosis, _OUTLIERS * math.sqrt(values.variance(column) * kurtosis) / size)


def _unverified_share(pairs: Stats, column: int) -> float:
    """Return the share of the value that a correction changes, while too few trees carry it.

    The correction is taken to have that share of the value's variance, as it would for an
    indicator.
    """
    term, value = pairs.term, abs(pairs.fine.mean(column))
    change = abs(term.mean(column))
    if not change or term.count >= _SAMPLES_PER_KURTOSIS * (term.kurtosis(column) or 0):
        return 0.0
    return change / max(value, change)


def _cost_per_sample(cost: int, stats: Stats) -> float:
    """Return at least 1, since a path that is settled at time 0 takes no step but is not free."""
    return max(cost / stats.term.count, 1.0)


def all_equal(stats: Stats, column: int) -> bool:
    """Return whether a level's values differ by no more than rounding."""
    return stats.fine.largest_deviation(column) <= NO_SPREAD * abs(stats.fine.mean(column))


def _typical_deviation(stats: Stats, column: int) -> float:
    """Return the size of the deviations that make up the variance, √(variance × kurtosis).

    If there are none, the size of the value stands in for it.
    """
    if all_equal(stats, column):
        return abs(stats.fine.mean(column)) or 1.0
    return math.sqrt(stats.fine.variance(column) * (stats.fine.kurtosis(column) or 1))


def summary(steps: int, stats: Stats, column: int) -> Level:
    """Return a level's term as a result shows it."""
    term = stats.term
    return Level(steps, term.count, stats.cost, term.mean(column), term.variance(column))
