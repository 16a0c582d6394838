"""Looks for other regimes, in which a path would stay for long if it ever got there.

Paths that agree with each other may all sit in one well. So paths are first left to settle, then
get a *stress* for a short time, which ``stresses`` chooses, and are then left alone again. A path
that does not come back to where it was has found another regime.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import COMPARISONS, Expr, walk
from mlmc_plugins.long_run.influences import Influences
from mlmc_plugins.long_run.objection import FROM_EACH_REGIME, Objection, first_named
from mlmc_plugins.long_run.snapshots import SNAPSHOTS, SnapshotPaths, Snapshots, times_within
from mlmc_plugins.long_run.stationarity import check_stationarity
from mlmc_plugins.long_run.stresses import (
    MOST_EARLY_STRESS,
    NOISE_FACTOR,
    STRESS_SHARE,
    new_stresses,
    repeated,
)
from mlmc_plugins.paths.batches import BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.search.probing import COMPLETE, UNDEFINED
from mlmc_plugins.simulation.inputs import GivenInputs

_HOTTEST_RUNAWAY = 8
"""Under a larger factor, steps that suit the true noise blow up too easily for that to count."""
_RECOVERY_SHARE = 3 / 8
"""After that a path has this share to come back, and is then watched for as long again."""
_STEP_ALLOWANCE = 64
"""A stressed path is taken to have run away once it has taken this many times the usual steps."""
_LEAST_STEP_ALLOWANCE = 1e5
"""It may always take this many, since settled paths may have had nothing to do."""
_FINER_LEVELS = (0, 2, 5)
"""A long step may blow up under a stress. So the stresses of paths that run away are tried again,
with steps that are this many levels finer."""
_MOST_RUNAWAYS = 8
"""Those steps are costly, so at most this many stresses are."""

_SHARE_OUTSIDE = 0.8
"""Two windows are *apart* if this share of one's snapshots lies outside the other's range."""
_MARGIN = 0.05
"""That range is widened by this share of the range of both, so that a decay which is all but over
does not count."""
_ROUNDING = 1e-9
"""It is also widened by this share of the values' size, at which such a decay may have stalled."""
_NEGLIGIBLE_SHARE = 1e-5
"""Paths that only wait for a timer are no regime if they would spend less than this share of the
time so. The search for rare values then measures what they add."""
_STEADY_SPEED = 0.05
"""A timer's gap closes at a speed that varies by less than this share."""


class RegimeSearch:
    """Searches at one length after another, and tries again the stresses that found something."""

    def __init__(self, influences: Influences, budget: Budget) -> None:
        self._influences, self._budget = influences, budget
        self._successes: tuple[Array, float] | None = None
        """The stresses that last found a regime, and the length of the paths then."""

    def run(
        self,
        paths: SnapshotPaths,
        quantities: Sequence[Expr],
        settled: Snapshots,
        usual: BatchResult,
    ) -> Objection | None:
        """Stress paths like the ``settled`` ones, and see whether the ``quantities`` come back."""
        length, firings = float(settled.times[-1]), usual.firings / settled.paths
        rows = new_stresses(paths, length, firings)
        if self._successes:
            rows = np.vstack([rows, repeated(self._successes[0], length - self._successes[1])])
        most_steps = max(_STEP_ALLOWANCE * usual.substeps / settled.paths, _LEAST_STEP_ALLOWANCE)
        recovered = length * (1 + STRESS_SHARE + _RECOVERY_SHARE)
        watched = times_within(recovered, recovered + _RECOVERY_SHARE * length)
        for levels in _FINER_LEVELS:
            settings = np.array([1.0, rows.shape[1], most_steps * 2**levels, MOST_EARLY_STRESS])
            inputs = GivenInputs(settings, np.ascontiguousarray(rows))
            times = np.append(settled.times, watched)
            snapshots, result = paths.finer(levels).run(times, len(rows), self._budget, inputs)
            before, after = snapshots.at(slice(SNAPSHOTS)), snapshots.at(slice(SNAPSHOTS, None))
            endings, log_weights = result.of_inputs[:2]
            is_complete = endings == COMPLETE
            if not levels and is_complete.any():
                drift = check_stationarity(self._influences, before.on(is_complete))
                if isinstance(drift, Objection):
                    return Objection(f"{drift.reason}, after an unlikely start")
            # A stress could have fallen on any of a path's firings, and has so many times the
            # chance.
            chances = np.exp(log_weights) * max(firings.sum(), 1) * (rows[:, NOISE_FACTOR] == 1)
            waits = _waits(self._influences, after)
            is_waiting_rare = chances[is_complete] @ waits[is_complete] < _NEGLIGIBLE_SHARE * length
            counts = is_complete & ~(is_waiting_rare & (waits > 0))
            both = zip(before.of(quantities), after.of(quantities), strict=True)
            moved = np.array([counts & _are_apart(*each) for each in both])
            if (found := np.flatnonzero(moved.any(axis=0))).size:
                self._successes = rows[found], length
                moving = (x for x, own in zip(quantities, moved, strict=True) if own.any())
                return _not_back(moving, paths.payoffs(after)[:, found])
            is_lost = ~is_complete & (endings != UNDEFINED)
            rows = rows[is_lost & (rows[:, NOISE_FACTOR] <= _HOTTEST_RUNAWAY)][:_MOST_RUNAWAYS]
            if not len(rows):
                return None
        return Objection(
            "a stressed path ran away, so there may be another regime", FROM_EACH_REGIME
        )


def _not_back(quantities: Iterable[Expr], payoffs: Array) -> Objection:
    values = f", with values from {payoffs.min():.2g} to {payoffs.max():.2g}"
    return Objection(
        f"{first_named(quantities, 'the state')} did not always come back after a stress. So there "
        f"is another regime{values if len(payoffs) == 1 else ''}, which plain paths reach or leave "
        "too seldom to show its share of the time",
        FROM_EACH_REGIME,
    )


def _are_apart(first: Array, second: Array) -> NDArray[np.bool_]:
    """Compare two windows of snapshots, path by path."""
    low = np.minimum(first.min(axis=0), second.min(axis=0))
    high = np.maximum(first.max(axis=0), second.max(axis=0))
    margin = _MARGIN * (high - low) + _ROUNDING * np.maximum(-low, high) + np.finfo(float).tiny

    def share_outside(own: Array, other: Array) -> Array:
        is_outside = (own < other.min(axis=0) - margin) | (own > other.max(axis=0) + margin)
        return np.asarray(is_outside.mean(axis=0))

    return np.maximum(share_outside(first, second), share_outside(second, first)) > _SHARE_OUTSIDE


def _waits(influences: Influences, window: Snapshots) -> Array:
    """Return the time that each path has yet to wait for a timer which runs all through the window.

    Such a timer shows as a comparison whose sides close in at a constant speed.
    """
    comparisons = walk(part.expression for part in influences.parts)
    waits = np.zeros(window.paths)
    for n in (n for n in comparisons if n.op in COMPARISONS):
        (gap,) = window.of([n.args[0] - n.args[1]])
        speeds = np.diff(gap, axis=0) / np.diff(window.times)[:, None]
        is_steady = np.ptp(speeds, axis=0) < _STEADY_SPEED * abs(speeds[-1])
        waits = np.maximum(waits, np.where(is_steady, -gap[-1] / speeds[-1], 0))
    return waits
