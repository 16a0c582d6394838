"""Sets the start state, decides which transition is due at an instant, and fires it."""

from collections.abc import Callable, Collection, Mapping, Sequence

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
    select,
    substitute,
    total,
)
from hybrid_models.expressions.rounding import (
    carried,
)
from hybrid_models.expressions.vocabulary import DUE_TIME
from hybrid_models.model import PROBABILITY_TOLERANCE, Model, Transition
from mlmc_plugins.compiler.arrays import NumberedVariables
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.equations.guards import Guard
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.simulation.effects import (
    Effect,
    count_draws,
    effect_of,
    readings_of_guard,
    with_errors,
)
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, OVERSHOOT
from mlmc_plugins.simulation.guard_queue import GuardQueue
from mlmc_plugins.simulation.inputs import RandomInputs, Site
from mlmc_plugins.simulation.jumps import NONE, Jumps, key_of_firing
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.tables import refuse_outside
from mlmc_plugins.simulation.tabulation import Tabulation

IsPast = Callable[[Boundary], Expr]
"""Gives the condition that a path counts as being past a boundary."""

_MOST_AT_ONCE = 2000
"""More forced transitions than this in one instant, besides one each, are taken to be endless."""
_MOST_COUNTED_BY_SELECTS = 6
"""The firings of more transitions than this are quicker to count in an array."""
_SAME_TIME_IN_SHORTEST_STEPS = 1000
"""Forced transitions count as simultaneous if they are within this many of the shortest steps."""
_FIRINGS_PER_RENEWAL = 2**12
"""A renewal of the hazards rounds each count of firings up to the next multiple of this. Two paths
then share their draws again, even if one of them has had a few more jumps."""


def is_random(transition: Transition) -> bool:
    """Return whether the transition draws anything: its time, a value or its target."""
    return transition.rate is not None or _draws_its_effect(transition)


def _draws_its_effect(transition: Transition) -> bool:
    return count_draws(transition.reset.values()) > 0 or len(transition.targets) > 1


def drawn_modes(model: Model) -> list[str]:
    """Return the modes that a transition may choose at random, perhaps too seldom to be seen."""
    choices = (t.targets for t in model.transitions if len(t.targets) > 1)
    return [*dict.fromkeys(m for targets in choices for m in targets if m != model.initial_mode)]


