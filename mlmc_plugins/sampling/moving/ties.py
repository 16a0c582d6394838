"""Ties that rounding would break: ten doses of 0.1 come to 1, and ten withdrawals of it to 0."""

import math
import sys
from collections.abc import Callable, Sequence

from hybrid_models.expressions.expr import COMPARISONS, Expr, rebuild, select, total, walk

ROUNDING = 64 * sys.float_info.epsilon
"""Sides that differ by less than this share are taken to be equal."""


def with_ties(roots: Sequence[Expr], slack: Callable[[Expr], Expr | None]) -> list[Expr]:
    """The roots, with the sides of each comparison equal if within its ``slack``, if it has one."""
    new: dict[Expr, Expr] = {}
    for n in walk(roots):
        new[n] = rebuild(n, [new[a] for a in n.args])
        if n.op in COMPARISONS and (room := slack(n)) is not None:
            a, b = (new[side] for side in n.args)
            room = select(room < math.inf, room, 0)
            equal = (a <= b + room) & (b - room <= a)
            new[n] = {"le": a <= b + room, "lt": a < b - room, "eq": equal, "ne": ~equal}[n.op]
    return [new[root] for root in roots]


def size_of(e: Expr) -> Expr:
    """The sum of its terms' sizes. Rounding is in proportion to that, however much cancels."""
    sizes: dict[Expr, Expr] = {}
    for n in walk([e]):
        # A plain sum stays whole, as a population is run apart only for a few sums.
        signed = any(a.op == "const" or sizes[a] is not abs(a) for a in n.args)
        may_cancel = n.op == "sub" or (n.op in ("add", "neg") and signed)
        sizes[n] = total(sizes[a] for a in n.args) if may_cancel else abs(n)
    return sizes[e]


def without_residue(new: Expr, old: Expr) -> Expr:
    """A variable's value after a reset that adds to it or takes from it."""
    if new.op not in ("add", "sub") or old not in new.args:
        return new
    if any(a.op == "const" and a.value % 1 == 0 for a in new.args):
        return new
    return select(abs(new) < ROUNDING * abs(old), 0, new)
