"""Looks up a model's data table for a whole vector. The data follow the rest of ``%constants``.

Buckets of equal width narrow the search to a few knots, and bisection does the rest. So evenly
spaced data cost the same however many rows they have.
"""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hybrid_models.expressions.expr import Array, Expr, const, node
from hybrid_models.expressions.table import Table
from mlmc_plugins.compiler.ir import HALF, POINTERS, Value

_BUCKETS_PER_KNOT = 2
"""More buckets take more memory, and leave fewer steps of bisection."""


@dataclass(frozen=True)
class Data:
    """The numbers of a ``data`` node. That node evaluates to their offset in ``%constants``."""

    numbers: Array = field(compare=False, repr=False)
    digest: bytes


def looked_up(table: Table, x: Value, constant: Callable[[Expr], Value]) -> Value:
    """Return the table's value at x, by the same arithmetic as ``Table.__call__``.

    ``constant`` gives the value of an entry of ``%constants``.
    """
    first, count = constant(const(table.knots[0])), len(table.knots)

    def entry(numbers: Array, index: Value) -> Value:
        data = Data(numbers, hashlib.sha256(numbers.tobytes()).digest())
        return fetched(constant(node("data", value=data)) + index)

    if table.period:
        period = constant(const(table.period))
        x -= period * ((x - first) / period).intrinsic("floor")
    scale, before, widest = _buckets(table)
    bucket = ((x - first) * constant(const(scale))).intrinsic("floor")
    piece = entry(before, _clamped(bucket, 0, constant(const(len(before) - 1))))
    knots = np.append(table.knots, np.full(2 * widest, np.nan))
    for step in (2**k for k in reversed(range(widest.bit_length()))):
        piece = entry(knots, piece + (step - 1)).compare("ole", x).choose(piece + step, piece)
    if table.period:
        piece = _clamped(piece, 1, constant(const(count - 1)))
    if not table.slopes.any():  # Each entry that is fetched costs more than all the arithmetic.
        return entry(table.values, piece) + (x - x)
    value, slope = entry(table.values, piece), entry(table.slopes, piece)
    return value + slope * (x - entry(table.anchors, piece))


def fetched(place: Value) -> Value:
    """Return each lane's entry of ``%constants``. The place is not checked."""
    pointers = place.owner.emit(
        POINTERS, f"getelementptr double, ptr %constants, {HALF} {{}}", place.cast("fptosi", HALF)
    )
    return place.owner.gather(pointers, is_constant=True)


@functools.lru_cache(maxsize=64)
def _buckets(table: Table) -> tuple[float, Array, int]:
    """Return the buckets per unit of x, the knots before each bucket, and the most within one."""
    knots, count = table.knots, _BUCKETS_PER_KNOT * len(table.knots)
    scale = (count - 1) / (knots[-1] - knots[0])
    within = np.bincount(np.floor((knots - knots[0]) * scale).astype(np.intp), minlength=count)
    return scale, (within.cumsum() - within).astype(np.float64), int(within.max())


def _clamped(x: Value, low: float, high: Value) -> Value:
    """Limit x to a range. NaN becomes ``low``, so that the result is safe as an index."""
    x = x.compare("ogt", low).choose(x, low)
    return x.compare("olt", high).choose(x, high)
