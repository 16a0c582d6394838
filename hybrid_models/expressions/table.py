"""A function of one argument that is given by data, and is linear from each knot to the next."""

from __future__ import annotations

import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hybrid_models.expressions.expr import ZERO, Array, Expr, apply, const, node, select

_ROUNDING = 1e-9
"""Of the data's span. An argument that is outside it by less than this counts as inside."""


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Piece k ends at ``knots[k]``, so there is one piece more than there are knots.

    On it the value is ``values[k] + slopes[k] * (x - anchors[k])``. Beyond the data the value is
    held; whether that is an error is for the caller to check, with ``is_outside``.
    """

    name: str
    knots: Array
    values: Array
    slopes: Array
    period: float | None
    span: tuple[float, float]
    """The arguments that are allowed."""
    is_continuous: bool

    @classmethod
    def through(
        cls, name: str, x: Array, y: Array, *, holds: bool, period: float | None, is_bounded: bool
    ) -> Table:
        """``x`` must rise. If it ``holds``, each value lasts until the next row."""
        span = (float(x[0]), float(x[-1])) if is_bounded and not period else (-math.inf, math.inf)
        if period and x[-1] < x[0] + period:
            x, y = np.append(x, x[0] + period), np.append(y, y[0])
        rises = np.zeros(len(x) - 1) if holds else np.diff(y) / np.diff(x)
        values, slopes = np.append(y[0], y), np.concatenate([[0], rises, [0]])
        is_knot = np.diff(values if holds else slopes) != 0
        is_knot[[0, -1]] = True
        kept = np.append(True, is_knot)
        is_continuous = not holds and not (period and y[0] != y[-1])
        return cls(name, x[is_knot], values[kept], slopes[kept], period, span, is_continuous)

    @classmethod
    def of_thresholds(cls, thresholds: Sequence[float]) -> Table:
        """Return the table that counts the distinct thresholds at or below its argument."""
        knots = np.unique(thresholds)
        counts, anywhere = np.arange(len(knots) + 1.0), (-math.inf, math.inf)
        return cls("thresholds", knots, counts, 0 * counts, None, anywhere, is_continuous=False)

    def of(self, argument: Expr) -> Expr:
        if not (self.values.any() or self.slopes.any() or self.span[1] < math.inf):
            return ZERO
        return node("table", [argument], self)

    def __call__(self, x: Array | float) -> Array:
        if self.period:
            x = x - self.period * np.floor((x - self.knots[0]) / self.period)
        piece = np.searchsorted(self.knots, x, side="right")
        if self.period:
            piece = np.clip(piece, 1, len(self.knots) - 1)
        return np.asarray(self.values[piece] + self.slopes[piece] * (x - self.anchors[piece]))

    def is_outside(self, argument: Expr) -> Expr:
        low, high = self.span
        if high == math.inf:
            return ZERO
        room = _ROUNDING * (high - low)
        return (argument < const(low - room)) | (argument > const(high + room))

    def complaint(self, argument: float) -> str:
        low, high = self.span
        return (
            f"the table {self.name} is asked about {argument:.6g}, and its data run from {low:.6g} "
            f'to {high:.6g}. Add rows, or a period, or outside = "hold" to keep the end values'
        )

    @functools.cached_property
    def anchors(self) -> Array:
        return np.append(self.knots[0], self.knots)

    @functools.cached_property
    def slope(self) -> Table:
        return self.alongside(self.slopes)

    @functools.cached_property
    def since_knot(self) -> Table:
        """How far the argument is above the knot before it."""
        return self.alongside(np.append(math.inf, 0 * self.knots), slope=1)

    @functools.cached_property
    def until_knot(self) -> Table:
        return self.alongside(np.append(self.knots, math.inf) - self.anchors, slope=-1)

    @functools.cached_property
    def piece(self) -> Table:
        """The number of the piece in which the argument lies."""
        return self.alongside(np.arange(len(self.values), dtype=np.float64))

    @functools.cached_property
    def turning_points(self) -> TurningPoints:
        return TurningPoints(self)

    def alongside(self, values: Array, slope: float = 0) -> Table:
        """Another function on the same pieces."""
        slopes, anywhere = np.full(len(values), float(slope)), (-math.inf, math.inf)
        return replace(self, values=values, slopes=slopes, span=anywhere, is_continuous=False)

    @functools.cached_property
    def fingerprint(self) -> str:
        data = np.concatenate([self.knots, self.values, self.slopes, self.span, [self.period or 0]])
        return hashlib.sha256(self.name.encode() + data.astype("<f8").tobytes()).hexdigest()

    def __repr__(self) -> str:
        return f"<Table {self.fingerprint}>"

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.fingerprint == other.fingerprint


class TurningPoints:
    """The local extremes of a table, arranged so that any run of them takes two look-ups.

    Row j of a sparse table (Bender and Farach-Colton, 2000) has the extreme of each 2^j in a row.
    """

    _MOST_ROWS = 12
    """A longer run than these rows cover gets the extremes of the whole table."""

    def __init__(self, table: Table) -> None:
        self._table, knots = table, table.knots
        before = table.values[:-1] + table.slopes[:-1] * (knots - table.anchors[:-1])
        x, y = knots.repeat(2), np.column_stack([before, table.values[1:]]).ravel()
        if table.period:  # Three turns hold any range that is shorter than one.
            x, y = (x[1:-1] + table.period * np.arange(3)[:, None]).ravel(), np.tile(y[1:-1], 3)
        moves = np.flatnonzero(np.diff(y))
        turns = moves[:-1][np.diff(np.sign(np.diff(y)[moves])) != 0] + 1
        self._places, self._values = x[turns], y[turns]

    def between(self, low: Expr, high: Expr) -> tuple[Expr, Expr] | None:
        """The least and the greatest of those in a range, which are ±∞ if it has none.

        None if the table is monotone.
        """
        if not (count := len(self._places)):
            return None
        if period := self._table.period:
            shift = period * apply("floor", (low - float(self._table.knots[0])) / period)
            low, high = low - shift, high - shift
        places, how_many = np.unique(self._places, return_counts=True)
        passed = _steps(places, np.cumsum(how_many), before=0)
        first, end = passed.of(low), passed.of(high)
        rows = min(count.bit_length(), self._MOST_ROWS)
        row = _steps(2.0 ** np.arange(rows), np.arange(rows), before=0).of(end - first)
        run = _steps(2.0 ** np.arange(rows), 2.0 ** np.arange(rows), before=1).of(end - first)
        found = []
        for op, better, none in (("min", np.minimum, math.inf), ("max", np.maximum, -math.inf)):
            runs = [self._values]
            for j in range(rows - 1):
                runs.append(better(runs[-1], np.roll(runs[-1], -(2**j))))
            lookup = _steps(np.arange(rows * count), np.concatenate(runs), before=0)
            extreme = apply(op, lookup.of(row * count + first), lookup.of(row * count + end - run))
            extreme = select(end - first >= 2 * run, float(better.reduce(self._values)), extreme)
            found.append(select(end > first, extreme, none))
        return found[0], found[1]


def _steps(knots: ArrayLike, values: ArrayLike, before: float) -> Table:
    """A table that has each value from its knot on. It gets one knot more, as it needs two."""
    knots, values = np.asarray(knots, np.float64), np.append(before, values).astype(np.float64)
    knots, values = np.append(knots, knots[-1] + abs(knots[-1]) + 1), np.append(values, values[-1])
    return Table(
        "steps", knots, values, 0 * values, None, (-math.inf, math.inf), is_continuous=False
    )
