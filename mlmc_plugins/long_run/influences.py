"""Finds the parts of a model on which a long-run value depends."""

from collections.abc import Iterator
from typing import NamedTuple

from hybrid_models.expressions.expr import TIME, Dependence, Expr, name, walk
from hybrid_models.expressions.rounding import without_ties
from hybrid_models.model import Transition
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.start import at_their_means
from mlmc_plugins.monitors.quantity import Quantity


class Influence(NamedTuple):
    """An expression that shapes the path, such as a drift, a guard or a rate."""

    expression: Expr
    label: str
    """Where it stands, in words for a message."""
    is_change_of: Expr | None = None
    """The variable whose reset it is. It may grow without harm if that variable does."""
    may_grow: bool = False
    """Whether only its changes count."""


class Influences(NamedTuple):
    parts: list[Influence]
    variables: list[Expr]
    """The variables that the parts read, among them ``MODE`` if it matters."""
    non_recurrent: set[Expr]
    """Those in which two paths may differ for ever, and yet behave alike. Such are a count, the
    time of an event, and an angle."""
    sinusoids: list[Expr]
    """The sines and cosines through which those angles act."""
    transitions: list[Transition]
    """The transitions that change any of the variables."""


def influences_on(dynamics: Dynamics, quantity: Quantity) -> Influences:
    """Follow the property back through the equations and transitions of all that it reads."""
    setters: dict[Expr, list[Transition]] = {}
    for transition in dynamics.model.transitions:
        for x in (*map(name, transition.reset), *([MODE] if transition.targets else [])):
            setters.setdefault(x, []).append(transition)
    waiting = [
        Influence(e, "the property", may_grow=call.functional.declared("long_run_of") == "change")
        for call in quantity.calls
        for e in call.expressions
    ]
    parts: dict[Influence, None] = {}
    variables: dict[Expr, None] = {}
    state, read_directly, event_times = {*dynamics.x, MODE}, set[Expr](), set[Expr]()
    sinusoids: dict[Expr, None] = {}
    while waiting:
        part = waiting.pop()
        (plain,) = at_their_means([without_ties(dynamics.with_mode_numbers(part.expression))])
        if (part := part._replace(expression=plain)) in parts:
            continue
        parts[part], nodes = None, walk([plain])
        if part.is_change_of is not None and TIME in nodes:
            event_times.add(part.is_change_of)
        sinusoids.update(dict.fromkeys(n for n in nodes if n.op in ("sin", "cos")))
        if not part.may_grow:
            read_directly.update(
                state.intersection(walk([plain], known=sinusoids)) - {part.is_change_of}
            )
        for x in (n for n in nodes if n in state):
            if x not in variables:
                variables[x] = None
                waiting += _movers_of(dynamics, x, setters.get(x, []))
    non_recurrent = event_times | (variables.keys() - read_directly)
    of_angles = [*filter(Dependence(non_recurrent - event_times), sinusoids)]
    transitions = dict.fromkeys(each for x in variables for each in setters.get(x, []))
    return Influences([*parts], [*variables], non_recurrent, of_angles, [*transitions])


def _movers_of(dynamics: Dynamics, x: Expr, setters: list[Transition]) -> Iterator[Influence]:
    coefficients = [*dynamics.rows.get(x, {}).values(), *dynamics.walls.get(x, ())]
    for coefficient in (*coefficients, *([dynamics.drift[x]] if x in dynamics.drift else [])):
        yield Influence(coefficient, f"the equation of {x.value}")
    for transition in setters:
        trigger = transition.rate if transition.when is None else transition.when
        assert trigger is not None
        for each in (trigger, dynamics.within(transition.sources), *transition.targets.values()):
            yield Influence(each, transition.label)
        if x is not MODE:
            yield Influence(transition.reset[x.value], transition.label, is_change_of=x)
