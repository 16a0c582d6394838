"""Turns formulas into a ``Quantity``, with monitors for their operators and calls for functionals.

Every temporal operator has been written as ``a U b`` by now: ``F b`` is ``true U b``, and ``G a``
is ``!(true U !a)``.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Dependence,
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
from mlmc_plugins.errors import UsageError
from mlmc_plugins.monitors.arguments import bind_call, check_exit_thresholds
from mlmc_plugins.monitors.knowledge import Knowledge, is_settled
from mlmc_plugins.monitors.onsets import refuse_endless_onsets
from mlmc_plugins.monitors.quantity import (
    CLOSED,
    NEVER,
    Call,
    Monitor,
    Quantity,
    candidate,
    hit,
    holding,
    onsets,
    settled,
)
from mlmc_plugins.plugins.selected import Selected

Finder = Callable[[str], Selected]
"""A function that looks up a functional by its name."""

_RATIO_OF_BREAKPOINTS = 8
"""On a curve, each end of a window lies in a span that ends at most this many times later. So the
steps there are short beside the window, however long the longest one is."""


def compose(
    model: Model,
    formulas: Sequence[Expr],
    find: Finder,
    given: Expr | None = None,
    overrun: float | None = None,
    censored_at: Mapping[Expr, float] | None = None,
    is_curve: bool = False,
) -> Quantity:
    """Return the quantity that has one payoff for each formula.

    ``given`` is the condition of a conditional question. ``overrun`` applies only if there is one
    formula and that is a single G, F or U, which can be smoothed in time.

    ``censored_at`` is for calls whose value is a time of hitting or of exit. It gives for each a
    time from which the formulas treat all values alike, so that no path need wait any longer.

    If the formulas are points of a curve, operators that differ only in the end of their window
    share a monitor, and a horizon may be 0.
    """
    if given is not None:
        formulas = [
            *(given & f if is_condition(f) else select(given, f, 0) for f in formulas),
            given,
        ]
    if len(formulas) == 1 and (single := single_until(formulas[0])) and single[0].end:
        return with_dwells(_of_single_until(formulas[0], *single, overrun), model)
    parts, atoms = _Parts(), atoms_of(formulas)
    for windows in _alike_but_for_their_ends(atoms) if is_curve else ():
        parts.add_windows(windows)
    for n in (n for n in atoms if n not in parts.truths):
        if n.op == "until":
            parts.add_until(n)
        else:
            call = bind_call(n, find(n.value), is_curve)
            check_exit_thresholds(model, call, formulas)
            refuse_endless_onsets(model, call)
            parts.add_call(call, (censored_at or {}).get(n, math.inf))
    is_long_run = any(call.is_long_run for call in parts.calls)
    if is_long_run:
        _refuse_all_but_sums(formulas, parts.calls)
    payoffs = substitute(formulas, parts.truths)
    finished = fold("and", dict.fromkeys(is_settled(formulas, parts.knowledge)), ONE)
    breakpoints = parts.all_breakpoints()
    if all(monitor.end < math.inf for monitor in parts.monitors):
        # The path ends at the last breakpoint anyway, so it need not test for that.
        (finished,) = substitute([finished], {breakpoints[-1] <= CLOSED: ZERO})
    may_be_smoothed = len(payoffs) == 1 and not parts.is_about_times
    quantity = Quantity(
        monitors=tuple(parts.monitors),
        calls=tuple(parts.calls),
        payoffs=tuple(payoffs),
        signed_distance=_signed_distance(payoffs[0]) if may_be_smoothed else None,
        finished=finished,
        breakpoints=breakpoints,
        sojourns=tuple(parts.sojourns.items()),
        is_conditional=given is not None,
        truths=parts.truths,
        is_long_run=is_long_run,
        points_at_the_start=_points_at_the_start(formulas, parts.calls)
        if is_curve
        else frozenset(),
    )
    return with_dwells(quantity, model)


def with_dwells(quantity: Quantity, model: Model) -> Quantity:
    """Return the quantity with the sojourns that the model's own timers need."""
    sojourns = dict(quantity.sojourns)
    for _, condition, length in model.dwells:
        sojourns[condition] = min(sojourns.get(condition, math.inf), length)
    return dataclasses.replace(quantity, sojourns=tuple(sojourns.items()))


