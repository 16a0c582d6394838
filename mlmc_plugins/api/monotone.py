"""Makes the estimates of a curve monotone, where the form of its property says that it must be.

Multilevel estimates of neighbouring points can cross, since corrections have either sign and each
point chooses its own levels.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from hybrid_models.expressions.expr import Expr, is_condition
from hybrid_models.expressions.vocabulary import COUNT
from hybrid_models.properties.property import Property
from mlmc_plugins.monitors.composition import Finder
from mlmc_plugins.results.result import Result

_Changes = frozenset[int]
"""The directions in which a value may change on a path: 1 is up, and -1 is down."""
_NONE, _EITHER = frozenset[int](), frozenset({-1, 1})

_SLOPES = {
    **dict.fromkeys(["and", "or", "add", "min", "max"], (1, 1)),
    **dict.fromkeys(["lt", "le"], (-1, 1)),
    **dict.fromkeys(["not", "neg"], (-1,)),
    "sub": (1, -1),
}
"""For each of these operations, whether it rises or falls with each operand."""

_DEEPEST = 50
"""Formulas that differ further down than this are not compared, so the recursion stays short."""
_LEAST_ERROR = 1e-100
"""An estimate with no error is weighted as if it had this one."""


def as_monotone(
    questions: Sequence[Property], results: Sequence[Result], find: Finder
) -> list[Result]:
    """Return the results, made monotone if on every path each formula is at least the one before,
    or each is at most that.

    The results are weighted by their accuracy, so that a rough one does not spoil its neighbours.
    """
    known = [k for k, r in enumerate(results) if r.estimate is not None and r.rmse is not None]
    formulas, order = [questions[k].body for k in known], _Order(find)
    changes = _NONE.union(*(order.changes(a, b) for a, b in itertools.pairwise(formulas)))
    if len(changes) != 1 or len({question.given for question in questions}) > 1:
        return list(results)
    known = known if 1 in changes else known[::-1]
    chosen = [results[k] for k in known]
    weights = [max(result.rmse or 0, _LEAST_ERROR) ** -2 for result in chosen]
    fitted = dict(zip(known, never_falling(chosen, weights), strict=True))
    return [fitted.get(k, result) for k, result in enumerate(results)]


def never_falling(results: Sequence[Result], weights: Sequence[float]) -> list[Result]:
    """Replace the estimates by the nearest sequence that never falls, by isotonic regression.

    The true values never fall, so this cannot make the largest error any greater. An interval is
    widened if it would not hold its new estimate.
    """
    estimates = [r.estimate for r in results if r.estimate is not None]
    if len(estimates) < len(results) or estimates == sorted(estimates):
        return list(results)
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(estimates, weights, strict=True):
        count = 1
        while pools and pools[-1][0] > mean:  # Pool adjacent violators, and give each its mean.
            earlier_mean, earlier_weight, earlier_count = pools.pop()
            weight, count = weight + earlier_weight, count + earlier_count
            mean += (earlier_mean - mean) * (earlier_weight / weight)
        pools.append((mean, weight, count))
    rising = [mean for mean, _, count in pools for _ in range(count)]
    return [
        replace(r, estimate=p, interval=(min(r.interval[0], p), max(r.interval[1], p)))
        for r, p in zip(results, rising, strict=True)
    ]


class _Order:
    """Compares two formulas that have one form and differ in some numbers."""

    def __init__(self, find: Finder) -> None:
        self._find = functools.cache(find)
        self.changes = functools.cache(self._changes)

    def _changes(self, a: Expr, b: Expr, depth: int = 0) -> _Changes:
        """Return how the value on a path may change from the formula a to b."""
        if a is b:
            return _NONE
        if a.op != b.op or len(a.args) != len(b.args) or depth > _DEEPEST:
            return _EITHER
        if a.op == "const":
            return _direction(a.value, b.value)
        parts = [self.changes(x, y, depth + 1) for x, y in zip(a.args, b.args, strict=True)]
        if a.op == "until":  # A wider window makes it true on more paths.
            window = _direction(b.value[0], a.value[0]), _direction(a.value[1], b.value[1])
            return _NONE.union(*parts, *window)
        slopes = self._slopes(a) if a.value == b.value else ()
        signed = (
            {slope * change for change in part} if slope else _EITHER if part else _NONE
            for part, slope in itertools.zip_longest(parts, slopes[: len(parts)])
        )
        return _NONE.union(*signed) if slopes else _EITHER

    def _slopes(self, n: Expr) -> tuple[int, ...]:
        """Return 1 for each operand with which a node rises, -1 if it falls, and otherwise 0."""
        if n.op in ("mul", "div"):
            return _sign(n.args[1]), _sign(n.args[0]) if n.op == "mul" else 0
        if n.op != "call":
            return _SLOPES.get(n.op, ())
        functional, subject = self._find(n.value), n.args[0]
        kind = functional.declared("value_is")
        if kind in ("high", "low", "exit"):
            with_time = -1 if kind == "low" else 1
        elif kind == "last":
            with_time = int(subject.op == "name" and subject.value.startswith(COUNT))
        elif kind == "hit":
            return (-1,)
        elif functional.declared("integrates"):
            with_time = _sign(subject)
        else:
            return (0, 1) if kind in ("onsets", "spells") and len(n.args) == 2 else ()
        if functional.declared("arguments") or n.args[-1].op == "call":
            return ()
        return (1, -with_time, with_time) if len(n.args) == 3 else (1, with_time)


def _direction(first: float, second: float) -> _Changes:
    return _NONE if first == second else frozenset({1 if second > first else -1})


def _sign(n: Expr) -> int:
    """Return 1 if the form of an expression shows it to be at least 0, -1 if at most, or else 0."""
    if n.op == "const":
        return int(math.copysign(1, n.value))
    is_a_square = (n.op == "mul" and n.args[0] is n.args[1]) or (
        n.op == "pow" and n.args[1].op == "const" and n.args[1].value % 2 == 0
    )
    if n.op == "max" and 1 in map(_sign, (a for a in n.args if a.op == "const")):
        return 1
    return int(is_a_square or is_condition(n) or n.op in ("abs", "exp", "sqrt"))
