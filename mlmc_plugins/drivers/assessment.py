"""The telescoping sums that the samples allow, for one point at one smoothing width."""

import functools
import math
from dataclasses import dataclass

from mlmc_plugins.drivers.bias import BiasBound, hiding_noise, least_decay
from mlmc_plugins.drivers.hidden_bias import HiddenBias
from mlmc_plugins.drivers.level_statistics import NO_SPREAD, LevelTerm, level_statistics
from mlmc_plugins.drivers.quasi_gain import gain_of
from mlmc_plugins.drivers.usable_levels import UsableLevels
from mlmc_plugins.ledger import Problem, Stats

_NEGLIGIBLE_SHARE_OF_MEAN = 100 * NO_SPREAD
"""A correction below this share of the value's mean may be rounding, and shows no rate."""

_NEGLIGIBLE_SHARE_OF_DEVIATION = 1e-6
"""So may one below this share of the value's standard deviation, as normal draws are only good to
about 1e-7."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 2.5
"""The corrections change the smoothing error if they do so by this many standard errors."""

_PRECISION = 1e-15
"""The relative rounding error of a term in the sum."""

_SIMILAR_VARIANCE_RATIO = 2.0
"""A first level's own bias, or the noise of a few samples, seldom changes a variance this much."""


@dataclass(frozen=True)
class TelescopingSum:
    """The estimate E[P_b] + Σ E[P_l - P_(l-1)] for one choice of levels, with its errors."""

    base: int
    """The first level, b."""
    finest: int
    """The last level, L."""
    first: LevelTerm
    """The term E[P_b]."""
    value: float
    smoothing: float
    """A bound on the smoothing error."""
    step_bias: float
    """The bias that the corrections show."""
    hidden_bias: float
    """The bias that only the margins show."""
    error_of_corrections: float
    """The standard error of the sum of the corrections."""
    correction_noise: float
    """The largest standard error among the corrections that bound the bias, each scaled down to
    the finest level. A bias of that size could hide in it."""

    @property
    def bias(self) -> float:
        return self.step_bias + self.hidden_bias

    @property
    def sampling(self) -> float:
        return math.hypot(self.first.error, self.error_of_corrections)

    @property
    def rmse(self) -> float:
        return math.hypot(self.smoothing + self.bias, self.sampling)

    @property
    def verified_error(self) -> float:
        """The smallest error that the samples are enough to vouch for."""
        if self.first.count < self.first.fewest_samples:
            return math.inf
        return max(self.rmse, self.correction_noise)


