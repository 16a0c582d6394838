"""Decides whether units that act on each other can run apart, and what each kind must exchange."""

from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import replace

from hybrid_models.expressions.expr import ZERO, Dependence, Expr, apply, walk
from hybrid_models.model import Model
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.populations.decoupling import Decoupled, decoupled
from mlmc_plugins.populations.influence import influence_of
from mlmc_plugins.populations.lockstep import Lockstep
from mlmc_plugins.populations.plan import (
    Interaction,
    Part,
    Plan,
    may_be_a_population,
    plan_for_units,
)
from mlmc_plugins.populations.ports import Ports
from mlmc_plugins.populations.resolution import CoupledObserver
from mlmc_plugins.populations.shares import Inseparable, Shares
from mlmc_plugins.populations.wiring import Wiring

_SORTS: Sequence[Callable[[Ports], Iterable[Expr]]] = (
    lambda own: own.inputs,
    lambda own: own.inboxes,
    lambda own: own.outputs,
    lambda own: own.outboxes,
)
"""Each of these lists a unit's ports of one sort."""


def coupled_plan_of(model: Model, quantity: Quantity) -> Plan | None:
    """Return a plan with exchanges, or None if the form of the model or the property forbids it."""
    has_a_horizon_of_0 = quantity.breakpoints.count(0.0) > 1  # Exchanges need spans with cells.
    if not may_be_a_population(model, quantity) or _calls_python(model) or has_a_horizon_of_0:
        return None
    try:
        return _plan(decoupled(model), quantity)
    except Inseparable:
        return None


def _plan(apart: Decoupled, quantity: Quantity) -> Plan:
    if not any(own.inputs or own.inboxes for own in apart.ports.values()):
        raise Inseparable
    influence = influence_of(apart)
    # The ports are treated as further shares of the property. So units are of one kind only if
    # their ports are alike too, and each kind gets its ports in terms of its own constants.
    sorts = [_as_shares(apart, sort) for sort in _SORTS]
    plan = plan_for_units(
        apart.model, [*apart.ports], quantity, [s for sort in sorts for s in sort]
    )
    kicked = {x for own in apart.ports.values() for x in own.inboxes}
    if kicked:
        _refuse_to_see_delays(plan, quantity, kicked)
    watched = [
        *(m.goal for m in quantity.monitors),
        *(c.expression for c in quantity.calls if c.is_followed),
    ]
    wiring = Wiring(apart, [part.kind.units for part in plan.parts], influence.extrapolated)
    interaction = Interaction(
        wiring, influence.roles, influence.best_order, not kicked.isdisjoint(walk(watched))
    )
    sizes = [*map(len, sorts)]
    parts = [_in_lockstep(part, sizes, interaction, influence.extrapolated) for part in plan.parts]
    return replace(plan, parts=parts, interaction=interaction, receipts=apart.receipts)


def _as_shares(apart: Decoupled, sort: Callable[[Ports], Iterable[Expr]]) -> list[Shares]:
    """Return every unit's first port of one sort, then every unit's second, and so on."""
    shares: dict[int, Shares] = {}
    for unit, own in apart.ports.items():
        for k, port in enumerate(sort(own)):
            shares.setdefault(k, {})[unit] = port
    return [*shares.values()]


def _refuse_to_see_delays(plan: Plan, quantity: Quantity, kicked: Set[Expr]) -> None:
    """Refuse a property that could tell, on every level, that a kick takes time to arrive.

    It could by asking which of two goals is met first, or by following a sum from which an amount
    is missing while it is on its way.
    """
    followed = [each.shares for each in plan.split.sums if each.horizon is None]
    is_kicked = not kicked.isdisjoint(walk(e for shares in followed for e in shares.values()))
    if is_kicked or len(quantity.monitors) > 1:
        raise Inseparable


def _in_lockstep(
    part: Part, sizes: Sequence[int], interaction: Interaction, linear: Set[Expr]
) -> Part:
    """Give a part the schedule that exchanges its ports.

    The ports are the last of its shares, and ``sizes`` says how many there are of each of
    ``_SORTS``. ``linear`` has the inputs that are extrapolated.
    """
    shares = iter(part.kind.shares[-sum(sizes) :])
    inputs, kicked, outputs, outboxes = (
        tuple(port for _, port in zip(range(size), shares, strict=False) if port is not ZERO)
        for size in sizes
    )
    model, depends = part.kind.model, Dependence({*inputs, *kicked})
    rates = {t: t.rate for t in model.transitions if t.rate is not None and depends(t.rate)}
    # An input that is out of date may make a rate negative. The observer notes that, and the path
    # goes on with the rate 0.
    transitions = [
        replace(t, rate=apply("max", rates[t], 0)) if t in rates else t for t in model.transitions
    ]
    observer = CoupledObserver(
        part.observer.constants,
        part.observer.logged,
        sent=(*outputs, *outboxes),
        rates=(*rates.values(),),
        receipts=int(bool(kicked)),
        has_order=interaction.has_order,
    )
    smooth = tuple(x for x in inputs if x in linear)
    return Part(
        replace(part.kind, model=replace(model, transitions=tuple(transitions))),
        replace(part.quantity, finished=ZERO),  # The others go on needing this unit.
        observer,
        Lockstep(inputs, kicked, outboxes, smooth, observer),
    )


def _calls_python(model: Model) -> bool:
    """Return whether the model has an uncompiled function, whose features only whole paths find."""
    roots = [e for m in model.modes.values() for e in (*m.drift.values(), *m.diffusion.values())]
    roots += [
        e for t in model.transitions for e in (t.when, t.rate, *t.reset.values()) if e is not None
    ]
    return any(n.op == "external" for n in walk(roots))
