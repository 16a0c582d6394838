"""Taking conditions apart into their alternatives, and finding those that an expression implies."""

import itertools
import math
from collections.abc import Mapping, Set

from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import CONDITIONS, ONE, Expr, fold, names, walk
from hybrid_models.expressions.ranges import ceiling

_MOST_ALTERNATIVES = 8
"""A conjunction of disjunctions is multiplied out only if that gives at most this many
alternatives, since their number can grow exponentially."""
_MOST_WAITING_FACTORS = 8
"""A product is taken apart only while fewer factors than this wait. With shared subexpressions
there can be exponentially many."""


def disjunctive_form(condition: Expr) -> list[list[Expr]]:
    """List the alternatives of a condition, each as the list of what must hold together."""
    alternatives = []
    for alternative in _operands(condition, "or"):
        factors = [_operands(factor, "or") for factor in _operands(alternative, "and")]
        if math.prod(map(len, factors)) > _MOST_ALTERNATIVES:
            alternatives.append(_operands(alternative, "and"))
            continue
        for chosen in itertools.product(*factors):
            alternatives.append([each for part in chosen for each in _operands(part, "and")])
    return alternatives


def _operands(condition: Expr, op: str) -> list[Expr]:
    """List the operands of a chain of ``and`` or of ``or``. Negations go inwards, by De Morgan."""
    dual = "and" if op == "or" else "or"
    found = []
    waiting, seen = [(condition, False)], set()
    while waiting:
        n, is_negated = entry = waiting.pop()
        if entry in seen:
            continue
        seen.add(entry)
        if n.op == "not":
            waiting.append((n.args[0], not is_negated))
        elif n.op == (dual if is_negated else op):
            waiting += [(a, is_negated) for a in reversed(n.args)]
        else:
            found.append(~n if is_negated else n)
    return found


def conjunction_of(product: Expr) -> Expr | None:
    """If several factors of a product are conditions, return the condition that they all hold."""
    conditions, waiting = [], [product]
    while waiting and len(waiting) < _MOST_WAITING_FACTORS:
        n = waiting.pop()
        if n.op == "mul":
            waiting += dict.fromkeys(n.args)
        elif n.op in CONDITIONS:
            conditions.append(n)
    return fold("and", conditions, ONE) if len(conditions) > 1 else None


def near_the_peak(n: Expr, variables: Set[Expr], parameters: Mapping[str, float]) -> Expr | None:
    """If the node has a peak in these variables, return the condition of being near its top.

    Such a node is an exponential whose exponent has a greatest value, a quotient whose divisor has
    a least positive value, or a table whose farthest value is at an inner knot.
    """
    if n.op == "table":
        return _near_the_peak_of_a_table(n)
    if n.op not in ("exp", "div"):
        return None
    if not any(m.op in ("abs", "pow", "mul") for m in walk(n.args[-1:])):
        return None
    rising = n.args[0] if n.op == "exp" else -n.args[1]
    top = ceiling(rising, {*variables, *_draws_and_modes(rising)})
    if not names([top]) <= parameters.keys() or _draws_and_modes(top):
        return None
    highest = number(top, parameters)
    if n.op == "exp" and math.isfinite(highest):
        return rising >= top - 1  # The exponential is within a factor e of its peak.
    if n.op == "div" and -math.inf < highest < 0:
        return rising >= 2 * top  # The quotient is within a factor 2 of its peak.
    return None


def _near_the_peak_of_a_table(n: Expr) -> Expr | None:
    """The peak is the value farthest from the first. Near it means nearer to its knot than to any
    other."""
    knots = n.value.knots
    values = n.value(knots)
    peak = int(abs(values - values[0]).argmax())
    if not 0 < peak < len(knots) - 1 or values[peak] == values[-1]:
        return None
    low, high = (knots[peak - 1] + knots[peak]) / 2, (knots[peak] + knots[peak + 1]) / 2
    return (n.args[0] >= float(low)) & (n.args[0] <= float(high))


def _draws_and_modes(root: Expr) -> list[Expr]:
    return [n for n in walk([root]) if n.op in ("draw", "mode")]
