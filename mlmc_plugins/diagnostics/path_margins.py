"""Finds every comparison in the model and the property, and records its margins along a path.

Only the paths of a coupled pair record margins, since only their difference is evidence.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

from hybrid_models.expressions.distributions import drawn_nodes
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Array,
    Expr,
    apply,
    fold,
    substitute,
    walk,
)
from hybrid_models.expressions.rounding import is_switch
from mlmc_plugins.diagnostics.comparisons import ComparisonMargins, inexact_variables, switches
from mlmc_plugins.diagnostics.conditions import ConditionMargins
from mlmc_plugins.diagnostics.delays import DelayMargins
from mlmc_plugins.diagnostics.margin import KINKS, Margin
from mlmc_plugins.diagnostics.overshoot import Barriers, OvershootRange
from mlmc_plugins.diagnostics.sliding import SlidingMargins
from mlmc_plugins.diagnostics.stalling import StallingMargins
from mlmc_plugins.diagnostics.subjects import condition_subject
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.guards import Guard
from mlmc_plugins.equations.relevance import decisiveness
from mlmc_plugins.equations.staircases import is_staircase, number_of_stair
from mlmc_plugins.monitors.comparisons import with_variable_names
from mlmc_plugins.monitors.functionals import running_maxima_of
from mlmc_plugins.monitors.monitors import Monitors
from mlmc_plugins.monitors.quantity import Call, Quantity
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.discontinuities import upstream
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection


class _Recorder(Protocol):
    """A part of the path program that records some margins in its ``outputs``."""

    outputs: list[Expr]

    def start(self) -> None: ...

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]: ...


class Margins:
    """All the recorders of one path program. It calls ``start``, ``follow`` and ``look``."""

    def __init__(
        self,
        quantity: Quantity,
        crossing: CrossingRule,
        reflection: Reflection,
        monitors: Monitors,
        wanted: Expr,
    ) -> None:
        """``wanted`` is the condition under which a path records margins."""
        path = crossing.path
        self._path, self._crossing, self._wanted = path, crossing, wanted
        self._horizon = quantity.horizon
        self._inexact = inexact_variables(path.dynamics)
        self._guards: dict[Guard, ConditionMargins] = {}
        self._goals: list[ConditionMargins] = []
        self._continuous: list[tuple[Expr, ComparisonMargins]] = []
        """The comparisons that are used throughout a substep, each with when it is in use."""
        self._at_firings: list[tuple[int, ComparisonMargins]] = []
        """The comparisons in resets and targets, each with the number of its transition."""
        self._at_times: list[tuple[Call, ComparisonMargins]] = []
        """The comparisons that a functional reads once, each with its call."""
        self._barriers = Barriers(path, reflection)
        self._overshoots = {
            call: OvershootRange(
                path,
                self._barriers,
                path.dynamics.resolve(call.expression),
                bool(running_maxima_of(path.dynamics, call)[0]),
            )
            for call in quantity.calls
        }
        if wanted is not ZERO:
            self._watch_model()
            self._watch_property(quantity)
        self._delays = {
            i: DelayMargins(path, monitors, i, monitor)
            for i, monitor in enumerate(quantity.monitors)
            if monitor.inner and wanted is not ZERO
        }
        self._conditions = [*self._guards.values(), *self._goals]
        comparisons = (
            m for each in (self._continuous, self._at_firings, self._at_times) for _, m in each
        )
        self._sliding = SlidingMargins(path, crossing, quantity)
        self._stalling = StallingMargins(path)
        self._recorders: list[_Recorder] = [
            *self._conditions,
            *comparisons,
            *self._delays.values(),
            self._sliding,
            self._stalling,
        ]
        self.outputs = [row for margins in self._recorders for row in margins.outputs]
        self.outputs += [
            row for overshoot in self._overshoots.values() for row in overshoot.outputs
        ]

    def start(self) -> None:
        with self._path.program.when(self._wanted):
            for margins in self._recorders:
                margins.start()
            self._barriers.start()
            for overshoot in self._overshoots.values():
                overshoot.start()

    def follow(self, substep: Substep, unresolved: Mapping[Expr, Expr]) -> None:
        """Update the margins over a substep, before the path moves to its end.

        ``unresolved`` says, for some running maxima, whether even the shortest step was too long.
        """
        program = self._path.program
        with program.when(self._wanted & (self._horizon > TIME)):
            for condition in self._conditions:
                condition.follow(substep, self._crossing)
            for used, comparison in self._continuous:
                with program.when(used):
                    comparison.follow(substep, self._crossing)
            for call, overshoot in self._overshoots.items():
                with program.when(call.is_under_way if call.is_followed else ZERO):
                    overshoot.note()
                    maxima = running_maxima_of(self._path.dynamics, call)[0].values()
                    overshoot.widen_by_step_noise(
                        fold("or", (unresolved.get(p, ZERO) for p in maxima), ZERO), substep.dt
                    )
            self._barriers.follow(substep)
            self._sliding.follow()
            self._stalling.follow(substep)

    def look(
        self,
        firing: Expr,
        goals_met: Sequence[Expr],
        past: Callable[[Boundary], Expr],
        length: Expr,
        at_breakpoint: Expr,
    ) -> None:
        """Update the margins at an event, before the transition numbered ``firing`` fires.

        ``firing`` is negative if none does. ``goals_met`` says which monitors are met now, ``past``
        says whether the path is past a boundary, and ``length`` is that of a step of level 0.
        """
        program = self._path.program
        with program.when(self._wanted & (self._horizon >= TIME)):
            guards = ((apply("eq", firing, g.transition), own) for g, own in self._guards.items())
            for met, condition in (*guards, *zip(goals_met, self._goals, strict=False)):
                with program.when(met):
                    condition.note_met(past, length)
                with program.when(~met & at_breakpoint):
                    condition.note_miss()
                condition.forget_arrival()
            self._sliding.look(firing, at_breakpoint)
            for i, delay in self._delays.items():
                delay.look(goals_met[i])
            for transition, comparison in self._at_firings:
                with program.when(apply("eq", firing, transition)):
                    comparison.note()
            for call, comparison in self._at_times:
                with program.when(call.is_read_now(at_breakpoint) & (firing < 0)):
                    comparison.note()
            for call, overshoot in self._overshoots.items():
                with program.when(call.is_read_now(at_breakpoint)):
                    overshoot.note()

    def overshoots(self, outputs: Array) -> dict[int, Array]:
        """Return the ends of each functional's ``OvershootRange``, by the number of its call."""
        return {
            i: outputs[[*map(self.outputs.index, overshoot.outputs)]]
            for i, overshoot in enumerate(self._overshoots.values())
            if overshoot.outputs
        }

    def read(self, outputs: Array) -> list[Margin]:
        """Return the margins of a batch, given a row of final values for each of ``outputs``."""
        rows = dict(zip(self.outputs, outputs, strict=True))
        return [margin for margins in self._recorders for margin in margins.read(rows)]

    def _watch_model(self) -> None:
        dynamics = self._path.dynamics
        guards = {min(guard.by_transition): guard for guard in self._crossing.watched.guards}
        for i, transition in enumerate(dynamics.model.transitions):
            label, used = transition.label, dynamics.within(transition.sources)
            if (guard := guards.get(i)) is not None:
                self._guards[guard] = self._condition(
                    guard, guard.source, guard.label, self._horizon
                )
            elif transition.rate is not None:
                self._continuous += [(used, m) for m in self._comparisons([transition.rate], label)]
            effects = [*transition.reset.values(), *transition.targets.values()]
            self._at_firings += [(i, m) for m in self._comparisons(effects, label)]
        for x in dynamics.x:
            self._watch_equation(x)

    def _watch_equation(self, x: Expr) -> None:
        """Record the comparisons in the equation of x, except those whose sides x affects.

        Such a comparison may hold the path on its surface, and a margin of 0 is then harmless.
        """
        dynamics, subject = self._path.dynamics, f"a comparison in the equation of {x.value}"
        entries = [column[x] for column in (dynamics.drift, *dynamics.columns) if x in column]
        found = self._comparisons(
            entries, subject, lambda n: _is_jump(n) and x not in upstream(dynamics, [n])
        )
        self._continuous += [(ONE, m) for m in found]

    def _watch_property(self, quantity: Quantity) -> None:
        for monitor, goal in zip(quantity.monitors, self._crossing.watched.goals, strict=True):
            source = monitor.goal if monitor.inner is None else monitor.inner.goal
            source = ZERO if source is None else source
            subject = condition_subject(self._path.dynamics, source)
            self._goals.append(
                self._condition(goal, source, subject, min(monitor.horizon, self._horizon))
            )
        for condition, _ in quantity.sojourns:
            subject = condition_subject(self._path.dynamics, condition)
            # A path that passes through x == c is as far from another outcome as it is for x <= c.
            tests = (n for n in walk([condition]) if n.op in ("eq", "ne"))
            crossed = {n: apply("le", *n.args) for n in tests if self._path.dynamics.moves(n)}
            found = self._comparisons(substitute([condition], crossed), subject)
            self._continuous += [(ONE, m) for m in found]
        for call in quantity.calls:
            subject = with_variable_names("the comparison", self._path.dynamics, call.expression)
            subject += f" in {call.node.value}(…)"
            found = self._comparisons([call.expression], subject)
            if call.is_followed:
                self._continuous += [(call.is_under_way, m) for m in found]
            else:
                self._at_times += [(call, m) for m in found]

    def _condition(
        self, condition: Condition, source: Expr, subject: str, end: float
    ) -> ConditionMargins:
        """Return the recorder of a guard or a goal.

        A comparison inside a gap, or of values that only resets change, is not a boundary. So it
        gets a recorder of its own.
        """
        moves, inner = self._path.dynamics.moves, set(walk(b.gap for b in condition.boundaries))
        found = self._comparisons(
            self._path.dynamics.with_staircases([source]),
            subject,
            lambda n: _is_jump(n) and (n in inner or not moves(n)),
        )
        self._continuous += [(condition.active, m) for m in found]
        return ConditionMargins(self._path, condition, subject, end)

    def _comparisons(
        self, roots: Sequence[Expr], subject: str, wanted: Callable[[Expr], bool] = lambda n: True
    ) -> list[ComparisonMargins]:
        """Return a recorder for each ``wanted`` switch that the steps' errors can affect."""
        if not any(is_switch(n) or n.op in KINKS for n in walk(roots)):
            return []
        resolved = [*map(self._path.dynamics.resolve, roots)]
        decisive = decisiveness(resolved)
        stairs = {number_of_stair(n): n for n in walk(resolved) if is_staircase(n)}
        decisive |= {number: decisive[n] for number, n in stairs.items()}
        return [
            ComparisonMargins(
                self._path,
                self._barriers,
                n,
                ONE if drawn_nodes([decisive[n]]) else decisive[n],
                subject,
            )
            for n in switches([*resolved, *stairs], self._inexact)
            if wanted(stairs.get(n, n))
        ]


def _is_jump(n: Expr) -> bool:
    return n.op not in KINKS
