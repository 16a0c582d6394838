"""An adaptive grid that follows many cheap curves, to find where an expensive one may turn.

The curves are the means of a model's observables, as functions of a parameter. A grid is refined
until it resolves them all. The result is a list of places between which each curve is monotone and
has no steep step, so that ``solve`` can look for a narrow window there.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array

_WASHED_OUT = 2 * math.pi
"""If an angle has this standard deviation, the mean of its sine is at most exp(-2π²), or 3e-9."""

_STEEP = 4
"""A step is steep if resolving it took a spacing so many times finer than the first grid's."""

_BESIDE_A_JUMP = 1e-4
"""The places on either side of a jump are at most this share of the range away, and at most half
way to the next jump."""


class Curves(NamedTuple):
    """Some curves on a grid. The arrays have a column for each place, and a row for each curve."""

    places: Array
    means: Array
    noise: Array
    """How far each mean may be off by chance."""
    angles: Array
    """The mean of each angle, which grows by π from one turn of some curve to the next."""
    angle_spreads: Array
    """The standard deviation of each angle over the paths."""

    def joined(self, other: "Curves") -> "Curves":
        """Return the curves on both grids together, in order of place."""
        order = np.argsort(np.concatenate([self.places, other.places]))
        pairs = zip(self, other, strict=True)
        return Curves(*(np.concatenate(pair, axis=-1)[..., order] for pair in pairs))


class Findings(NamedTuple):
    """The result of a survey."""

    places: list[float]
    """The turning points of the curves, and both sides of their steep steps."""
    is_complete: bool
    """Whether every curve was resolved before the points ran out."""


@dataclass(frozen=True)
class Survey:
    """The rules by which a grid is refined."""

    most_points: int
    """The survey is given up as incomplete rather than try more places than this."""
    finest: float
    """No interval is divided once it is this short. A curve that still changes there has a jump."""
    most_change: float = 1 / 8
    """From one place to the next, a curve may change by this share of its whole range."""
    most_change_at_a_turn: float = 0.02
    """Beside a turning point it may change by only this share of its range, or of its distance from
    0 if that is less. A near miss of 0 matters, because its reciprocal is a resonance."""
    least_turn: float = 0.0
    """A turn counts only if the curve comes back by this share of its range."""
    least_relative_turn: float = 1e-11
    """It must also come back by this share of its size, which allows for the error of its
    values."""

    def run(
        self, evaluate: Callable[[Array], Curves], places: Array, reported: slice = slice(None)
    ) -> Findings:
        """Refine a grid that starts as ``places``, until it resolves every curve.

        Every curve guides the grid, but only the ``reported`` ones give landmarks. ``evaluate``
        leaves out the places at which it cannot give the curves.
        """
        curves, tried = evaluate(places), places
        if len(curves.places) < 2:
            return Findings([], is_complete=False)
        while True:
            turns = [*self._turns(curves)]
            is_long = np.diff(curves.places) > self.finest
            middles = (curves.places[:-1] + curves.places[1:]) / 2
            wanted = middles[self._is_unresolved(curves, turns) & is_long]
            new = np.setdiff1d(wanted, tried)
            if not len(new) or len(tried) + len(new) > self.most_points:
                break
            curves, tried = curves.joined(evaluate(new)), np.concatenate([tried, new])
        found = self._landmarks(curves, reported, spacing=np.diff(places).max())
        return Findings(found, is_complete=not len(wanted))

    def _is_unresolved(self, curves: Curves, turns: list[tuple[int, int]]) -> NDArray[np.bool_]:
        """Return, for each interval of the grid, whether it must be divided."""
        changes, ranges = self._clear_changes(curves), np.ptp(curves.means, axis=1)
        is_large = changes > self.most_change * ranges[:, None]
        is_unresolved: NDArray[np.bool_] = is_large.any(axis=0)
        is_unresolved |= skips_turns(curves.angles, curves.angle_spreads).any(axis=0)
        for row, column in turns:
            scale = min(ranges[row], abs(curves.means[row, column]))
            beside = slice(column - 1, column + 1)
            if changes[row, beside].max() > self.most_change_at_a_turn * scale:
                is_unresolved[beside] = True
        return is_unresolved

    def _clear_changes(self, curves: Curves) -> Array:
        """Return the size of each curve's change over each interval, or 0 if not significant."""
        changes, sizes = abs(np.diff(curves.means)), abs(curves.means)
        noise = np.hypot(curves.noise[:, :-1], curves.noise[:, 1:])
        noise += self.least_relative_turn * np.maximum(sizes[:, :-1], sizes[:, 1:])
        return np.where(changes > noise, changes, 0.0)

    def _turns(self, curves: Curves) -> Iterator[tuple[int, int]]:
        """Yield the row and column of each significant maximum and minimum, apart from the ends."""
        means = curves.means
        least = self.least_turn * np.ptp(means, axis=1)
        least += self.least_relative_turn * abs(means).max(axis=1)
        # Each curve is taken to be anywhere between these two.
        half_width = curves.noise / math.sqrt(2) + least[:, None] / 2
        low, high = means - half_width, means + half_width
        falls = (np.maximum.accumulate(low, axis=1) > high).any(axis=1)
        rises = (np.minimum.accumulate(high, axis=1) < low).any(axis=1)
        for row in np.flatnonzero(falls & rises).tolist():
            for column in _turning_points(curves.places, means[row], low[row], high[row]):
                yield row, column

    def _landmarks(self, curves: Curves, rows: slice, spacing: float) -> list[float]:
        """Return the turning points, the ends of very steep intervals, and both sides of each jump.

        Right at a jump, rounding may decide the outcome, and a simulation may be very slow. So a
        place near one is left out, if its curve is much the same at the jump's side.
        """
        curves = curves._replace(means=curves.means[rows], noise=curves.noise[rows])
        places, lengths = curves.places, np.diff(curves.places)
        ranges = np.ptp(curves.means, axis=1)
        allowed = self.most_change_at_a_turn * ranges + curves.noise.max(axis=1)
        changes = self._clear_changes(curves)
        is_large = changes > self.most_change / _STEEP * ranges[:, None]
        found = {turn: _middle_of_top(curves, *turn) for turn in self._turns(curves)}
        for row, k in enumerate((is_large * changes / lengths).argmax(axis=1).tolist()):
            if is_large[row, k] and lengths[k] < spacing / _STEEP:
                found = {(row, end): places[end] for end in (k, k + 1)} | found
        jumps = np.flatnonzero(is_large.any(axis=0) & (lengths <= self.finest))
        gaps = np.diff([places[0], *places[jumps], places[-1]])
        extents = np.minimum(gaps / 2, _BESIDE_A_JUMP * (places[-1] - places[0]))
        sides = []
        for k, before, after in zip(jumps.tolist(), extents, extents[1:], strict=False):
            jumping = is_large[:, k]
            for end, extent in ((k, -before), (k + 1, after)):
                side = _furthest_alike(places, curves.means[jumping], allowed[jumping], end, extent)
                sides.append(places[side])
                found = {
                    (row, column): at
                    for (row, column), at in found.items()
                    if not min(end, side) <= column <= max(end, side)
                    or abs(curves.means[row, column] - curves.means[row, side]) > allowed[row]
                }
        return sorted({*map(float, [*found.values(), *sides])})