class Transitions:
    """Writes the statements that start a path and fire its transitions."""

    def __init__(
        self,
        path: Path,
        inputs: RandomInputs,
        tabulation: Tabulation,
        jumps: Jumps,
        guards: Sequence[Guard],
    ) -> None:
        self._inputs, self._tabulation = inputs, tabulation
        self._path, self._jumps, program = path, jumps, path.program
        self._transitions = path.dynamics.model.transitions
        self._labels = [transition.label for transition in self._transitions]
        self._guards = guards
        """The guards that are written out. The others are in the ``queue``."""
        self.queue = GuardQueue(path, tabulation) if tabulation.guards.members else None
        self.totals = [program.counter("firings of all paths") for _ in self._transitions]
        """The number of times that each transition has fired, over all the paths of a batch."""
        in_array = inputs.may_use_arrays and len(self._transitions) > _MOST_COUNTED_BY_SELECTS
        self._totals = NumberedVariables(program, self.totals, in_array)
        firings = [program.variable("firings") for _ in self._transitions]
        are_needed = jumps.needs_firings or any(map(_draws_its_effect, self._transitions))
        self._firings = NumberedVariables(program, firings, in_array and are_needed)
        """The same for this path alone. They number its draws."""
        self.entries = {
            mode: program.counter("entries") for mode in drawn_modes(path.dynamics.model)
        }
        """The totals of the transitions that have ended in each of the ``drawn_modes``."""
        self._firings_at_once = program.variable("firings at once")
        self._last_forced = program.variable("last forced")

    def start(self) -> None:
        path, model = self._path, self._path.dynamics.model
        mode = const(list(model.modes).index(model.initial_mode))
        values = {
            name(v): path.dynamics.value_at_event(model.initial[v]) for v in model.all_variables
        }
        key, count = path.key.child(Purpose.START), count_draws(values.values())
        state = with_errors(path.dynamics, values)
        draws = self._inputs.draws(key, Site((None,)), ZERO, count)
        draws.quasi = path.quasi
        drawn = draws.fill([*state.values()])
        at_start = substitute(drawn, {TIME: ZERO, carried(TIME): ZERO, MODE: mode})
        state = dict(zip(state, at_start, strict=True))
        refuse_outside(path, [state[x] for x in values])
        constants = self._tabulation.set_constants(state)
        others = {x: value for x, value in state.items() if x not in constants}
        cleared = [self._firings_at_once, self._last_forced, carried(TIME), path.time_remainder]
        counts = self._tabulation.counts.in_state({**state, MODE: mode})
        path.program.assign({**others, **counts, MODE: mode, **dict.fromkeys(cleared, ZERO)})
        self._firings.fill([ZERO] * len(self._transitions))
        is_bad = not_finite([state[x] for x in values if x in constants])
        is_bad |= not_finite([x for x in values if x in others])
        fault = "the start state is not finite: {}. Check [initial], and its draws' arguments"
        path.fail(is_bad, fault.format, NO_STEP_HELPS)
        if self.queue:
            self.queue.start()

    def first_due(self, past: IsPast, waiting: Mapping[Guard, Expr] | None = None) -> Expr:
        """Return the first transition whose guard holds or whose hazard is spent, or ``NONE``.

        A guard is passed over while its condition in ``waiting`` holds.
        """
        due = self._jumps.due
        if self.queue:
            queued = self.queue.first_due()
            due = select(
                (queued < len(self._transitions)) & ((due < 0) | (queued < due)), queued, due
            )
        return self._first(due, self._guards, past, waiting or {})

    def first_entered(self, soon_past: IsPast) -> Expr:
        """Return the first guard that holds as soon as the path moves. It must be a strict one."""
        strict = [g for g in self._guards if any(boundary.strict for boundary in g.boundaries)]
        return self._first(NONE, strict, soon_past, {})

    def _first(
        self, due: Expr, guards: Sequence[Guard], past: IsPast, waiting: Mapping[Guard, Expr]
    ) -> Expr:
        """Return the lowest of ``due`` and the numbers of the transitions whose guards hold."""
        if not guards:
            return due
        none = len(self._transitions)
        first = select(due < 0, none, due)
        for guard in guards:
            own = select(guard.holds(past) & ~waiting.get(guard, ZERO), guard.transition, none)
            first = select(own < first, own, first)
        return select(first < none, first, NONE)

    def refuse_undefined(self) -> None:
        """End the run if a guard of the present mode compares a NaN."""
        labels = self._labels
        for guard in self._guards:
            self._path.fail_with_cause(
                guard.active & guard.undefined,
                lambda at, i: f"the condition of {labels[int(i)]} compares a NaN, at {at}",
                [guard.undefined],
                OVERSHOOT,
                guard.transition,
            )

    def fire(self, which: Expr) -> None:
        """Fire the transition with the number ``which``.

        Its draws are keyed by how often it has fired, so fine and coarse paths share them.
        """
        program = self._path.program
        self._refuse_endless(which)
        self._refuse_faults(which)
        firings = self._firings.read(which)
        self._firings.write(which, firings + 1)
        self._totals.add_one(which)
        self._jumps.after_firing(which, firings + 1)
        self._renew_hazards(which)
        self._fire_written_out(which, firings)
        if self._tabulation.effects.members:
            self._fire_tabulated(which, firings)
        if self.queue:
            self.queue.after_firing(which)
        entered = {self.entries[m]: self._path.dynamics.within([m]) for m in self.entries}
        program.assign({count: count + is_in for count, is_in in entered.items()})

    def _renew_hazards(self, which: Expr) -> None:
        """Renew the hazards, if the scheme asks for that and the transition is a forced one."""
        if not self._jumps.renewed:
            return
        with self._path.program.when(apply("ne", which, self._jumps.due)):
            counts = {}
            for i in self._jumps.renewed:
                renewals = apply("floor", self._firings.read(const(i)) / _FIRINGS_PER_RENEWAL) + 1
                counts[i] = self._path.program.let(renewals * _FIRINGS_PER_RENEWAL)
                self._firings.write(const(i), counts[i])
            self._jumps.renew(counts)

    def _fire_written_out(self, which: Expr, firings: Expr) -> None:
        """The simple effects share one assignment, and each of the others has a block."""
        path, changes = self._path, dict[Expr, Expr]()
        for i, transition in enumerate(self._transitions):
            if i in self._tabulation.effects.members:
                continue
            is_chosen, effect = apply("eq", which, i), self._tabulation.prepared.get(i)
            if effect and effect.is_simple and self._inputs.may_tabulate(i):
                for x, value in zip(effect.variables, effect.values, strict=True):
                    changes[x] = select(is_chosen, value, changes.get(x, x))
                continue
            with path.program.when(is_chosen):
                if effect is None:
                    readings = readings_of_guard(path, transition)
                    effect = effect_of(path.dynamics, transition, readings)
                    effect = self._tabulation.counts.added_to(effect)
                self._take_effect(effect, Site((i,)), which, firings)
        path.program.assign(changes)

    def _fire_tabulated(self, which: Expr, firings: Expr) -> None:
        table, changed = self._tabulation.effects, set[Expr]()
        row = table.read(which)
        for is_this_shape, members, parts in table.cases(row):
            effect = Effect(*parts)
            changed.update(effect.variables)
            with self._path.program.when(is_this_shape):
                self._take_effect(effect, Site(members, row.rank), which, firings)
        table.write_back(row, changed)

    def _take_effect(self, effect: Effect, site: Site, which: Expr, firings: Expr) -> None:
        """Make the effect's draws, check its values, and change the variables and the mode."""
        path, labels = self._path, self._labels
        key = key_of_firing(path, Purpose.TRANSITION, which, firings)
        draws = self._inputs.draws(key, site, firings, effect.draws)
        changes = dict(zip(effect.variables, draws.fill(effect.values), strict=True))
        checked = draws.substituted(effect.checked)
        refuse_outside(path, [*checked, *effect.chances])
        path.fail_with_cause(
            not_finite(checked),
            lambda at, i: f"{labels[int(i)]}: its reset gives NaN or infinity, at {at}",
            checked,
            OVERSHOOT,
            which,
            otherwise="Check that the arguments of its draws are possible ones",
        )
        if effect.chances:
            picked = draws.pick(dict(enumerate(effect.chances))) if effect.chances[1:] else ZERO
            numbered = enumerate(effect.modes)
            changes[MODE] = total(select(apply("eq", picked, k), mode, 0) for k, mode in numbered)
            rule = "the probabilities in `to` must be at least 0 and sum to 1, and do not"
            path.fail(
                ~_is_distribution(effect.chances),
                lambda at, i: f"{labels[int(i)]}: {rule}, at {at}",
                OVERSHOOT,
                which,
            )
        path.program.assign(changes)

    def _refuse_faults(self, which: Expr) -> None:
        """End the run if the transition is one whose guard shows the model to be faulty."""
        faults = {i: f"{t.label}: {t.fault}" for i, t in enumerate(self._transitions) if t.fault}
        is_fault = fold("or", (apply("eq", which, i) for i in faults), ZERO)
        self._path.fail(is_fault, lambda at, i: f"{faults[int(i)]} (at {at})", OVERSHOOT, which)

    def _refuse_endless(self, which: Expr) -> None:
        """End the run if forced transitions fire without end at one time (Zeno behaviour).

        Spontaneous transitions are never counted, however high their rate. ``runaway`` deals with
        those.
        """
        if not (self._guards or self.queue):
            return
        is_soon = TIME - self._last_forced <= _SAME_TIME_IN_SHORTEST_STEPS * shortest_step()
        is_at_once = is_soon & (self._jumps.due < 0)
        self._path.program.assign(
            {self._firings_at_once: select(is_at_once, self._firings_at_once + 1, 0)}
        )
        self._path.program.assign({self._last_forced: TIME})
        transitions = self._transitions
        self._path.fail(
            self._firings_at_once > _MOST_AT_ONCE + len(transitions),
            lambda state, i: _explain_endless(transitions[int(i)], state),
            OVERSHOOT,
            which,
        )


def _explain_endless(transition: Transition, state: str) -> str:
    fault = f"{transition.label} fires endlessly in finite time, at {state}"
    read = names([] if transition.when is None else [transition.when])
    started = transition.reset if transition.is_helper else ()
    if any(DUE_TIME in key for key in (*read, *started)):
        return f"{fault}. Of timers that start each other, one must have an `after` above 0"
    return (
        f"{fault}. A `when` is tested again straight after it fires: make it false by then "
        "(h <= 0 & v < 0 for a bounce), change the mode, or leave a gap between the thresholds. If "
        "the events crowd together, as a ball's bounces do, add a mode for coming to rest. To "
        "reflect a variable or to keep its running peak, use a wall, not a reset: [walls] with "
        'x = { low = 0 }, or peak = { low = "x" }. To wrap a noisy angle both ways, drop its '
        "resets and read it as mod(angle, 2 * pi)"
    )


def _is_distribution(chances: Collection[Expr]) -> Expr:
    checks = (p >= -PROBABILITY_TOLERANCE for p in chances)
    return fold("and", [abs(total(chances) - 1) <= PROBABILITY_TOLERANCE, *checks], ONE)
