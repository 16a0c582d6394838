"""The table of ``mlmc diagnose``: a given number of samples on each level, and what they show.

The rates are those of the multilevel complexity theorem. The corrections' means fall as 2^(-α l),
their variances fall as 2^(-β l), and their costs grow as 2^(γ l).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.drivers.fixed import terms_of, top_up
from mlmc_plugins.drivers.level_statistics import NO_SPREAD
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats
from mlmc_plugins.moments import Moments
from mlmc_plugins.results.diagnosis import LevelReport

_SUSPECT_IN_STANDARD_ERRORS = 4.0
"""Two levels that disagree by this much do not telescope. A sound coupling passes on a dozen levels
in all but 1 run in 600."""

_HIGH_KURTOSIS = 100
"""Above this kurtosis, a remark says that the variance is only roughly known."""

_FITTED_LEVELS = 4
"""The rates are fitted to so many of the finest levels, since coarse ones need not follow them."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 3
"""A mean counts towards α if it is so many standard errors from 0."""

_NEGLIGIBLE_VARIANCE = 1e-20
"""A correction's variance below this share of the value's is rounding, and does not count for β."""

_SAME_VALUE = 1e-9
"""Two paths without noise agree if their values have at most this relative difference."""

_SLOW_ALPHA = 0.4
"""An α below this gets a remark. A boundary that the steps do not resolve gives 0.5."""

_SLOW_BETA = 0.3
"""A β below this gets a remark."""

_MANY_MISMATCHES = 0.1
"""It gets a remark if more than this share of the finest pairs end in different modes."""


@dataclass(frozen=True)
class Convergence:
    """A planner that takes ``samples[l]`` samples on level l, at the smoothing width ``delta``."""

    forecast = 0.0

    problem: Problem
    samples: Sequence[int]
    delta: float | None

    def plan(self, ledger: Ledger) -> list[Request]:
        return top_up(ledger, self.samples, () if self.delta is None else (self.delta,))

    def table(self, ledger: Ledger) -> list[LevelReport]:
        """Return a row for each level that has samples."""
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
            consistency=_disagreement(coarse, below.fine, column) / _SUSPECT_IN_STANDARD_ERRORS
            if coarse
            else None,
            cost=stats.cost / count,
            mode_mismatch=stats.mismatches / count if level else None,
        )


def _disagreement(a: Moments, b: Moments, column: int) -> float:
    """Return by how many standard errors two sets of samples differ, in mean or in variance.

    The coarse paths of level l and the fine paths of level l - 1 should have one law.
    """
    both = a.merged(b)
    spread, scale = both.variance(column), 1 / a.count + 1 / b.count
    if min(a.count, b.count) == 1:
        differs = not math.isclose(a.mean(column), b.mean(column), rel_tol=_SAME_VALUE)
        # Two paths without noise have no standard error, so any difference is far too much.
        return 10 * _SUSPECT_IN_STANDARD_ERRORS if differs and a.count == b.count else 0.0
    if spread <= (NO_SPREAD * both.mean(column)) ** 2:
        return 0.0
    means = abs(a.mean(column) - b.mean(column)) / math.sqrt(spread * scale)
    # Kurtosis less 1 is the exact factor, but it vanishes for a fair coin.
    error = spread * math.sqrt((both.kurtosis(column) or 1) * scale)
    return max(means, abs(a.variance(column) - b.variance(column)) / error)


def rates(table: Sequence[LevelReport]) -> tuple[float | None, float | None, float | None]:
    """Return α, β and γ over the finest levels. α uses only means that are clear of their noise."""
    pairs = list(enumerate(table))[1:]
    clear = [
        (k, abs(r.correction_mean))
        for k, r in pairs
        if abs(r.correction_mean)
        > _SIGNIFICANCE_IN_STANDARD_ERRORS * math.sqrt(r.correction_variance / r.samples)
        and abs(r.correction_mean) > NO_SPREAD * abs(r.value_mean)
    ]
    spread = [
        (k, r.correction_variance)
        for k, r in pairs
        if r.correction_variance > _NEGLIGIBLE_VARIANCE * r.value_variance
    ]
    return _decay(clear), _decay(spread), _decay([(k, 1 / r.cost) for k, r in pairs if r.cost])


def _decay(points: Sequence[tuple[int, float]]) -> float | None:
    """Return the rate r of a least-squares fit of size = c 2^(-r level), if there are two
    points."""
    if len(points) < 2:
        return None
    levels, sizes = zip(*points[-_FITTED_LEVELS:], strict=True)
    return -float(np.polyfit(levels, np.log2(sizes), 1)[0])


def remarks(table: Sequence[LevelReport]) -> list[str]:
    """Return a sentence for each sign in the table that the method will work badly."""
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
    elif alpha < _SLOW_ALPHA:
        found.append(
            f"the corrections shrink slowly (α = {alpha:.2f}), so fine steps will be needed"
        )
    if beta is not None and beta < _SLOW_BETA:
        found.append(
            f"the corrections' variance hardly falls (β = {beta:.2f}): fine and coarse paths part "
            "ways, and more levels will save little"
        )
    if (last.mode_mismatch or 0) > _MANY_MISMATCHES:
        found.append(f"{last.mode_mismatch:.0%} of the finest pairs still end in different modes")
    return found
