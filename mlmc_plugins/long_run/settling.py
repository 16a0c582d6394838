"""The pilot of a long-run question, which lengthens its paths until they have settled.

Paths have *settled* if they pass the test of ``stationarity``, they have seen all that the
``forcing`` will do, and a stress finds no other
``regimes``. The pilot's seed is fixed, so what it finds depends on the question alone.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import LENGTH_RATIO, LongRunStage
from mlmc_plugins.long_run.forcing import later_change, longest_period
from mlmc_plugins.long_run.influences import Influences, influences_on
from mlmc_plugins.long_run.objection import Objection
from mlmc_plugins.long_run.regimes import RegimeSearch
from mlmc_plugins.long_run.snapshots import SnapshotPaths, Snapshots, times_within
from mlmc_plugins.long_run.stationarity import check_stationarity
from mlmc_plugins.paths.batches import BatchResult
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import WARM_UP_SHARE, Array
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure

Tune = Callable[[float, Budget], Sampler]
"""Such a function returns a sampler that is tuned for paths of a given length."""

LONGEST = 2.0**50
"""The pilot, and then the stages, each lengthen their paths by at most this factor. Beyond it, a
step would be lost in the time's rounding.
"""
_PATHS = 64
_MOST_FIRST_STEPS = 1024
"""The first paths have the length 1, or are shorter if that would take more steps than this."""
_COST_OF_THE_FIRST_TUNING = 512 * _MOST_FIRST_STEPS
"""Tuning runs up to some hundreds of paths, so a higher cost also shows that they are too long."""
_SHORTENINGS = [16.0**-k for k in range(12)]
"""The lengths that are tried for them, down to about 1e-13."""
_RETRIES = 2
"""If a path cannot be simulated, the pilot tries again this often, each time two levels finer."""
_TRANSIENT_VARIANCE_RATIO = 16
"""If the payoffs of an earlier window have this many times the variance of a later one, they are
mostly the start's. Samples of that length would be costly, and of no use."""


class Settled(NamedTuple):
    first_stage: LongRunStage
    stepper: Selected
    """The stepper that suits the settled paths. All the stages use it."""


@dataclass(frozen=True)
class Unsettled:
    """What a pilot saw before it had to give up."""

    reason: str
    remedy: str
    length: float
    """The length of the longest paths that it completed."""
    means: tuple[float, ...] | None = None
    """The mean of each payoff on those."""


