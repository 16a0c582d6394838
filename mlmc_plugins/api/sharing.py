"""Decides which of several properties to answer from the same paths, and in what form.

Properties share paths if one path serves them all at no more cost than the costliest has alone.
That is so if they use the same operators and functionals, or differ only in the threshold of one
``G`` or ``F``.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import ONE, Expr, apply, const, is_condition, names, node, walk
from hybrid_models.model import Model
from hybrid_models.properties.property import Property
from mlmc_plugins.monitors.arguments import bind_call
from mlmc_plugins.monitors.composition import Finder, single_until

_NEAR_ZERO_OR_ONE = 1e-3
"""A bound that is this near 0 or 1 may need splitting, which serves only one property at a time."""


class _Threshold(NamedTuple):
    """A formula in the form ``F<=horizon expression >= level``, or its negation."""

    expression: Expr
    horizon: float
    level: Expr
    strict: bool
    """Whether the comparison is ``>`` rather than ``>=``."""
    negated: bool
    reached: Expr
    """The ``until`` node that is true if the level is reached."""


def groups_of(model: Model, questions: Sequence[Property], find: Finder) -> list[list[Property]]:
    """Return the properties in groups that can share paths, in the order in which they were
    given."""
    groups: dict[Hashable, list[Property]] = {}
    for question in questions:
        groups.setdefault(_group_key(model, question, find), []).append(question)
    return [*groups.values()]


def shared_formulas(model: Model, group: Sequence[Property]) -> list[Expr]:
    """Return the formulas of a group, rewritten if they differ only in a threshold.

    Reaching a threshold then becomes a comparison with one running maximum, so the path need not
    stop at each. Only the furthest keeps its monitor, and reaching that still ends the path early.
    """
    found = [each for q in group if (each := _threshold(model, q.body))]
    if len(found) < len(group) or len({each.reached for each in found}) == 1:
        return [question.body for question in group]
    furthest = max(found, key=lambda each: (number(each.level, model.parameters), each.strict))
    highest = node("call", [furthest.expression, const(furthest.horizon)], "builtin:maximum")
    formulas = []
    for each in found:
        reached = furthest.reached
        if each.reached is not reached:
            reached |= apply("lt" if each.strict else "le", each.level, highest)
        formulas.append(~reached if each.negated else reached)
    return formulas


def _group_key(model: Model, question: Property, find: Finder) -> Hashable:
    """Return a key that is equal for properties that can share paths."""
    bound = question.bound if question.is_probability and question.bound is not None else 0.5
    atoms = [n for n in walk([question.body]) if n.op in ("until", "call")]
    has_no_bound = any(n.op == "until" and n.value[1] == math.inf for n in atoms)
    if question.given is not None or has_no_bound or min(bound, 1 - bound) < _NEAR_ZERO_OR_ONE:
        return question
    if threshold := _threshold(model, question.body):
        return threshold.expression, threshold.horizon
    work = frozenset(_work_for(n, find) for n in atoms)
    return work, is_condition(question.body)


def _work_for(atom: Expr, find: Finder) -> Hashable:
    """Return a key for the work that an operator or a call asks of a path.

    A functional that needs nothing on the way asks only that the path reach its horizon.
    """
    if atom.op == "call" and not (functional := find(atom.value)).declared("needs"):
        return bind_call(atom, functional).horizon
    return atom


def _threshold(model: Model, formula: Expr) -> _Threshold | None:
    """Return the formula as a ``_Threshold``, or None if it does not have that form."""
    if (single := single_until(formula)) is None:
        return None
    until, negated = single
    if until.hold is not ONE or until.start:
        return None
    flipped = False
    goal = until.goal
    while goal.op == "not":
        goal, flipped = goal.args[0], not flipped
    if goal.op not in ("lt", "le"):
        return None
    low, high = goal.args[::-1] if flipped else goal.args
    if not names([low]) <= model.parameters.keys():
        low, high = -high, -low
    if not names([low]) <= model.parameters.keys() or any(n.op == "mode" for n in walk([low])):
        return None
    return _Threshold(high, until.end, low, (goal.op == "lt") != flipped, negated, until.node)
