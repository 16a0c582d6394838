"""Writes the statements by which each monitor records the first time that its goal holds.

A monitor with an inner operator, as in ``F (a & G<=d b)``, would seem to need every time at which
its goal a held. One such time is enough, called the *candidate*: the best so far at which the goal
held, and since which the inner operator's left side has held. For an inner G the best is the
earliest, and it is confirmed when the delay d has passed. For an inner F or U the best is the
latest, and it is confirmed if the inner goal comes within the delay.
"""

import math
import sys
from collections.abc import Mapping

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, name, select
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.monitors.onsets import OnsetCounter
from mlmc_plugins.monitors.quantity import NEVER, Monitor, Quantity, candidate, hit
from mlmc_plugins.monitors.sojourns import Sides, Sojourn, SojournTimes
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.failure import OVERSHOOT
from mlmc_plugins.simulation.substep import Substep

DELAY_TOLERANCE = 2 * INSTANT
"""The rounding error of the time between two events is the sum of their own errors."""
_SAME_TIME = 1e-9
"""A hit that is within this share of the end of a window is taken to be at that end. Where the path
does not stop at the end, the hit's time also has the rounding error of the goal's variables."""
_NAN_MESSAGE = "the condition of the property compares a NaN, at {}"


def goals_of(dynamics: Dynamics, quantity: Quantity) -> list[Condition]:
    """Return the condition that confirms each monitor, so that substeps end where it comes true.

    A condition is active in each substep that starts within its window, until the monitor is met.
    """
    goals = []
    for i, monitor in enumerate(quantity.monitors):
        active, is_watched = _waiting(i, monitor), _waiting(i, monitor) & (monitor.horizon >= TIME)
        if monitor.horizon < quantity.horizon:
            active &= monitor.horizon > TIME
        if monitor.inner is None:
            goals.append(Condition(dynamics, monitor.goal, active, is_watched))
        elif monitor.inner.goal is None:
            is_due = candidate(i) + monitor.inner.delay <= TIME
            goals.append(Condition(dynamics, is_due, active & (candidate(i) < NEVER)))
        else:
            goals.append(Condition(dynamics, monitor.inner.goal, active, is_watched))
    return goals


