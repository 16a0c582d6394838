"""Monitors: each records the first time, within its window, at which its goal holds.

One with an inner operator keeps a single *candidate*: the best time so far at which its goal held,
and since which the inner operator's left side has. For an inner G that is the earliest, and it is
confirmed when the delay has passed. For an inner F or U it is the latest, and is confirmed when the
inner goal comes in time.
"""

import math
from collections.abc import Mapping

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, select
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.monitors.quantity import NEVER, Monitor, Quantity, candidate, hit
from mlmc_plugins.monitors.sojourns import Seen, Sides, Sojourn
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.failure import OVERSHOOT
from mlmc_plugins.simulation.substep import Substep

DELAY_TOLERANCE = 2 * INSTANT
"""The error of the time between two events."""
_NAN = "the condition of the property compares a NaN, at {}"


def goals_of(dynamics: Dynamics, quantity: Quantity) -> list[Condition]:
    """What confirms each monitor. It is active in a substep that starts in time, until it has."""
    goals = []
    for i, monitor in enumerate(quantity.monitors):
        active, is_watched = _waiting(i, monitor), _waiting(i, monitor) & (monitor.horizon >= TIME)
        active &= monitor.horizon > TIME if monitor.horizon < quantity.horizon else ONE
        if monitor.inner is None:
            goals.append(Condition(dynamics, monitor.goal, active, is_watched))
        elif monitor.inner.goal is None:
            is_due = candidate(i) + monitor.inner.delay <= TIME
            goals.append(Condition(dynamics, is_due, active & (candidate(i) < NEVER)))
        else:
            goals.append(Condition(dynamics, monitor.inner.goal, active, is_watched))
    return goals


class Monitors:
    def __init__(self, quantity: Quantity, crossing: CrossingRule) -> None:
        self._path, self._monitors, self._goals = (
            crossing.path,
            quantity.monitors,
            crossing.watched.goals,
        )
        declare = self._path.program.declare
        self.hits = [declare(hit(i)) for i in range(len(self._monitors))]
        self.candidates = {
            i: declare(candidate(i)) for i, m in enumerate(self._monitors) if m.inner
        }
        self.sojourns = {c: Sojourn(crossing, k) for k, (c, _) in enumerate(quantity.sojourns)}
        self.spare: dict[int, Expr] = {}
        """At the latest look: by how much time each candidate beat its delay, or NaN."""

    def start(self) -> None:
        self._path.program.assign(dict.fromkeys([*self.hits, *self.candidates.values()], NEVER))
        for spell in self.sojourns.values():
            spell.start()

    def follow(self, substep: Substep) -> None:
        for spell in self.sojourns.values():
            spell.follow(substep)

    def look(self, sides: Sides, is_last_look: Expr) -> list[Expr]:
        """At an event: whether each is met now. The last instant of a window counts."""
        program, met = self._path.program, []
        for spell in self.sojourns.values():
            undefined = spell.edges.start.undefined
            self._path.fail_with_cause(undefined, _NAN.format, [undefined], OVERSHOOT)
        seen = {condition: spell.look(sides) for condition, spell in self.sojourns.items()}
        for i, (monitor, goal) in enumerate(zip(self._monitors, self._goals, strict=True)):
            looking = program.let(_waiting(i, monitor) & (monitor.horizon >= TIME))
            self._path.fail_with_cause(
                looking & goal.undefined, _NAN.format, [goal.undefined], OVERSHOOT
            )
            holds = goal.given(sides.now)
            if any(boundary.strict for boundary in goal.boundaries):
                holds |= goal.given(sides.soon)
            if monitor.inner is not None:
                holds = self._confirmed(i, monitor, seen, holds, is_last_look)
            met.append(program.let(looking & holds))
        program.assign({hit(i): select(is_met, TIME, hit(i)) for i, is_met in enumerate(met)})
        return met

    def _confirmed(
        self, i: int, monitor: Monitor, seen: Mapping[Expr, Seen], holds: Expr, is_last_look: Expr
    ) -> Expr:
        """``holds`` says whether the inner goal does, or the delay has passed."""
        assert monitor.inner is not None
        program, own, delay = self._path.program, candidate(i), monitor.inner.delay
        trigger, hold = seen[monitor.goal], seen[monitor.inner.hold]
        closes = (
            monitor.end
            if monitor.unless is None
            else apply("min", monitor.end, hit(monitor.unless))
        )
        if monitor.inner.goal is None:
            first = apply("max", apply("min", hold.now, hold.onwards), monitor.start)
            first = apply("max", first, apply("min", trigger.now, TIME))
            first = select(trigger.is_reached & (first <= TIME) & (first <= closes), first, NEVER)
            self.spare[i] = program.let(select(own < NEVER, TIME - own - delay, math.nan))
            program.assign({own: apply("min", select(hold.now <= own, own, NEVER), first)})
            is_confirmed = program.let(holds & (hold.now <= own) & (own < NEVER) & is_last_look)
            program.assign({own: select(hold.onwards <= own, own, NEVER)})
            return is_confirmed
        is_open = (monitor.start <= TIME) & _is_open(monitor)
        latest = select(is_open & (trigger.last >= monitor.start), trigger.last, own)
        latest = select(hold.before <= latest, latest, NEVER)
        latest = program.let(select(is_open & trigger.is_reached, TIME, latest))
        spare = latest + delay - TIME
        self.spare[i] = program.let(select(holds & (latest < NEVER), spare, math.nan))
        program.assign({own: select(hold.onwards <= latest, latest, NEVER)})
        return self.spare[i] >= -DELAY_TOLERANCE


def _waiting(number: int, monitor: Monitor) -> Expr:
    """An inner operator may outlast the window that its candidate came from."""
    is_shut = ZERO if monitor.unless is None or monitor.inner else hit(monitor.unless) < NEVER
    return (hit(number) >= NEVER) & (monitor.start <= TIME if monitor.start else ONE) & ~is_shut


def _is_open(monitor: Monitor) -> Expr:
    return (monitor.end >= TIME) & (ONE if monitor.unless is None else hit(monitor.unless) >= NEVER)