def _refuse_all_but_sums(formulas: Sequence[Expr], calls: Sequence[Call]) -> None:
    """Refuse formulas that are not linear in long-run values, or that read anything else.

    Any other function of an average converges far more slowly, and a comparison may seem not to
    move for a very long time.
    """
    limits = {call.node for call in calls if call.is_long_run}
    is_random = Dependence({n for n in walk(formulas) if n.op in ("call", "until")})
    for n in filter(is_random, walk(formulas)):
        operands = [*filter(is_random, n.args)]
        is_scaled = len(operands) == 1 and (
            n.op == "mul" or (n.op == "div" and n.args[0] in operands)
        )
        if not (n in limits or is_scaled or n.op in ("add", "sub", "neg")):
            raise UsageError(
                "a long-run value can only be scaled, or added to others, as in "
                "'E=? [ 10 * long_run(x) + long_run(y) ]'; for a ratio ask for each part, and to "
                "test one write a bound, as in 'E<=1 [ long_run(x) ]'"
            )


def single_until(formula: Expr) -> tuple[Until, bool] | None:
    """If the formula is just one operator with a time bound, return it and whether it is
    negated."""
    negated = False
    while formula.op == "not":
        formula, negated = formula.args[0], not negated
    if formula.op != "until" or any(map(is_temporal, formula.args)):
        return None
    return (Until.of(formula), negated) if Until.of(formula).end < math.inf else None


def _of_single_until(formula: Expr, until: Until, negated: bool, overrun: float | None) -> Quantity:
    """Return the quantity of a single operator.

    Its signed distance is its hit less the end of its window. By default the overrun is a quarter
    of the window. That bounds the smoothing width δ, and so keeps it clear of the window's start.
    """
    if overrun is None:
        overrun = (until.end - until.start) / 4
    monitors, time = [Monitor(until.goal, until.start, until.end + overrun)], hit(0)
    if until.hold is not ONE:
        monitors.append(Monitor(~until.hold, 0.0, until.end + overrun))
        time = select(hit(0) <= hit(1), hit(0), NEVER)
    reached, lateness = time <= until.end, time - until.end
    return Quantity(
        monitors=tuple(monitors),
        calls=(),
        payoffs=(~reached if negated else reached,),
        signed_distance=(-lateness if negated else lateness) if overrun else None,
        finished=fold("or", (hit(i) < NEVER for i in range(len(monitors))), ZERO),
        breakpoints=tuple(sorted({0.0, until.start, until.end})),
        overrun=overrun,
        truths={until.node: reached},
    )