class Monitors:
    """The state of all the monitors on one path."""

    def __init__(self, quantity: Quantity, crossing: CrossingRule) -> None:
        self._path = crossing.path
        self._monitors = quantity.monitors
        self._goals = crossing.watched.goals
        declare = self._path.program.declare
        self.hits = [declare(hit(i)) for i in range(len(self._monitors))]
        self.candidates = {
            i: declare(candidate(i)) for i, m in enumerate(self._monitors) if m.inner
        }
        self.sojourns = {c: Sojourn(crossing, k) for k, (c, _) in enumerate(quantity.sojourns)}
        self._counters = {
            OnsetCounter(crossing, call, i): quantity.sojourns[call.sojourn][0]
            for i, call in enumerate(quantity.calls)
            if call.sojourn is not None and "onsets" in call.functional.declared("needs")
        }
        """Each counter of onsets, with its condition."""
        self.spare: dict[int, Expr] = {}
        """By monitor, the time by which its candidate was confirmed at the last event. It is
        negative if the candidate missed, and NaN if there was none to confirm."""

    def start(self) -> None:
        self._path.program.assign(dict.fromkeys([*self.hits, *self.candidates.values()], NEVER))
        for sojourn in self.sojourns.values():
            sojourn.start()
        for counter in self._counters:
            counter.start()

    def follow(self, substep: Substep) -> None:
        """Take note of a substep."""
        for sojourn in self.sojourns.values():
            sojourn.follow(substep)
        for counter in self._counters:
            counter.follow(substep)

    def look(self, sides: Sides, is_last_look: Expr) -> list[Expr]:
        """At an event, record any hits, and return whether each monitor is met now.

        The last instant of a window counts.
        """
        program, met, times = self._path.program, [], []
        for sojourn in self.sojourns.values():
            undefined = sojourn.edges.start.undefined
            self._path.fail_with_cause(undefined, _NAN_MESSAGE.format, [undefined], OVERSHOOT)
        seen = {condition: sojourn.look(sides) for condition, sojourn in self.sojourns.items()}
        for dwell in self._path.dynamics.model.dwells:
            start, since = name(dwell.variable), seen[dwell.condition].onwards
            program.assign({start: select(since < NEVER, apply("max", since, start), -1)})
        for counter, condition in self._counters.items():
            counter.look(seen[condition])
        for i, (monitor, goal) in enumerate(zip(self._monitors, self._goals, strict=True)):
            looking = program.let(_waiting(i, monitor) & (monitor.horizon >= TIME))
            self._path.fail_with_cause(
                looking & goal.undefined, _NAN_MESSAGE.format, [goal.undefined], OVERSHOOT
            )
            holds = goal.given(sides.now)
            times.append(_time_for_any_end(holds) if monitor.serves_earlier_ends else TIME)
            if any(boundary.strict for boundary in goal.boundaries):
                holds |= goal.given(sides.soon)
            if monitor.inner is not None:
                holds = self._confirmed(i, monitor, seen, holds, is_last_look)
            met.append(program.let(looking & holds))
        program.assign({hit(i): select(is_met, times[i], hit(i)) for i, is_met in enumerate(met)})
        return met

    def _confirmed(
        self,
        i: int,
        monitor: Monitor,
        seen: Mapping[Expr, SojournTimes],
        holds: Expr,
        is_last_look: Expr,
    ) -> Expr:
        """Update the candidate of a monitor with an inner operator, and return whether it is
        confirmed.

        ``holds`` says whether the inner goal holds, or for an inner G, whether the delay has
        passed.
        """
        assert monitor.inner is not None
        program, own, delay = self._path.program, candidate(i), monitor.inner.delay
        outer_goal, hold = seen[monitor.goal], seen[monitor.inner.hold]
        if monitor.inner.goal is None:
            # An inner G keeps the earliest time in the window since which its condition has held.
            closes: Expr | float = monitor.end
            if monitor.unless is not None:
                closes = apply("min", monitor.end, hit(monitor.unless))
            first = apply("max", apply("min", hold.now, hold.onwards), monitor.start)
            first = apply("max", first, apply("min", outer_goal.now, TIME))
            first = select(
                outer_goal.is_reached & (first <= TIME) & (first <= closes), first, NEVER
            )
            self.spare[i] = program.let(select(own < NEVER, TIME - own - delay, math.nan))
            program.assign({own: apply("min", select(hold.now <= own, own, NEVER), first)})
            is_confirmed = program.let(holds & (hold.now <= own) & (own < NEVER) & is_last_look)
            program.assign({own: select(hold.onwards <= own, own, NEVER)})
            return is_confirmed
        # An inner F or U keeps the latest time in the window at which the outer goal held.
        is_open = (monitor.start <= TIME) & _is_open(monitor)
        latest = select(is_open & (outer_goal.last >= monitor.start), outer_goal.last, own)
        latest = select(hold.before <= latest, latest, NEVER)
        latest = program.let(select(is_open & outer_goal.is_reached, TIME, latest))
        spare = latest + delay - TIME
        self.spare[i] = program.let(select(holds & (latest < NEVER), spare, math.nan))
        program.assign({own: select(hold.onwards <= latest, latest, NEVER)})
        return self.spare[i] >= -DELAY_TOLERANCE


def _time_for_any_end(holds_now: Expr) -> Expr:
    """Return a hit for which ``hit <= end`` is right even if the window ends at this instant.

    A goal that holds now is then within the window. One that holds only from now on, as ``t > 1``
    does at the time 1, is not.
    """
    slack = INSTANT + _SAME_TIME * TIME
    return select(holds_now, TIME - slack, TIME + slack + sys.float_info.min)


def _waiting(number: int, monitor: Monitor) -> Expr:
    """Return whether the monitor's window has opened, and the monitor may still be met.

    The failure of the left side of a U does not stop an inner operator that already has a
    candidate.
    """
    is_closed = ZERO if monitor.unless is None or monitor.inner else hit(monitor.unless) < NEVER
    return (hit(number) >= NEVER) & (monitor.start <= TIME if monitor.start else ONE) & ~is_closed


def _is_open(monitor: Monitor) -> Expr:
    """Return whether the monitor's window has yet to close."""
    return (monitor.end >= TIME) & (ONE if monitor.unless is None else hit(monitor.unless) >= NEVER)
