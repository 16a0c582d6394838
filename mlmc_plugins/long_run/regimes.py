"""Looks for other regimes, in which a path would stay for long if it ever got there.

Paths that agree with each other may all sit in one well. So paths are first left to settle, then
get a *stress* for a short time, as in the search for rare values (``search.stresses``) or by
``heating``, and are then left alone again. A path that does not come back to where it was has found
another regime.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import COMPARISONS, Expr, walk
from mlmc_plugins.equations.dynamics import MODE, dynamics_of
from mlmc_plugins.long_run.influences import Influences
from mlmc_plugins.long_run.snapshots import SNAPSHOTS, SnapshotPaths, Snapshots, times_within
from mlmc_plugins.long_run.stationarity import check_stationarity
from mlmc_plugins.paths.batches import BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.tail_search import greatest_rates
from mlmc_plugins.search.probing import COMPLETE, UNDEFINED
from mlmc_plugins.search.stressed import FIRST_STRENGTH
from mlmc_plugins.search.stresses import PlainPaths, StressChooser, Stresses
from mlmc_plugins.simulation.inputs import GivenInputs

_FEWEST_PATHS = 128
"""This many paths get a stress at random, and up to as many get one on each source in turn."""
_PATHS_PER_SOURCE = 18
"""A model with many sources of randomness gets this many of the latter for each, if that is more,
since a seldom transition must be forced by itself."""
_MOST_SYSTEMATIC_PATHS = 1024
_NOISE_FACTORS = np.geomspace(1.5, 24, 64)
"""Further paths have their noise multiplied by these. A factor of 8 lowers a barrier of 1e28 to e,
but only in several relaxation times, so some are larger."""
_HOTTEST_RUNAWAY = 8
"""Under a larger factor, steps that suit the true noise blow up too easily for that to count."""
_STRESS_SHARE = 1 / 8
"""A stress lies within this share of the settled paths' length."""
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
_RUN_AGAIN = 32
"""This many paths repeat the stresses that found a regime at a shorter length. Without them, one
unlucky search would undo that finding."""
_MOST_EARLY_STRESS = 3.5
"""Half of the paths have their start values and first draws shifted by up to this many standard
deviations, which shows a fate with a chance down to about 1e-4."""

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


class OtherRegime(NamedTuple):
    clause: str
    """It says what was found, for a message."""
    payoffs: Array | None = None
    """The rough payoffs of the paths that found it, with a column for each, if they have any."""


