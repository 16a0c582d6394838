"""Where guards and properties bound a single variable, for drawing beside its paths."""

import math
from collections.abc import Callable, Iterator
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
"""A condition, and the times between which it matters."""


@dataclass(frozen=True, eq=False)
class Boundary:
    """The level of one variable at which a condition changes, at the times ``t``."""

    kind: Kind
    variable: str
    t: Array
    value: Array
    side: int
    """1 if all above it is unsafe or a target, -1 if all below it is, and otherwise 0."""


def boundaries(
    model: Model, question: Property | None, horizon: float, find: Callable[[str], Selected]
) -> Iterator[Boundary]:
    """Those that depend on nothing but parameters and time."""
    guards = dict.fromkeys(t.when for t in model.transitions if t.when is not None)
    regions: list[_Region] = [("guard", when, 0.0, horizon) for when in guards]
    for variable, (low, high) in model.walls.items():
        regions += [("wall", (name(variable) < low) | (name(variable) > high), 0.0, horizon)]
    for kind, condition, start, end in [*regions, *(_regions(question, find) if question else ())]:
        if start > horizon:
            continue
        t = np.linspace(start, min(end, horizon), 201)
        for gap, suffices in _half_spaces(condition):
            if found := _level(model, gap, t):
                variable, value, side = found
                shaded = suffices and kind in ("unsafe", "target")
                yield Boundary(kind, variable, t, value, side if shaded else 0)


def _regions(question: Property, find: Callable[[str], Selected]) -> Iterator[_Region]:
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
    levels = {}
    for call in (n for n in walk([body]) if n.op == "call"):
        declared = find(call.value).declared
        needs, end = declared("needs"), call.args[declared("takes_expression")]
        if "hit" in needs:
            yield "target", end, 0.0, math.inf
        elif "exit" in needs:
            yield "unsafe", ~call.args[0], 0.0, end.value
        if "spells" in needs:
            yield "threshold", call.args[0], 0.0, math.inf
        if declared("value_is") in ("last", "high", "low"):
            levels[call] = call.args[0]
    if levels and question.kind == "P":
        yield "threshold", substitute([body], levels)[0], 0.0, max(c.args[1].value for c in levels)


def _half_spaces(condition: Expr) -> Iterator[tuple[Expr, bool]]:
    """Each inequality as ``gap < 0``, and whether it alone makes the condition hold."""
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


def _level(model: Model, gap: Expr, t: Array) -> tuple[str, Array, int] | None:
    """If the gap is affine in one variable: that, where it is 0, and the side where it is below."""
    nodes = walk([gap])
    used = {n.value for n in nodes if n.op == "name" and n is not TIME}
    variables = used - model.parameters.keys()
    if len(variables) != 1 or any(n.op in ("call", "mode", "external") for n in nodes):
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
        if not (np.isfinite(value) & (abs(miss) <= 1e-9 * abs(offset))).all():
            return None
    return x.value, value, int(np.all(slope < 0)) - int(np.all(slope > 0))
