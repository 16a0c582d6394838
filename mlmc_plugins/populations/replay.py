"""Rebuilds the course of the sums over the units from a log of the units' transitions."""

from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.constants import RELATIVE_ERROR
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.quantity import Monitor
from mlmc_plugins.records import Array

PATH, TIME, TIME_ERROR, RANK, CHANGES = range(5)
"""The log's columns. ``CHANGES`` is the first of one for each sum. Among transitions at one
instant, the one of least rank comes first."""


class Course(NamedTuple):
    """Values that hold from each time until the next. Both arrays are (changes + 1, paths).

    The first time is 0. A path with fewer changes than the rest is padded with its last value at an
    infinite time.
    """

    times: Array
    values: Array


def sums_of(log: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Return the times of a ``Course``, the values of each sum, and their rounding errors.

    ``starts`` has the shape (sums, paths). Times that differ by no more than their errors are one
    instant.
    """
    count = starts.shape[1]
    # This sorts by path and then by time. NumPy sorts short integers in linear time.
    order = np.argsort(log[:, TIME])
    order = order[np.argsort(log[order, PATH].astype(np.min_scalar_type(count)), kind="stable")]
    path, time, error = (log[order, column] for column in (PATH, TIME, TIME_ERROR))
    instants = error + np.roll(error, 1)
    is_later = (np.diff(path, prepend=-1) > 0) | (np.diff(time, prepend=0) > instants)
    if not is_later.all():
        instant = np.empty(len(log))
        instant[order] = is_later.cumsum()
        order = np.lexsort((log[:, RANK], instant))
    log = log.take(order, axis=0)
    paths = log[:, PATH].astype(np.intp)
    changes = np.bincount(paths, minlength=count)
    rows = 1 + np.arange(len(log)) - (changes.cumsum() - changes)[paths]
    times = np.full((1 + changes.max(), count), np.inf)
    sums = np.zeros((len(starts), *times.shape))
    times[0], sums[:, 0] = 0, starts
    times[rows, paths], sums[:, rows, paths] = log[:, TIME], log[:, CHANGES:].T
    errors = RELATIVE_ERROR * abs(sums).cumsum(axis=1)
    sums = sums.cumsum(axis=1, dtype=np.longdouble).astype(float)
    sums[abs(sums) < errors] = 0  # Taking away all that was added must leave nothing.
    return np.maximum.accumulate(times), sums, errors


def until(exits: Array) -> Course:
    """Return the course of a condition that holds until these times."""
    return Course(
        np.array([np.zeros(len(exits)), exits]), np.repeat([[1.0], [0.0]], len(exits), axis=1)
    )


def first_hit(monitor: Monitor, holds: Course) -> Array:
    """Return the first time in the monitor's window at which a condition holds, or infinity."""
    ends = np.vstack([holds.times[1:], np.full(holds.times.shape[1], np.inf)])
    seen = (holds.values != 0) & (ends >= monitor.start) & (holds.times <= monitor.end)
    return np.asarray(np.where(seen, np.maximum(holds.times, monitor.start), np.inf).min(axis=0))


def replayed(functional: BatchFunctional, course: Course) -> Array:
    """Return a functional's value, by giving it each constant piece and each jump as a segment."""
    start, horizon = functional.call.start, functional.call.horizon
    count = course.times.shape[1]
    # The window opens before any jump at its first instant.
    value = course.values[((course.times < start).sum(axis=0) - 1).clip(0), np.arange(count)]
    state, t = functional.start([value]), np.full(count, start)
    for later, new in zip(course.times[1:], course.values[1:], strict=True):
        if later.min() > horizon:
            break
        new, later = (
            np.where((start <= later) & (later <= horizon), new, value),
            later.clip(start, horizon),
        )
        state = functional.update_straight(state, t, later - t, value, value)
        state = functional.update_straight(state, later, 0 * t, value, new)
        value, t = new, later
    return functional.finish(
        functional.update_straight(state, t, horizon - t, value, value), [value]
    )
