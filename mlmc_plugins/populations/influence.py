"""Decides whether the inputs of decoupled units may be held from one exchange to the next.

A drift, a noise or a rate counts only through its integral over time. If it reads an input that is
at most one grid cell h old, it errs by O(h), and the levels remove that. So does a kick that comes
at most h late. But a guard or a reset reads its inputs at an instant, and a stale value may then
give another outcome however small h is. A shared repair crew could be taken twice.

Guards and resets must therefore read exact inputs. A transition is *timed* if its guard reads only
clocks, so that it fires at the same instants on every path. There is an exchange at each of those.
So a timed transition may read any input. Any other guard or reset may read only the inputs that
nothing but timed transitions can change.

A quantity that moves could also sweep across a narrow peak of a function between two exchanges. No
level would see that, so whatever moves may reach other units only through functions that have none.

A pulse could also start with a jump of one unit, as ``stage == 1``, ``age < 0.001`` and
``t < last + 0.001`` do. The port would show nothing brief. So a variable of a single unit that
jumps at random times may enter only polynomials, and the time may not be measured from an input.
"""

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

from hybrid_models.expressions.expr import TIME, Dependence, Expr, name, walk
from hybrid_models.model import Model, Transition
from mlmc_plugins.equations.dynamics import always_noisy, dynamics_of
from mlmc_plugins.populations.decoupling import Decoupled
from mlmc_plugins.populations.peaks import beyond_polynomials, may_have_a_peak
from mlmc_plugins.populations.ports import Signal
from mlmc_plugins.populations.shares import Inseparable


class Role(NamedTuple):
    """How a transition bears on the other units."""

    interacts: bool
    """It changes what they read, or it depends on them by more than its rate."""
    is_timed: bool
    is_ordered: bool
    """Its place among the other units' transitions of the same instant may matter."""


@dataclass(frozen=True)
class Influence:
    """What the units of a decoupled model do to each other."""

    roles: Sequence[Role]
    """The role of each transition."""
    extrapolated: Set[Expr]
    """The inputs that may be given values that they never had. Only the drifts of variables with a
    constant noise read them, and linearly. So no such value can be out of a function's domain, or
    take a variable to where it could not be."""
    best_order: float
    """The best weak order that is believed of the exchanges."""


def influence_of(apart: Decoupled) -> Influence:
    """Find the roles, or raise ``Inseparable`` if a guard or a reset may read a stale input."""
    model, everyone = apart.model, apart.ports.values()
    inputs = {x: signal for own in everyone for x, signal in own.inputs.items()}
    reads = {signal: _names(t.value for t in signal) for signal in {*inputs.values()}}
    sent = _names(e for own in everyone for e in own.outputs)
    sent |= {box for own in everyone for box in own.outboxes}
    transitions, moving = model.transitions[apart.receipts :], dynamics_of(model).moving
    read_by = [_names([*_guard(t), *t.reset.values()]) for t in transitions]
    set_by = [{*map(name, t.reset)} for t in transitions]
    kicked = {x: signal for own in everyone for x, signal in own.inboxes.items()}

    clocks = _clocks(model, {*inputs, *kicked})
    is_timed = [t.when is not None and _reads_only(t.when, clocks, model) for t in transitions]
    untimed = {x for timed, own in zip(is_timed, set_by, strict=True) if not timed for x in own}
    untimed |= {x for x, signal in kicked.items() if any(t.value in untimed for t in signal)}
    unsteady = untimed | moving
    stale = {signal for signal, read in reads.items() if not unsteady.isdisjoint(read)}
    watched: set[Signal] = set()
    for timed, read in zip(is_timed, read_by, strict=True):
        signals = {inputs[x] for x in read if x in inputs}
        if not timed and not stale.isdisjoint(signals):
            raise Inseparable
        watched |= signals - stale

    (mode,) = model.modes.values()
    rates = [t.rate for t in transitions if t.rate is not None]
    varying = {x for x, signal in inputs.items() if not moving.isdisjoint(reads[signal])}
    integrands = [*mode.drift.values(), *mode.diffusion.values(), *rates]
    if may_have_a_peak(integrands, varying):
        raise Inseparable
    if may_have_a_peak([e for own in everyone for e in own.outputs], moving):
        raise Inseparable

    lone = {x for x, signal in inputs.items() if len(signal.terms) == 1}
    jumping = untimed.intersection(set().union(*set_by)) - _two_valued(model, {*moving, *kicked})
    reads_a_jump = Dependence({x for x in lone if not jumping.isdisjoint(reads[inputs[x]])})
    reads_a_mark, reads_a_clock = Dependence(lone - varying), Dependence(clocks & moving)
    for n in beyond_polynomials(integrands):
        if reads_a_jump(n) or (reads_a_mark(n) and reads_a_clock(n)):
            raise Inseparable

    # Kicks commute with each other, but not with a transition that reads or sets their target.
    touched = kicked.keys() & set().union(*read_by, *set_by)
    watched_variables = set().union(*(reads[signal] for signal in watched))
    touched |= kicked.keys() & watched_variables
    decisive = watched_variables | {t.value for x in touched for t in kicked[x]}
    roles = [Role(False, False, False)] * apart.receipts
    for timed, read, changed in zip(is_timed, read_by, set_by, strict=True):
        depends = any(x in inputs or x in touched for x in read | changed)
        is_ordered = any(inputs.get(x) in stale for x in read) or not decisive.isdisjoint(changed)
        roles.append(Role(depends or not sent.isdisjoint(changed), timed, is_ordered))
    held = {x for x in _names(integrands) if inputs.get(x) in stale}
    extrapolated = _linear_inputs(model, held)
    is_first_order = bool(kicked) or extrapolated != held
    return Influence(roles, extrapolated, 1.0 if is_first_order else 2.0)