class Assessment:
    """What the samples say about one point, at one smoothing width or with none."""

    def __init__(
        self,
        problem: Problem,
        levels: UsableLevels,
        point: int,
        width: float | None,
        hidden: dict[int, HiddenBias],
        is_spread_negligible: bool = False,
    ) -> None:
        """``hidden`` has the point's hidden bias on each level, which is the same at any width.

        With ``is_spread_negligible``, the variance need not be measured well. See
        ``tail_search.is_spread_negligible``.
        """
        self.is_spread_negligible = is_spread_negligible
        singles, pairs, trusted_above = levels.singles, levels.pairs, levels.trusted_above
        self.point, self.width, self.trusted_above = point, width, trusted_above
        self._singles, self._pairs, self._is_random = singles, pairs, problem.random
        self._sum_of, self._has_one_width = problem.sum_of, problem.has_one_width
        self.statistics = level_statistics(problem, singles, pairs, width, point)
        if is_spread_negligible:
            self.statistics = self.statistics.without_kurtosis_rule(problem)
        self.best_known = max(self.statistics.bases.values(), key=lambda term: term.count)
        """The value P_l on the level that has the most single-level samples."""
        negligible = _NEGLIGIBLE_SHARE_OF_MEAN * abs(self.best_known.mean)
        negligible += _NEGLIGIBLE_SHARE_OF_DEVIATION * math.sqrt(self.best_known.variance)
        trusted = {k: term for k, term in self.statistics.corrections.items() if k > trusted_above}
        self.bias_bound = BiasBound(trusted, hidden, problem, negligible)

    @functools.cached_property
    def best_sum(self) -> TelescopingSum:
        """The sum whose first and finest level give the smallest verified error."""
        top = max([min(self._singles), *self._pairs])
        lowest_finest = min(self.trusted_above + self.bias_bound.levels_needed, top)
        choices = []
        for finest in range(lowest_finest, top + 1):
            bias = self.bias_bound.extrapolated(finest)
            choices += [self._sum(base, finest, bias) for base in self._singles if base <= finest]
        choices = [r for r in choices if (r.base, r.finest) == self._sum_of] or choices
        return min(choices, key=lambda r: (r.verified_error, r.rmse, r.sampling, -r.finest))

    def _sum(self, base: int, finest: int, bias: float) -> TelescopingSum:
        first, corrections = self.statistics.bases[base], self.statistics.corrections
        terms = [corrections[k] for k in range(base + 1, finest + 1)]
        noises = [
            hiding_noise(t) / least_decay(finest - k) if t.count >= t.fewest_samples else math.inf
            for k, t in corrections.items()
            if self.trusted_above < k <= finest
        ]
        value = first.mean + sum(term.mean for term in terms)
        if terms and not self._is_random:  # One path is its own mean, and a sum would round it.
            stats = self._pairs[finest]
            value = stats.fine.mean(stats.column(self.width, self.point))
        elif terms:  # A level that blew up, and yet stayed finite, swamps the corrections after it.
            lost = _PRECISION * max(abs(term.mean) for term in terms)
            if lost > NO_SPREAD * abs(value):
                bias += lost
        return TelescopingSum(
            base,
            finest,
            first,
            value=value,
            smoothing=self.smoothing_error(base, finest)[0],
            step_bias=bias,
            hidden_bias=self.bias_bound.hidden(finest).bias,
            error_of_corrections=math.hypot(*(term.error for term in terms)),
            correction_noise=max(noises, default=0),
        )

    def smoothing_error(self, base: int, finest: int) -> tuple[float, float]:
        """Return a bound on what smoothing changes, and the part of it that is only noise.

        The smoothed value is compared with the plain indicator on the same samples, which reveals
        atoms and kinks of the law. The first level measures the difference precisely. It stands for
        the finer levels unless they clearly differ, or the smoother acts on far more of their
        paths.
        """
        if self.width is None:
            return 0.0, 0.0
        levels = [self._singles[base], *(self._pairs[k] for k in range(base + 1, finest + 1))]
        columns = [(stats, stats.smoothing_error_column(self.width)) for stats in levels]
        means = [stats.term.mean(column) for stats, column in columns]
        variances = [_variance_of_mean(stats, column) for stats, column in columns]
        noise, change = math.sqrt(variances[0]), sum(means[1:])
        first, last = (stats.fine.variance(column) for stats, column in (columns[0], columns[-1]))
        is_changed = abs(change) > _SIGNIFICANCE_IN_STANDARD_ERRORS * math.sqrt(sum(variances[1:]))
        if is_changed or last > _SIMILAR_VARIANCE_RATIO * first:
            noise = math.sqrt(sum(variances))
            # Where there are other widths, it is cheaper to take one than to sample this away.
            return abs(sum(means)) + noise, noise if self._has_one_width else 0.0
        return abs(means[0]) + noise, noise


def _variance_of_mean(stats: Stats, column: int) -> float:
    """Return V / N, or less as far as a gain outlasts the allowance for one more outlier."""
    moments, gain = stats.term, gain_of(stats, column).factor
    plain = moments.variance(column) / moments.count
    outlier = moments.largest_deviation(column) / moments.count
    return plain / gain if gain <= 1 else min(plain, plain / gain + outlier * outlier)
