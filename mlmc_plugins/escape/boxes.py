"""Interval arithmetic in numbers, over a set of states that may be unbounded.

The rules are those of ``hybrid_models.expressions.ranges``, which are made for the small reach of a
step. Here an end is often infinite, and whatever cannot be read may have any value.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hybrid_models.expressions.distributions import DISTRIBUTIONS, split_draw
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Expr, name, node, walk
from hybrid_models.expressions.operations import NUMPY
from hybrid_models.expressions.ranges import Range, ranges


class Interval(NamedTuple):
    """Two numbers, or two arrays of them for as many intervals."""

    low: Any
    high: Any


ANYTHING = Interval(-math.inf, math.inf)


class Box:
    """The states in which some variables, or draws, lie in given intervals."""

    def __init__(self, given: Mapping[Expr, Interval]) -> None:
        self._given, self._found = given, dict(given)

    def narrowed(self, given: Mapping[Expr, Interval]) -> "Box":
        return Box({**self._given, **given})

    def enclose(self, expression: Expr) -> Interval:
        """Return an interval that holds every value of the expression in the box."""
        found = self._found
        with np.errstate(all="ignore"):
            for n in walk([expression], known=found):
                found[n] = _known(_of_node(n, [found[a] for a in n.args]))
        return found[expression]


def product(a: Interval, b: Interval) -> Interval:
    """An infinite end is never attained, so its product with 0 is 0."""
    corners = np.broadcast_arrays(*(np.where((p == 0) | (q == 0), 0, p * q) for p in a for q in b))
    return Interval(np.min(corners, axis=0), np.max(corners, axis=0))


def power(base: Interval, exponent: Interval) -> Interval:
    """A power lies between its values at the corners and at a base of 0, except in two cases.

    The base may pass a pole. Or it may be negative while the exponent varies, and then the sign
    changes from each whole exponent to the next.
    """
    base = Interval(base.low + 0.0, base.high + 0.0)  # This turns −0 into 0, as 1 / −0 is −∞.
    low, high = _known(_by_rule("pow", base, exponent))
    has_a_pole = (exponent.low < 0) & (base.low < 0) & (base.high >= 0)
    is_unknown = has_a_pole | ((base.low < 0) & (exponent.low < exponent.high))
    return Interval(np.where(is_unknown, -np.inf, low), np.where(is_unknown, np.inf, high))


def _as_condition(value: Interval) -> Interval:
    """Return the range of the truth of a value, which is 1 unless the value is 0."""
    surely, possibly = (value.low > 0) | (value.high < 0), (value.low != 0) | (value.high != 0)
    return Interval(np.where(surely, 1.0, 0.0), np.where(possibly, 1.0, 0.0))


def _known(interval: Interval) -> Interval:
    """Replace an end that is NaN by an infinite one."""
    return Interval(np.fmax(interval.low, -np.inf), np.fmin(interval.high, np.inf))


def _of_node(n: Expr, args: list[Interval]) -> Interval:
    match n.op:
        case "const":
            return Interval(n.value, n.value)
        case "mode":
            return Interval(0.0, 1.0)
        case "draw":
            return _support(n, args)
        case "table":
            return Interval(n.value.values.min(), n.value.values.max())
        case "mul":
            return power(args[0], Interval(2, 2)) if n.args[0] is n.args[1] else product(*args)
        case "div":
            return product(args[0], power(args[1], Interval(-1, -1)))
        case "pow":
            return power(*args)
        case "log":
            low, high = np.log(args[0].low), np.log(args[0].high)
            return Interval(low, np.where(np.isnan(low), np.inf, high))
        case "and" | "or" | "not":  # A Python function's range is not that of a condition.
            return _by_rule(n.op, *map(_as_condition, args))
        case "select":
            (surely, possibly), then, otherwise = _as_condition(args[0]), *args[1:]
            either = np.minimum(then.low, otherwise.low), np.maximum(then.high, otherwise.high)
            ends = zip(then, otherwise, either, strict=True)
            return Interval(*(np.where(surely, a, np.where(possibly, c, b)) for a, b, c in ends))
    return _by_rule(n.op, *args) if n.op in NUMPY else ANYTHING


def _support(draw: Expr, args: list[Interval]) -> Interval:
    """Each end of a law's support rises with the law's arguments, if it depends on them."""
    law, own, _ = split_draw(draw.value[0], draw.args)
    support, bounds = DISTRIBUTIONS[law].support, args[len(own) :] or [ANYTHING] * 2
    low = support(*(a.low for a in args[: len(own)]))[0]
    high = support(*(a.high for a in args[: len(own)]))[1]
    return Interval(np.maximum(low, bounds[0].low), np.minimum(high, bounds[1].high))


def _by_rule(op: str, *args: Interval) -> Interval:
    ends, rule = _rule(op, len(args))
    # In arrays the comparisons are exact. Those of single numbers would allow for rounding.
    values = np.broadcast_arrays(*(np.asarray(end, np.float64) for a in args for end in a))
    given = {end: np.atleast_1d(value) for end, value in zip(ends, values, strict=True)}
    found = (np.broadcast_to(end, values[0].size) for end in evaluate(rule, given))
    return Interval(*(end.reshape(values[0].shape) for end in found))


@functools.cache
def _rule(op: str, arity: int) -> tuple[list[Expr], Range]:
    """Return symbols for the ends of an operation's arguments, and its range in terms of them."""
    given = {name(f"@{k}"): Range(name(f"@low{k}"), name(f"@high{k}")) for k in range(arity)}
    result = node(op, [*given])
    return [end for span in given.values() for end in span], ranges([result], given)[result]
