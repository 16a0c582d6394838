"""Which of several properties to answer from the same paths, and in what form.

They share when one path serves all at no more cost than the costliest alone: if they ask about the
same operators and functionals, or differ only in the threshold of one ``G`` or ``F``.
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

_NEAR_AN_END = 1e-3
"""A verdict on a bound so near 0 or 1 may need a method for rare events, which serves only one."""


class _Threshold(NamedTuple):
    """``F<=horizon expression >= level``, or with ``>`` if strict."""

    expression: Expr
    horizon: float
    level: Expr
    strict: bool
    negated: bool
    reached: Expr
    """Its ``until`` node."""


def groups_of(model: Model, questions: Sequence[Property], find: Finder) -> list[list[Property]]:
    groups: dict[Hashable, list[Property]] = {}
    for question in questions:
        groups.setdefault(_kind(model, question, find), []).append(question)
    return [*groups.values()]


def shared_formulas(model: Model, group: Sequence[Property]) -> list[Expr]:
    """Thresholds become comparisons of one maximum, and the furthest still ends a path early."""
    found = [each for q in group if (each := _threshold(model, q.body))]
    if len(found) < len(group) or len({each.reached for each in found}) == 1:
        return [question.body for question in group]
    furthest = max(found, key=lambda each: (number(each.level, model.parameters), each.strict))
    top = node("call", [furthest.expression, const(furthest.horizon)], "builtin:maximum")
    formulas = []
    for each in found:
        reached = furthest.reached
        if each.reached is not reached:
            reached |= apply("lt" if each.strict else "le", each.level, top)
        formulas.append(~reached if each.negated else reached)
    return formulas


def _kind(model: Model, question: Property, find: Finder) -> Hashable:
    bound = question.bound if question.kind == "P" and question.bound is not None else 0.5
    atoms = [n for n in walk([question.body]) if n.op in ("until", "call")]
    has_no_bound = any(n.op == "until" and n.value[1] == math.inf for n in atoms)
    if question.given is not None or has_no_bound or min(bound, 1 - bound) < _NEAR_AN_END:
        return question
    if threshold := _threshold(model, question.body):
        return threshold.expression, threshold.horizon
    work = frozenset(_work_for(n, find) for n in atoms)
    return work, is_condition(question.body)


def _work_for(atom: Expr, find: Finder) -> Hashable:
    """A functional that needs nothing on the way costs only the path to its horizon."""
    if atom.op == "call" and not (functional := find(atom.value)).declared("needs"):
        return bind_call(atom, functional).horizon
    return atom


def _threshold(model: Model, formula: Expr) -> _Threshold | None:
    if (lone := single_until(formula)) is None or lone[0].hold is not ONE or lone[0].start:
        return None
    (until, negated), flipped = lone, False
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
