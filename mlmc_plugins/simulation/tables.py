"""What tables ask of a path: to stay within their data, and not to step over a spike or a layer.

Without noise in its argument, steps stop at a table's knots; see ``discontinuities``.
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Array,
    Expr,
    apply,
    const,
    substitute,
    walk,
)
from hybrid_models.expressions.table import Table
from mlmc_plugins.equations.relevance import relevance
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, OVERSHOOT
from mlmc_plugins.simulation.path import Path

_OF_THE_RANGE, _OF_ITSELF = 0.1, 0.5
"""A spike stands out from both sides by this share of the table's range, or of its own size. A
clear jump is as large."""
_FAINTER, _CLASSES = 4.0, 5
"""Fainter spikes fall in so many classes, each so many times lower than the last: down to 1e-4 of
the range."""


def refuse_outside(path: Path, roots: Sequence[Expr], when: Expr = ONE) -> None:
    """End the run if one of the roots asks a table about what its data do not cover."""
    lookups = [n for n in walk(roots) if n.op == "table"]
    relevant = relevance(roots, {}) if lookups else {}
    for n in lookups:
        table, (argument,) = n.value, n.args
        if (is_outside := table.is_outside(argument)) is not ZERO:
            of_time = set(path.dynamics.x).isdisjoint(walk([argument])) and TIME in walk([argument])
            path.fail(
                when & relevant[n] & is_outside,
                lambda state, x, table=table: f"at {state}, {table.complaint(x)}",
                NO_STEP_HELPS if of_time else OVERSHOOT,
                argument,
            )


def past_nearest_rise(table: Table, x: Expr, share: float) -> Expr:
    """How far x is above the nearest clear jump, or crossing of this share of the table's range.

    So a smooth table has as few of them as a sigmoid, however many rows it has.
    """
    places = _rises(table, share)
    if not len(places):
        return ZERO
    if table.period:
        x -= table.period * apply("floor", (x - float(table.knots[0])) / table.period)
        places = np.unique(np.add.outer(np.array([-1, 0, 1]) * table.period, places))
    if len(places) == 1:
        return x - const(places[0])
    starts = np.append(places[0], 0.5 * (places[:-1] + places[1:]))
    nearest = Table.through("rises", starts, places, holds=True, period=None, is_bounded=False)
    return x - nearest.of(x)


def _rises(table: Table, share: float) -> Array:
    knots, after = table.knots, table.values[1:]
    before = table.values[:-1] + table.slopes[:-1] * (knots - table.anchors[:-1])
    if table.period:  # The last knot is the first one again.
        knots, after, before = knots[:-1], after[:-1], np.append(before[-1], before[1:-1])
        ends = np.append(before[1:], before[0])
    else:
        ends = np.append(before[1:], after[-1])
    level = table.values.min() + share * np.ptp(table.values)
    is_clear = _is_clear(table, abs(after - before), np.maximum(abs(after), abs(before)))
    jumps = (is_clear | ((before < level) != (after < level))) & (not table.is_continuous)
    slopes = table.slopes[1 : len(knots) + 1]
    passes = ((after < level) != (ends < level)) & (slopes != 0)
    crossings = knots[passes] + (level - after[passes]) / slopes[passes]
    return np.union1d(knots[jumps], crossings)


def room_from_spikes(table: Table, x: Expr, is_banded: bool) -> Expr | None:
    """The least, over the table's spikes, of a spike's width plus its distance from x.

    What reads a *banded* table may single out any one of its steps, so each counts as a spike.
    """
    sides = _room(table, is_banded, _OF_THE_RANGE)
    return None if sides is None else _room_at(table, x, *sides)


def room_from_faint_spikes(table: Table, x: Expr) -> Iterator[tuple[Expr, float]]:
    """The same room for each class of lower spikes, with the greatest height in that class."""
    for k in range(_CLASSES):
        share = _OF_THE_RANGE / _FAINTER**k
        sides = _room(table, False, share / _FAINTER)
        if sides is not None and sides != _room(table, False, share):
            yield _room_at(table, x, *sides), share * float(np.ptp(table.values))


def amplifies(reader: Expr, lookup: Expr, height: float, is_rate: bool) -> Expr:
    """Whether a spike of this height in a table would be a clear one in what reads it.

    It is if it spans a clear share of the reader's range, or multiplies the reader. To pass through
    0 is not to be multiplied, but for a rate, which then starts to fire.
    """
    least, most = (const(float(end(lookup.value.values))) for end in (np.min, np.max))
    moved = apply("min", lookup + height, most), apply("max", lookup - height, least)
    up, down, top, bottom = (substitute([reader], {lookup: y})[0] for y in (*moved, most, least))
    change = apply("max", abs(up - reader), abs(down - reader))
    is_multiplied = (_OF_ITSELF * change > abs(reader)) & (ONE if is_rate else up * down > 0)
    # Twice the share, since the height is the greatest in its class.
    return is_multiplied | (change > 2 * _OF_THE_RANGE * abs(top - bottom))


def joined(table: Table) -> Table | None:
    """The line through the rows of a held table, if some of its steps are too low to be fronts."""
    after, before = table.values[1:], table.values[:-1]
    is_low = (after != before) & (abs(after - before) <= _OF_THE_RANGE * np.ptp(table.values))
    if table.slopes.any() or not is_low.any():
        return None
    return Table.through(
        table.name, table.knots, after, holds=False, period=table.period, is_bounded=False
    )


def _room_at(table: Table, x: Expr, below: Table, above: Table) -> Expr:
    return apply("min", below.of(x) + table.since_knot.of(x), above.of(x) + table.until_knot.of(x))


@functools.lru_cache(maxsize=64)
def _room(table: Table, is_banded: bool, share: float) -> tuple[Table, Table] | None:
    """That room at the start of each piece, looking down, and at its end, looking up."""
    widths, knots = _widths(table, share), table.knots
    if is_banded:
        is_step = np.diff(table.values) != 0
        spacing = np.diff(knots[is_step], prepend=-math.inf, append=math.inf)
        widths[is_step] = np.minimum(widths[is_step], np.minimum(spacing[:-1], spacing[1:]))
    if np.isinf(widths).all():
        return None
    turns = np.array([-1, 0, 1] if table.period else [0]) * (table.period or 0)
    x, widths = np.add.outer(turns, knots).ravel(), np.tile(widths, len(turns))
    own = slice(len(turns) // 2 * len(knots), (len(turns) // 2 + 1) * len(knots))
    below = (np.minimum.accumulate(widths - x) + x)[own]
    above = (np.minimum.accumulate((widths + x)[::-1])[::-1] - x)[own]
    return table.alongside(np.append(math.inf, below)), table.alongside(np.append(above, math.inf))


def _widths(table: Table, share: float) -> Array:
    """At each knot: the least distance at which both sides have fallen, or both risen, clearly."""
    x, spacing = table.knots, np.diff(table.knots)
    y, widths = table(x), np.full(len(x), math.inf)
    halvings = math.ceil(math.log2((x[-1] - x[0]) / spacing.min()))
    for distance in (x[-1] - x[0]) * 0.5 ** np.arange(halvings + 1):
        left, right = y - table(x - distance), y - table(x + distance)
        height = np.where(left * right > 0, np.minimum(abs(left), abs(right)), 0)
        size = np.maximum(abs(y), abs(y - np.sign(left) * height))
        widths[_is_clear(table, height, size, share)] = distance
    return widths


def _is_clear(
    table: Table, height: Array, size: Array, share: float = _OF_THE_RANGE
) -> NDArray[np.bool_]:
    return height > np.minimum(share * np.ptp(table.values), _OF_ITSELF * size)
