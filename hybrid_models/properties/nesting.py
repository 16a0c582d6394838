"""Put one temporal operator inside another in a form that a monitor can follow without storing the
path.

The outer operator asks for a time s in its window at which its goal holds. That goal is written as
a choice of alternatives. Each is a condition at s, and at most one inner operator that looks ahead
from s.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import ONE, ZERO, Expr, walk
from hybrid_models.properties.property import Until

_MOST_ALTERNATIVES = 2000
"""Each alternative adds code to a path's program, so their number is limited."""
_FORMS = "G (a => F<=d b), F (a & G<=d b), G F<=d a and F G<=d a"


class Inner(NamedTuple):
    """An operator that looks ahead from a time s.

    ``hold`` must stay true until ``goal`` comes, within ``delay`` of s. If there is no goal,
    ``hold`` must stay true for the whole delay.
    """

    hold: Expr
    goal: Expr | None
    delay: float


class Alternative(NamedTuple):
    condition: Expr
    inner: Inner | None


def is_temporal(formula: Expr) -> bool:
    return any(n.op == "until" for n in walk([formula]))


def alternatives(outer: Until) -> list[Alternative]:
    """Write an operator's goal as alternatives. Raises ``ModelError`` if that cannot be done."""
    if is_temporal(outer.hold):
        raise ModelError(
            "the left side of U cannot have a temporal operator, as whether it has failed would "
            "not be known until later. Ask the two apart, as in (G<=T (a => F<=d b)) & (F<=T c)."
        )
    order = walk([outer.goal])
    temporal: set[Expr] = set()
    for n in order:
        if n.op == "until" or not temporal.isdisjoint(n.args):
            temporal.add(n)
    # Negations are pushed inwards, so a node may be wanted true, or false, or both.
    wanted = {(outer.goal, True)}
    for n, holds in itertools.product(reversed(order), (True, False)):
        if (n, holds) in wanted and n in temporal and n.op != "until":
            wanted.update((a, not holds if n.op == "not" else holds) for a in n.args)
    found: dict[tuple[Expr, bool], list[Alternative]] = {}
    for n, holds in itertools.product(order, (True, False)):
        if (n, holds) not in wanted:
            continue
        if n not in temporal:
            found[n, holds] = [Alternative(n if holds else ~n, None)]
        elif n.op == "until":
            found[n, holds] = _of_inner(Until.of(n), holds)
        elif n.op == "not":
            found[n, holds] = found[n.args[0], not holds]
        elif n.op in ("and", "or"):
            a, b = (found[side, holds] for side in n.args)
            found[n, holds] = _both(a, b) if (n.op == "and") == holds else _either(a, b)
        else:
            raise ModelError(
                "an inner temporal operator can be combined only with !, &, | and =>, and not "
                f"counted or compared. Use forms such as {_FORMS}."
            )
    return found[outer.goal, True]


def _of_inner(inner: Until, holds: bool) -> list[Alternative]:
    """Return the ways in which an inner operator holds, or if not ``holds``, in which it fails.

    ``hold U goal`` fails if the goal never comes, or if ``hold`` ends before it does.
    """
    hold, goal, start, delay = inner
    if is_temporal(hold) or is_temporal(goal):
        raise ModelError(
            "temporal operators nest only two deep, as a third would need a memory of the path. "
            "Keep the innermost in a variable of the model, such as a clock that a transition "
            f"resets, and use forms such as {_FORMS}."
        )
    if delay == math.inf:
        raise ModelError(
            "an inner operator needs a time bound, as no finite path could settle it. Give it a "
            "generous one, as in G (a => F<=100 b)."
        )
    if start:
        raise ModelError(
            f"an inner window must start at 0, as a delay of {start:g} would need a memory of the "
            f"path. The nearest form has <={delay:g}; or move the outer window on by {start:g}."
        )
    if holds:
        return [Alternative(ONE, Inner(hold, goal, delay))]
    never = Alternative(ONE, Inner(~goal, None, delay))
    too_soon = Alternative(ONE, Inner(~goal, ~hold & ~goal, delay))
    return [never] if hold is ONE else [never, too_soon]


def _either(a: Sequence[Alternative], b: Sequence[Alternative]) -> list[Alternative]:
    """Return the disjunction. Alternatives with the same inner operator are merged."""
    conditions: dict[Inner | None, Expr] = {}
    for condition, inner in (*a, *b):
        conditions[inner] = conditions.get(inner, ZERO) | condition
    if len(conditions) > _MOST_ALTERNATIVES:
        raise ModelError(f"it has over {_MOST_ALTERNATIVES:,} inner operators, which is the limit.")
    return [Alternative(condition, inner) for inner, condition in conditions.items()]


def _both(a: Sequence[Alternative], b: Sequence[Alternative]) -> list[Alternative]:
    """Return the conjunction, multiplied out."""
    return _either(
        [Alternative(p.condition & q.condition, _merged(p.inner, q.inner)) for p in a for q in b],
        [],
    )


def _merged(a: Inner | None, b: Inner | None) -> Inner | None:
    """Return the one inner operator that holds when both of these do."""
    if a is None or b is None or a == b:
        return a or b
    if a.goal is None and b.goal is None and a.delay == b.delay:
        return Inner(a.hold & b.hold, None, a.delay)
    raise ModelError(
        "two inner operators would have to be met from the same instant, which needs a memory of "
        "the path. Give them one deadline, as in G (a => F<=d (b | c)), or ask them apart, as in "
        "(G (a => F<=1 b)) | (G (a => F<=2 c))."
    )
