"""Decides which of several properties to answer from the same paths, and in what form.

Properties share paths if one path serves them all at no more cost than the costliest has alone.
That is so if they use the same operators and functionals, or differ only in a time or a threshold.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    const,
    is_condition,
    names,
    node,
    walk,
)
from hybrid_models.model import Model
from hybrid_models.properties.property import Property, Until
from mlmc_plugins.api.options import Settings
from mlmc_plugins.monitors.arguments import bind_call
from mlmc_plugins.monitors.composition import Finder, single_until
from mlmc_plugins.monitors.families import may_be_read_on_the_way, threshold_test

MOST_POINTS = 1000
"""Every point is evaluated on every path, so the time and the memory grow with their number."""

_SMALL_EPS = 1e-4
"""An eps below this is seldom affordable unless the event is rare, and so may need splitting."""

_NEAR_ZERO_OR_ONE = 1e-3
"""A bound that is this near 0 or 1 may need splitting, which serves only one property at a time."""


_Outline = Callable[[Expr, Finder], Hashable]
"""Such a function gives an operator or a call a key that leaves out one of its numbers."""


class _Threshold(NamedTuple):
    """A formula in the form ``F[start, horizon] expression >= level``, or its negation."""

    expression: Expr
    start: float
    horizon: float
    level: Expr
    strict: bool
    """Whether the comparison is ``>`` rather than ``>=``."""
    negated: bool
    reached: Expr
    """The ``until`` node that is true if the level is reached."""


def asks_about_rare_events(settings: Settings) -> bool:
    """Return whether the options suggest that splitting may be needed."""
    return bool(settings.rel_eps or settings.score or (settings.eps or 1) < _SMALL_EPS)


def may_be_rare(question: Property) -> bool:
    """Return whether the property has a condition or a bound that may need splitting."""
    bound = question.bound if question.is_probability and question.bound is not None else 0.5
    return question.given is not None or min(bound, 1 - bound) < _NEAR_ZERO_OR_ONE


def groups_of(
    model: Model, questions: Sequence[Property], find: Finder, along_curves: bool = True
) -> list[list[Property]]:
    """Return the properties in groups that can share paths, in the order in which they were given.

    With ``along_curves``, groups are joined if they differ only in times, or only in the thresholds
    of conditions that are integrated.
    """
    groups: dict[Hashable, list[Property]] = {}
    for question in questions:
        groups.setdefault(_group_key(model, question, find), []).append(question)
    found = [*groups.values()]
    for outline in (_without_its_end, _without_its_threshold) if along_curves else ():
        groups = {}
        for group in found:
            key = frozenset(_group_key(model, question, find, outline) for question in group)
            groups.setdefault(key, []).extend(group)
        found = [sorted(group, key=questions.index) for group in groups.values()]
    return [
        group[i : i + MOST_POINTS] for group in found for i in range(0, len(group), MOST_POINTS)
    ]


def shared_formulas(model: Model, group: Sequence[Property]) -> list[Expr]:
    """Return the formulas of a group, rewritten if they differ only in a threshold.

    Reaching a threshold then becomes a comparison with one running maximum, so the path need not
    stop at each. If they have one horizon, the furthest keeps its monitor, and reaching that still
    ends the path early.
    """
    found = [each for q in group if (each := _threshold(model, q.body))]
    subjects = {(each.expression, each.start) for each in found}
    goals = {Until.of(each.reached).goal for each in found}
    if len(found) < len(group) or len(subjects) > 1 or len(goals) == 1:
        return [question.body for question in group]
    furthest = max(found, key=lambda each: (number(each.level, model.parameters), each.strict))
    has_one_horizon, formulas = len({each.horizon for each in found}) == 1, []
    for each in found:
        window = [each.start, each.horizon] if each.start else [each.horizon]
        highest = node("call", [each.expression, *map(const, window)], "builtin:maximum")
        reached = furthest.reached if has_one_horizon else ZERO
        if each.reached is not reached:
            reached |= apply("lt" if each.strict else "le", each.level, highest)
        formulas.append(~reached if each.negated else reached)
    return formulas


def _group_key(
    model: Model, question: Property, find: Finder, outline: _Outline | None = None
) -> Hashable:
    """Return a key that is equal for properties that can share paths."""
    atoms = [n for n in walk([question.body]) if n.op in ("until", "call")]
    has_no_bound = any(n.op == "until" and n.value[1] == math.inf for n in atoms)
    if has_no_bound or may_be_rare(question):
        return question
    if threshold := _threshold(model, question.body):
        return threshold.expression, threshold.start, None if outline else threshold.horizon
    work = frozenset((outline or _work_for)(n, find) for n in atoms)
    return work, is_condition(question.body)


def _work_for(atom: Expr, find: Finder) -> Hashable:
    """Return a key for the work that an operator or a call asks of a path.

    A functional that needs nothing on the way asks only that the path reach its horizon.
    """
    if atom.op == "call" and not (functional := find(atom.value)).declared("needs"):
        return bind_call(atom, functional, is_on_a_curve=True).horizon
    return atom


def _without_its_end(atom: Expr, find: Finder) -> Hashable:
    """Return a key that leaves out the horizon, if a longer path serves the shorter ones too."""
    if atom.op == "until":
        return Until.of(atom)._replace(end=0.0) if single_until(atom) else atom
    call = bind_call(atom, find(atom.value), is_on_a_curve=True)
    if may_be_read_on_the_way(call):
        return atom.value, call.expressions, call.args, call.start
    return atom


def _without_its_threshold(atom: Expr, find: Finder) -> Hashable:
    """Return a key that leaves out the threshold of a condition that is integrated."""
    if atom.op == "call":
        call = bind_call(atom, find(atom.value), is_on_a_curve=True)
        if test := threshold_test(call):
            return atom.value, test.subject, call.start, call.horizon
    return atom


def _threshold(model: Model, formula: Expr) -> _Threshold | None:
    """Return the formula as a ``_Threshold``, or None if it does not have that form."""
    if (single := single_until(formula)) is None:
        return None
    until, negated = single
    if until.hold is not ONE or 0 < until.start == until.end:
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
    is_strict = (goal.op == "lt") != flipped
    return _Threshold(high, until.start, until.end, low, is_strict, negated, until.node)
