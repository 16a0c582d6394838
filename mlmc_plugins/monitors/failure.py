"""When a path failed a formula, and which part of it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Expr, name, substitute, walk
from hybrid_models.properties.property import Property, Until
from mlmc_plugins.monitors.quantity import Quantity, hit
from mlmc_plugins.records import Array


class _Reason(NamedTuple):
    """Why a formula has its value: the time from which that is certain, and the part at work."""

    t: float
    part: str | None


def failure_of(
    question: Property, quantity: Quantity, outcome: Array, parameters: Mapping[str, float]
) -> tuple[float, str]:
    """``outcome`` is that of one path, on which the body is false."""
    hits = dict(
        zip(map(hit, range(len(quantity.monitors))), outcome[len(quantity.calls) :], strict=True)
    )
    given: dict[Expr, Array | float] = {name(key): value for key, value in parameters.items()}
    given |= hits | {call.node: value for call, value in zip(quantity.calls, outcome, strict=False)}
    horizons = {
        call.node: min(call.horizon, math.inf if call.monitor is None else hits[hit(call.monitor)])
        for call in quantity.calls
    }
    order = walk([question.body], known={*quantity.truths, *horizons})
    atoms = [*quantity.truths, *horizons]
    values = evaluate(substitute([*atoms, *order], quantity.truths), given)
    truth = dict(zip([*atoms, *order], values, strict=True))
    reasons = {n: _Reason(time, None) for n, time in horizons.items()}
    for n, formula in quantity.truths.items():
        own = [
            (m, hits[hit(i)]) for i, m in enumerate(quantity.monitors) if hit(i) in walk([formula])
        ]
        until = Until.of(n)
        left = [time for monitor, time in own if monitor.goal is ~until.hold]
        met = [time for monitor, time in own if monitor.goal is not ~until.hold]
        time = (
            min(met)
            if truth[n]
            else min(
                [
                    *left,
                    until.end
                    + (max(m.horizon - m.end for m, _ in own) if until.end < math.inf else 0),
                ]
            )
        )
        reasons[n] = _Reason(time, question.spellings.get(n))
    for n in order:
        parts, text = [reasons[a] for a in n.args], question.spellings.get(n)
        if n.op in ("and", "or") and bool(truth[n]) == (n.op == "or"):  # One side is enough.
            reason = min(
                (reasons[a] for a in n.args if bool(truth[a]) == bool(truth[n])), key=lambda r: r.t
            )
            reasons[n] = _Reason(reason.t, reason.part or text)
        else:
            latest = max(parts, key=lambda r: r.t, default=_Reason(0.0, None))
            reasons[n] = _Reason(latest.t, text or (latest.part if n.op == "not" else None))
    time, part = reasons[question.body]
    return float(time), part or question.text