def _names(roots: Iterable[Expr]) -> set[Expr]:
    return {n for n in walk(roots) if n.op == "name"}


def _guard(transition: Transition) -> list[Expr]:
    return [] if transition.when is None else [transition.when]


def _reads_only(root: Expr, variables: Set[Expr], model: Model) -> bool:
    """Return whether an expression draws nothing, and reads no other variables than these."""
    return all(
        n.op != "draw" and (n.op != "name" or n in variables or n.value in model.parameters)
        for n in walk([root])
    )


def _clocks(model: Model, excluded: Set[Expr]) -> set[Expr]:
    """Return the time and the variables whose course is the same on every path and every level.

    They run at constant speeds, and are reset only at times and to values that clocks decide.
    """
    dynamics = dynamics_of(model)
    clocks = {TIME} | {
        x
        for x in {*dynamics.x} - excluded - dynamics.noisy - dynamics.walls.keys()
        if dynamics.is_fixed(dynamics.drift.get(x, model.initial[x.value]))
        and _reads_only(model.initial[x.value], {TIME}, model)
    }
    while spoilt := {
        name(variable)
        for t in model.transitions
        for variable, new in t.reset.items()
        if name(variable) in clocks
        and (t.when is None or not all(_reads_only(e, clocks, model) for e in (t.when, new)))
    }:
        clocks -= spoilt
    return clocks


def _two_valued(model: Model, excluded: Set[Expr]) -> set[Expr]:
    """Return the variables that are only ever set to two numbers. Any function of one is linear."""
    values = {name(v): {start} for v, start in model.initial.items() if v not in model.walls}
    for t in model.transitions:
        for variable, new in t.reset.items():
            values.get(name(variable), set()).add(new)
    return {
        x
        for x, own in values.items()
        if x not in excluded and len(own) <= 2 and all(value.op == "const" for value in own)
    }


def _linear_inputs(model: Model, inputs: Set[Expr]) -> set[Expr]:
    """Return those of the inputs that ``Influence.extrapolated`` describes."""
    (mode,), noisy, reads_an_input = model.modes.values(), always_noisy(model), Dependence(inputs)
    others = [e for v, e in mode.drift.items() if name(v) not in noisy]
    others += mode.diffusion.values()
    for t in model.transitions:
        others += [e for e in (t.when, t.rate, *t.reset.values()) if e is not None]
    for n in walk(mode.drift.values()):
        depends = [*map(reads_an_input, n.args)]
        is_linear = n.op in ("add", "sub", "neg") or (n.op == "mul" and not all(depends))
        is_linear |= (n.op == "div" and not depends[1]) or (n.op == "select" and not depends[0])
        if any(depends) and not is_linear:
            others.append(n)
    return {*inputs} - {*walk(others)}
