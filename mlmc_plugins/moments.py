"""The first four moments of several columns of samples, in a form that can be merged.

The sums are of powers of the deviations from the mean, M_k = Σ (x - mean)^k. Sums of raw powers
would lose the variance to cancellation where it is small beside the mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.records import Array

MEAN, M2, M3, M4, LOW, HIGH = range(6)
"""The rows of ``Moments.table``."""


@dataclass(frozen=True)
class Moments:
    """The moments of ``count`` samples, each of which has a value in every column."""

    count: int
    table: Array
    """Its rows are each column's mean, M_2, M_3, M_4, least value and greatest value."""

    @classmethod
    def of(cls, columns: Array) -> Moments:
        """Return the moments of an array that has the samples along its last axis.

        The first sample is subtracted before the mean is taken, so that equal samples get a
        variance of exactly 0.
        """
        deviations = columns - columns[:, :1]
        excess = deviations.mean(axis=1)
        deviations -= excess[:, None]
        squares = deviations * deviations
        sums = [np.einsum("ij,ij->i", squares, other) for other in (deviations, squares)]
        rows = [
            columns[:, 0] + excess,
            squares.sum(axis=1),
            *sums,
            columns.min(axis=1),
            columns.max(axis=1),
        ]
        return cls(columns.shape[1], np.array(rows))

    def mean(self, column: int = 0) -> float:
        return float(self.table[MEAN, column])

    def variance(self, column: int = 0) -> float:
        return float(self.table[M2, column]) / max(self.count - 1, 1)

    def kurtosis(self, column: int = 0) -> float | None:
        """Return N M_4 / M_2², which is 3 for a normal law, or None if all samples are equal."""
        m2, m4 = float(self.table[M2, column]), float(self.table[M4, column])
        return self.count * (m4 / m2) / m2 if m2 > 0 else None

    def largest_deviation(self, column: int = 0) -> float:
        """Return how far the farthest sample lies from the mean."""
        mean, low, high = self.table[[MEAN, LOW, HIGH], column]
        return float(max(high - mean, mean - low, 0))

    def columns(self, which: Sequence[int]) -> Moments:
        return Moments(self.count, self.table[:, which])

    def merged(self, other: Moments) -> Moments:
        """Return the moments of both sets of samples, by the pairwise formulas of Chan and Pébay.

        With shares p and q of the n samples, and a difference d of the means, M_2 gains n p q d².
        """
        a, b, n = self.table, other.table, self.count + other.count
        p, q = self.count / n, other.count / n
        with np.errstate(all="ignore"):
            d = b[MEAN] - a[MEAN]
            between = d * d * (n * p * q)
            m3 = a[M3] + b[M3] + d * between * (p - q) + 3 * d * (p * b[M2] - q * a[M2])
            m4 = a[M4] + b[M4] + d * d * between * (p * p - p * q + q * q)
            m4 += 6 * d * d * (p * p * b[M2] + q * q * a[M2]) + 4 * d * (p * b[M3] - q * a[M3])
            rows = [a[MEAN] + d * q, a[M2] + b[M2] + between, m3, m4]
        extremes = [np.minimum(a[LOW], b[LOW]), np.maximum(a[HIGH], b[HIGH])]
        return Moments(n, np.array(rows + extremes))
