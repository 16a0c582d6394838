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

    def count_for(self, plain: float, power: int) -> float:
        """Return the N at which N^power g(N) is as large as plain^power.

        If ``plain`` samples would be right without a gain, this is the number that is right with
        it: for a given variance if ``power`` is 1, and for a given price of variance if it is 2.
        """
        if self.factor <= 1:
            return plain / math.pow(self.factor, 1 / power)
        ratio = plain / self.count / math.pow(self.factor, 1 / power)
        count = self.count * math.pow(ratio, power / (power + self.exponent))
        return min(plain, max(count, self.fewest))


NO_GAIN = Gain()


def gain_of(stats: Stats, column: int) -> Gain:
    """Return the gain of a level's mean.

    The scramblings measure their variance only roughly, so it is raised by one standard error. If
    it is then above that of plain samples, it is taken to be equal, unless it is so by two more.

    The gain is 1 with one point in each scrambling, and is forecast to go on growing as the same
    power of their number. For a payoff that is not very smooth, that power is at most 1.
    """
    own, plain, count = stats.scramblings, stats.term.variance(column), stats.term.count
    if own is None or own.count < 2 * SCRAMBLINGS or not plain:
        return NO_GAIN
    measured = own.variance(column) / plain
    quasi = min(measured * _ERROR_OF_SCRAMBLINGS, max(measured / _ERROR_OF_SCRAMBLINGS**2, 1.0))
    share = own.count / count
    # Beyond a gain of N, the allowance for outliers is the larger part of the variance anyway.
    factor = 1 / max(share * quasi + (1 - share), 1 / count)
    points = max(count / SCRAMBLINGS, SCRAMBLINGS)  # With few points, chance would set the power.
    return Gain(factor, count, min(max(math.log(factor, points), 0.0), 1.0))
