"""Turns a long chain such as ``x < 1 ? a : x < 2 ? b : …`` into a table of its thresholds.

Each comparison would be a discontinuity of its own, which every step must examine. A table is one
discontinuity with many knots, and a step looks up only the knots on either side of the path. Such a
table is called a *staircase*.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import NAN, Expr, apply, name, rebuild, select, substitute, walk
from hybrid_models.expressions.table import Table
from hybrid_models.expressions.undefined import may_be_nan

_FEWEST_THRESHOLDS = 24
"""With fewer thresholds than this, the comparisons are quicker than the look-ups."""
_NAME = "?:"
"""No table of a model can have this name."""
_SUBJECT = name("@subject")


class _Axis(NamedTuple):
    """The expression that a test compares with thresholds, and how the test treats equality."""

    subject: Expr
    sign: int
    """It is 1 for ``<`` and ``>=``, which put a threshold with the values above it, as a table
    does. It is -1 for ``<=`` and ``>``, whose table is therefore one of minus the subject."""


def with_staircases(roots: Sequence[Expr], varies: Callable[[Expr], bool]) -> list[Expr]:
    """Replace each nest of choices that tests one expression that varies against many numbers."""
    order, axes = walk(roots), dict[Expr, _Axis]()
    for n in order:
        if (axis := _axis_of(n, axes)) is not None:
            axes[n] = axis
    nests: dict[Expr, list[Expr]] = {}
    inner: set[Expr] = set()
    for n in reversed(order):
        if n.op == "select" and n in axes and n not in inner and varies(axes[n].subject):
            nests[n] = _nest(n, axes)
            inner.update(nests[n])
    if not nests:
        return list(roots)
    new: dict[Expr, Expr] = {}
    for n in order:
        stairs = _as_table(nests[n], axes[n], new) if n in nests else None
        new[n] = rebuild(n, [new[a] for a in n.args]) if stairs is None else stairs
    return [new[root] for root in roots]


def is_staircase(n: Expr) -> bool:
    return n.op == "table" and n.value.name == _NAME


def number_of_stair(staircase: Expr) -> Expr:
    """Return the ``floor`` of an expression that passes a whole number at each threshold."""
    knots = staircase.value.knots
    span = knots[-1] - knots[0]
    x = np.concatenate([[knots[0] - span], knots, [knots[-1] + span]])
    y = np.concatenate([[0.5], np.arange(1, len(knots) + 1), [len(knots) + 0.5]])
    ramp = Table.through("stairs", x, y, holds=False, period=None, is_bounded=False)
    return apply("floor", ramp.of(*staircase.args))


def _axis_of(n: Expr, axes: dict[Expr, _Axis]) -> _Axis | None:
    """Return the axis of a comparison with a number, of a combination of such, or of a choice."""
    if n.op in ("lt", "le"):
        low, high = n.args
        if high.op == "const" or low.op == "const":
            is_below = high.op == "const"
            return _Axis(low if is_below else high, 1 if is_below == (n.op == "lt") else -1)
    elif n.op in ("and", "or", "not", "select"):
        tests = n.args[:1] if n.op == "select" else n.args
        found = {None if test.op == "select" else axes.get(test) for test in tests}
        return found.pop() if len(found) == 1 else None
    return None


def _nest(root: Expr, axes: dict[Expr, _Axis]) -> list[Expr]:
    """Return a choice and those in its branches that have the same axis, the outer ones last."""
    nest, waiting = {root}, [root]
    while waiting:
        for branch in waiting.pop().args[1:]:
            if branch.op == "select" and branch not in nest and axes.get(branch) == axes[root]:
                nest.add(branch)
                waiting.append(branch)
    return walk([root], known={a for n in nest for a in n.args} - nest)


def _as_table(nest: Sequence[Expr], axis: _Axis, new: dict[Expr, Expr]) -> Expr | None:
    """Return the outermost choice as a look-up, or None if that would gain nothing.

    ``new`` has the rewritten form of each part. A table has no value at an infinite argument.
    """
    tests = [n.args[0] for n in nest]
    thresholds = {n.value for n in walk(tests, known={axis.subject}) if n.op == "const"}
    knots = np.sort(axis.sign * np.array([*thresholds]))
    if (
        len(knots) < _FEWEST_THRESHOLDS
        or not np.isfinite(knots).all()
        or may_be_nan([axis.subject])
    ):
        return None
    choices = set(nest)
    branches = [*dict.fromkeys(a for n in nest for a in n.args[1:] if a not in choices)]
    # Each piece is tried at the knot where it starts, and the first at minus infinity.
    points = {_SUBJECT: axis.sign * np.append(-np.inf, knots)}
    outcomes = evaluate(substitute(tests, {axis.subject: _SUBJECT}), points)
    taken = {branch: np.full(len(knots) + 1, float(k)) for k, branch in enumerate(branches)}
    for n, outcome in zip(nest, outcomes, strict=True):
        taken[n] = np.where(outcome, taken[n.args[1]], taken[n.args[2]])
    pieces = [branches[int(k)] for k in taken[nest[-1]]]
    are_numbers = all(a.op == "const" and np.isfinite(a.value) for a in pieces)
    values = np.array([a.value for a in pieces] if are_numbers else range(len(pieces)), np.float64)
    anywhere = -np.inf, np.inf
    table = Table(_NAME, knots, values, np.zeros(len(values)), None, anywhere, is_continuous=False)
    entry = table.of(new[axis.subject] if axis.sign > 0 else -new[axis.subject])
    if are_numbers:
        return entry
    chosen = NAN  # No piece gives this, and interval arithmetic passes over it.
    for k, branch in enumerate(pieces):
        chosen = select(apply("eq", entry, k), new[branch], chosen)
    return chosen
