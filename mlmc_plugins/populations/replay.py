"""Rebuilds the course of the sums over the units from a log of the units' transitions."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.constants import RELATIVE_ERROR
from mlmc_plugins.monitors.batch_functional import BatchFunctional
from mlmc_plugins.monitors.quantity import Monitor
from mlmc_plugins.records import Array

PATH, TIME, TIME_ERROR, RANK, CHANGES = range(5)
"""The log's columns. ``CHANGES`` is the first of one for each sum. Among transitions at one
instant, the one of least rank comes first."""
_LARGEST_EXACT_SUM = 2.0**53
"""Whole numbers add up with no rounding below this."""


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
    log = _in_order(log, count)
    changes = np.diff(np.searchsorted(log[:, PATH], np.arange(count + 1)))
    # Until the end each path has a row, so that the log is copied in its own order.
    is_change = np.arange(1 + changes.max()) <= changes[:, None]
    is_change[:, 0] = False
    times, sums = np.full(is_change.shape, np.inf), np.zeros((len(starts), *is_change.shape))
    times[:, 0], times[is_change], sums[..., 0] = 0, log[:, TIME], starts
    for column, own in enumerate(sums, CHANGES):
        own[is_change] = log[:, column]
    sizes = abs(sums).cumsum(axis=2)
    is_exact = np.array_equal(sums, np.rint(sums)) and sizes[..., -1].max() < _LARGEST_EXACT_SUM
    errors = np.multiply(sizes, RELATIVE_ERROR, out=sizes)
    if is_exact:
        sums.cumsum(axis=2, out=sums)
    else:
        sums = sums.cumsum(axis=2, dtype=np.longdouble).astype(float)
        sums[abs(sums) < errors] = 0  # Taking away all that was added must leave nothing.
    return times.T, sums.swapaxes(1, 2), errors.swapaxes(1, 2)


def _in_order(log: Array, paths: int) -> Array:
    """Return the log by path, then by instant and then by rank, with times that never fall."""
    log = log.take(_nearly_in_order(log, paths), axis=0)
    is_same_path, waits = log[1:, PATH] == log[:-1, PATH], np.diff(log[:, TIME])
    if (is_same_path & (waits < 0)).any():
        # Complex numbers sort by their real parts first, and a stable sort uses the order so far.
        log = log.take(np.argsort(log[:, PATH] + 1j * log[:, TIME], kind="stable"), axis=0)
        waits = np.diff(log[:, TIME])
    is_tie = is_same_path & (waits <= log[1:, TIME_ERROR] + log[:-1, TIME_ERROR])
    if is_tie.any():
        instant = np.concatenate([[0], (~is_tie).cumsum()])
        log = log.take(np.argsort(instant + 1j * log[:, RANK], kind="stable"), axis=0)
        log[:, TIME] = np.maximum.accumulate(log[:, PATH] + 1j * log[:, TIME]).imag
    return log


def _nearly_in_order(log: Array, paths: int) -> NDArray[np.int64]:
    """Return the order by path and then by time, except among times that are very near.

    Sorting whole numbers is several times quicker than finding an order. So each row gets one whose
    bits are its path, the leading bits of its time, and its place in the log.
    """
    place_bits = len(log).bit_length()
    time_bits = 63 - place_bits - paths.bit_length()
    _, exponent = math.frexp(log[:, TIME].max(initial=0))
    keys = log[:, PATH].astype(np.int64)
    keys <<= time_bits
    keys |= np.ldexp(log[:, TIME], time_bits - exponent).astype(np.int64)
    keys <<= place_bits
    keys |= np.arange(len(log))
    keys.sort()
    keys &= 2**place_bits - 1
    return keys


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
