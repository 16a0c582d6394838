"""The *gain* of quasi-random points, which is the factor by which they cut a mean's variance."""

import math
from dataclasses import dataclass

from mlmc_plugins.ledger import SCRAMBLINGS, Stats

_ERROR_OF_SCRAMBLINGS = 1 + math.sqrt(2 / (SCRAMBLINGS - 1))
"""The variance that the scramblings show may be off by this factor, which is one standard error."""


@dataclass(frozen=True)
class Gain:
    """The gain that was measured with some number of samples, and its forecast for other numbers.

    The forecast is g(N) = factor (N / count)^exponent.
    """

    factor: float = 1.0
    count: int = 1
    exponent: float = 0.0
    fewest: int = 0
    """With fewer samples than this, no gain is believed."""

    def at(self, count: float) -> float:
        if self.factor <= 1:
            return self.factor
        if count < self.fewest:
            return 1.0
        return max(self.factor * math.pow(count / self.count, self.exponent), 1.0)

    def count_as_good_as(self, plain: float) -> float:
        """Return the N with N g(N) = ``plain``, as if every gain were believed."""
        return self.count * math.pow(plain / self.count / self.factor, 1 / (1 + self.exponent))

    def cheapest_count(self, plain: float) -> float:
        """Return the cheapest N, given that it would be ``plain`` with no gain.

        The variance V / (N g) falls at the rate (1 + exponent) V / (N² g), so that is where
        N² g(N) = (1 + exponent) plain².
        """
        ratio = plain / self.count * math.sqrt((1 + self.exponent) / self.factor)
        return self.believed(self.count * math.pow(ratio, 2 / (2 + self.exponent)), plain)

    def believed(self, with_gain: float, plain: float) -> float:
        """Return the count that is needed, given what it would be with the gain and without."""
        return with_gain if self.factor <= 1 else min(plain, max(with_gain, self.fewest))


NO_GAIN = Gain()


def gain_of(stats: Stats, column: int) -> Gain:
    """Return the gain of a level's mean.

    The scramblings measure their variance only roughly, so a gain is lowered by one standard error.
    A loss counts in full if it is over two standard errors, and otherwise not at all.

    The gain is 1 with one point in each scrambling, and is forecast to go on growing as the same
    power of their number. For a payoff that is not very smooth, that power is at most 1.
    """
    scramblings, count, ratio = stats.scramblings, stats.term.count, stats.variance_ratio(column)
    if scramblings is None or scramblings.count < 2 * SCRAMBLINGS or ratio is None:
        return NO_GAIN
    if ratio <= _ERROR_OF_SCRAMBLINGS**2:
        ratio = min(ratio * _ERROR_OF_SCRAMBLINGS, 1.0)
    share = scramblings.count / count
    # Beyond a gain of N, the allowance for outliers is the larger part of the variance anyway.
    factor = 1 / max(share * ratio + (1 - share), 1 / count)
    points = max(count / SCRAMBLINGS, SCRAMBLINGS)  # With few points, chance would set the power.
    return Gain(factor, count, min(max(math.log(factor, points), 0.0), 1.0))
