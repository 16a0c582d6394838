"""Decides whether to run a model unit by unit, and what each kind of unit must compute."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hybrid_models.expressions.expr import ZERO, Expr, const, node
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Call, Quantity
from mlmc_plugins.paths.program import Observer
from mlmc_plugins.plugins.plugin import BUILTIN
from mlmc_plugins.plugins.selected import Origin, Selected
from mlmc_plugins.populations import shares
from mlmc_plugins.populations.kinds import Kind, kinds_of
from mlmc_plugins.populations.observer import UnitObserver
from mlmc_plugins.populations.units import units_of
from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment

_FEWEST_UNITS = 4
"""With fewer units that have transitions, running the model whole is as quick."""
_MOST_KINDS = 6
"""Each kind is compiled separately. With more kinds, that would take the time that was saved."""


@dataclass(frozen=True)
class Part:
    """One kind of unit, and the quantity to compute on each of its paths."""

    kind: Kind
    quantity: Quantity
    observer: Observer


@dataclass(frozen=True)
class Plan:
    """How to run a population.

    Each part has its shares of ``split.goals`` as monitors. Its calls are its shares of
    ``split.linear_calls``, and then the first and the last value of its share of each sum.
    """

    split: shares.Split
    parts: Sequence[Part]


def plan_of(model: Model, quantity: Quantity) -> Plan | None:
    """Return a plan, or None if the model must be run whole or would gain nothing."""
    if len(model.modes) > 1 or len(model.transitions) < _FEWEST_UNITS:
        return None
    if quantity.sojourns or quantity.is_open_ended or not all(c.is_plain for c in quantity.calls):
        return None
    dynamics = dynamics_of(model)
    units = units_of(dynamics)
    if sum(bool(unit.transitions) for unit in units) < _FEWEST_UNITS:
        return None
    try:
        split = shares.split(dynamics, units, quantity)
    except shares.Inseparable:
        return None
    wanted = [*split.goals.values(), *split.linear_calls.values(), *(s.shares for s in split.sums)]
    kinds = kinds_of(dynamics, units, wanted)
    if len(kinds) > _MOST_KINDS:
        return None
    return Plan(split, [_part(kind, split, quantity) for kind in kinds])


def _part(kind: Kind, split: shares.Split, quantity: Quantity) -> Part:
    """Build a kind's own quantity from its shares, in the order that ``plan_of`` gave them."""
    own = iter(kind.shares)
    monitors = [replace(quantity.monitors[i], goal=next(own), unless=None) for i in split.goals]
    calls = [_with_expression(quantity.calls[i], next(own)) for i in split.linear_calls]
    terms = [next(own) for _ in split.sums]
    for term, each in zip(terms, split.sums, strict=True):
        horizon = each.horizon or quantity.breakpoints[-1]
        for label, functional in _END_VALUES.items():
            calls.append(
                Call(node("call", [term, const(horizon)], label), functional, term, horizon, ())
            )
    logged = tuple(
        term for term, each in zip(terms, split.sums, strict=True) if each.horizon is None
    )
    # A unit that has settled a lone G, F or U has no more to tell.
    finished = ZERO if calls or len(quantity.truths) > 1 else quantity.finished
    own_quantity = Quantity(
        tuple(monitors), tuple(calls), (), None, finished, quantity.breakpoints, quantity.overrun
    )
    return Part(kind, own_quantity, UnitObserver(tuple(kind.constants), logged))


def _with_expression(call: Call, expression: Expr) -> Call:
    """Return the same call of a functional on another expression."""
    return replace(
        call,
        node=node("call", [expression, *call.node.args[1:]], call.node.value),
        expression=expression,
    )


class _EndValue(Functional):
    """The functional that gives an expression's value at the start, or else at the horizon."""

    needs = frozenset[str]()
    cacheable = True

    def __init__(self, first: bool) -> None:
        self._first = first

    def start(self, first: Instant) -> Array:
        return first.value.copy()

    def update(self, state: Array, segment: Segment) -> Array:
        return state

    def finish(self, state: Array, last: Instant) -> Array:
        return state if self._first else last.value


_END_VALUES = {
    label: Selected(_EndValue(label == "start"), "functional", label, Origin(BUILTIN), label)
    for label in ("start", "final")
}
