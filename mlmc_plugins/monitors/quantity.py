"""A ``Quantity`` is a property in the form in which it can be computed on each path.

A *monitor* records the first time at which a condition, its *goal*, holds. That time is its *hit*.
A *call* is one use of a functional. The *payoff* is the number that the property gives on a path,
and is an expression of the hits and of the calls' values. For ``F<=1 x > 2`` there is one monitor
with the goal ``x > 2``, and the payoff is ``hit <= 1``.

A path is *settled* once the rest of it cannot change the payoff.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from hybrid_models.expressions.expr import TIME, Expr, apply, const, is_condition, name, substitute
from hybrid_models.properties.nesting import Inner
from mlmc_plugins.plugins.selected import Selected

NEVER = const(math.inf)
"""The time of something that has not happened."""
CLOSED = name("@closed")
"""The time up to which every transition of the path has fired and been seen by the monitors."""


def hit(monitor: int) -> Expr:
    """Return the symbol for the time when a monitor was met. It is ``NEVER`` until then."""
    return name(f"@hit{monitor}")


def candidate(monitor: int) -> Expr:
    """Return the symbol for the time from which a monitor's inner operator may yet be met."""
    return name(f"@candidate{monitor}")


def holding(sojourn: int) -> Expr:
    """Return the symbol for whether the condition of a timed sojourn holds now."""
    return name(f"@holding{sojourn}")


def onsets(call: int) -> Expr:
    """Return the symbol for the number of times that a call's condition has come to hold."""
    return name(f"@onsets{call}")


def settled(call: int) -> Expr:
    """Return the symbol for whether a call's functional has said that its value is final."""
    return name(f"@settled{call}")


@dataclass(frozen=True)
class Monitor:
    """A monitor asks for the first time in the window [start, end] at which its goal holds."""

    goal: Expr
    start: float
    end: float
    inner: Inner | None = None
    """A nested operator that must also hold from that time. The hit is then the later time at which
    this becomes known."""
    unless: int | None = None
    """For ``a U b``, the number of the monitor of ``!a``. Its hit closes this monitor's window."""
    serves_earlier_ends: bool = False
    """Whether its hit is also compared with times at which the path does not stop."""

    @property
    def horizon(self) -> float:
        """The last time at which the monitor can be met."""
        return self.end + (self.inner.delay if self.inner else 0)


@dataclass(frozen=True, eq=False)
class Call:
    """A call is one use of a functional in a property."""

    node: Expr
    """The call as it stands in the property."""
    functional: Selected
    expression: Expr
    horizon: float
    """This is infinite if the functional ends when a condition first holds."""
    args: tuple[float, ...]
    """The further arguments that are numbers."""
    others: tuple[Expr, ...] = ()
    """The further arguments that are expressions of the state."""
    fixings: tuple[float, ...] = ()
    """The times at which the functional takes a reading."""
    monitor: int | None = None
    """The number of the monitor that finds the functional's exit, or the hit at which it ends."""
    sojourn: int | None = None
    """The place of its condition in ``Quantity.sojourns``, if it times or counts those."""
    start: float = 0.0
    """The time at which its window opens."""
    until: Expr | None = None
    """The condition at whose first holding it ends, if it has that in place of a horizon."""
    is_read_on_the_way: bool = False
    """Whether it also stands for calls with earlier horizons. See ``families.py``."""
    bins: int = 0
    """If it stands for calls with many thresholds, its expression is the number of one of this many
    bins."""

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.expression, *self.others

    @property
    def arguments(self) -> tuple[Expr, ...]:
        """The arguments as the property has them, but with a hitting time's condition for it."""
        return tuple(a.args[0] if a.op == "call" else a for a in self.node.args)

    @property
    def is_under_way(self) -> Expr:
        """The condition that the substep which starts now is within the call's window."""
        if self.until is not None and self.monitor is not None:
            return hit(self.monitor) >= NEVER
        return (self.start <= TIME) & (self.horizon > TIME) if self.start else self.horizon > TIME

    def is_read_now(self, at_breakpoint: Expr) -> Expr:
        """Return the condition that the call, or one that it stands for, is at its horizon."""
        if self.is_read_on_the_way:
            return at_breakpoint & (self.horizon >= TIME)
        return apply("eq", TIME, self.horizon)

    @property
    def is_followed(self) -> bool:
        """Whether the functional is told of every substep, and not only of certain instants."""
        return bool(self.functional.declared("needs") - {"fixings", "hit"})

    @property
    def is_long_run(self) -> bool:
        """Whether the functional is a limit over ever longer paths."""
        return self.functional.declared("long_run_of") is not None

    @property
    def is_plain(self) -> bool:
        """Whether the functional reads one expression up to a horizon, and needs nothing else."""
        needs = self.functional.declared("needs")
        asks_more = self.others or self.functional.implements("is_settled")
        return needs <= {"path", "high", "low", "above_chord", "exit"} and not asks_more