def _furthest_alike(places: Array, means: Array, allowed: Array, start: int, extent: float) -> int:
    """Return the furthest column, within ``extent``, up to which no curve has changed much."""
    direction, k = int(math.copysign(1, extent)), start
    while (
        0 <= k + direction < len(places)
        and abs(places[k + direction] - places[start]) <= abs(extent)
        and (abs(means[:, k + direction] - means[:, start]) <= allowed).all()
    ):
        k += direction
    return k


def skips_turns(angles: Array, spreads: Array) -> NDArray[np.bool_]:
    """Return, for each angle and interval, whether a curve may have turned unseen within it."""
    is_sharp = np.minimum(spreads[:, :-1], spreads[:, 1:]) < _WASHED_OUT
    return np.logical_and(is_sharp, abs(np.diff(angles)) > math.pi / 2)


def _middle_of_top(curves: Curves, row: int, column: int) -> float:
    """Return the middle of the span around a turning point in which only noise moves the curve."""
    means, noise, places = curves.means[row], curves.noise[row], curves.places
    differs = np.flatnonzero(abs(means - means[column]) > noise[column])
    first = differs[differs < column].max(initial=-1) + 1
    last = differs[differs > column].min(initial=len(means)) - 1
    return float(places[first] + places[last]) / 2


def _turning_points(places: Array, means: Array, low: Array, high: Array) -> Iterator[int]:
    """Yield the extremes from which a curve clearly comes back on both sides.

    A flat top counts once, at its middle.
    """
    firsts = np.flatnonzero(np.diff(means, prepend=math.nan) != 0)
    lasts = np.append(firsts[1:], len(means)) - 1
    middles = np.searchsorted(places, (places[firsts] + places[lasts]) / 2)
    direction = np.sign(np.diff(means[middles]))
    extremes = middles[np.concatenate([[True], np.diff(direction) != 0, [True]])].tolist()
    highest = lowest = extremes[0]
    trend = 0  # It is 1 while the curve is known to rise, and -1 while it is known to fall.
    for k in itertools.islice(extremes, 1, None):
        highest, lowest = max(highest, k, key=means.item), min(lowest, k, key=means.item)
        if trend >= 0 and high[k] < low[highest]:
            if trend:
                yield highest
            trend, lowest = -1, k
        elif trend <= 0 and low[k] > high[lowest]:
            if trend:
                yield lowest
            trend, highest = 1, k
