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
_VALUES_AT_ONCE = 2**14
"""Columns are taken in groups of about this many values, which stay in the processor's cache."""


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
        count = columns.shape[1]
        table, at_once = np.empty((6, len(columns))), max(_VALUES_AT_ONCE // count, 1)
        for start in range(0, len(columns), at_once):
            values, own = columns[start : start + at_once], table[:, start : start + at_once]
            deviations = values - values[:, :1]
            excess = np.add.reduce(deviations, axis=1) / count
            deviations -= excess[:, None]
            squares = deviations * deviations
            own[MEAN] = values[:, 0] + excess
            own[M2] = np.add.reduce(squares, axis=1)
            own[M3] = np.einsum("ij,ij->i", squares, deviations)
            own[M4] = np.einsum("ij,ij->i", squares, squares)
            own[LOW] = np.minimum.reduce(values, axis=1)
            own[HIGH] = np.maximum.reduce(values, axis=1)
        return cls(count, table)

    @classmethod
    def of_signs(cls, columns: Array) -> Moments:
        """Do as ``of``, and several times as fast, for values that are all -1, 0 or 1."""
        count, total = columns.shape[1], np.add.reduce(columns, axis=1)
        nonzero, signs = np.einsum("ij,ij->i", columns, columns), np.array([[-1.0], [0.0], [1.0]])
        numbers = np.array([(nonzero - total) / 2, count - nonzero, (nonzero + total) / 2])
        sums = [(numbers * (signs - total / count) ** k).sum(axis=0) for k in (2, 3, 4)]
        low, high = (
            np.where(numbers, signs, 1).min(axis=0),
            np.where(numbers, signs, -1).max(axis=0),
        )
        return cls(count, np.array([total / count, *sums, low, high]))

    def mean(self, column: int = 0) -> float:
        return self.table.item(MEAN, column)

    def variance(self, column: int = 0) -> float:
        return self.table.item(M2, column) / max(self.count - 1, 1)

    def kurtosis(self, column: int = 0) -> float | None:
        """Return N M_4 / M_2², which is 3 for a normal law, or None if all samples are equal."""
        m2, m4 = self.table.item(M2, column), self.table.item(M4, column)
        return self.count * (m4 / m2) / m2 if m2 > 0 else None

    def largest_deviation(self, column: int = 0) -> float:
        """Return how far the farthest sample lies from the mean."""
        mean, _, _, _, low, high = self.table[:, column].tolist()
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
