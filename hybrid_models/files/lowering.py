"""Lower components and timers to plain variables, guards and resets.

A component is a variable that holds the number of its mode, so ``from`` is a condition and ``to`` a
reset. The rest needs variables of its own, whose names have spaces and so are never a user's:

==========================  ====================================================================
``after``                   The time at which it is due. Each transition that enters its ``from``
                            draws that time anew.
``after`` with ``when``     Also whether it is running, which two helper transitions switch.
                            If the ``when`` has noise, only the start of its ``Dwell``.
``every``                   The number of periods that have ended.
``upon``                    Whether its condition holds, which a helper transition clears.
A ``to`` of probabilities   The outcome that was drawn. A helper transition carries out each.
==========================  ====================================================================

A *helper transition* keeps those variables up to date, and a user does not see it fire. The helpers
come before the user's transitions, so they win every tie, and none of the user's can fire while the
variables are out of date.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from hybrid_models.bookkeeping import bookkeeping_in, entry_times_set_by
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    name,
    names,
    node,
    select,
    substitute,
    total,
)
from hybrid_models.expressions.scope import Scope
from hybrid_models.expressions.signs import is_never_negative
from hybrid_models.expressions.vocabulary import DUE_TIME
from hybrid_models.files.components import Modes
from hybrid_models.files.motion import Motion
from hybrid_models.messages import Place
from hybrid_models.model import PROBABILITY_TOLERANCE, Dwell, Transition

Trigger = Literal["when", "rate", "after", "every", "upon"]

_INVALID = const(-1)
"""This stands in for a time or an outcome that is impossible, and makes the run report it."""


@dataclass(frozen=True, eq=False)
class Written:
    """One copy of a transition, as its author wrote it."""

    label: str
    number: int
    place: Place
    subscripts: str
    """The values of its indices, as in ``[fan]``, or nothing."""
    name: str | None
    sources: Sequence[Modes]
    """It can fire in any of these combinations of modes."""
    trigger: Trigger
    value: Expr
    """The guard, the rate, the time, the period or the condition, as ``trigger`` says."""
    condition: Expr
    """The ``when`` that goes with another trigger."""
    outcomes: Sequence[tuple[Modes, Expr]]
    """Each combination of modes that it may move to, with its probability."""
    reset: Mapping[str, Expr]

    @property
    def is_enabled(self) -> Expr:
        """The condition that its ``from`` holds."""
        return fold("or", (modes.holds for modes in self.sources), ZERO)

    def variable(self, role: str) -> Expr:
        return name(f"transition {self.number + 1}'s {role}{self.subscripts}")


class Lowered(NamedTuple):
    transitions: tuple[Transition, ...]
    initial: dict[str, Expr]
    """The start value of each variable that was added."""
    dwells: tuple[Dwell, ...]


class Lowering:
    """Lowers all the transitions of one model, since one may start the timer of another."""

    def __init__(
        self,
        written: Sequence[Written],
        scope: Scope,
        motion: Motion,
        start: Mapping[Expr, Expr],
    ) -> None:
        """``start`` has the value at time 0 of each variable, and of each test of the mode."""
        self._written, self._scope, self._motion, self._start = written, scope, motion, start
        self._initial: dict[str, Expr] = {}
        self._helpers: list[Transition] = []
        self._dwells: list[Dwell] = []
        self._timers_of: dict[Expr, list[Written]] = {}
        """The ``after`` transitions, by the test of each mode that their ``from`` names."""
        for timer in (each for each in written if each.trigger == "after"):
            for mode in dict.fromkeys(m for modes in timer.sources for m in modes.tests):
                self._timers_of.setdefault(mode, []).append(timer)

    def lowered(self) -> Lowered:
        firings = [getattr(self, f"_{each.trigger}")(each) for each in self._written]
        return Lowered((*self._helpers, *firings), self._initial, tuple(self._dwells))

    def _when(self, written: Written) -> Transition:
        return self._firing(written, written.value)

    def _rate(self, written: Written) -> Transition:
        forced = self._firing(written, written.condition)
        assert forced.when is not None
        return replace(forced, when=None, rate=select(forced.when, written.value, 0))

    def _every(self, written: Written) -> Transition:
        """``from`` and ``when`` are read at the end of a period, so they are never watched."""
        periods = self._new(written, "periods", ZERO)
        is_due = (periods + 1) * written.value <= TIME
        anywhere = replace(written, sources=[Modes(None)])
        has_effect = written.is_enabled & written.condition
        return self._firing(anywhere, is_due, {periods: periods + 1}, has_effect)

    def _upon(self, written: Written) -> Transition:
        """Fire when the condition becomes true, which a flag tells apart from its staying true.

        The firing sets the flag, and a helper clears it when the condition fails. The flag is also
        set at the start, and kept set outside the ``from``. So a condition that is already true
        then must fail and come back. If it becomes true at time 0, only the flag changes.
        """
        if self._motion.noisy_in(written.value) and not self._leaves_the_threshold(written):
            raise self._motion.endless_edges(written.value, written.place / "upon")
        holds = self._new(written, "condition holds", ONE)
        comes, goes, switched = self._switch(written, written.value)
        is_set, is_enabled = holds > 0, written.is_enabled
        self._add_helper(written, is_enabled & is_set & goes, {holds: ZERO, **switched})
        self._add_helper(written, ~is_enabled & ~is_set, {holds: ONE})
        has_effect = written.condition & (TIME > 0)
        return self._firing(written, ~is_set & comes, {holds: ONE, **switched}, has_effect)

    def _leaves_the_threshold(self, written: Written) -> bool:
        """Return whether an ``upon`` resets what it watches, or is sure to stop watching it."""
        if not names([written.value]).isdisjoint(written.reset):
            return True
        is_at_threshold = written.is_enabled & written.value
        after = [_at(is_at_threshold, self._modes_after(to)) for to, _ in written.outcomes]
        return set(after) == {ZERO}

    def _after(self, written: Written) -> Transition:
        if self._motion.noisy_in(written.condition):
            return self._after_dwelling(written)
        due = written.variable(DUE_TIME)
        if not is_never_negative(written.value, self._scope):
            fault = "its time is negative. Draw it from a law that is not, or use max(0, …)"
            self._add_helper(written, due < 0, {}, fault)
        if written.condition is ONE:
            zeros = dict.fromkeys([TIME, *map(name, bookkeeping_in([written.value]))], ZERO)
            self._initial[due.value] = _at(_due_time(written), {**self._start, **zeros})
            return self._firing(written, due <= TIME)
        self._initial[due.value] = ZERO
        running = self._new(written, "timer runs", ZERO)
        comes, goes, switched = self._switch(written, written.condition)
        is_running, is_enabled = running > 0, written.is_enabled
        started = {running: ONE, due: _due_time(written), **switched}
        self._add_helper(written, is_running & (~is_enabled | goes), {running: ZERO, **switched})
        self._add_helper(written, ~is_running & is_enabled & comes, started)
        return self._firing(written, is_running & (due <= TIME), {running: ZERO})

    def _after_dwelling(self, written: Written) -> Transition:
        if not (length := self._scope.constant(written.value)):
            raise self._motion.endless_restarts(written.condition, written.place / "after")
        start = self._new(written, "start", _INVALID)
        self._dwells.append(Dwell(start.value, written.is_enabled & written.condition, length))
        # The condition holds whenever the rest does. It is there to show what the guard depends on.
        is_due = (start >= 0) & (start + written.value <= TIME) & written.condition
        return self._firing(written, is_due, {start: TIME})

    def _switch(self, written: Written, condition: Expr) -> tuple[Expr, Expr, dict[Expr, Expr]]:
        """Return the guards under which a condition comes and goes, and the reset that both make.

        A path that crosses a threshold is on it for an instant, where both x > 1 and x <= 1 would
        fire. So at the instant of a switch, only the side that the path enters counts.
        """
        if not self._motion.moves(condition):
            return condition, ~condition, {}
        last = self._new(written, "last switch", _INVALID)
        comes, goes = (
            self._motion.interior(side) | (side & (last < TIME)) for side in (condition, ~condition)
        )
        return comes, goes, {last: TIME}

    def _firing(
        self,
        written: Written,
        guard: Expr,
        hidden: Mapping[Expr, Expr] | None = None,
        has_effect: Expr = ONE,
    ) -> Transition:
        """Return the forced transition that fires under its ``from`` and the guard.

        It always makes the resets of the ``hidden`` variables. The user's ``to`` and ``reset``
        follow only if ``has_effect`` holds at that instant.
        """
        modes = [each.own for each in written.sources]
        sources = tuple(self._scope.modes) if None in modes else (*dict.fromkeys(map(str, modes)),)
        if any(each.components for each in written.sources):
            needs_mode = len({*modes}) > 1
            tests = (each.holds if needs_mode else each.components_hold for each in written.sources)
            guard = fold("or", tests, ZERO) & guard
        plain = Transition(
            written.label, sources, guard, None, {}, _by_name(hidden), written.number
        )
        outcomes = written.outcomes
        moves_a_part = any(
            to.components or to.holds in self._timers_of or written.trigger == "after"
            for to, _ in outcomes
        )
        if has_effect is ONE and not (len(outcomes) > 1 and moves_a_part):
            return self._with_effect(plain, written, outcomes)
        # A plain transition always has its effect, and has the same resets whichever mode it draws.
        # So this one fires in two stages. The first stores the number of the outcome, or 0 for no
        # effect. The second is a transition for each outcome, which has the user's name and effect.
        # It stands among the helpers, so that none of the user's can come between the stages.
        drawn = self._new(written, "outcome", ZERO)
        for k, (to, _) in enumerate(outcomes or [(Modes(None), ONE)], 1):
            self._add_helper(written, apply("eq", drawn, k), {drawn: ZERO})
            self._helpers[-1] = self._with_effect(self._helpers[-1], written, [(to, ONE)])
        outcome = select(has_effect, self._outcome(written, drawn), 0)
        return replace(plain, reset={**plain.reset, drawn.value: outcome}, is_helper=True)

    def _outcome(self, written: Written, drawn: Expr) -> Expr:
        """Return a draw of the outcome's number, from 1."""
        chances = [chance for _, chance in written.outcomes]
        if len(chances) < 2:
            return ONE
        u = node("draw", [ZERO, ONE], ("uniform", next(self._scope.serials)))
        number = 1 + total(u >= total(chances[:k]) for k in range(1, len(chances)))
        if None not in map(self._scope.constant, chances):  # They were checked as they were read.
            return number
        fault = "the probabilities in `to` must be at least 0 and sum to 1, and do not"
        self._add_helper(written, drawn < 0, {}, fault)
        is_valid = abs(total(chances) - 1) <= PROBABILITY_TOLERANCE
        is_valid = fold("and", [is_valid, *(p >= -PROBABILITY_TOLERANCE for p in chances)], ONE)
        return select(is_valid, number, _INVALID)

    def _with_effect(
        self, transition: Transition, written: Written, outcomes: Sequence[tuple[Modes, Expr]]
    ) -> Transition:
        """Add the user's moves and resets, and restart the timers that those concern."""
        to = outcomes[0][0] if len(outcomes) == 1 else Modes(None)
        moves = {key: const(k) for key, k in to.components}
        moved = replace(
            transition,
            targets={modes.own: p for modes, p in outcomes if modes.own is not None},
            reset={**transition.reset, **written.reset, **moves},
            name=written.name,
            is_helper=False,
        )
        after = {name(key): value for key, value in written.reset.items()} | self._modes_after(to)
        after |= dict.fromkeys(map(name, entry_times_set_by(moved)), TIME)
        restarts: dict[Expr, Expr] = {}
        entered = (timer for mode in to.tests for timer in self._timers_of.get(mode, ()))
        for timer in dict.fromkeys([*entered, *([written] if written.trigger == "after" else [])]):
            restarts |= self._restarted(timer, to, after, is_firing=timer is written)
        return replace(moved, reset={**moved.reset, **_by_name(restarts)})

    def _modes_after(self, to: Modes) -> dict[Expr, Expr]:
        """Return what a move makes of its components' variables, and of each test of the mode."""
        after = {name(key): const(k) for key, k in to.components}
        if to.own is not None:
            after |= {node("mode", value=m): const(m == to.own) for m in self._scope.modes}
        return after

    def _restarted(
        self, timer: Written, to: Modes, after: Mapping[Expr, Expr], is_firing: bool
    ) -> dict[Expr, Expr]:
        """Return the resets that restart a timer, for a transition that leaves the state ``after``.

        A timer goes on through a move from one of its listed modes to another. It starts again
        after a move into the mode that was left, and after it has fired.
        """
        named = {test for modes in timer.sources for test in modes.tests}
        is_reentered = fold("or", (test for test in to.tests if test in named), ZERO)
        if timer.condition is ONE:
            if _at(timer.is_enabled, after) is ZERO:
                return {}
            goes_on = (
                ZERO if is_firing or len(timer.sources) == 1 else timer.is_enabled & ~is_reentered
            )
            due = timer.variable(DUE_TIME)
            return {due: select(goes_on, due, _at(_due_time(timer), after))}
        if is_firing:  # It has a reset of its own.
            return {}
        if self._motion.noisy_in(timer.condition):
            return {(start := timer.variable("start")): select(is_reentered, TIME, start)}
        return {(running := timer.variable("timer runs")): select(is_reentered, 0, running)}

    def _new(self, written: Written, role: str, start: Expr) -> Expr:
        variable = written.variable(role)
        self._initial[variable.value] = start
        return variable

    def _add_helper(
        self, written: Written, guard: Expr, reset: Mapping[Expr, Expr], fault: str | None = None
    ) -> None:
        if guard is not ZERO:
            modes, changes = tuple(self._scope.modes), _by_name(reset)
            made = Transition(written.label, modes, guard, None, {}, changes, written.number)
            self._helpers.append(replace(made, fault=fault, is_helper=True))


def _due_time(timer: Written) -> Expr:
    """Return the time at which a timer is due if it starts now. Outside its ``from`` it is 0."""
    time = select(timer.value < 0, _INVALID, TIME + timer.value)
    return select(timer.is_enabled, time, 0)


def _at(expression: Expr, state: Mapping[Expr, Expr]) -> Expr:
    return substitute([expression], state)[0]


def _by_name(reset: Mapping[Expr, Expr] | None) -> dict[str, Expr]:
    return {variable.value: value for variable, value in (reset or {}).items()}