@dataclass(frozen=True, eq=False)
class Quantity:
    """The monitors and calls of one or more properties, and how they combine into payoffs."""

    monitors: tuple[Monitor, ...]
    calls: tuple[Call, ...]
    payoffs: tuple[Expr, ...]
    """Each is an expression of the calls' nodes and the monitors' hits."""
    signed_distance: Expr | None
    """How far the path is from the threshold, if a smoother can act on that. The payoff is 1 where
    this is negative, and 0 where it is positive."""
    finished: Expr
    """The condition under which the path is settled, and may end early."""
    breakpoints: tuple[float, ...]
    """The times that every grid must meet, from 0 upwards."""
    overrun: float = 0.0
    """How far a path goes on past the horizon. To smooth ``hit <= horizon``, hits that come a
    little too late must be known too."""
    sojourns: tuple[tuple[Expr, float], ...] = ()
    """The conditions whose sojourns are timed, each with the shortest length that is asked
    about."""
    is_conditional: bool = False
    """Whether the property has ``given``. The last payoff is then the condition, and the others are
    0 where it fails."""
    truths: Mapping[Expr, Expr] = field(default_factory=dict)
    """The truth value of each ``until`` node of the property, as an expression of the hits."""
    is_long_run: bool = False
    """Whether the property is about the long run. Its horizon is then the length of the paths."""
    points_at_the_start: frozenset[int] = frozenset()
    """The numbers of the payoffs that read nothing after the time 0."""

    def with_length(self, length: float) -> "Quantity":
        """Return a quantity of the long run for paths of this length."""
        if length == self.horizon:
            return self
        calls = tuple(replace(call, horizon=length) for call in self.calls)
        return replace(self, calls=calls, breakpoints=(*self.breakpoints[:-1], length))

    @property
    def binary(self) -> bool:
        """Whether every payoff is 0 or 1."""
        return all(map(is_condition, self.payoffs))

    @property
    def horizon(self) -> float:
        """The last time that matters. It is infinite if a path runs until it is settled."""
        if any(monitor.end == math.inf for monitor in self.monitors):
            return math.inf
        return self.breakpoints[-1]

    @property
    def ends_at_the_start(self) -> bool:
        """Whether every horizon is 0, as at the first point of a curve."""
        return 0 < len(self.points_at_the_start) == len(self.payoffs)

    @property
    def is_open_ended(self) -> bool:
        """Whether the question has no time bound."""
        return self.horizon == math.inf

    @property
    def values(self) -> list[Expr]:
        """A symbol for the value of each call."""
        return [name(f"@call{i}") for i in range(len(self.calls))]

    def in_values(self, roots: Iterable[Expr]) -> list[Expr]:
        """Return the expressions with each call replaced by the symbol for its value."""
        nodes = (call.node for call in self.calls)
        return substitute([*roots], dict(zip(nodes, self.values, strict=True)))
