"""A property as a number on each path: its monitors and functionals, and how they combine."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr, const, is_condition, name, substitute
from hybrid_models.properties.nesting import Inner
from mlmc_plugins.plugins.selected import Selected

NEVER = const(math.inf)
CLOSED = name("@closed")
"""The time up to which all that happens to a path has happened."""


def hit(monitor: int) -> Expr:
    """When a monitor was met, or infinity."""
    return name(f"@hit{monitor}")


def candidate(monitor: int) -> Expr:
    """The time from which a monitor's inner operator may yet be met, or infinity."""
    return name(f"@candidate{monitor}")


def holding(spell: int) -> Expr:
    return name(f"@holding{spell}")


def settled(call: int) -> Expr:
    """Whether its functional has said that the rest of the path cannot change its value."""
    return name(f"@settled{call}")


@dataclass(frozen=True)
class Monitor:
    """Asks for the first time in [start, end] when the goal holds.

    With an ``inner`` operator that must hold from then too, and the hit is when that is known.
    """

    goal: Expr
    start: float
    end: float
    inner: Inner | None = None
    unless: int | None = None
    """The monitor whose hit closes its window: that of the left side of a U."""

    @property
    def horizon(self) -> float:
        return self.end + (self.inner.delay if self.inner else 0)


@dataclass(frozen=True, eq=False)
class Call:
    """One use of a functional."""

    node: Expr
    functional: Selected
    expression: Expr
    horizon: float
    args: tuple[float, ...]
    others: tuple[Expr, ...] = ()
    """Its further expressions."""
    fixings: tuple[float, ...] = ()
    monitor: int | None = None
    """The one that finds its exit, or the hit that is its horizon."""
    sojourn: int | None = None

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.expression, *self.others

    @property
    def is_followed(self) -> bool:
        """Whether its functional sees every segment."""
        return bool(self.functional.declared("needs") - {"fixings", "hit"})

    @property
    def is_plain(self) -> bool:
        """Whether it follows one expression to a horizon, and asks nothing more of the host."""
        needs = self.functional.declared("needs")
        asks_more = self.others or self.functional.implements("is_settled")
        return needs <= {"path", "high", "low", "exit"} and not asks_more


@dataclass(frozen=True, eq=False)
class Quantity:
    """``payoffs`` and ``margin`` are expressions of the calls and the monitors' hits."""

    monitors: tuple[Monitor, ...]
    calls: tuple[Call, ...]
    payoffs: tuple[Expr, ...]
    margin: Expr | None
    """What a smoother acts on: the payoff is 1 where this is negative and 0 where positive."""
    finished: Expr
    """Whether the rest of a path can no longer matter."""
    breakpoints: tuple[float, ...]
    """The times that every grid must meet, from 0."""
    overrun: float = 0.0
    """How far past the horizon a path must go for its margin, if that is a time."""
    sojourns: tuple[tuple[Expr, float], ...] = ()
    """The conditions whose spells are timed, each with the shortest length that is asked about."""
    is_conditional: bool = False
    """If so, the last payoff is the condition, and the others are 0 where it fails."""
    truths: Mapping[Expr, Expr] = field(default_factory=dict)
    """The value of each ``until`` node of the property."""

    @property
    def binary(self) -> bool:
        return all(map(is_condition, self.payoffs))

    @property
    def horizon(self) -> float:
        """Infinite if a path runs until it is settled."""
        return max([self.breakpoints[-1], *(m.end for m in self.monitors if m.end == math.inf)])

    @property
    def is_open_ended(self) -> bool:
        return self.horizon == math.inf

    @property
    def values(self) -> list[Expr]:
        """A symbol for the value of each call."""
        return [name(f"@call{i}") for i in range(len(self.calls))]

    def in_values(self, roots: Iterable[Expr]) -> list[Expr]:
        nodes = (call.node for call in self.calls)
        return substitute([*roots], dict(zip(nodes, self.values, strict=True)))
