"""Collect the numbers that a Python function holds in its code, its closure, its globals and its
data.

They tell the search for narrow pulses where to look. A pulse is nearly always placed by one of
them, as the 7.3 places ``norm.pdf(t, 7.3, 1e-4)``.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hybrid_models.expressions.expr import Array
from hybrid_models.functions.fingerprint import fingerprint, parts_of

_MOST_OBJECTS = 20_000
"""A function may refer to a whole library. The objects nearest to it are visited first."""
_LONGEST_LIST = 8
"""A longer list of numbers is taken for a column of data."""
_LARGEST = 1e300
"""A larger whole number may not fit a float."""


class HeldNumbers(NamedTuple):
    scalars: Array
    """The numbers that stand alone or in short lists, the nearest to the function first."""
    data: Array
    """The entries of arrays and long lists."""
    rows: int
    """The greatest length of those arrays and lists."""


def held_numbers(root: object) -> HeldNumbers:
    """Return the distinct finite numbers that can be reached from an object."""
    scalars: list[float] = []
    arrays: list[Array] = []
    seen: dict[int, object] = {}  # Holding an object keeps its id from being reused.
    queue: collections.deque[Any] = collections.deque([root])
    while queue and len(seen) < _MOST_OBJECTS:
        item = queue.popleft()
        if id(item) in seen or isinstance(item, str | bytes | np.random.RandomState):
            continue
        seen[id(item)] = item
        if _is_number(item):
            scalars.append(float(item))
        elif isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
            arrays.append(np.array(item, dtype=np.float64, ndmin=1))
        elif isinstance(item, set | frozenset):  # Its own order differs between processes.
            queue.append(sorted(item, key=fingerprint))
        elif isinstance(item, list | tuple) and _is_a_column(item):
            arrays.append(np.array(item, dtype=np.float64))
        else:
            queue.extend(parts_of(item))
    short = [array.ravel() for array in arrays if array.size <= _LONGEST_LIST]
    long = [array.ravel() for array in sorted(arrays, key=np.size) if array.size > _LONGEST_LIST]
    rows = max((max(array.shape) for array in arrays), default=0)
    return HeldNumbers(_distinct([np.array(scalars), *short]), _distinct(long), rows)


def _is_number(item: object) -> bool:
    if isinstance(item, int):
        return abs(item) < _LARGEST
    return isinstance(item, float | np.integer | np.floating)


def _is_a_column(items: Sequence[object]) -> bool:
    return len(items) > _LONGEST_LIST and all(map(_is_number, items))


def _distinct(arrays: list[Array]) -> Array:
    """Return the distinct finite numbers in the order in which they first appear."""
    numbers = np.concatenate([np.empty(0), *arrays])
    numbers = numbers[np.isfinite(numbers)]
    return np.asarray(numbers[np.sort(np.unique(numbers, return_index=True)[1])])
