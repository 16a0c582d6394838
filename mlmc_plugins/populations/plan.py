"""Whether to run a model unit by unit, and the recipe for each kind of unit."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, const, fold, name, node, select
from hybrid_models.model import Model
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.monitors.quantity import Call, Quantity
from mlmc_plugins.paths.log import Log
from mlmc_plugins.paths.program import Observer, PathProgram
from mlmc_plugins.plugins.plugin import BUILTIN
from mlmc_plugins.plugins.selected import Origin, Selected
from mlmc_plugins.populations import shares
from mlmc_plugins.populations.kinds import Kind, kinds_of
from mlmc_plugins.populations.units import units_of
from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment

UNITS = Table("units")
"""The number of units, then for each: its constants, and the numbers of its transitions."""
CHANGES = Log("changes")
_FEWEST_UNITS, _MOST_KINDS = 4, 6
"""With fewer units that have events, or more kinds to compile, the whole model is as quick."""


@dataclass(frozen=True)
class Part:
    """One kind of unit, and what to find out on each of its paths."""

    kind: Kind
    quantity: Quantity
    observer: Observer


@dataclass(frozen=True)
class Plan:
    """A part has ``split.goals`` as monitors, and as calls ``linear_calls`` and then ``sums``."""

    split: shares.Split
    parts: Sequence[Part]


def plan_of(model: Model, quantity: Quantity) -> Plan | None:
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
    return (
        Plan(split, [_part(kind, split, quantity) for kind in kinds])
        if len(kinds) <= _MOST_KINDS
        else None
    )


def _part(kind: Kind, split: shares.Split, quantity: Quantity) -> Part:
    own = iter(kind.shares)
    monitors = [replace(quantity.monitors[i], goal=next(own), unless=None) for i in split.goals]
    calls = [_on(quantity.calls[i], next(own)) for i in split.linear_calls]
    terms = [next(own) for _ in split.sums]
    for term, each in zip(terms, split.sums, strict=True):
        horizon = each.horizon or quantity.breakpoints[-1]
        for label, functional in _ENDS.items():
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
    return Part(kind, own_quantity, _UnitObserver(tuple(kind.constants), logged))


def _on(call: Call, expression: Expr) -> Call:
    return replace(
        call,
        node=node("call", [expression, *call.node.args[1:]], call.node.value),
        expression=expression,
    )


@dataclass(frozen=True)
class _UnitObserver(Observer):
    """Path number p of the batch is unit p mod U of the population's path p div U."""

    constants: tuple[Expr, ...]
    logged: tuple[Expr, ...]

    def numbered(self, path_program: PathProgram) -> Expr:
        program = path_program.program
        values = [
            program.read(UNITS, self._row(path_program) + i) for i in range(len(self.constants))
        ]
        program.assign(dict(zip(map(program.declare, self.constants), values, strict=True)))
        program.assign({program.declare(_LAST_TIME): -1})
        return path_program.path.number

    @contextlib.contextmanager
    def firing(self, path_program: PathProgram, transition: Expr) -> Iterator[None]:
        """Within an instant a transition must wait for those before it in its own unit."""
        program = path_program.program
        before = [program.let(term) for term in self.logged]
        yield
        if self.logged:
            number = program.read(UNITS, self._row(path_program) + len(self.constants) + transition)
            rank = select(_LAST_TIME < TIME, number, apply("max", number, program.declare(_RANK)))
            program.assign({_RANK: rank, _LAST_TIME: TIME})
            changes = [term - old for term, old in zip(self.logged, before, strict=True)]
            with program.when(fold("or", (apply("ne", change, 0) for change in changes), ZERO)):
                CHANGES.append(
                    program, [self._whole_path(path_program), TIME, INSTANT, _RANK, *changes]
                )

    def _whole_path(self, path_program: PathProgram) -> Expr:
        return apply(
            "floor", (path_program.path.number + 0.5) / path_program.program.read(UNITS, 0)
        )

    def _row(self, path_program: PathProgram) -> Expr:
        unit = path_program.path.number - self._whole_path(
            path_program
        ) * path_program.program.read(UNITS, 0)
        return 1 + unit * (len(self.constants) + len(path_program.path.dynamics.model.transitions))


_LAST_TIME, _RANK = name("@last transition's time"), name("@rank")


class _End(Functional):
    """The value at the start, or else at the horizon."""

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


_ENDS = {
    label: Selected(_End(label == "start"), "functional", label, Origin(BUILTIN), label)
    for label in ("start", "final")
}
