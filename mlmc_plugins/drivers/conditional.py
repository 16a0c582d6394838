"""A conditional mean E[f | B], as the ratio r = E[f 1_B] / P(B), by the delta method.

With r and p = P(B) near their true values, the mean of

    W = r + (f - r) 1_B / p

has the same error as the ratio. So any driver can work on a view of the ledger in which each sample
is a W. The ledger has three kinds of column for this. The first is Z = (f - c) 1_B for each point,
where the centre c comes from the pilot. The second is 1_B. The third is Z + s 1_B, with s = |c| or
1, whose variance gives the covariance of the other two.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.ledger import Ledger, OpenPaths, Problem, Request, Scramblings, Stats
from mlmc_plugins.moments import HIGH, LOW, M2, M3, M4, MEAN, Moments

CONDITION_EPS = 0.05
"""Once P(B) has this relative error, the ratio is as good as linear in its parts."""

_CANCELLED = 1e-12
"""A variance that is this small beside the terms that it was computed from is taken for 0."""


class Conditional:
    """A driver that first estimates P(B) roughly, and then the mean of W."""

    def __init__(
        self,
        problem: Problem,
        of_condition: Callable[[Problem, bool], Driver],
        of_ratio: Callable[[Problem], Driver],
    ) -> None:
        """``of_condition`` makes the driver for P(B), and ``of_ratio`` the driver for W.

        The first is also told whether the condition has ever occurred.
        """
        self._problem, self._of_condition, self._of_ratio = problem, of_condition, of_ratio
        self._last = problem.points - 1
        """The column of 1_B."""
        self.forecast = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        driver, view = self._condition(ledger)
        requests = driver.plan(view)
        if not requests and (chance := driver.conclude(view)[0].value):
            problem, view = self.view(ledger, chance)
            driver = self._of_ratio(problem)
            requests = driver.plan(view)
        self.forecast = driver.forecast
        return requests

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        driver, view = self._condition(ledger)
        (condition,) = driver.conclude(view)
        if not condition.value or not condition.levels:
            return self._unknown(ledger, condition)
        problem, view = self.view(ledger, condition.value)
        estimates = self._of_ratio(problem).conclude(view)
        if condition.status != "budget":
            return estimates
        # The condition's open paths are in the ratio's interval already. That interval is void if
        # the condition has occurred too seldom for the ratio to be nearly linear.
        is_void = (condition.errors.sampling or 0) > 2 * CONDITION_EPS * condition.value
        term = ErrorTerm(
            math.inf if is_void else 0.0,
            f"the chance of the condition, about {condition.value:.2g}, is not known well enough",
            is_verified=False,
        )
        return [estimate.plus([term]) for estimate in estimates]

    def view(self, ledger: Ledger, chance: float) -> tuple[Problem, Ledger]:
        """Return the problem and the ledger of W, given that P(B) is ``chance``.

        W needs r. A first r comes from the best-known level, and the estimate that it leads to is
        the r that is used.
        """
        own, tuning = self._problem, self._problem.tuning
        problem = replace(
            own,
            tuning=replace(tuning, jump=1 / chance if own.binary else tuning.jump, guess=None),
            points=self._last,
            binary=False,
            is_probability=own.binary,
            jumpy=True,
            chance_of_condition=chance,
        )
        centres = tuning.centres(self._last)
        best = max(ledger.singles.values(), key=lambda stats: stats.term.count).term
        ratios = [c + best.mean(j) / (best.mean(self._last) or 1) for j, c in enumerate(centres)]
        first = ledger.viewed(_Linearisation(centres, ratios, chance))
        found = [estimate.value for estimate in self._of_ratio(problem).conclude(first)]
        ratios = [old if new is None else new for old, new in zip(ratios, found, strict=True)]
        return problem, ledger.viewed(_Linearisation(centres, ratios, chance))

    def _condition(self, ledger: Ledger) -> tuple[Driver, Ledger]:
        """Return the driver and the ledger of P(B) alone."""
        view = ledger.viewed(lambda stats: stats.of_point(self._last))
        occurred = any(s.fine.mean() for s in (*view.singles.values(), *view.pairs.values()))
        tuning = replace(self._problem.tuning, guess=None)
        problem = replace(self._problem, tuning=tuning, points=1, binary=True)
        if splitting := tuning.splitting:  # What its pilot found is about the other payoff.
            splitting = replace(
                splitting, centre=0.0, estimates=(0.0,), searched=0.0, missed_routes=()
            )
            tuning = replace(tuning, splitting=replace(splitting, has_lost_a_route=False))
            problem = replace(problem, tuning=tuning, binary=False, is_probability=True)
        return self._of_condition(problem, occurred), view

    def _unknown(self, ledger: Ledger, condition: Estimate) -> list[Estimate]:
        """Return estimates with no value, for a condition that has not been seen to occur."""
        paths = sum(s.term.count for s in (*ledger.singles.values(), *ledger.pairs.values()))
        blank = self._of_ratio(replace(self._problem, points=self._last)).conclude(Ledger())
        term = ErrorTerm(
            math.inf,
            f"the condition occurred too seldom in {paths:,} paths for anything to be said given "
            f"it, and its chance is below {condition.budget.interval[1]:.2g}",
            "check that it can occur",
            is_verified=False,
        )
        budgets = (replace(estimate.budget, estimate=None) for estimate in blank)
        return [Estimate(budget.plus([term] if paths else [])) for budget in budgets]


class _Linearisation:
    """Converts a level's statistics to those of W = r + (Z - (r - c) 1_B) / p."""

    def __init__(self, centres: Sequence[float], ratios: Sequence[float], chance: float) -> None:
        self._ratios, self._chance = np.array(ratios), chance
        self._shifts = self._ratios - centres
        self._scales = np.array([abs(centre) or 1 for centre in centres])

    def __call__(self, stats: Stats) -> Stats:
        last = len(self._ratios)
        return replace(
            stats,
            term=self._moments(stats.term, is_value=stats.coarse is None),
            fine=self._moments(stats.fine, is_value=True),
            coarse=stats.coarse and self._moments(stats.coarse, is_value=True),
            margins=tuple(m._replace(point=None) if m.point == last else m for m in stats.margins),
            open=stats.open and self._open(stats.open, stats.term.count),
            unfinished=round(stats.unfinished / self._chance),
            close_calls=tuple((s, count / self._chance) for s, count in stats.close_calls),
            rounding_error=stats.rounding_error / self._chance,
            scramblings=stats.scramblings and self._scramblings(stats.scramblings),
        )

    def _scramblings(self, own: Scramblings) -> Scramblings:
        """Return each scrambling's mean of W. Only their spread is used, so r is left out."""
        count = len(self._ratios)
        means = own.means[:count] - self._shifts[:, None] * own.means[count]
        return Scramblings(own.counts, means / self._chance)

    def _moments(self, moments: Moments, is_value: bool) -> Moments:
        """Return moments with W's exact mean and variance, and the shape and the extremes of Z."""
        count, p, shift, s = len(self._ratios), self._chance, self._shifts, self._scales
        Z, B, both = np.split(moments.table, [count, count + 1], axis=1)
        covariance = (both[M2] - Z[M2] - s * s * B[M2]) / (2 * s)
        squares = Z[M2] - 2 * shift * covariance + shift * shift * B[M2]
        size = Z[M2] + abs(shift) * (abs(shift) + s) * B[M2]
        squares = np.where(squares > _CANCELLED * size, squares, 0) / p**2
        shape = np.where(Z[M2] > 0, Z, B)
        factor = np.divide(squares, shape[M2], np.zeros(count), where=squares > 0)
        table = np.zeros_like(Z)
        table[MEAN] = (Z[MEAN] - shift * B[MEAN]) / p
        if is_value:  # In a correction, the constant r cancels.
            table[MEAN] += self._ratios
        table[M2], table[M3], table[M4] = squares, shape[M3] * factor**1.5, shape[M4] * factor**2
        farthest = (np.maximum(Z[HIGH], -Z[LOW]) + abs(shift)) / p * (squares > 0)
        table[LOW], table[HIGH] = table[MEAN] - farthest, table[MEAN] + farthest
        return Moments(moments.count, table)

    def _open(self, own: OpenPaths, count: int) -> OpenPaths:
        """Return what open paths could change in W. They may change both f 1_B and P(B)."""
        least = self._chance - own.below[-1] / count
        moved = abs(self._ratios) * (own.below[-1] + own.above[-1])
        below, above = (
            (np.array(side[:-1]) + moved) / least if least > 0 else np.full(len(moved), np.inf)
            for side in (own.below, own.above)
        )
        return own._replace(below=tuple(below.tolist()), above=tuple(above.tolist()))
