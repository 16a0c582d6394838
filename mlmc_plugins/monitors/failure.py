"""Explains a counterexample: when the path failed the formula, and which part of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Expr, name, substitute, walk
from hybrid_models.properties.property import Property, Until
from mlmc_plugins.monitors.quantity import Quantity, hit
from mlmc_plugins.records import Array


class _Reason(NamedTuple):
    """Why a subformula has its value on the path."""

    t: float
    """The time from which that value is certain."""
    part: str | None
    """The text of the part that decided it, if the user wrote that part."""


def failure_of(
    question: Property, quantity: Quantity, outcome: Array, parameters: Mapping[str, float]
) -> tuple[float, str]:
    """Return the time from which one path's formula was sure to be false, and the part to blame.

    ``outcome`` has the value of each call on that path, and then the hit of each monitor.
    """
    calls = quantity.calls
    hits = [float(time) for time in outcome[len(calls) :]]
    given: dict[Expr, Array | float] = {name(key): value for key, value in parameters.items()}
    given |= {hit(i): time for i, time in enumerate(hits)}
    given |= {call.node: value for call, value in zip(calls, outcome, strict=False)}
    atoms = [*quantity.truths, *(call.node for call in calls)]
    compounds = walk([question.body], known=set(atoms))
    values = evaluate(substitute([*atoms, *compounds], quantity.truths), given)
    is_true = dict(zip([*atoms, *compounds], map(bool, values), strict=True))

    reasons = {}
    for call in calls:
        stopped = math.inf if call.monitor is None else hits[call.monitor]
        reasons[call.node] = _Reason(min(call.horizon, stopped), None)
    for n in quantity.truths:
        time = _time_decided(quantity, n, is_true[n], hits)
        reasons[n] = _Reason(time, question.spellings.get(n))
    for n in compounds:
        text = question.spellings.get(n)
        if n.op in ("and", "or") and is_true[n] == (n.op == "or"):  # One operand is enough.
            deciding = (reasons[a] for a in n.args if is_true[a] == is_true[n])
            first = min(deciding, key=lambda reason: reason.t)
            reasons[n] = _Reason(first.t, first.part or text)
        else:
            operands = (reasons[a] for a in n.args)
            last = max(operands, key=lambda reason: reason.t, default=_Reason(0.0, None))
            reasons[n] = _Reason(last.t, text or (last.part if n.op == "not" else None))
    time, part = reasons[question.body]
    return float(time), part or question.text


def _time_decided(quantity: Quantity, node: Expr, is_true: bool, hits: list[float]) -> float:
    """Return when the operator ``a U b`` was decided.

    It becomes true when b is met. It becomes false when a fails, or else when its window has closed
    and any inner operator has had its delay.
    """
    until, used = Until.of(node), walk([quantity.truths[node]])
    own = [(monitor, hits[i]) for i, monitor in enumerate(quantity.monitors) if hit(i) in used]
    if is_true:
        return min(time for monitor, time in own if monitor.goal is not ~until.hold)
    delay = max(m.horizon - m.end for m, _ in own) if until.end < math.inf else 0
    return min([until.end + delay, *(time for m, time in own if m.goal is ~until.hold)])
