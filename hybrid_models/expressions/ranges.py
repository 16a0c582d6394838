"""Interval arithmetic: the values that an expression can take while its variables range."""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from typing import NamedTuple

from hybrid_models.expressions.expr import NAN, ONE, ZERO, Expr, apply, const, fold, select, walk
from hybrid_models.expressions.table import Table

_INFINITY = const(math.inf)
_LIMITING = {"min", "max", "abs", "pow", "sqrt", "exp", "tanh", "sin", "cos", "select"}
_LIMITING |= {"atan", "erf", "table", "confine"}
_DEEPEST_NARROWING = 6
"""A comparison narrows the ranges in this many choices within its branches. With no such limit, the
work on a chain of choices would grow as the square of its length."""


class Range(NamedTuple):
    """An end that is NaN is not known."""

    low: Expr
    high: Expr

    @property
    def width(self) -> Expr:
        return self.high - self.low

    @property
    def sizes(self) -> "Range":
        """The range of the absolute value."""
        least = select(self.low > 0, self.low, select(self.high < 0, -self.high, 0))
        return Range(least, apply("max", -self.low, self.high))


def ranges(
    roots: Sequence[Expr],
    given: Mapping[Expr, Range],
    is_noisy: Callable[[Expr], bool] = lambda _: False,
) -> dict[Expr, Range]:
    """For each node under the roots that depends on a given one. Python code counts as constant."""
    found = dict(given)
    for n in walk(roots):
        if n not in given and n.op != "external" and any(a in found for a in n.args):
            found[n] = _range(n, found)
            if n.op == "table" and is_noisy(n):  # Steps do not stop at its knots.
                found[n] = _across_knots(n.value, found[n.args[0]])
    return found


def hull(first: Expr, *others: Expr) -> Range:
    """Return the least range that holds these values. A NaN among the others is passed over."""
    low = high = first
    for value in (value for value in dict.fromkeys(others) if value is not first):
        low, high = select(value < low, value, low), select(value > high, value, high)
    return Range(low, high)


def ceiling(expression: Expr, moving: Set[Expr]) -> Expr:
    """An upper bound that holds however ``moving`` moves. Infinite or NaN if none is known."""
    anything = Range(-_INFINITY, _INFINITY)
    nodes = walk([expression])
    found = ranges([expression], {n: anything for n in nodes if n in moving or n.op == "external"})
    if expression not in found or not any(n.op in _LIMITING or _is_square(n) for n in found):
        return _INFINITY
    return found[expression].high


def is_never_negative(expression: Expr) -> bool:
    """Whether it is made of squares, roots and sizes, as a distance and its powers are."""
    found: set[Expr] = set()
    for n in walk([expression]):
        parts = n.args[:1] if n.op == "pow" else n.args
        inherits = n.op in ("add", "mul", "div", "pow") and found.issuperset(parts)
        is_size = n.op in ("abs", "sqrt") or _is_square(n) or (n.op == "const" and n.value >= 0)
        if inherits or is_size:
            found.add(n)
    return expression in found


def _is_square(e: Expr) -> bool:
    if e.op == "pow":
        return e.args[1].op == "const" and e.args[1].value % 2 == 0
    return e.op == "mul" and e.args[0] is e.args[1]


def _of(e: Expr, found: Mapping[Expr, Range]) -> Range:
    return Range(_INFINITY, -_INFINITY) if e is NAN else found.get(e, Range(e, e))


def _spanning(*values: Expr) -> Range:
    distinct = [*dict.fromkeys(values)]
    return Range(fold("min", distinct, ZERO), fold("max", distinct, ZERO))


def _range(n: Expr, found: Mapping[Expr, Range]) -> Range:
    a, b = _of(n.args[0], found), _of(n.args[-1], found)
    match n.op:
        case "neg":
            return Range(-a.high, -a.low)
        case "add" | "min" | "max" | "and" | "or":
            return Range(apply(n.op, a.low, b.low), apply(n.op, a.high, b.high))
        case "sub":
            return Range(a.low - b.high, a.high - b.low)
        case "mul" if _is_square(n):
            return Range(a.sizes.low * a.sizes.low, a.sizes.high * a.sizes.high)
        case "mul":
            return _spanning(*(p * q for p in a for q in b))
        case "div":
            quotients, apart = _spanning(*(p / q for p in a for q in b)), b.sizes.low > 0
            return Range(
                select(apart, quotients.low, -_INFINITY), select(apart, quotients.high, _INFINITY)
            )
        case "pow":
            return _power(n, a, b)
        case "exp" | "tanh" | "atan" | "erf" | "floor":
            return Range(apply(n.op, a.low), apply(n.op, a.high))
        case "sqrt" | "log":
            return Range(apply(n.op, apply("max", a.low, 0)), apply(n.op, a.high))
        case "confine":
            floor = _of(n.args[1], found)
            return Range(*(apply("confine", *ends) for ends in zip(a, floor, b, strict=True)))
        case "table":
            return _of_table(n.value, a)
        case "abs":
            return a.sizes
        case "sin" | "cos":
            return _of_wave(n.op, a)
        case "tan":
            low, high = apply("tan", a.low), apply("tan", a.high)
            no_pole = (a.width < math.pi) & (low <= high)
            return Range(select(no_pole, low, -_INFINITY), select(no_pole, high, _INFINITY))
        case "lt" | "le":
            return Range(apply(n.op, a.high, b.low), apply(n.op, a.low, b.high))
        case "eq" | "ne":
            apart = (a.high < b.low) | (b.high < a.low)
            return Range(ZERO, ~apart) if n.op == "eq" else Range(apart, ONE)
        case "not":
            return Range(~a.high, ~a.low)
        case "select":
            return _choice(n, found)
    return Range(ZERO, ONE)


