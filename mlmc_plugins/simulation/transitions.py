"""Sets the start state, decides which transition is due at an instant, and fires it."""

import functools
import operator
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Substitution,
    apply,
    const,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.rounding import (
    DOUBTFUL_RANGE,
    carried,
    is_switch,
    with_ties,
    without_residue,
)
from hybrid_models.model import Model, Transition
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.equations.guards import Guard
from mlmc_plugins.equations.lost_terms import has_lost_a_summand, lost_term_in
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, OVERSHOOT
from mlmc_plugins.simulation.inputs import RandomInputs
from mlmc_plugins.simulation.jumps import NONE, Jumps
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.tables import refuse_outside

IsPast = Callable[[Boundary], Expr]
"""Gives the condition that a path counts as being past a boundary."""

_MOST_AT_ONCE = 2000
"""More forced transitions than this in one instant, besides one each, are taken to be endless."""
_PROBABILITY_TOLERANCE = 1e-9
"""The probabilities of a choice of mode may be off by this much, which allows for rounding."""
_SAME_TIME_IN_SHORTEST_STEPS = 1000
"""Forced transitions count as simultaneous if they are within this many of the shortest steps."""


def is_random(transition: Transition) -> bool:
    """Return whether the transition draws anything: its time, a value or its target."""
    draws = _count_draws(transition.reset.values()) > 0
    return draws or transition.rate is not None or len(transition.targets) > 1


def drawn_modes(model: Model) -> list[str]:
    """Return the modes that a transition may choose at random, perhaps too seldom to be seen."""
    choices = (t.targets for t in model.transitions if len(t.targets) > 1)
    return [*dict.fromkeys(m for targets in choices for m in targets if m != model.initial_mode)]


