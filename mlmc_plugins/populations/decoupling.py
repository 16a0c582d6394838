"""Rewrites a model of units that act on each other as one of separate units with ``ports``.

Each unit of the new model is an ordinary hybrid system, whose inputs are variables with no
equation. A kick becomes an addition to the sender's outbox, and a new forced transition of the
receiver empties its inbox. That transition is called a *receipt*. Whatever cannot be written in
this way raises ``Inseparable``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hybrid_models.expressions.expr import ZERO, Expr, apply, fold, name, walk
from hybrid_models.model import Mode, Model, Transition
from mlmc_plugins.populations.ports import PortFinder, Ports, Signal, Term, inbox_of
from mlmc_plugins.populations.shares import Inseparable
from mlmc_plugins.populations.units import Unit

_START_VALUES = {"@input": 1.0, "@inbox": 0.0}
"""Ports start at these parameters, so that nothing takes them for whole numbers. An input gets its
true value before its unit moves."""


@dataclass(frozen=True)
class Decoupled:
    """A model in which no unit reads or changes the variables of another."""

    model: Model
    ports: Mapping[Unit, Ports]
    receipts: int
    """The number of receipts. They come before the transitions of the original model."""


def decoupled(model: Model) -> Decoupled:
    """Rewrite a model that has one mode, or raise ``Inseparable``."""
    finder, (mode,) = PortFinder(model), model.modes.values()
    for variable, walls in model.walls.items():
        if any(finder.units_read_by(bound) - {finder.unit_of[name(variable)]} for bound in walls):
            raise Inseparable
    drift = {v: finder.seen_by(finder.unit_of[name(v)], e) for v, e in mode.drift.items()}
    diffusion = {
        key: finder.seen_by(finder.unit_of[name(key[0])], e) for key, e in mode.diffusion.items()
    }
    owners = [_owner(finder, transition) for transition in model.transitions]
    transitions = [
        _within(finder, unit, transition)
        for unit, transition in zip(owners, model.transitions, strict=True)
    ]
    receipts = {unit: _receipt(model, own) for unit, own in finder.ports.items() if own.inboxes}
    for number, unit in enumerate([*receipts, *owners]):
        unit.transitions.append(number)

    initial = dict(model.initial)
    for unit, own in finder.ports.items():
        starts = dict.fromkeys(own.inputs, name("@input")) | dict.fromkeys(own.outboxes, ZERO)
        starts |= dict.fromkeys(map(inbox_of, own.inboxes), name("@inbox"))
        unit.variables += starts
        initial |= {x.value: start for x, start in starts.items()}
        # The pilot watches a kicked variable as it does any output.
        own.outputs |= dict.fromkeys(own.inboxes)
    new = replace(
        model,
        all_variables=tuple(x.value for unit in finder.ports for x in unit.variables),
        parameters={**model.parameters, **_START_VALUES},
        initial=initial,
        modes={model.initial_mode: Mode(drift, diffusion)},
        transitions=(*receipts.values(), *transitions),
    )
    _divide_randomness(new, finder)
    return Decoupled(new, finder.ports, len(receipts))


def _owner(finder: PortFinder, transition: Transition) -> Unit:
    """Return the unit that fires a transition. All that it does to the others must be kicks.

    That is the unit whose variables it overwrites, if there is one. Otherwise any unit would do,
    and one that its guard or its rate reads is preferred.
    """
    trigger = transition.rate if transition.when is None else transition.when
    assert trigger is not None
    read = finder.units_read_by(trigger)
    changed = {name(v): new for v, new in transition.reset.items() if new is not name(v)}
    overwritten = {finder.unit_of[x] for x, new in changed.items() if _increment(new, x) is None}
    if len(overwritten) > 1:
        raise Inseparable
    units = [finder.unit_of[x] for x in changed]
    both = [unit for unit in units if unit in read]
    only_read = [*read] if len(read) == 1 else []
    return [*overwritten, *both, *only_read, *units, next(iter(finder.ports))][0]


def _increment(new: Expr, variable: Expr) -> Expr | None:
    """Return the a for which a reset is ``variable + a``, or None if it is not written so."""
    amount = ZERO
    while new is not variable:
        if new.op == "add" and new.args[1] is variable:
            return amount + new.args[0]
        if new.op not in ("add", "sub"):
            return None
        new, amount = new.args[0], apply(new.op, amount, new.args[1])
    return amount


def _within(finder: PortFinder, unit: Unit, transition: Transition) -> Transition:
    """Rewrite a transition so that it reads and changes only its own unit."""
    when, rate = (
        None if trigger is None else finder.seen_by(unit, trigger)
        for trigger in (transition.when, transition.rate)
    )
    reset: dict[str, Expr] = {}
    outboxes: dict[Expr, Expr] = {}
    own = finder.ports[unit]
    for variable, new in transition.reset.items():
        x = name(variable)
        if finder.unit_of[x] is unit:
            reset[variable] = finder.seen_by(unit, new)
        elif (amount := _increment(new, x)) is not None and amount is not ZERO:
            weight, value = finder.factored(amount)
            if value not in outboxes:
                label = f"(kicks {len(own.outboxes) + 1} from {unit.variables[0].value})"
                outboxes[value] = name(label)
                own.outboxes.append(outboxes[value])
                own.refuse_too_many()
            inboxes = finder.ports[finder.unit_of[x]].inboxes
            inboxes.setdefault(x, Signal()).add(Term(unit, outboxes[value], weight))
    reset |= {box.value: box + finder.seen_by(unit, value) for value, box in outboxes.items()}
    return replace(transition, when=when, rate=rate, reset=reset)


def _receipt(model: Model, own: Ports) -> Transition:
    """Return the transition that adds a unit's waiting kicks to its variables."""
    reset = {x.value: x + inbox_of(x) for x in own.inboxes}
    reset |= {inbox_of(x).value: ZERO for x in own.inboxes}
    label = f"a kick to {next(iter(own.inboxes)).value}"
    has_kicks = fold("or", (apply("ne", inbox_of(x), 0) for x in own.inboxes), ZERO)
    return Transition(label, (model.initial_mode,), has_kicks, None, {}, reset)


def _divide_randomness(model: Model, finder: PortFinder) -> None:
    """Give each unit its Wiener processes. No process or draw may serve two units."""
    (mode,) = model.modes.values()
    users: dict[object, set[Unit]] = {}
    for variable, noise in mode.diffusion:
        users.setdefault(noise, set()).add(finder.unit_of[name(variable)])
    for unit in finder.ports:
        values = [model.initial[x.value] for x in unit.variables]
        values += [e for i in unit.transitions for e in model.transitions[i].reset.values()]
        for draw in (n for n in walk(values) if n.op == "draw"):
            users.setdefault(draw, set()).add(unit)
    if any(len(units) > 1 for units in users.values()):
        raise Inseparable
    for k, noise in enumerate(model.noises):
        for unit in users.get(noise, ()):
            unit.processes.append(k)
