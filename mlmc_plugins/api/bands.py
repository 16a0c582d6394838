"""Finds the mean of each variable over time, and the band that holds most of its paths."""

import contextlib
import math

import numpy as np

from mlmc_plugins.errors import UsageError
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.records import Array
from mlmc_plugins.results.definitions import PathValues
from mlmc_plugins.results.simulation import Bands
from mlmc_plugins.sampling.sampler import Sampler

PATHS_FOR_BANDS = 2000
"""With this many paths, the edge of a normal band has an error of 0.05 standard deviations."""

_TIMES = 101
"""This many evenly spaced times give a smooth picture."""

_MOST_VALUES = 5e7
"""The states of all the paths at those times may hold this many numbers, which take 400 MB."""

_VALUES_AT_ONCE = 2e6
"""Paths are recorded in batches of about this many numbers."""


def times_up_to(horizon: float) -> tuple[float, ...]:
    """Return the times at which the bands are found. They must be among the breakpoints."""
    return (*(float(f"{horizon * k / (_TIMES - 1):.12g}") for k in range(_TIMES - 1)), horizon)


def bands_of(sampler: Sampler, level: int, count: int, budget: Budget) -> Bands:
    """Run so many paths, or as many as the budget allows, and keep their states at each time."""
    model, times = sampler.job.model, np.array(times_up_to(sampler.grid.breakpoints[-1]))
    width = len(model.all_variables) + 1
    if count * _TIMES * width > _MOST_VALUES:
        raise UsageError(f"the states of {count} paths are too many to keep; ask for fewer")
    tuning, states = sampler.job.tuning, list[Array]()
    rows = max(sampler.grid.steps(level), tuning.steps * 2**level) + 2 * tuning.events
    at_once = math.ceil(_VALUES_AT_ONCE / (width * rows))
    with contextlib.suppress(CutOff):
        for first in range(0, count, at_once):
            batch = sampler.batch("lone", level, size := min(at_once, count - first), 0, first)
            for trace in sampler.record(batch, range(size), budget):
                last = np.searchsorted(trace.t, times, side="right") - 1
                states.append(np.vstack([trace.mode[last], trace.x[:, last]]))
    if not states:
        raise UsageError(f"{budget.exhausted} ran out before any band was found; allow more")
    mode, *x = np.stack(states, axis=2)
    t = np.broadcast_to(times[:, None], mode.shape)
    state = dict(zip(model.all_variables, x, strict=True))
    return Bands(times, len(states), PathValues(model, t, mode, state))
