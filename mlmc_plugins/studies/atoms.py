"""Whether a property jumps as a function of a parameter, as it does for a threshold on a count.

Each path changes its outcome at some value of the parameter. If those values have a density, the
property's mean is continuous. If many paths share one, that is an *atom* of their law, and the mean
jumps there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlmc_plugins.records import Array
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.observables import Observation

_SLOPE_STEP = 1e-5
"""A path's slope is measured over this share of the bracket."""

_ON_THE_JUMP = 1000
"""A path is on a jump already if it would get there within so many of those steps."""

_WHOLE = 1e-5
"""A value that is found from such a slope counts as a whole number if it is this near one."""

_CLUSTER_SCALES = (1, 1 / 8, 1 / 64, 1e-4)
"""The distances, in units of eps, within which paths may be found to change together."""

_WIDER = 8
"""The pairs of paths within a distance are compared with those within so many times as much."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 4
"""An excess of close pairs must be this large to count as a cluster."""

Observe = Callable[[float], Observation | None]
"""Runs the paths at a place, or gives None if that cannot be done."""


class Atoms(NamedTuple):
    """What the paths say about jumps in a bracket."""

    may_exist: bool
    are_whole_numbers: bool


def find_atoms(observe: Observe, axis: Axis, low: float, high: float, eps: float) -> Atoms:
    """Look for atoms from both ends of a bracket. The last three arguments are in places."""
    step, rows = _SLOPE_STEP * (high - low), []
    for end, inwards in ((low, step), (high, -step)):
        if (found := _switching_values(observe, axis, end, inwards)) is None:
            return Atoms(may_exist=True, are_whole_numbers=False)
        rows += found
    eps *= axis.derivative((low + high) / 2)
    clustered = [row for row in rows if any(_is_clustered(row, k * eps) for k in _CLUSTER_SCALES)]
    are_whole = any(np.median(abs(row - row.round())) < _WHOLE for row in clustered)
    return Atoms(bool(clustered), are_whole)


def _switching_values(observe: Observe, axis: Axis, at: float, step: float) -> list[Array] | None:
    """Return, for each operation that can jump, the value at which it would do so on each path.

    That comes from extrapolating each path's distance from the jump to 0.
    """
    here, there = (observe(at + k * step) for k in (1, 2))
    if here is None or there is None or here.distances.shape != there.distances.shape:
        return None
    first, second = (axis.value(at + k * step) for k in (1, 2))
    with np.errstate(all="ignore"):
        offsets = (second - first) * here.distances / (here.distances - there.distances)
    # A path that is on the jump already gives rounding errors divided by rounding errors.
    is_usable = np.isfinite(offsets) & (abs(offsets) > _ON_THE_JUMP * abs(second - first))
    return [first + row[kept] for row, kept in zip(offsets, is_usable, strict=True)]


def _is_clustered(numbers: Array, distance: float) -> bool:
    """Return whether clearly over twice as many pairs are this near as an even spread gives."""
    ordered, before = np.sort(numbers), np.arange(len(numbers))
    near, wider = (
        int((before - np.searchsorted(ordered, ordered - d)).sum())
        for d in (distance, _WIDER * distance)
    )
    expected = wider / _WIDER
    return near > 2 * expected + _SIGNIFICANCE_IN_STANDARD_ERRORS * (math.sqrt(expected) + 1)
