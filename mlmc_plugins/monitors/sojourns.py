"""Times sojourns. A *sojourn* is an unbroken length of time for which a condition holds.

A substep ends when the path first meets one of the condition's boundaries. A diffusion that starts
on a boundary crosses it infinitely often, so the next substep does not stop at crossings. It draws
the time of the last crossing from the Brownian bridge instead. A sojourn that is under way at the
end of that substep began at that time.

The protocol of functionals calls a sojourn a spell.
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
    """Two tests of whether a path at an event counts as being past a boundary."""

    now: Callable[[Boundary], Expr]
    """Whether the path is past the boundary at this instant."""
    soon: Callable[[Boundary], Expr]
    """Whether it will be as soon as it moves. While it is not free to move, this equals ``now``."""


class SojournTimes(NamedTuple):
    """What is known of a condition at an event. A start is infinite if there is no such sojourn."""

    holds: Expr
    """Whether the condition holds at this instant."""
    is_reached: Expr
    """Whether the condition holds now, or will as soon as the path moves."""
    before: Expr
    """The start of the sojourn that has lasted until just before now."""
    now: Expr
    """The start of the sojourn that includes this instant."""
    onwards: Expr
    """The start of the sojourn that goes on after this instant."""
    last: Expr
    """The latest time since the last event at which the condition held. It is negative if none."""


def edges_of(dynamics: Dynamics, quantity: Quantity) -> list[SojournEdges]:
    """Return the conditions at which each kind of sojourn starts and ends.

    Each comes with the shortest length that matters, which the steps must resolve. A functional may
    miss only those sojourns that are shorter than one that it has already seen.
    """
    measured = {c.sojourn for c in quantity.calls if "spells" in c.functional.declared("needs")}
    return [
        SojournEdges(
            start=Condition(dynamics, condition, holding(k) < 1),
            end=Condition(dynamics, ~condition, holding(k) > 0),
            shortest=apply("min", shortest, _longest(k) if k in measured else NEVER),
        )
        for k, (condition, shortest) in enumerate(quantity.sojourns)
    ]


def _longest(sojourn: int) -> Expr:
    """Return the symbol for the length of the longest sojourn so far."""
    return name(f"@record{sojourn}")


class Sojourn:
    """The state of the sojourns of one condition, on one path."""

    def __init__(self, crossing: CrossingRule, number: int) -> None:
        self._crossing, self._program = crossing, crossing.path.program
        self.edges, new = crossing.watched.sojourns[number], self._program.variable
        self._holding = self._program.declare(holding(number))
        self._longest = self._program.declare(_longest(number))
        self.since = new("sojourn began")
        """The start of the present sojourn. It is infinite while the condition does not hold."""
        self._last_crossing, self._last_held = new("last crossing"), new("last held")

    def start(self) -> None:
        self._program.assign(
            {
                self._holding: 0,
                self._longest: 0,
                self.since: NEVER,
                self._last_crossing: NEVER,
                self._last_held: -NEVER,
            }
        )

    def follow(self, substep: Substep) -> None:
        """After a substep that began on a noisy boundary, draw the time of its last crossing."""
        program, start = self._program, self.edges.start
        last = select(self._holding, substep.t_end, self._last_held)
        program.assign({self._last_crossing: NEVER, self._last_held: last})
        for b in (b for b in start.boundaries if b.noise_coefficients):
            with program.when(b.matters & b.on & b.has_noise):
                time = program.let(self._crossing.last_crossing(substep, b))
                decides = start.given(lambda other: ONE if other is b else other.holds)  # noqa: B023
                latest = select(
                    self._last_crossing < NEVER, apply("max", self._last_crossing, time), time
                )
                program.assign(
                    {
                        self._last_crossing: latest,
                        self._last_held: select(decides, latest, self._last_held),
                    }
                )

    def look(self, sides: Sides) -> SojournTimes:
        """At an event, start or end the sojourn, and return its times."""
        program, (start, end, _) = self._program, self.edges
        holds, goes_on = ~end.given(sides.now), ~end.given(sides.soon)
        on_edge = fold("or", (b.on | self._crossing.is_met(b) for b in start.boundaries), ZERO)
        before = select(
            self._holding, self.since, select(holds & ~on_edge, self._last_crossing, NEVER)
        )
        now = select(holds, apply("min", before, TIME), NEVER)
        onwards = select(goes_on, apply("min", now, TIME), NEVER)
        is_reached = holds | start.given(sides.now) | start.given(sides.soon)
        seen = SojournTimes(
            *map(program.let, (holds, is_reached, before, now, onwards, self._last_held))
        )
        program.assign(
            {
                self._holding: seen.onwards < NEVER,
                self._longest: apply("max", self._longest, TIME - seen.before),
                self.since: seen.onwards,
                self._last_crossing: NEVER,
                self._last_held: -NEVER,
            }
        )
        return seen