class Pilot:
    """Its findings so far are kept, since it may be stopped at any moment."""

    def __init__(self, tune: Tune, budget: Budget) -> None:
        self._tune, self._budget = tune, budget
        self.unsettled = Unsettled(*Objection("the paths have not been seen to settle"), 0.0)
        self._earlier_variance = np.array(math.inf)

    def run(self) -> Settled | None:
        """Return how the run should begin, or None if paths of no length settle.

        May raise ``CutOff``.
        """
        sampler = self._first_sampler()
        influences = influences_on(dynamics_of(sampler.job.model), sampler.job.quantity)
        search = RegimeSearch(influences, self._budget)
        length, longest = sampler.grid.breakpoints[-1], LONGEST * sampler.grid.breakpoints[-1]
        while length <= longest:
            try:
                with np.errstate(all="ignore"):
                    if found := self._examine(sampler, influences, search):
                        return Settled(found, sampler.job.stepper)
            except PathFailure as failure:
                if not self.unsettled.length:
                    raise SimulationError(str(failure)) from None
                reason = f"{self.unsettled.reason}, and on longer ones {failure}"
                self.unsettled = replace(self.unsettled, reason=reason)
                break
            length *= LENGTH_RATIO
            sampler = self._tune(length, self._budget)
        return None

    def _first_sampler(self) -> Sampler:
        budget = self._budget
        for length in _SHORTENINGS[:-1]:
            own = Budget(budget.deadline, _COST_OF_THE_FIRST_TUNING)
            try:
                sampler = self._tune(length, own)
                if sampler.job.tuning.steps + sampler.job.tuning.events <= _MOST_FIRST_STEPS:
                    return sampler
            except CutOff:
                pass
            finally:
                budget.cost += own.cost
            budget.check()
        return self._tune(_SHORTENINGS[-1], budget)

    def _examine(
        self, sampler: Sampler, influences: Influences, search: RegimeSearch
    ) -> LongRunStage | None:
        """Run paths of the sampler's length. If they have not settled, note why."""
        length = sampler.grid.breakpoints[-1]
        paths, snapshots, usual = self._plain_paths(sampler, influences, length)
        payoffs = paths.payoffs(snapshots)
        earlier, self._earlier_variance = self._earlier_variance, payoffs.var(axis=1)
        means = tuple(payoffs.mean(axis=1).tolist()) if np.isfinite(payoffs).all() else None
        if objection := _objection(influences, search, paths, snapshots, usual):
            reason = f"on paths of length {length:.3g}, {objection.reason}"
            self.unsettled = Unsettled(reason, objection.remedy, length, means)
            return None
        first = _first_length(paths, snapshots, earlier, self._earlier_variance)
        period = longest_period(influences, snapshots)
        if not sampler.problem.random:  # It may have a cycle of its own, which fits several times.
            period = max(period, length / LENGTH_RATIO)
        coefficients = tuple((period**2 * _amplitudes(paths, snapshots)).tolist())
        return LongRunStage(
            first, settled_by=length, sizes=_sizes(payoffs), cycle_coefficients=coefficients
        )

    def _plain_paths(
        self, sampler: Sampler, influences: Influences, length: float
    ) -> tuple[SnapshotPaths, Snapshots, BatchResult]:
        times = times_within(WARM_UP_SHARE * length, length)
        paths = SnapshotPaths(sampler, influences.variables, 0)
        count = _PATHS if sampler.problem.random else 1
        for _ in range(_RETRIES):
            with contextlib.suppress(PathFailure):
                return paths, *paths.run(times, count, self._budget)
            paths = paths.finer(2)
        return paths, *paths.run(times, count, self._budget)


def _objection(
    influences: Influences,
    search: RegimeSearch,
    paths: SnapshotPaths,
    snapshots: Snapshots,
    usual: BatchResult,
) -> Objection | None:
    """Make the three tests, the cheapest first."""
    stationary = check_stationarity(influences, snapshots)
    if isinstance(stationary, Objection):
        return stationary
    objection = later_change(influences, snapshots)
    if objection or not paths.sampler.problem.random:
        return objection
    return search.run(paths, stationary.quantities, snapshots, usual)


def _first_length(paths: SnapshotPaths, snapshots: Snapshots, earlier: Array, now: Array) -> float:
    """Return the length of the first samples, given the payoffs' variance on the last two pilots.

    The first samples serve only to be compared with longer ones, so they may be too short to
    settle.
    """
    length, half = float(snapshots.times[-1]), len(snapshots.times) // 2
    early, late = (
        paths.payoffs(snapshots.at(s)).var(axis=1) for s in (slice(half), slice(half, None))
    )
    if (early > _TRANSIENT_VARIANCE_RATIO * late).any():
        return length * LENGTH_RATIO
    is_transient = np.isfinite(earlier) & (earlier > _TRANSIENT_VARIANCE_RATIO * now)
    return length if is_transient.any() else length / LENGTH_RATIO


def _amplitudes(paths: SnapshotPaths, snapshots: Snapshots) -> Array:
    """Return how much each payoff varies from moment to moment.

    A rate comes in bursts that snapshots do not resolve, and so varies by its whole size. A brief
    pulse in the payoff may be missed.
    """
    pairs = (snapshots.at(slice(k, k + 2)) for k in range(0, len(snapshots.times), 2))
    values, calls = np.hstack([*map(paths.payoffs, pairs)]), paths.sampler.job.quantity.calls
    has_a_rate = any(call.functional.declared("long_run_of") == "change" for call in calls)
    return np.asarray(values.std(axis=1) + has_a_rate * abs(values.mean(axis=1)))


def _sizes(payoffs: Array) -> tuple[float, ...]:
    """Return the mean size of each payoff, or 0 if most paths have not shown it."""
    is_shown = np.median(abs(payoffs), axis=1) > 0
    return tuple(np.where(is_shown, abs(payoffs).mean(axis=1), 0.0).tolist())