def _of_wave(op: str, angle: Range) -> Range:
    """Return the values at the two ends, widened to ±1 if a crest or a trough lies between."""

    def misses(place: float) -> Expr:
        turns = (apply("floor", (end - place) / math.tau) for end in angle)
        return apply("eq", *turns) & (angle.width < math.tau)

    crest, ends = math.pi / 2 if op == "sin" else 0.0, _spanning(*(apply(op, u) for u in angle))
    return Range(select(misses(crest + math.pi), ends.low, -1), select(misses(crest), ends.high, 1))


def _of_table(table: Table, argument: Range) -> Range:
    """Steps stop at the knots, so over a finite range only the piece in the middle counts."""
    middle, is_finite = 0.5 * (argument.low + argument.high), argument.width < _INFINITY
    piece = table.since_knot.of(middle) + table.until_knot.of(middle)
    half_width = 0.5 * abs(table.slope.of(middle)) * apply("min", argument.width, piece)
    return Range(
        select(is_finite, table.of(middle) - half_width, float(table.values.min())),
        select(is_finite, table.of(middle) + half_width, float(table.values.max())),
    )


def _across_knots(table: Table, argument: Range) -> Range:
    """The values at the two ends, and at the table's turning points between them."""
    ends = _spanning(*map(table.of, argument))
    if (inner := table.turning_points.between(*argument)) is None:
        return ends
    return Range(apply("min", ends.low, inner[0]), apply("max", ends.high, inner[1]))


def _power(n: Expr, base: Range, exponent: Range) -> Range:
    """Between the corners, and 0 if the base can pass through it."""
    nearest_zero = apply("max", base.low, apply("min", base.high, 0))
    whole = n.args[1].op == "const" and n.args[1].value % 1 == 0
    low = (
        base.low
        if whole
        else select(apply("isnan", base.low**exponent.low), nearest_zero, base.low)
    )
    return _spanning(*(p**q for p in (low, nearest_zero, base.high) for q in exponent))


def _choice(n: Expr, found: Mapping[Expr, Range], depth: int = 0) -> Range:
    """Each branch knows how the comparison came out, as in ``x > 1 ? 1 : x``."""
    test, *branches = n.args
    then, otherwise = (_of(branch, found) for branch in branches)
    if test.op in ("lt", "le"):
        less, more = test.args
        then, otherwise = (
            _given(branches[0], less, more, found, depth),
            _given(branches[1], more, less, found, depth),
        )
    surely, possibly = _of(test, found)
    either = apply("min", then.low, otherwise.low), apply("max", then.high, otherwise.high)
    ends = zip(then, either, otherwise, strict=True)
    if surely is possibly:
        return Range(*(select(surely, a, b) for a, _, b in ends))
    return Range(*(select(surely, a, select(possibly, both, b)) for a, both, b in ends))


def _given(branch: Expr, less: Expr, more: Expr, found: Mapping[Expr, Range], depth: int) -> Range:
    """The range of a branch, where it is known that ``less`` is at most ``more``."""
    lower, upper = _of(less, found), _of(more, found)
    narrowed = {
        less: Range(lower.low, apply("min", lower.high, upper.high)),
        more: Range(apply("max", lower.low, upper.low), upper.high),
    }
    if branch.op == "select" and branch in found and depth < _DEEPEST_NARROWING:
        inner = {a: _of(a, found) for a in (*branch.args, *branch.args[0].args) if a in found}
        return _choice(branch, inner | {x: r for x, r in narrowed.items() if x in inner}, depth + 1)
    return narrowed[branch] if branch in narrowed and branch in found else _of(branch, found)