class _Parts:
    """Collects the monitors and calls of some formulas, and what each is known to be along the
    way."""

    def __init__(self) -> None:
        self.monitors: list[Monitor] = []
        self.calls: list[Call] = []
        self.sojourns: dict[Expr, float] = {}
        self.breakpoints = {0.0}
        self.truths: dict[Expr, Expr] = {}
        self.knowledge: dict[Expr, Knowledge] = {}

    @property
    def is_about_times(self) -> bool:
        """Whether the payoff depends on hits. No comparison of values can then be smoothed."""
        return bool(self.truths) or any(monitor.end == math.inf for monitor in self.monitors)

    def all_breakpoints(self) -> tuple[float, ...]:
        """Return the breakpoints in order.

        A horizon of 0 ends a span of no length. A grid needs some length, so if there is no other
        horizon, a span follows that no path enters.
        """
        times, horizons = sorted(self.breakpoints), [x.horizon for x in self.calls]
        horizons += [monitor.horizon for monitor in self.monitors]
        if 0 not in horizons:
            return tuple(times)
        return (0.0, *times) if len(times) > 1 else (0.0, 0.0, 1.0)

    def add_windows(self, windows: Sequence[Until]) -> None:
        """Add operators that differ only in their ends, of which the last comes first.

        Each is true if the hit is no later than its end, so the path need not stop at those.
        """
        longest, unless = windows[0], None
        is_over = longest.end <= CLOSED
        if longest.hold is not ONE:
            unless = self._add_monitor(Monitor(~longest.hold, 0.0, longest.end))
            is_over |= hit(unless) < NEVER
        i = self._add_monitor(Monitor(longest.goal, longest.start, longest.end, None, unless, True))
        known, stop = Knowledge(ZERO, ZERO, is_over | (hit(i) < NEVER)), longest.end
        for until in windows:
            self.truths[until.node], self.knowledge[until.node] = hit(i) <= until.end, known
            if 0 < (until.end - until.start) * _RATIO_OF_BREAKPOINTS < stop - until.start:
                self.breakpoints.add(stop := until.end)

    def add_until(self, n: Expr) -> None:
        """Add ``a U b``, with a monitor for the failure of a, and one for each alternative of b."""
        until, unless = Until.of(n), None
        is_over = until.end <= CLOSED
        if until.hold is not ONE:
            unless = self._add_monitor(Monitor(~until.hold, 0.0, until.end))
        met, failed = ZERO, ONE
        for condition, inner in alternatives(until):
            i = self._add_monitor(Monitor(condition, until.start, until.end, inner, unless))
            is_closed = is_over if unless is None else is_over | (hit(unless) < NEVER)
            if inner is None:
                met |= (hit(i) < NEVER) & (ONE if unless is None else hit(i) <= hit(unless))
            else:
                met |= hit(i) < NEVER
                is_closed &= (candidate(i) >= NEVER) | (candidate(i) + inner.delay < CLOSED)
                for each in (condition, inner.hold):
                    self._add_sojourn(each, inner.delay)
            failed &= is_closed & (hit(i) >= NEVER)
        self.truths[n], self.knowledge[n] = met, Knowledge(met, failed, met | failed)

    def add_call(self, call: Call, censored_at: float) -> None:
        """Add a call, with the monitor or the sojourn that its functional needs."""
        needs = call.functional.declared("needs")
        if "exit" in needs:
            call = dataclasses.replace(call, horizon=min(call.horizon, censored_at))
        is_known = call.horizon <= CLOSED
        if call.until is not None:
            monitor = self._add_monitor(Monitor(call.until, 0.0, censored_at))
            call, is_known = dataclasses.replace(call, monitor=monitor), hit(monitor) < NEVER
            if censored_at < math.inf:
                is_known |= censored_at <= CLOSED
        elif "exit" in needs:
            monitor = self._add_monitor(Monitor(~call.expression, 0.0, call.horizon))
            call = dataclasses.replace(call, monitor=monitor, expression=hit(monitor) >= NEVER)
            is_known |= hit(monitor) < NEVER
        if needs & {"spells", "onsets"}:
            sojourn = self._add_sojourn(call.expression, math.inf)
            shown = onsets(len(self.calls)) if "onsets" in needs else holding(sojourn)
            call = dataclasses.replace(call, sojourn=sojourn, expression=shown)
        if call.functional.implements("is_settled"):
            is_known |= settled(len(self.calls)) > 0
        self.calls.append(call)
        self.breakpoints |= {call.start, call.horizon, *call.fixings} - {math.inf}
        self.knowledge[call.node] = Knowledge(ZERO, ZERO, is_known)

    def _add_monitor(self, monitor: Monitor) -> int:
        """Add a monitor, unless an equal one is there, and return its number."""
        if monitor not in self.monitors:
            self.monitors.append(monitor)
            self.breakpoints |= {monitor.start, monitor.end, monitor.horizon} - {math.inf}
        return self.monitors.index(monitor)

    def _add_sojourn(self, condition: Expr, length: float) -> int:
        """Have the sojourns of a condition timed, down to this length, and return its number."""
        self.sojourns[condition] = min(self.sojourns.get(condition, math.inf), length)
        return [*self.sojourns].index(condition)


def _points_at_the_start(formulas: Sequence[Expr], calls: Sequence[Call]) -> frozenset[int]:
    """Return the numbers of the formulas whose operators and calls all have the horizon 0."""
    at_once = {call.node for call in calls if call.horizon == 0}
    at_once |= {n for n in atoms_of(formulas) if single_until(n) and Until.of(n).end == 0}
    return frozenset(k for k, formula in enumerate(formulas) if at_once >= {*atoms_of([formula])})


def _alike_but_for_their_ends(atoms: Sequence[Expr]) -> list[list[Until]]:
    """Return the sets of bounded operators that can share a monitor, with the latest end first."""
    found: dict[Until, list[Until]] = {}
    for n in atoms:
        if n.op == "until" and single_until(n):
            found.setdefault(Until.of(n)._replace(end=0.0), []).append(Until.of(n))
    return [sorted(own, key=lambda until: -until.end) for own in found.values() if len(own) > 1]


def atoms_of(formulas: Sequence[Expr]) -> list[Expr]:
    """Return the calls and the temporal operators that are not inside another."""
    order, outside = walk(formulas), set(formulas)
    for n in reversed(order):
        if n in outside and n.op not in ("until", "call"):
            outside.update(n.args)
    return [n for n in order if n in outside and n.op in ("until", "call")]


def _signed_distance(payoff: Expr) -> Expr | None:
    """For a payoff that is one comparison, return the difference that is negative where it is 1."""
    sign = 1.0
    while payoff.op == "not":
        payoff, sign = payoff.args[0], -sign
    return sign * (payoff.args[0] - payoff.args[1]) if payoff.op in ("lt", "le") else None
