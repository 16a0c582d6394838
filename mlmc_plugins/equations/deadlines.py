"""Recognises the guards that only wait for a time, as those of components and timers do.

Such a guard is ``conditions & due <= t``, where neither the conditions nor the time ``due`` can
change between transitions. A guard that does not read the time is due at 0.
"""

import collections
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Substitution,
    const,
    fold,
    name,
    substitute,
    walk,
    walk_with_allowances,
)
from hybrid_models.expressions.rounding import carried
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.guards import Guard
from mlmc_plugins.equations.lost_terms import has_lost_a_summand


class Deadline(NamedTuple):
    """When a guard comes to hold, if no transition fires before."""

    is_enabled: Expr
    due: Expr
    rounding: Expr
    """The part of the boundary's tolerance that comes from ``due``, and not from the time."""
    time_error: Expr
    """The error that the time carries once a substep has ended at ``due``."""
    has_lost_a_term: Expr


def deadlines_of(
    dynamics: Dynamics, guards: Sequence[Guard], steady: Container[Expr]
) -> dict[int, Deadline]:
    """Return the deadlines, by transition, of the guards that have one in the ``steady`` names.

    A guard has none if rounding or a NaN could decide one of its conditions.
    """
    found = {}
    for guard in guards:
        own = _deadline_of(dynamics, guard)
        if own and len(guard.by_transition) == 1 and is_read_exactly(own, steady):
            found[min(guard.by_transition)] = own
    return found


def is_read_exactly(roots: Iterable[Expr], names: Container[Expr]) -> bool:
    """Return whether the roots read only these names, and compare them with no tolerance."""
    return all(
        n in names
        if n.op in ("name", "carried")
        else n.op not in ("allowance", "table", "external")
        for n in walk_with_allowances(roots)
    )


def _deadline_of(dynamics: Dynamics, guard: Guard) -> Deadline | None:
    if guard.undefined is not ZERO or len(guard.boundaries) > 1:
        return None
    is_enabled = guard.holds(lambda _: ONE)
    if not guard.boundaries:
        return Deadline(is_enabled, ZERO, ZERO, ZERO, ZERO)
    (b,) = guard.boundaries
    is_a_time = b.flat and not (b.normal or b.strict) and b.rate is const(-1)
    if not is_a_time or guard.given(lambda _: ZERO) is not ZERO:
        return None
    due, rounding = substitute([b.gap, b.rounding], {TIME: ZERO, carried(TIME): ZERO})
    time_error = dynamics.precision.carried_into_time(b.gap, b.rate, lambda e: e, due)
    lost = has_lost_a_summand(dynamics, b.gap, fewest_terms=3)
    return Deadline(is_enabled, due, rounding, time_error, lost)


def without_shared_conditions(
    deadlines: Mapping[int, Deadline],
) -> tuple[dict[int, Deadline], dict[int, Expr]]:
    """Take out the conditions that many deadlines share, and return the rest and those.

    With n deadlines, *many* is more than √n. That balances the number of shared conditions, which
    every firing tests, against the number of deadlines that a change in any other one affects.
    Conditions on the model's own mode always count as shared.
    """
    terms = {i: [*dict.fromkeys(_conjuncts(each.is_enabled))] for i, each in deadlines.items()}
    users = collections.Counter(term for own in terms.values() for term in own)
    many = math.sqrt(len(deadlines))
    common = {term for term, count in users.items() if count > many or MODE in walk([term])}
    rest, shared = {}, {}
    for i, own in terms.items():
        is_enabled = fold("and", (term for term in own if term not in common), ONE)
        rest[i] = deadlines[i]._replace(is_enabled=is_enabled)
        shared[i] = fold("and", (term for term in own if term in common), ONE)
    return rest, shared


def dependents_of(model: Model, deadlines: Mapping[int, Deadline]) -> list[list[int]]:
    """Return the deadlines that each transition may change, and last, those that the start may.

    A transition changes none that is sure to be disabled both before and after it.
    """
    readers: dict[Expr, set[int]] = {}
    for j, deadline in deadlines.items():
        for x in (n for n in walk(deadline) if n.op == "name"):
            readers.setdefault(x, set()).add(j)

    def may_be_enabled(members: Iterable[int], known: Mapping[Expr, Expr]) -> set[int]:
        given = Substitution({x: value for x, value in known.items() if value.op == "const"})
        return {j for j in members if given(deadlines[j].is_enabled) is not ZERO}

    found = []
    for i, transition in enumerate(model.transitions):
        tests = _conjuncts(deadlines[i].is_enabled) if i in deadlines else ()
        equal = (pair for n in tests if n.op == "eq" for pair in (n.args, n.args[::-1]))
        before = {x: value for x, value in equal if x.op == "name"}
        reset = {name(v): value for v, value in transition.reset.items()}
        read = {j for x in reset for j in readers.get(x, ())}
        found.append(may_be_enabled(read, before) | may_be_enabled(read, before | reset))
    found.append(may_be_enabled(deadlines, {name(v): e for v, e in model.initial.items()}))
    return [*map(sorted, found)]


def _conjuncts(condition: Expr) -> Iterator[Expr]:
    waiting = [condition]
    while waiting:
        if (n := waiting.pop()).op == "and":
            waiting += n.args[::-1]
        else:
            yield n
