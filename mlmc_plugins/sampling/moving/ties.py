"""Ties that rounding would break: ten doses of 0.1 come to 1, and ten withdrawals of it to 0."""

import sys
from collections.abc import Callable, Sequence

from hybrid_models.expressions.expr import COMPARISONS, Expr, rebuild, select, walk

ROUNDING = 64 * sys.float_info.epsilon
"""Sides that differ by less than this share are taken to be equal."""


def with_ties(
    roots: Sequence[Expr], is_wanted: Callable[[Expr], bool], is_fixed: Callable[[Expr], bool]
) -> list[Expr]:
    """The roots, with each wanted comparison allowing for rounding. A fixed side takes the work."""
    new: dict[Expr, Expr] = {}
    for n in walk(roots):
        new[n] = rebuild(n, [new[a] for a in n.args])
        if n.op in COMPARISONS and is_wanted(n):
            a, b = (new[side] for side in n.args)
            at_most, at_least = (
                _at_most(a, b, is_fixed(n.args[0])),
                _at_most(b, a, not is_fixed(n.args[0])),
            )
            equal = at_most & at_least
            new[n] = {
                "le": at_most,
                "lt": _less(a, b, is_fixed(n.args[0])),
                "eq": equal,
                "ne": ~equal,
            }[n.op]
    return [new[root] for root in roots]


def without_residue(new: Expr, old: Expr) -> Expr:
    """A variable's value after a reset that adds to it or takes from it."""
    if new.op not in ("add", "sub") or old not in new.args:
        return new
    if any(a.op == "const" and a.value % 1 == 0 for a in new.args):
        return new
    return select(abs(new) < ROUNDING * abs(old), 0, new)


def _at_most(a: Expr, b: Expr, moves_left: bool) -> Expr:
    return _nudged(a, -1) <= b if moves_left else a <= _nudged(b, 1)


def _less(a: Expr, b: Expr, moves_left: bool) -> Expr:
    return _nudged(a, 1) < b if moves_left else a < _nudged(b, -1)


def _nudged(value: Expr, direction: int) -> Expr:
    return value * select(value > 0, 1 + direction * ROUNDING, 1 - direction * ROUNDING)
