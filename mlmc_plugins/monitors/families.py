"""Lets one call stand for many in the compiled path, so that a curve costs about one point.

A *family* is a set of calls that differ only in one number.

- If that is the horizon, the path follows the longest call, and stores its state at each
  breakpoint. The state at an earlier horizon is then that of the shorter call.
- If it is the threshold of a condition that is integrated, as in ``long_run(x <= c)``, the path
  adds each step's weight to a histogram. The state of each call is then a partial sum.

Only the compiled path sees the difference. ``Paths`` gives every call its own value again.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

from hybrid_models.expressions.expr import Expr, node, walk
from hybrid_models.expressions.rounding import is_switch
from hybrid_models.expressions.table import Table
from hybrid_models.expressions.undefined import may_be_nan
from mlmc_plugins.monitors.quantity import Call, Quantity

_FEWEST_MEMBERS = 4
"""Fewer calls than this are followed more quickly than their states could be stored."""


class Member(NamedTuple):
    """Says how a call gets its value from the calls that the path follows."""

    followed: int
    """The number of the call that stands for it."""
    bins: slice | None = None
    """The bins of that call's histogram in which this one's condition holds."""


class _Test(NamedTuple):
    """The condition ``subject >= threshold``, or its negation."""

    subject: Expr
    threshold: float
    is_negated: bool


@functools.lru_cache(maxsize=8)
def condensed(quantity: Quantity) -> tuple[Quantity, list[Member]]:
    """Return the quantity with one call for each family, and a ``Member`` for each of its own.

    The condensed quantity serves only to write a program, so its payoffs are left as they are.
    """
    calls = quantity.calls
    has_numbered_symbols = any(
        call.sojourn is not None or call.functional.implements("is_settled") for call in calls
    )
    has_few_points = 0 < len(quantity.payoffs) < _FEWEST_MEMBERS
    if has_few_points or quantity.is_open_ended or has_numbered_symbols:
        return quantity, [*map(Member, range(len(calls)))]
    compared = set(walk(filter(is_switch, walk(quantity.payoffs))))
    # A unit of a population has no payoffs, and its values may end up in any comparison.
    families = _families(calls, compared if quantity.payoffs else {call.node for call in calls})
    followed: list[Call] = []
    members: dict[Call, Member] = {}
    for family in families:
        number, longest = len(followed), max(family, key=lambda call: call.horizon)
        members |= dict.fromkeys(family, Member(number))
        if len(family) == 1:
            followed.append(longest)
        elif len({call.expression for call in family}) == 1:
            followed.append(replace(longest, is_read_on_the_way=True))
        else:
            histogram, bins = _histogram_of(family)
            followed.append(histogram)
            members |= {call: Member(number, own) for call, own in zip(family, bins, strict=True)}
    return replace(quantity, calls=tuple(followed)), [members[call] for call in calls]


def may_be_read_on_the_way(call: Call) -> bool:
    """Return whether the call's state before its horizon does not depend on that horizon.

    A functional that takes a window may end at a hitting time, so it cannot know its horizon.
    """
    if call.until is not None or call.monitor is not None or call.fixings or call.is_long_run:
        return False
    return not call.is_followed or call.functional.declared("takes_window")


def _families(calls: Sequence[Call], compared: set[Expr]) -> list[list[Call]]:
    """Divide the calls into families, in their own order. A call may be a family of one."""
    by_horizon: dict[Hashable, list[Call]] = {}
    by_threshold: dict[Hashable, list[Call]] = {}
    for call in calls:
        name, is_compared = call.node.value, call.node in compared
        if may_be_read_on_the_way(call):
            key = name, call.expressions, call.args, call.start, is_compared
            by_horizon.setdefault(key, []).append(call)
        if not is_compared and (test := threshold_test(call)):
            by_threshold.setdefault((name, test.subject, call.start, call.horizon), []).append(call)
    family_of: dict[Call, tuple[Call, ...]] = {}
    for candidates in (*by_horizon.values(), *by_threshold.values()):
        if len(free := [call for call in candidates if call not in family_of]) >= _FEWEST_MEMBERS:
            family_of |= dict.fromkeys(free, tuple(free))
    return [*map(list, dict.fromkeys(family_of.get(call, (call,)) for call in calls))]


def threshold_test(call: Call) -> _Test | None:
    """If the call integrates the comparison of an expression with a number, return that."""
    functional, condition, is_negated = call.functional, call.expression, False
    if not functional.declared("integrates") or call.until is not None:
        return None
    while condition.op == "not":
        condition, is_negated = condition.args[0], not is_negated
    if condition.op not in ("lt", "le") or may_be_nan(condition.args):
        return None
    low, high = condition.args
    if condition.op == "lt":  # The condition a < b is the negation of b <= a.
        low, high, is_negated = high, low, not is_negated
    if low.op == "const":
        return _Test(high, low.value, is_negated)
    return _Test(-low, -high.value, is_negated) if high.op == "const" else None


def _histogram_of(family: Sequence[Call]) -> tuple[Call, list[slice]]:
    """Return a call whose expression is the number of thresholds reached, and each one's bins."""
    tests = [test for call in family if (test := threshold_test(call))]
    table = Table.of_thresholds([test.threshold for test in tests])
    first, number = family[0], table.of(tests[0].subject)
    call = node("call", (number, *first.node.args[1:]), first.node.value)
    edges = [int(table(test.threshold)) for test in tests]
    bins = [
        slice(None, edge) if test.is_negated else slice(edge, None)
        for test, edge in zip(tests, edges, strict=True)
    ]
    return replace(first, node=call, expression=number, bins=len(table.values)), bins
