"""Reads the states of a batch of recorded paths at any times."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.sampling.recording import FIRST_VARIABLE

Indices = NDArray[np.intp]
_SHARE_OF_STEP = 1e-6
"""The state just before an event is read this share of the last step earlier. At the event itself a
guard's sides are equal, so rounding would decide how they compare."""
_SHARE_OF_TIME = 1e-9
"""It is read at least this share of the time earlier, in case that step was very short."""


class Instants(NamedTuple):
    """A list of moments, each on one path."""

    path: Indices
    t: Array


class States(NamedTuple):
    """The state at each of some instants."""

    t: Array
    mode: Array
    x: Array
    """A row for each variable."""
    has_ended: NDArray[np.bool_]
    """Whether the path had stopped by then, so that this is its last state."""


class RecordedPaths:
    """The rows that ``record_until_settled`` gives. States between them are interpolated."""

    def __init__(self, rows: Array) -> None:
        path, self._times, self._mode, self._fired = rows.T[:FIRST_VARIABLE]
        self._path, self._x = path.astype(np.intp), rows[:, FIRST_VARIABLE:]
        # NumPy orders complex numbers by their real part and then by their imaginary part.
        self._keys = self._path + 1j * self._times
        self._is_last = np.append(np.diff(self._path) > 0, True)

    def at(self, instants: Instants) -> States:
        """Return the states at these instants, after any transitions at those very times."""
        before = np.searchsorted(self._keys, instants.path + 1j * instants.t, side="right") - 1
        is_last = self._is_last[before]
        after = before + ~is_last
        elapsed, step = instants.t - self._times[before], self._times[after] - self._times[before]
        share = np.divide(elapsed, step, out=np.zeros(len(step)), where=~is_last)
        x = self._x[before] + share[:, None] * (self._x[after] - self._x[before])
        return States(instants.t, self._mode[before], x.T, is_last & (elapsed > 0))

    def last_times(self) -> Array:
        """Return the time at which each path stopped."""
        return np.compress(self._is_last, self._times)

    def random_times(self, random: np.random.Generator, count: int) -> Array:
        """Draw times within randomly chosen steps, so that brief features get their share."""
        if not len(steps := self._step_ends()):
            return np.zeros(count)
        chosen = random.choice(steps, count)
        return random.uniform(self._times[chosen - 1], self._times[chosen], count)

    def before_transitions(self, transitions: list[int]) -> Instants:
        """Return the moment just before each firing of any of these transitions."""
        rows = np.flatnonzero(np.isin(self._fired, transitions))
        arrivals = np.searchsorted(self._keys, self._keys[rows])
        return self._before_rows(arrivals[self._times[arrivals] > 0])

    def rows(self) -> tuple[Indices, States]:
        """Return the path and the state of every row."""
        return self._path, States(self._times, self._mode, self._x.T, np.full(len(self._x), False))

    def first_zeros(self, values: Array) -> Instants:
        """Return the moments just before a quantity first changes sign, given it at ``rows``."""
        changes = np.flatnonzero((np.diff(values > 0)) & ~self._is_last[:-1])
        changes = changes[np.isfinite(values[changes] - values[changes + 1])]
        path, firsts = np.unique(self._path[changes], return_index=True)
        before, after = changes[firsts], changes[firsts] + 1
        share = values[before] / (values[before] - values[after])
        step = self._times[after] - self._times[before]
        return Instants(path, _just_before(self._times[before] + share * step, step))

    def middles(self) -> Instants:
        """Return the middle of every step."""
        steps = self._step_ends()
        return Instants(self._path[steps], (self._times[steps - 1] + self._times[steps]) / 2)

    def before_changes(self, values: Array) -> Instants:
        """Return the moment just before each change in a quantity, given it at ``middles``."""
        steps = self._step_ends()
        changes = (np.diff(values) != 0) & (np.diff(self._path[steps]) == 0)
        return self._before_rows(steps[:-1][changes])

    def _step_ends(self) -> Indices:
        return np.flatnonzero(~self._is_last[:-1] & (np.diff(self._times) > 0)) + 1

    def _before_rows(self, rows: Indices) -> Instants:
        t = self._times[rows]
        return Instants(self._path[rows], _just_before(t, t - self._times[rows - 1]))


def _just_before(t: Array, step: Array) -> Array:
    return np.clip(t - np.maximum(_SHARE_OF_STEP * step, _SHARE_OF_TIME * t), 0, None)
