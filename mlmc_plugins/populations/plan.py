"""Decides whether to run a model unit by unit, and what each kind of unit must compute."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from hybrid_models.expressions.expr import ZERO, Expr, const, node
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Call, Quantity
from mlmc_plugins.paths.program import PathProgram
from mlmc_plugins.paths.schedule import Schedule, WholePaths
from mlmc_plugins.plugins.plugin import BUILTIN
from mlmc_plugins.plugins.selected import Origin, Selected
from mlmc_plugins.populations import shares
from mlmc_plugins.populations.influence import Role
from mlmc_plugins.populations.kinds import Kind, kinds_of
from mlmc_plugins.populations.observer import UnitObserver
from mlmc_plugins.populations.units import Unit, units_of
from mlmc_plugins.populations.wiring import Wiring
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
    observer: UnitObserver
    schedule: Callable[[PathProgram], Schedule] = WholePaths


@dataclass(frozen=True)
class Interaction:
    """How the units of a coupled population act on each other."""

    wiring: Wiring
    roles: Sequence[Role]
    best_order: float
    """The best weak order that is believed of the exchanges."""
    watches_kicks: bool
    """Whether the property reads a variable that is kicked."""

    @property
    def has_order(self) -> bool:
        """Whether it may matter in which order the transitions of one instant fire."""
        return any(role.is_ordered for role in self.roles)


@dataclass(frozen=True)
class Plan:
    """How to run a population.

    Each part has its shares of ``split.goals`` as monitors. Its calls are its shares of
    ``split.linear_calls``, and then the first and the last value of its share of each sum.
    """

    model: Model
    """The model whose units these are. If they are coupled, it is the decoupled one."""
    split: shares.Split
    parts: Sequence[Part]
    interaction: Interaction | None = None
    """It is None if the units are independent."""
    receipts: int = 0
    """The number of transitions that only receive kicks. In ``model`` they precede the user's."""


def may_be_a_population(model: Model, quantity: Quantity) -> bool:
    """Return whether the model has transitions enough, and the property is simple enough."""
    if len(model.modes) > 1 or model.delays or len(model.transitions) < _FEWEST_UNITS:
        return False
    is_plain = all(call.is_plain for call in quantity.calls)
    return is_plain and not (quantity.sojourns or quantity.is_open_ended)


def plan_of(model: Model, quantity: Quantity) -> Plan | None:
    """Return a plan for independent units, or None if there are none or it would gain nothing."""
    if not may_be_a_population(model, quantity):
        return None
    try:
        return plan_for_units(model, units_of(dynamics_of(model)), quantity)
    except shares.Inseparable:
        return None


def plan_for_units(
    model: Model, units: Sequence[Unit], quantity: Quantity, more: Sequence[shares.Shares] = ()
) -> Plan:
    """Return the plan, or raise ``Inseparable``.

    ``more`` has further expressions of each unit, which are appended to its shares of the property.
    """
    if sum(bool(unit.transitions) for unit in units) < _FEWEST_UNITS:
        raise shares.Inseparable
    dynamics = dynamics_of(model)
    split = shares.split(dynamics, units, quantity)
    wanted = [*split.goals.values(), *split.linear_calls.values(), *(s.shares for s in split.sums)]
    kinds = kinds_of(dynamics, units, [*wanted, *more])
    if len(kinds) > _MOST_KINDS:
        raise shares.Inseparable
    return Plan(model, split, [_part(kind, split, quantity) for kind in kinds])


def _part(kind: Kind, split: shares.Split, quantity: Quantity) -> Part:
    """Build a kind's own quantity from its shares, in the order of ``plan_for_units``."""
    own = iter(kind.shares)
    monitors = [replace(quantity.monitors[i], goal=next(own), unless=None) for i in split.goals]
    calls = [_with_expression(quantity.calls[i], next(own)) for i in split.linear_calls]
    terms = [next(own) for _ in split.sums]
    for term, each in zip(terms, split.sums, strict=True):
        horizon = quantity.breakpoints[-1] if each.horizon is None else each.horizon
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
