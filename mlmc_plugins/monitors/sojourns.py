"""Spells: the unbroken lengths of time for which a condition holds.

A substep ends at the first touch of one of the condition's boundaries. A diffusion then touches it
endlessly often, so the next substep does not look for touches. It draws the time of its last one,
and a spell that is under way at its end began then.
"""

from collections.abc import Callable
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, name, select
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.watched_surfaces import SojournEdges
from mlmc_plugins.monitors.quantity import NEVER, Quantity, holding
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.substep import Substep


class Sides(NamedTuple):
    """Whether a path at an event counts as past a boundary."""

    now: Callable[[Boundary], Expr]
    soon: Callable[[Boundary], Expr]
    """As soon as it moves. While it is not free to, this is the same as now."""


class Seen(NamedTuple):
    """A condition at an event. Each time is infinite if there is none."""

    is_reached: Expr
    """It holds now, or as soon as the path moves."""
    before: Expr
    """When the spell began that has lasted until now."""
    now: Expr
    """The same, if it includes now."""
    onwards: Expr
    """The same for the spell in which the path goes on."""
    last: Expr
    """The latest time that it held on the way from the last event, negative if there is none."""


def edges_of(dynamics: Dynamics, quantity: Quantity) -> list[SojournEdges]:
    """A functional may miss only such spells as are shorter than one that it has seen."""
    measured = {call.sojourn for call in quantity.calls}
    return [
        SojournEdges(
            start=Condition(dynamics, condition, holding(k) < 1),
            end=Condition(dynamics, ~condition, holding(k) > 0),
            shortest=apply("min", shortest, _record(k) if k in measured else NEVER),
        )
        for k, (condition, shortest) in enumerate(quantity.sojourns)
    ]


def _record(spell: int) -> Expr:
    """The length of the longest so far."""
    return name(f"@record{spell}")


class Sojourn:
    def __init__(self, crossing: CrossingRule, number: int) -> None:
        self._crossing, self._program = crossing, crossing.path.program
        self.edges, new = crossing.watched.sojourns[number], self._program.variable
        self._holding = self._program.declare(holding(number))
        self._record = self._program.declare(_record(number))
        self.since = new("spell began")
        """Infinite while the condition does not hold."""
        self._touched, self._last = new("last touch"), new("last held")

    def start(self) -> None:
        self._program.assign(
            {
                self._holding: 0,
                self._record: 0,
                self.since: NEVER,
                self._touched: NEVER,
                self._last: -NEVER,
            }
        )

    def follow(self, substep: Substep) -> None:
        program, start = self._program, self.edges.start
        last = select(self._holding, substep.t_end, self._last)
        program.assign({self._touched: NEVER, self._last: last})
        for b in (b for b in start.boundaries if b.noise_coefficients):
            with program.when(b.matters & b.on & b.has_noise):
                time = program.let(self._crossing.last_crossing(substep, b))
                decides = start.given(lambda other: ONE if other is b else other.holds)  # noqa: B023
                latest = select(self._touched < NEVER, apply("max", self._touched, time), time)
                program.assign(
                    {self._touched: latest, self._last: select(decides, latest, self._last)}
                )

    def look(self, sides: Sides) -> Seen:
        program, (start, end, _) = self._program, self.edges
        holds, goes_on = ~end.given(sides.now), ~end.given(sides.soon)
        on_edge = fold("or", (b.on | self._crossing.is_met(b) for b in start.boundaries), ZERO)
        before = select(self._holding, self.since, select(holds & ~on_edge, self._touched, NEVER))
        now = select(holds, apply("min", before, TIME), NEVER)
        onwards = select(goes_on, apply("min", now, TIME), NEVER)
        is_reached = holds | start.given(sides.now) | start.given(sides.soon)
        seen = Seen(*map(program.let, (is_reached, before, now, onwards, self._last)))
        program.assign(
            {
                self._holding: seen.onwards < NEVER,
                self._record: apply("max", self._record, TIME - seen.before),
                self.since: seen.onwards,
                self._touched: NEVER,
                self._last: -NEVER,
            }
        )
        return seen
