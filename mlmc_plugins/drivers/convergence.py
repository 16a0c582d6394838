"""The convergence table: the same number of samples on each level, and what they show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.drivers.fixed import terms_of, top_up
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats
from mlmc_plugins.moments import Moments
from mlmc_plugins.results.diagnosis import LevelReport

_SUSPECT = 4.0
"""Standard errors. A sound coupling passes on a dozen levels in all but 1 run in 600."""
_HIGH_KURTOSIS = 100
_FITTED_LEVELS = 4


@dataclass(frozen=True)
class Convergence:
    forecast = 0.0

    problem: Problem
    samples: Sequence[int]
    delta: float | None

    def plan(self, ledger: Ledger) -> list[Request]:
        return top_up(ledger, self.samples, () if self.delta is None else (self.delta,))

    def table(self, ledger: Ledger) -> list[LevelReport]:
        terms = terms_of(ledger)
        return [self._report(k, stats, terms[k - 1]) for k, stats in enumerate(terms)]

    def _report(self, level: int, stats: Stats, below: Stats) -> LevelReport:
        column, count, coarse = stats.column(self.delta), stats.term.count, stats.coarse
        return LevelReport(
            steps=self.problem.steps(level),
            samples=count,
            value_mean=stats.fine.mean(column),
            value_variance=stats.fine.variance(column),
            correction_mean=stats.term.mean(column),
            correction_variance=stats.term.variance(column),
            kurtosis=stats.term.kurtosis(column),
            consistency=_disagreement(coarse, below.fine, column) / _SUSPECT if coarse else None,
            cost=stats.cost / count,
            mode_mismatch=stats.mismatches / count if level else None,
        )


def _disagreement(a: Moments, b: Moments, column: int) -> float:
    """In standard errors, between the means or the variances of what should be one law."""
    both = a.merged(b)
    spread, scale = both.variance(column), 1 / a.count + 1 / b.count
    if min(a.count, b.count) == 1:
        differs = not math.isclose(a.mean(column), b.mean(column), rel_tol=1e-9)
        return 10 * _SUSPECT * (differs and a.count == b.count)
    if spread <= (1e-12 * both.mean(column)) ** 2:
        return 0.0
    means = abs(a.mean(column) - b.mean(column)) / math.sqrt(spread * scale)
    # Kurtosis less 1 is the exact factor, but it vanishes for a fair coin.
    error = spread * math.sqrt((both.kurtosis(column) or 1) * scale)
    return max(means, abs(a.variance(column) - b.variance(column)) / error)


def rates(table: Sequence[LevelReport]) -> tuple[float | None, float | None, float | None]:
    """α, β and γ over the finest levels. α uses only the means that are clear of their noise."""
    pairs = list(enumerate(table))[1:]
    clear = [
        (k, abs(r.correction_mean))
        for k, r in pairs
        if abs(r.correction_mean) > 3 * math.sqrt(r.correction_variance / r.samples)
        and abs(r.correction_mean) > 1e-12 * abs(r.value_mean)
    ]
    spread = [
        (k, r.correction_variance)
        for k, r in pairs
        if r.correction_variance > 1e-20 * r.value_variance
    ]
    return _decay(clear), _decay(spread), _decay([(k, 1 / r.cost) for k, r in pairs if r.cost])


def _decay(points: Sequence[tuple[int, float]]) -> float | None:
    if len(points) < 2:
        return None
    levels, sizes = zip(*points[-_FITTED_LEVELS:], strict=True)
    return -float(np.polyfit(levels, np.log2(sizes), 1)[0])


def remarks(table: Sequence[LevelReport]) -> list[str]:
    """What a practitioner would point out."""
    alpha, beta, _ = rates(table)
    found = [
        f"the coarse paths of the level with {r.steps} steps do not have the law of the fine "
        "paths below it, so the levels do not telescope: the coupling is wrong"
        for r in table
        if (r.consistency or 0) > 1
    ]
    if len(table) < 3:
        return found
    last = table[-1]
    if (last.kurtosis or 0) > _HIGH_KURTOSIS:
        found.append(
            f"the finest correction has kurtosis {last.kurtosis:.0f}: it comes from a few rare "
            "pairs, so its variance is only roughly known"
        )
    if alpha is None:
        found.append(
            "the corrections are lost in their noise, so α is not known: the bias is small"
        )
    elif alpha < 0.4:
        found.append(
            f"the corrections shrink slowly (α = {alpha:.2f}), so fine steps will be needed"
        )
    if beta is not None and beta < 0.3:
        found.append(
            f"the corrections' variance hardly falls (β = {beta:.2f}): fine and coarse paths part "
            "ways, and more levels will save little"
        )
    if (last.mode_mismatch or 0) > 0.1:
        found.append(f"{last.mode_mismatch:.0%} of the finest pairs still end in different modes")
    return found