class Transitions:
    """Writes the statements that start a path and fire its transitions."""

    def __init__(
        self, path: Path, inputs: RandomInputs, jumps: Jumps, guards: Sequence[Guard]
    ) -> None:
        self._inputs = inputs
        self._path, self._jumps, new = path, jumps, path.program.variable
        self._transitions = path.dynamics.model.transitions
        self._guards = dict(sorted(item for g in guards for item in g.by_transition.items()))
        self._firings = {i: new("firings") for i, t in enumerate(self._transitions) if is_random(t)}
        self.totals = [path.program.counter("firings of all paths") for _ in self._transitions]
        """The number of times that each transition has fired, over all the paths of a batch."""
        self.entries = {
            mode: path.program.counter("entries") for mode in drawn_modes(path.dynamics.model)
        }
        """The same for the transitions that have ended in each of the ``drawn_modes``."""
        self._firings_at_once, self._last_forced = new("firings at once"), new("last forced")

    def start(self) -> None:
        path, model = self._path, self._path.dynamics.model
        mode = const(list(model.modes).index(model.initial_mode))
        values = {name(v): path.dynamics.value_at_event(model.initial[v]) for v in model.variables}
        key, count = path.key.child(Purpose.START), _count_draws(values.values())
        state = self._new_state(values, self._inputs.draws(key, None, ZERO, count))
        at_start = substitute([*state.values()], {TIME: ZERO, carried(TIME): ZERO, MODE: mode})
        state = dict(zip(state, at_start, strict=True))
        refuse_outside(path, [state[x] for x in values])
        counters = [*self._firings.values(), self._firings_at_once, self._last_forced]
        counters += [carried(TIME), path.time_remainder]
        path.program.assign({**state, MODE: mode, **dict.fromkeys(counters, 0)})
        fault = "the start state is not finite: {}. Check [initial], and its draws' arguments"
        path.fail(not_finite(path.dynamics.x), fault.format, NO_STEP_HELPS)

    def first_due(self, past: IsPast) -> Expr:
        """Return the first transition whose guard holds or whose hazard is spent, or ``NONE``."""
        first = NONE
        for i in reversed(range(len(self._transitions))):
            guard = self._guards.get(i)
            due = apply("eq", self._jumps.due, i) if guard is None else guard.holds(past)
            first = select(due, i, first)
        return first

    def first_entered(self, soon_past: IsPast) -> Expr:
        """Return the first guard that holds as soon as the path moves. It must be a strict one."""
        first = NONE
        for i, guard in reversed(self._guards.items()):
            if any(boundary.strict for boundary in guard.boundaries):
                first = select(guard.holds(soon_past), i, first)
        return first

    def refuse_undefined(self) -> None:
        """End the run if a guard of the present mode compares a NaN."""
        for i, guard in self._guards.items():
            fault = f"the condition of {self._transitions[i].label} compares a NaN, at "
            self._path.fail_with_cause(
                guard.active & guard.undefined,
                functools.partial(operator.add, fault),
                [guard.undefined],
                OVERSHOOT,
            )

    def fire(self, which: Expr) -> None:
        """Fire the transition with the number ``which``.

        Its draws are keyed by how often it has fired, so fine and coarse paths share them.
        """
        program = self._path.program
        self._refuse_endless(which)
        chosen = {i: apply("eq", which, i) for i in range(len(self._transitions))}
        firings = program.let(total(select(chosen[i], n, 0) for i, n in self._firings.items()))
        hazard = program.let(self._jumps.draw(which, firings + 1))
        key = self._path.key.child(Purpose.TRANSITION, which).numbered(firings)
        for i, transition in enumerate(self._transitions):
            with program.when(chosen[i]):
                count = _count_draws(transition.reset.values()) + (len(transition.targets) > 1)
                changes = self._effect(transition, self._inputs.draws(key, i, firings, count))
                changes |= self._jumps.renewed(i, hazard)
                counters = [self.totals[i]]
                if i in self._firings:
                    counters.append(self._firings[i])
                program.assign(changes | {counter: counter + 1 for counter in counters})
        entered = {self.entries[m]: self._path.dynamics.within([m]) for m in self.entries}
        program.assign({count: count + is_in for count, is_in in entered.items()})

    def _effect(self, transition: Transition, draws: Draws) -> dict[Expr, Expr]:
        """Return the changes that the transition makes to the variables and the mode."""
        path, as_the_guard = self._path, Substitution(self._readings_of_guard(transition))

        def value(expression: Expr) -> Expr:
            return path.dynamics.value_at_event(as_the_guard(expression))

        changes = self._new_state({name(v): value(e) for v, e in transition.reset.items()}, draws)
        values = [changes[name(v)] for v in transition.reset]
        refuse_outside(path, [*values, *map(value, transition.targets.values())])
        path.fail_with_cause(
            not_finite(values),
            lambda at: f"{transition.label}: its reset gives NaN or infinity, at {at}",
            values,
            OVERSHOOT,
            otherwise="Check that the arguments of its draws are possible ones",
        )
        if transition.targets:
            modes = list(path.dynamics.model.modes)
            chances = {modes.index(mode): value(p) for mode, p in transition.targets.items()}
            changes[MODE] = draws.pick(chances) if len(chances) > 1 else const(*chances)
            proper = _is_distribution(chances.values())
            rule = "the probabilities in `to` must be at least 0 and sum to 1, and do not"
            path.fail(~proper, lambda at: f"{transition.label}: {rule}, at {at}", OVERSHOOT)
        return changes

    def _new_state(self, values: Mapping[Expr, Expr], draws: Draws) -> dict[Expr, Expr]:
        """Return the changes that give variables these values, and their carried errors."""
        precision, changes = self._path.dynamics.precision, {}
        for x, value in values.items():
            changes[x] = without_residue(value, precision.error(value))
            if x in precision.carriers:
                is_zero = apply("eq", changes[x], 0)
                changes[carried(x)] = select(is_zero, 0, precision.carried_after_reset(value))
            if x in precision.sums:
                changes[lost_term_in(x)] = has_lost_a_summand(self._path.dynamics, value)
        return dict(zip(changes, draws.fill([*changes.values()]), strict=True))

    def _readings_of_guard(self, transition: Transition) -> dict[Expr, Expr]:
        """Return the value of each switch that the guard and the transition's effects both read.

        ``floor(x) < k`` fires as x comes down to k, where ``floor(x)`` is still k. The effects must
        then read it as it is a moment later, which is the way in which the guard holds.
        """
        if transition.when is None:
            return {}
        dynamics, let = self._path.dynamics, self._path.program.let
        read_by_effects = set(walk([*transition.reset.values(), *transition.targets.values()]))
        fails, readings = ~dynamics.value_at_event(transition.when), {}
        for n in walk([transition.when]):
            if n in read_by_effects and is_switch(n) and dynamics.moves(n):
                readings[n] = dynamics.value_at_event(n)
                for side in (-1, 1):
                    beside = let(self._read_beside(n, side))
                    (guard,) = substitute([transition.when], {n: beside})
                    holds = dynamics.value_at_event(guard)
                    readings[n] = let(select(fails & holds, beside, readings[n]))
        return readings

    def _read_beside(self, switch: Expr, side: int) -> Expr:
        """Return a switch's value if the path, which is on its edge, were just beside that."""
        dynamics = self._path.dynamics

        def shift(n: Expr) -> Expr:
            return side * (DOUBTFUL_RANGE * dynamics.tolerance_at_event(n) + sys.float_info.min)

        return dynamics.with_mode_numbers(with_ties([switch], shift)[0])

    def _refuse_endless(self, which: Expr) -> None:
        """End the run if forced transitions fire without end at one time (Zeno behaviour).

        Spontaneous transitions are never counted, however high their rate. ``runaway`` deals with
        those.
        """
        if not self._guards:
            return
        is_soon = TIME - self._last_forced <= _SAME_TIME_IN_SHORTEST_STEPS * shortest_step()
        is_at_once = is_soon & (self._jumps.due < 0)
        self._path.program.assign(
            {self._firings_at_once: select(is_at_once, self._firings_at_once + 1, 0)}
        )
        self._path.program.assign({self._last_forced: TIME})
        labels = [transition.label for transition in self._transitions]
        self._path.fail(
            self._firings_at_once > _MOST_AT_ONCE + len(labels),
            lambda state, i: (
                f"{labels[int(i)]} fires endlessly in finite time, at {state}. A `when` is tested "
                "again straight after it fires: make it false by then (h <= 0 & v < 0 for a "
                "bounce), change the mode, or leave a gap between the thresholds. If the events "
                "crowd together, as a ball's bounces do, add a mode for coming to rest. To "
                "reflect a variable or to keep its running peak, use a wall, not a reset: [walls] "
                'with x = { low = 0 }, or peak = { low = "x" }. To wrap a noisy angle both ways, '
                "drop its resets and read it as mod(angle, 2 * pi)"
            ),
            OVERSHOOT,
            which,
        )


def _count_draws(values: Iterable[Expr]) -> int:
    """Return the number of random numbers that the values need. A gamma draw is made of two."""
    return sum(1 + (n.value[0] == "gamma") for n in walk(values) if n.op == "draw")


def _is_distribution(chances: Collection[Expr]) -> Expr:
    checks = (p >= -_PROBABILITY_TOLERANCE for p in chances)
    return fold("and", [abs(total(chances) - 1) <= _PROBABILITY_TOLERANCE, *checks], ONE)