class RegimeSearch:
    """Searches at one length after another, and tries again the stresses that found something."""

    def __init__(self, influences: Influences, budget: Budget) -> None:
        self._influences, self._budget = influences, budget
        self._successes: list[Stresses] = []

    def run(
        self,
        paths: SnapshotPaths,
        quantities: Sequence[Expr],
        settled: Snapshots,
        usual: BatchResult,
    ) -> OtherRegime | str | None:
        """Stress paths like the ``settled`` ones, and see whether the ``quantities`` come back.

        If paths from an unlikely start are not even stationary, return a clause that says so.
        """
        length, firings = float(settled.times[-1]), usual.firings / settled.paths
        stresses, rows = self._stresses(paths, length, firings)
        most_steps = max(_STEP_ALLOWANCE * usual.substeps / settled.paths, _LEAST_STEP_ALLOWANCE)
        recovered = length * (1 + _STRESS_SHARE + _RECOVERY_SHARE)
        times = np.append(
            settled.times, times_within(recovered, recovered + _RECOVERY_SHARE * length)
        )
        for levels in _FINER_LEVELS:
            settings = np.array([1.0, rows.shape[1], most_steps * 2**levels, _MOST_EARLY_STRESS])
            inputs = GivenInputs(settings, rows)
            snapshots, result = paths.finer(levels).run(times, len(rows), self._budget, inputs)
            before, after = snapshots.at(slice(SNAPSHOTS)), snapshots.at(slice(SNAPSHOTS, None))
            endings, log_weights = result.of_inputs[:2]
            counts, waits = endings == COMPLETE, _waits(self._influences, after)
            if not levels and counts.any():
                drift = check_stationarity(self._influences, before.on(counts))
                if isinstance(drift, str):
                    return f"{drift}, after an unlikely start"
            # Each stress stands for the same at any of a path's transitions.
            waiting = np.exp(log_weights[counts]) @ waits[counts] * max(firings.sum(), 1)
            if waiting < _NEGLIGIBLE_SHARE * length:
                counts &= waits == 0
            both = zip(before.of(quantities), after.of(quantities), strict=True)
            moved = np.array([counts & _are_apart(*each) for each in both]).reshape(-1, len(rows))
            if (found := np.flatnonzero(moved.any(axis=0))).size:
                self._successes = [stresses.take(np.resize(found, _RUN_AGAIN))]
                moving = (x for x, own in zip(quantities, moved, strict=True) if own.any())
                return OtherRegime(_not_back(moving), paths.payoffs(after)[:, found])
            is_lost = ~np.isin(endings, [COMPLETE, UNDEFINED]) & (rows[:, -1] <= _HOTTEST_RUNAWAY)
            ran_away = np.flatnonzero(is_lost)[:_MOST_RUNAWAYS]
            if not ran_away.size:
                return None
            stresses, rows = stresses.take(ran_away), rows[ran_away]
        return OtherRegime("a stressed path ran away")

    def _stresses(
        self, paths: SnapshotPaths, length: float, firings: Array
    ) -> tuple[Stresses, Array]:
        """Return the stresses, and their table, in which the windows open after ``length``."""
        window, sources = _STRESS_SHARE * length, paths.paths((0.0, length / 2, length)).sources
        usual = PlainPaths(
            sources=sources,
            firings=_STRESS_SHARE * firings,
            rates=greatest_rates(dynamics_of(paths.sampler.job.model)),
            duration=window,
            cell=min(paths.cell, window),
            breakpoints=(0.0, window),
            horizon=window,
        )
        chooser = StressChooser(usual, random := np.random.default_rng(0))
        systematic = min(
            max(_FEWEST_PATHS, _PATHS_PER_SOURCE * len(sources)), _MOST_SYSTEMATIC_PATHS
        )
        new = [chooser.systematic(systematic), chooser.at_random(_FEWEST_PATHS)]
        factors = _NOISE_FACTORS if any(s.kind == "noise" for s in sources) else np.empty(0)
        heated = replace(chooser.none(len(factors)), length=np.full(len(factors), window))
        stresses = Stresses.joined([heated, *new, *self._successes])
        rows = chooser.rows(replace(stresses, start=stresses.start + length))
        starts_unusually = random.random(len(rows)) < 0.5
        for source, own in zip(sources, rows.T[FIRST_STRENGTH:], strict=True):
            if source.kind == "hazard":
                # A hazard that is made larger stays so until it is spent, which must be soon.
                k = source.transition
                in_the_window = max(usual.firings[k], usual.rates[k] * window)
                own.clip(max=np.fmax(in_the_window / 2, 1), out=own)
            elif source.kind not in ("noise", "none"):
                early = random.uniform(-1, 1, len(rows)) * _MOST_EARLY_STRESS
                own += np.where(starts_unusually & (own == 0), early, 0)
        factors = np.append(factors, np.ones(len(rows) - len(factors)))
        return stresses, np.ascontiguousarray(np.column_stack([rows, factors]))


def _not_back(quantities: Iterable[Expr]) -> str:
    names = ("the mode" if x is MODE else x.value for x in quantities if x.op == "name")
    subject = next((name for name in names if name == "the mode" or " " not in name), "the state")
    return f"after a stress, {subject} did not come back on some paths"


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
        is_steady = np.ptp(speeds, axis=0) < _MARGIN * abs(speeds[-1])
        waits = np.maximum(waits, np.where(is_steady, -gap[-1] / speeds[-1], 0))
    return waits
