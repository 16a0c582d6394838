"""A property as a number on each path: its monitors and functionals, and how they combine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import (
    CONDITIONS,
    ONE,
    ZERO,
    Expr,
    const,
    fold,
    name,
    select,
    walk,
)
from hybrid_models.model import Model
from hybrid_models.properties.property import Until
from mlmc_plugins.errors import UsageError
from mlmc_plugins.host.selected import Selected

NEVER = const(float("inf"))
Finder = Callable[[str], Selected]
"""Looks up a functional by name."""


def hit(monitor: int) -> Expr:
    """When a monitor's goal first held, or infinity."""
    return name(f"@hit{monitor}")


@dataclass(frozen=True, eq=False)
class Monitor:
    """Asks for the first time in [start, end] when the goal holds."""

    goal: Expr
    start: float
    end: float


@dataclass(frozen=True, eq=False)
class Call:
    """One use of a functional."""

    node: Expr
    functional: Selected
    expression: Expr
    horizon: float
    args: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Quantity:
    """``payoffs`` and ``margin`` are expressions of the calls' values and the monitors' hits."""

    monitors: tuple[Monitor, ...]
    calls: tuple[Call, ...]
    payoffs: tuple[Expr, ...]
    margin: Expr | None
    """What a smoother acts on: the payoff is 1 where this is negative and 0 where positive."""
    finished: Expr
    """Whether the rest of a path can no longer matter."""
    knots: tuple[float, ...]
    """The times that every grid must meet, from 0 to the horizon."""
    overrun: float = 0.0
    """How far past the horizon a path must go for its margin, if that is a time."""

    @property
    def binary(self) -> bool:
        return all(p.op in CONDITIONS or p in (ZERO, ONE) for p in self.payoffs)


def of_until(until: Until, overrun: float | None) -> Quantity:
    """The overrun is by default a quarter of the window, which keeps δ clear of its start."""
    if overrun is None:
        overrun = (until.end - until.start) / 4
    monitors = [Monitor(until.goal, until.start, until.end + overrun)]
    time = hit(0)
    if until.hold is not ONE:
        monitors.append(Monitor(~until.hold, 0.0, until.end + overrun))
        time = select(hit(0) <= hit(1), hit(0), NEVER)
    reached, margin = time <= until.end, time - until.end
    return Quantity(
        monitors=tuple(monitors),
        calls=(),
        payoffs=(~reached if until.negated else reached,),
        margin=(-margin if until.negated else margin) if overrun else None,
        finished=fold("or", (hit(i) < NEVER for i in range(len(monitors))), ZERO),
        knots=tuple(sorted({0.0, until.start, until.end})),
        overrun=overrun,
    )


def of_functionals(model: Model, payoffs: Sequence[Expr], find: Finder) -> Quantity:
    monitors: list[Monitor] = []
    calls: list[Call] = []
    for node in (n for n in walk(payoffs) if n.op == "call"):
        functional = find(node.value)
        expression, horizon, *args = node.args
        _check_arguments(functional, len(args))
        if "exit" in functional.declared("needs"):
            _check_exit(model, node, payoffs)
            monitors.append(Monitor(~expression, 0.0, horizon.value))
            expression = hit(len(monitors) - 1) >= NEVER
        values = tuple(a.value for a in args)
        calls.append(Call(node, functional, expression, horizon.value, values))
    if not calls:
        raise UsageError(
            "the property asks nothing about the paths; use a functional, as in final(x, 1)"
        )
    exits = (hit(i) < NEVER for i in range(len(monitors)))
    return Quantity(
        monitors=tuple(monitors),
        calls=tuple(calls),
        payoffs=tuple(payoffs),
        margin=_margin(payoffs[0]) if len(payoffs) == 1 else None,
        finished=fold("and", exits, ZERO) if len(monitors) == len(calls) else ZERO,
        knots=tuple(sorted({0.0, *(call.horizon for call in calls)})),
    )


def _margin(payoff: Expr) -> Expr | None:
    sign = 1.0
    while payoff.op == "not":
        payoff, sign = payoff.args[0], -sign
    return sign * (payoff.args[0] - payoff.args[1]) if payoff.op in ("lt", "le") else None


def _check_arguments(functional: Selected, given: int) -> None:
    expected = functional.declared("arguments")
    if given != len(expected):
        form = ", ".join(["expression", "horizon", *expected])
        raise UsageError(
            f"{functional.name} takes {len(expected) + 2} arguments, not {given + 2}; "
            f"write {functional.name}({form})"
        )


def _check_exit(model: Model, node: Expr, payoffs: Sequence[Expr]) -> None:
    condition, horizon = node.args[0], node.args[1].value
    if condition.op not in CONDITIONS and condition not in (ZERO, ONE):
        raise UsageError(
            f"the first argument of {node.value} must be a condition, such as x < 1, not a number"
        )
    if node.value.rpartition(":")[2] != "exit_time":
        return
    for test in (n for n in walk(payoffs) if n.op in ("lt", "le") and node in n.args):
        threshold = test.args[test.args[0] is node]
        if any(n.op == "call" for n in walk([threshold])):
            continue
        if (limit := number(threshold, model.parameters)) >= horizon:
            raise UsageError(
                f"exit_time stops at its horizon {horizon:g}, so comparing it with {limit:g} "
                f"says nothing about leaving by then; ask P=? [ F<={limit:g} !(condition) ], "
                "or give it a later horizon"
            )
