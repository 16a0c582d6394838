"""From formulas to a ``Quantity``: a monitor for each operator, and a call for each functional."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    fold,
    is_condition,
    select,
    substitute,
    walk,
)
from hybrid_models.model import Model
from hybrid_models.properties.nesting import alternatives, is_temporal
from hybrid_models.properties.property import Until
from mlmc_plugins.monitors.arguments import bound, check_exit
from mlmc_plugins.monitors.knowledge import Knowledge, is_settled
from mlmc_plugins.monitors.quantity import (
    CLOSED,
    NEVER,
    Call,
    Monitor,
    Quantity,
    candidate,
    hit,
    holding,
    settled,
)
from mlmc_plugins.plugins.selected import Selected

Finder = Callable[[str], Selected]
"""Looks up a functional by name."""


def compose(
    model: Model,
    formulas: Sequence[Expr],
    find: Finder,
    given: Expr | None = None,
    overrun: float | None = None,
) -> Quantity:
    """One payoff for each formula. ``overrun`` is for a lone G, F or U, which can be smoothed."""
    if given is not None:
        formulas = [
            *(given & f if is_condition(f) else select(given, f, 0) for f in formulas),
            given,
        ]
    if len(formulas) == 1 and (lone := single_until(formulas[0])):
        return _of_lone_until(formulas[0], *lone, overrun)
    parts = _Parts()
    for n in _atoms(formulas):
        if n.op == "until":
            parts.add_until(n)
        else:
            call = bound(n, find(n.value))
            check_exit(model, call, formulas)
            parts.add_call(call)
    payoffs = substitute(formulas, parts.truths)
    finished = fold("and", is_settled(formulas, parts.knowledge), ONE)
    if all(monitor.end < math.inf for monitor in parts.monitors):  # The path ends there anyway.
        (finished,) = substitute([finished], {max(parts.breakpoints) <= CLOSED: ZERO})
    return Quantity(
        monitors=tuple(parts.monitors),
        calls=tuple(parts.calls),
        payoffs=tuple(payoffs),
        margin=_margin(payoffs[0]) if len(payoffs) == 1 and not parts.is_about_times else None,
        finished=finished,
        breakpoints=tuple(sorted(parts.breakpoints)),
        sojourns=tuple(parts.sojourns.items()),
        is_conditional=given is not None,
        truths=parts.truths,
    )


def single_until(formula: Expr) -> tuple[Until, bool] | None:
    """If it is one bounded operator and no more: that, and whether it is negated."""
    negated = False
    while formula.op == "not":
        formula, negated = formula.args[0], not negated
    if formula.op != "until" or any(map(is_temporal, formula.args)):
        return None
    return (Until.of(formula), negated) if Until.of(formula).end < math.inf else None


def _of_lone_until(formula: Expr, until: Until, negated: bool, overrun: float | None) -> Quantity:
    """The overrun is by default a quarter of the window, which keeps δ clear of its start."""
    if overrun is None:
        overrun = (until.end - until.start) / 4
    monitors, time = [Monitor(until.goal, until.start, until.end + overrun)], hit(0)
    if until.hold is not ONE:
        monitors.append(Monitor(~until.hold, 0.0, until.end + overrun))
        time = select(hit(0) <= hit(1), hit(0), NEVER)
    reached, margin = time <= until.end, time - until.end
    return Quantity(
        monitors=tuple(monitors),
        calls=(),
        payoffs=(~reached if negated else reached,),
        margin=(-margin if negated else margin) if overrun else None,
        finished=fold("or", (hit(i) < NEVER for i in range(len(monitors))), ZERO),
        breakpoints=tuple(sorted({0.0, until.start, until.end})),
        overrun=overrun,
        truths={until.node: reached},
    )


class _Parts:
    def __init__(self) -> None:
        self.monitors: list[Monitor] = []
        self.calls: list[Call] = []
        self.sojourns: dict[Expr, float] = {}
        self.breakpoints = {0.0}
        self.truths: dict[Expr, Expr] = {}
        self.knowledge: dict[Expr, Knowledge] = {}

    @property
    def is_about_times(self) -> bool:
        return bool(self.truths) or any(monitor.end == math.inf for monitor in self.monitors)

    def add_until(self, n: Expr) -> None:
        until, unless = Until.of(n), None
        is_over = until.end <= CLOSED
        if until.hold is not ONE:
            unless = self._add(Monitor(~until.hold, 0.0, until.end))
        met, lost = ZERO, ONE
        for condition, inner in alternatives(until):
            i = self._add(Monitor(condition, until.start, until.end, inner, unless))
            is_shut = is_over if unless is None else is_over | (hit(unless) < NEVER)
            if inner is None:
                met |= (hit(i) < NEVER) & (ONE if unless is None else hit(i) <= hit(unless))
            else:
                met |= hit(i) < NEVER
                is_shut &= (candidate(i) >= NEVER) | (candidate(i) + inner.delay < CLOSED)
                for each in (condition, inner.hold):
                    self._add_spell(each, inner.delay)
            lost &= is_shut & (hit(i) >= NEVER)
        self.truths[n], self.knowledge[n] = met, Knowledge(met, lost, met | lost)

    def add_call(self, call: Call) -> None:
        needs, is_known = call.functional.declared("needs"), call.horizon <= CLOSED
        if "hit" in needs:
            monitor = self._add(
                Monitor(call.node.args[call.functional.declared("takes_expression")], 0.0, math.inf)
            )
            call, is_known = dataclasses.replace(call, monitor=monitor), hit(monitor) < NEVER
        elif "exit" in needs:
            monitor = self._add(Monitor(~call.expression, 0.0, call.horizon))
            call = dataclasses.replace(call, monitor=monitor, expression=hit(monitor) >= NEVER)
            is_known |= hit(monitor) < NEVER
        if "spells" in needs:
            spell = self._add_spell(call.expression, math.inf)
            call = dataclasses.replace(call, sojourn=spell, expression=holding(spell))
        if call.functional.implements("is_settled"):
            is_known |= settled(len(self.calls)) > 0
        self.calls.append(call)
        self.breakpoints |= {call.horizon, *call.fixings} - {math.inf}
        self.knowledge[call.node] = Knowledge(ZERO, ZERO, is_known)

    def _add(self, monitor: Monitor) -> int:
        if monitor not in self.monitors:
            self.monitors.append(monitor)
            self.breakpoints |= {monitor.start, monitor.end, monitor.horizon} - {math.inf}
        return self.monitors.index(monitor)

    def _add_spell(self, condition: Expr, length: float) -> int:
        self.sojourns[condition] = min(self.sojourns.get(condition, math.inf), length)
        return [*self.sojourns].index(condition)


def _atoms(formulas: Sequence[Expr]) -> list[Expr]:
    """The outermost operators, and the calls."""
    order, outside = walk(formulas), set(formulas)
    for n in reversed(order):
        outside.update(n.args if n in outside and n.op != "until" else ())
    return [n for n in order if n in outside and n.op in ("until", "call")]


def _margin(payoff: Expr) -> Expr | None:
    sign = 1.0
    while payoff.op == "not":
        payoff, sign = payoff.args[0], -sign
    return sign * (payoff.args[0] - payoff.args[1]) if payoff.op in ("lt", "le") else None
