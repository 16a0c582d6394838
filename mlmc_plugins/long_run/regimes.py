"""Looks for other regimes, in which a path would stay for long if it ever got there.

Paths that agree with each other may all sit in one well. So paths are first left to settle, then
get a *stress* for a short time, as in the search for rare values (``search.stresses``), and are
then left alone again. A path that does not come back to where it was has found another regime.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import COMPARISONS, Expr, walk
from mlmc_plugins.equations.dynamics import MODE, dynamics_of
from mlmc_plugins.long_run.influences import Influences
from mlmc_plugins.long_run.snapshots import SNAPSHOTS, SnapshotPaths, Snapshots, times_within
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
_MOST_RUN_AGAIN = 8

_SHARE_OUTSIDE = 0.8
"""Two windows are *apart* if this share of one's snapshots lies outside the other's range."""
_MARGIN = 0.05
"""That range is widened by this share of the range of both, so that a decay which is all but over
does not count."""
_ROUNDING = 1e-9
"""It is also widened by this share of the values' size, at which such a decay may have stalled."""
_NEGLIGIBLE_SHARE = 1e-6
"""Paths that only wait for a timer are no regime if they would spend less than this share of the
time so. The search for rare values then measures what they add."""


class OtherRegime(NamedTuple):
    clause: str
    """It says what was found, for a message."""
    payoffs: Array
    """The rough payoffs of the paths that found it, with a column for each. NaN stands for a path
    that ran away."""


def other_regime(
    paths: SnapshotPaths,
    influences: Influences,
    quantities: Sequence[Expr],
    settled: Snapshots,
    usual: BatchResult,
    budget: Budget,
) -> OtherRegime | None:
    """Stress paths like the ``settled`` ones, and see whether the ``quantities`` come back."""
    length = float(settled.times[-1])
    rows = _stresses(paths, length, usual.firings / settled.paths)
    most_steps = max(_STEP_ALLOWANCE * usual.substeps / settled.paths, _LEAST_STEP_ALLOWANCE)
    recovered = length * (1 + _STRESS_SHARE + _RECOVERY_SHARE)
    times = np.append(settled.times, times_within(recovered, recovered + _RECOVERY_SHARE * length))
    for levels in _FINER_LEVELS:
        inputs = GivenInputs(np.array([1.0, rows.shape[1], most_steps * 2**levels]), rows)
        snapshots, result = paths.finer(levels).run(times, len(rows), budget, inputs)
        before, after = snapshots.at(slice(SNAPSHOTS)), snapshots.at(slice(SNAPSHOTS, None))
        endings, log_weights = result.of_inputs[:2]
        counts, waits = endings == COMPLETE, _waits(influences, after)
        if np.exp(log_weights[counts]) @ waits[counts] < _NEGLIGIBLE_SHARE * length:
            counts &= waits == 0
        if moved := _moves(quantities, settled, before, after, np.flatnonzero(counts)):
            names = ("the mode" if x is MODE else x.value for x in moved.values() if x.op == "name")
            clause = f"after a stress, {next(names, 'the state')} did not come back on some paths"
            return OtherRegime(clause, paths.payoffs(after)[:, [*moved]])
        rows = rows[(endings != COMPLETE) & (endings != UNDEFINED)][:_MOST_RUN_AGAIN]
        if not len(rows):
            return None
    return OtherRegime("a stressed path ran away", np.full_like(paths.payoffs(after), np.nan))


def _moves(
    quantities: Sequence[Expr],
    settled: Snapshots,
    before: Snapshots,
    after: Snapshots,
    paths: NDArray[np.intp],
) -> dict[int, Expr]:
    """Return those of the paths that have not come back, each with a quantity that shows it.

    A stress on a transition's first draw may act before the window opens. A path that is then
    already apart from all the plain ones is left out.
    """
    moved, disturbed = dict[int, Expr](), set[int]()
    for quantity in quantities:
        (plain,), (early,), (late,) = (each.of([quantity]) for each in (settled, before, after))
        for path in paths[_are_apart(early, late)[paths]].tolist():
            moved.setdefault(path, quantity)
            if _are_apart(early[:, [path]], plain).all():
                disturbed.add(path)
    return {path: quantity for path, quantity in moved.items() if path not in disturbed}


def _stresses(paths: SnapshotPaths, length: float, firings: Array) -> Array:
    """Return the table of stresses, whose windows all open after the time ``length``."""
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
    chooser = StressChooser(usual, np.random.default_rng(0))
    systematic = min(max(_FEWEST_PATHS, _PATHS_PER_SOURCE * len(sources)), _MOST_SYSTEMATIC_PATHS)
    chosen = Stresses.joined([chooser.systematic(systematic), chooser.at_random(_FEWEST_PATHS)])
    acts_later = [s.kind == "noise" or s.transition is not None for s in sources]
    chosen = replace(chosen, start=chosen.start + length, deviations=chosen.deviations * acts_later)
    rows = np.ascontiguousarray(chooser.rows(chosen))
    # A hazard that is made larger stays so until it is spent, which must not be long after the
    # window.
    most = np.maximum(usual.firings, usual.rates * window) / 2
    for k, source in enumerate(sources):
        if source.kind == "hazard":
            factors = rows[:, FIRST_STRENGTH + k]
            factors.clip(max=np.fmax(most[source.transition], 1), out=factors)
    return rows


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
