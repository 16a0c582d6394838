"""The means of a level's quasi-random samples, scrambling by scrambling.

The samples of one scrambling are not independent, so their own variance does not measure the error
of their mean. The scramblings are independent, so the spread of their means measures it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array

SCRAMBLINGS = 64
"""Sample n belongs to scrambling n % 64. So many measure a standard error to 9%, and their mean is
nearly normal even if they are not. With fewer, each would have more points and gain more."""


@dataclass(frozen=True)
class Scramblings:
    """The number of samples in each scrambling, and their means."""

    counts: Array
    means: Array
    """It has a row for each column of the level's ``Moments``, and a column for each scrambling."""

    @classmethod
    def of(cls, columns: Array, numbers: NDArray[np.intp]) -> Scramblings:
        """Return the means of the columns, given the numbers of their samples."""
        labels = numbers % SCRAMBLINGS
        counts = np.bincount(labels, minlength=SCRAMBLINGS).astype(np.float64)
        # The first sample is taken off, so that equal samples give means that are exactly equal.
        sums = [np.bincount(labels, row - row[0], SCRAMBLINGS) for row in columns]
        return cls(counts, columns[:, :1] + np.array(sums) / np.maximum(counts, 1))

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    def variance(self, column: int) -> float:
        """Return the variance that independent samples would need for as accurate a mean.

        With n_r samples and the mean m_r in scrambling r, and N and m in all R of them, it is

            R / (R − 1) Σ n_r² (m_r − m)² / N.
        """
        counts, means = self.counts, self.means[column] - self.means[column, 0]
        deviations = counts * (means - (counts * means).sum() / self.count)
        return float((deviations * deviations).sum()) / self.count / (1 - 1 / SCRAMBLINGS)

    def columns(self, which: Sequence[int]) -> Scramblings:
        return Scramblings(self.counts, self.means[list(which)])

    def merged(self, other: Scramblings) -> Scramblings:
        counts = self.counts + other.counts
        share = other.counts / np.maximum(counts, 1)
        return Scramblings(counts, self.means + share * (other.means - self.means))
