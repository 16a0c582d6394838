"""Chooses the stresses of the search for other regimes.

A stress is a row of the table that ``HeatedInputs`` reads. Its window opens once the path has
settled.
"""

from dataclasses import replace

import numpy as np

from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.long_run.snapshots import SnapshotPaths
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.tail_search import greatest_rates
from mlmc_plugins.search.stressed import FIRST_STRENGTH, WINDOW_END, WINDOW_START
from mlmc_plugins.search.stresses import PlainPaths, StressChooser, Stresses

NOISE_FACTOR = -1
"""This column of a row has the factor on the noise."""
STRESS_SHARE = 1 / 8
"""A stress lies within this share of the settled paths' length."""
_RUN_AGAIN = 32
"""This many paths repeat the stresses that found a regime at a shorter length. Without them, one
unlucky search would undo that finding."""
MOST_EARLY_STRESS = 3.5
"""Half of the paths have their start values and first draws shifted by up to this many standard
deviations, which shows a fate with a chance down to about 1e-4."""
_FEWEST_PATHS = 128
"""This many paths get a stress at random, and up to as many get one on each source in turn."""
_PATHS_PER_SOURCE = 18
"""A model with many sources of randomness gets this many of the latter for each, if that is more,
since a seldom transition must be forced by itself."""
_MOST_SYSTEMATIC_PATHS = 1024
"""Beyond this many paths, the sources that get their own are chosen at random."""
_NOISE_FACTORS = np.geomspace(1.5, 24, 64)
"""Further paths have their noise multiplied by these. A factor of 8 lowers a barrier of 1e28 to e,
but only in several relaxation times, so some are larger."""
_LONGEST_WAIT = 0.5
"""A slowed transition stays slow until it fires, even after the window. So its mean wait is made no
longer than this share of the window."""


def new_stresses(paths: SnapshotPaths, length: float, firings: Array) -> Array:
    """Return stresses for paths that settle by ``length``, with so many ``firings`` by then."""
    window, sources = STRESS_SHARE * length, paths.paths((0.0, length / 2, length)).sources
    usual = PlainPaths(
        sources=sources,
        firings=STRESS_SHARE * firings,
        rates=greatest_rates(dynamics_of(paths.sampler.job.model)),
        duration=window,
        cell=min(paths.cell, window),
        breakpoints=(0.0, window),
        horizon=window,
    )
    chooser = StressChooser(usual, random := np.random.default_rng(0))
    systematic = min(max(_FEWEST_PATHS, _PATHS_PER_SOURCE * len(sources)), _MOST_SYSTEMATIC_PATHS)
    pushed = [chooser.systematic(systematic), chooser.at_random(_FEWEST_PATHS)]
    factors = _NOISE_FACTORS if any(s.kind == "noise" for s in sources) else np.empty(0)
    heated = replace(chooser.none(len(factors)), length=np.full(len(factors), window))
    stresses = Stresses.joined([heated, *pushed])
    rows = chooser.rows(replace(stresses, start=stresses.start + length))
    starts_unusually = random.random(len(rows)) < 0.5
    for source, strengths in zip(sources, rows.T[FIRST_STRENGTH:], strict=True):
        if source.kind == "hazard":
            k = source.transition
            in_the_window = max(usual.firings[k], usual.rates[k] * window)
            strengths.clip(max=np.fmax(_LONGEST_WAIT * in_the_window, 1), out=strengths)
        elif source.kind not in ("noise", "none"):
            early = random.uniform(-1, 1, len(rows)) * MOST_EARLY_STRESS
            strengths += np.where(starts_unusually & (strengths == 0), early, 0)
    return np.column_stack([rows, np.append(factors, np.ones(len(rows) - len(factors)))])


def repeated(rows: Array, delay: float) -> Array:
    """Return copies of these stresses, whose windows open so much later."""
    rows = np.resize(rows, (_RUN_AGAIN, rows.shape[1]))
    rows[:, [WINDOW_START, WINDOW_END]] += delay
    return rows
