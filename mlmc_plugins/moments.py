"""Running moments of several columns of samples, which merge without loss of precision."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.records import Array

MEAN, M2, M3, M4, LOW, HIGH = range(6)


@dataclass(frozen=True)
class Moments:
    count: int
    table: Array
    """For each column: the mean, the sums of the 2nd to 4th powers about it, and the extremes."""

    @classmethod
    def of(cls, columns: Array) -> Moments:
        """``columns`` has the samples along its last axis. Equal samples have no spread at all."""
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
        m2, m4 = float(self.table[M2, column]), float(self.table[M4, column])
        return self.count * (m4 / m2) / m2 if m2 > 0 else None

    def reach(self, column: int = 0) -> float:
        """How far the farthest sample lies from the mean."""
        mean, low, high = self.table[[MEAN, LOW, HIGH], column]
        return float(max(high - mean, mean - low, 0))

    def columns(self, which: Sequence[int]) -> Moments:
        return Moments(self.count, self.table[:, which])

    def merged(self, other: Moments) -> Moments:
        """By the pairwise formulas of Chan and of Pébay."""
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
