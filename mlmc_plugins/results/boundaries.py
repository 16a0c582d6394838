"""Finds the levels at which guards and properties bound a single variable, to draw beside its
paths."""

import math
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import ONE, TIME, Array, Expr, apply, name, substitute, walk
from hybrid_models.model import Model
from hybrid_models.properties.nesting import is_temporal
from hybrid_models.properties.property import Property, Until
from mlmc_plugins.plugins.selected import Selected

Kind = Literal["guard", "unsafe", "target", "threshold", "wall"]
_Region = tuple[Kind, Expr, float, float]
"""A kind of boundary, a condition, and the times between which that matters."""
_TIMES = 201
"""A boundary is drawn through this many evenly spaced times."""
_ROUNDING = 1e-9
"""A level solves its equation if the gap there is below this share of the gap at 0."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """The level of one variable at which a condition changes, at the times ``t``."""

    kind: Kind
    variable: str
    t: Array
    value: Array
    side: int
    """This is 1 if everything above is unsafe or a target, -1 if everything below is, or else 0."""


def boundaries(
    model: Model, question: Property | None, horizon: float, find: Callable[[str], Selected]
) -> Iterator[Boundary]:
    """Yield the boundaries of declared variables that depend only on the parameters and the time.

    ``find`` looks up a functional, whose declarations say what its arguments mean.
    """
    guards = dict.fromkeys(t.when for t in model.transitions if t.when is not None)
    regions: list[_Region] = [("guard", when, 0.0, horizon) for when in guards]
    for variable, (low, high) in model.walls.items():
        regions.append(("wall", (name(variable) < low) | (name(variable) > high), 0.0, horizon))
    if question is not None:
        regions += _regions(question, find)
    declared, seen = set(model.variables), set()
    for kind, condition, start, end in regions:
        if start > horizon:
            continue
        t = np.linspace(start, min(end, horizon), _TIMES)
        for gap, suffices in _half_spaces(condition):
            if found := _level(model, gap, t, declared):
                variable, value, side = found
                side = side if suffices and kind in ("unsafe", "target") else 0
                # Several guards may have one threshold, as those that start and stop a timer do.
                if (line := (kind, variable, side, start, end, *value.tolist())) not in seen:
                    seen.add(line)
                    yield Boundary(kind, variable, t, value, side)


def _regions(question: Property, find: Callable[[str], Selected]) -> Iterator[_Region]:
    """Yield the conditions that a property looks at, with what it means for a path to meet each."""
    body = question.body
    stack = [(each, False) for each in (body, question.given) if each is not None]
    while stack:
        n, negated = stack.pop()
        if n.op != "until":
            stack += [(a, negated != (n.op == "not")) for a in n.args if is_temporal(a)]
        elif is_temporal((until := Until.of(n)).goal):
            tests = (test for test in walk([n]) if test.op in ("lt", "le"))
            yield from (("threshold", test, 0.0, math.inf) for test in tests)
        else:
            yield "unsafe" if negated else "target", until.goal, until.start, until.end
            yield "unsafe", ~until.hold, 0.0, until.end
    levels, windows = {}, []
    for call in (n for n in walk([body]) if n.op == "call"):
        declared = find(call.value).declared
        if declared("long_run_of"):
            continue
        needs, end = declared("needs"), call.args[1 if declared("takes_expression") else 0]
        if "hit" in needs:
            yield "target", end, 0.0, math.inf
        elif "exit" in needs:
            yield "unsafe", ~call.args[0], 0.0, end.value
        if needs & {"spells", "onsets"}:
            yield "threshold", call.args[0], 0.0, math.inf
        if declared("value_is") in ("last", "high", "low"):
            has_two_ends = len(call.args) > 2 + len(declared("arguments"))
            window = [math.inf if a.op == "call" else a.value for a in call.args[1:3]]
            levels[call] = call.args[0]
            windows.append(window if has_two_ends else [0.0, window[0]])
    if levels and question.kind == "P":
        starts, ends = zip(*windows, strict=True)
        yield "threshold", substitute([body], levels)[0], min(starts), max(ends)


def _half_spaces(condition: Expr) -> Iterator[tuple[Expr, bool]]:
    """Yield each inequality as the gap in ``gap < 0``, and whether it alone makes the condition
    hold."""
    stack, seen = [(condition, False, True)], set()
    while stack:
        if (entry := stack.pop()) in seen:
            continue
        seen.add(entry)
        c, negated, suffices = entry
        if c.op == "not":
            stack.append((c.args[0], not negated, suffices))
        elif c.op in ("and", "or"):
            stack += [(part, negated, suffices and (c.op == "and") == negated) for part in c.args]
        elif c.op in ("lt", "le"):
            low, high = c.args
            if low.op == "abs":
                both = apply(c.op, low.args[0], high) & apply(c.op, -low.args[0], high)
                stack.append((both, negated, suffices))
            elif high.op == "abs":
                either = apply(c.op, low, high.args[0]) | apply(c.op, low, -high.args[0])
                stack.append((either, negated, suffices))
            else:
                yield high - low if negated else low - high, suffices


def _level(model: Model, gap: Expr, t: Array, declared: Set[str]) -> tuple[str, Array, int] | None:
    """Solve ``gap = 0`` at the times t, if the gap is affine in a single declared variable.

    The result is that variable, its level at each time, and the side on which the gap is negative:
    1 for above, -1 for below, and 0 if that changes with time.
    """
    nodes = walk([gap])
    used = {n.value for n in nodes if n.op == "name" and n is not TIME}
    variables = used - model.parameters.keys()
    if len(variables) != 1 or not variables <= declared:
        return None
    if any(n.op in ("call", "mode", "external") for n in nodes):
        return None
    x = name(*variables)
    (gradient,) = derivative([gap], {x: ONE})
    if x in walk([gradient]):
        return None
    given: dict[Expr, Array | float] = {name(k): model.parameters[k] for k in used - variables}
    offset, slope = evaluate([gap, gradient], {**given, TIME: t, x: 0 * t})
    with np.errstate(all="ignore"):
        value = -offset / slope
        (miss,) = evaluate([gap], {**given, TIME: t, x: value})
        if not (np.isfinite(value) & (abs(miss) <= _ROUNDING * abs(offset))).all():
            return None
    return x.value, value, int(np.all(slope < 0)) - int(np.all(slope > 0))
