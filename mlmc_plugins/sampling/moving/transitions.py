"""The start state, which transition is due at an instant, and what firing it does."""

from collections.abc import Callable, Collection, Iterable, Sequence

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.model import Model, Transition
from mlmc_plugins.sampling.moving.boundaries import Boundary, Condition
from mlmc_plugins.sampling.moving.breakdown import NO_STEP_HELPS, OVERSHOOT
from mlmc_plugins.sampling.moving.draws import Draws
from mlmc_plugins.sampling.moving.dynamics import MODE, Dynamics
from mlmc_plugins.sampling.moving.inputs import RandomInputs
from mlmc_plugins.sampling.moving.instants import LAST_JUMP, instant
from mlmc_plugins.sampling.moving.jumps import NONE, Jumps
from mlmc_plugins.sampling.moving.path import KEEP_IN_RANGE, Path, not_finite
from mlmc_plugins.sampling.moving.tables import refuse_outside
from mlmc_plugins.sampling.moving.ties import without_residue
from mlmc_plugins.sampling.randomness.keys import Purpose

Truth = Callable[[Boundary], Expr]
"""Says whether a path counts as being past a boundary."""

_MOST_AT_ONCE = 2000
"""More forced transitions than this in one instant, besides one each, are taken to be endless."""
_PROBABILITY_TOLERANCE = 1e-9
_CROWDED = 100
"""In instants: forced transitions that are closer together than this count as at one time."""


def guards_of(dynamics: Dynamics) -> list[Condition]:
    """Of the forced transitions, in their order."""
    return [
        Condition(dynamics, transition.when, dynamics.within(transition.sources))
        for transition in dynamics.model.transitions
        if transition.when is not None
    ]


def is_random(transition: Transition) -> bool:
    draws = _count_draws(transition.reset.values()) > 0
    return draws or transition.rate is not None or len(transition.targets) > 1


def drawn_modes(model: Model) -> list[str]:
    """Those that a transition may choose at random, and so may choose too seldom to be seen."""
    choices = (t.targets for t in model.transitions if len(t.targets) > 1)
    return [*dict.fromkeys(m for targets in choices for m in targets if m != model.initial_mode)]


class Transitions:
    def __init__(
        self, path: Path, inputs: RandomInputs, jumps: Jumps, guards: Sequence[Condition]
    ) -> None:
        self._inputs = inputs
        self._path, self._jumps, new = path, jumps, path.program.variable
        self._transitions = path.dynamics.model.transitions
        forced = (i for i, t in enumerate(self._transitions) if t.when is not None)
        self._guards = dict(zip(forced, guards, strict=True))
        self._firings = {i: new("firings") for i, t in enumerate(self._transitions) if is_random(t)}
        self.totals = [path.program.counter("firings of all paths") for _ in self._transitions]
        self.entries = {
            mode: path.program.counter("entries") for mode in drawn_modes(path.dynamics.model)
        }
        self._crowd, self._last_forced = new("crowd"), new("last forced")

    def start(self) -> None:
        path, model = self._path, self._path.dynamics.model
        mode = const(list(model.modes).index(model.initial_mode))
        values = [path.dynamics.value(model.initial[v]) for v in model.variables]
        key = path.key.child(Purpose.START)
        values = self._inputs.draws(key, None, ZERO, _count_draws(values)).fill(values)
        values = substitute(values, {TIME: ZERO, MODE: mode})
        refuse_outside(path, values)
        counters = dict.fromkeys(
            [*self._firings.values(), self._crowd, self._last_forced, LAST_JUMP], 0
        )
        path.program.assign(
            {**dict(zip(path.dynamics.x, values, strict=True)), MODE: mode, **counters}
        )
        explain = (
            "the start state is not finite: {}. Check [initial], and its draws' arguments".format
        )
        path.fail(not_finite(path.dynamics.x), explain, NO_STEP_HELPS)

    def first_due(self, past: Truth) -> Expr:
        """The first in the file whose guard holds or whose hazard is spent, or ``NONE``."""
        first = NONE
        for i in reversed(range(len(self._transitions))):
            guard = self._guards.get(i)
            due = apply("eq", self._jumps.due, i) if guard is None else guard.holds(past)
            first = select(due, i, first)
        return first

    def refuse_undefined(self) -> None:
        for i, guard in self._guards.items():
            fault = f"the condition of {self._transitions[i].label} compares a NaN, at "
            explain = lambda state, fault=fault: f"{fault}{state}. {KEEP_IN_RANGE}"  # noqa: E731
            self._path.fail(guard.active & guard.undefined, explain, OVERSHOOT)

    def fire(self, which: Expr) -> None:
        """Its draws are keyed by how often it has fired, so fine and coarse paths share them."""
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
                counters = [self.totals[i], *([self._firings[i]] if i in self._firings else [])]
                changes |= {} if transition.rate is None else {LAST_JUMP: TIME}
                program.assign(changes | {counter: counter + 1 for counter in counters})
        entered = {self.entries[m]: self._path.dynamics.within([m]) for m in self.entries}
        program.assign({count: count + is_in for count, is_in in entered.items()})

    def _effect(self, transition: Transition, draws: Draws) -> dict[Expr, Expr]:
        path, value = self._path, self._path.dynamics.value
        values = draws.fill([value(new) for new in transition.reset.values()])
        refuse_outside(path, [*values, *map(value, transition.targets.values())])
        changes = {
            x: without_residue(new, x)
            for x, new in zip(map(name, transition.reset), values, strict=True)
        }
        fault = "its reset gives NaN or infinity, or draws with impossible arguments"
        path.fail(not_finite(values), lambda at: f"{transition.label}: {fault}, at {at}", OVERSHOOT)
        if transition.targets:
            modes = list(path.dynamics.model.modes)
            chances = {modes.index(mode): value(p) for mode, p in transition.targets.items()}
            changes[MODE] = draws.pick(chances) if len(chances) > 1 else const(*chances)
            proper = _is_distribution(chances.values())
            rule = "the probabilities in `to` must be at least 0 and sum to 1, and do not"
            path.fail(~proper, lambda at: f"{transition.label}: {rule}, at {at}", OVERSHOOT)
        return changes

    def _refuse_endless(self, which: Expr) -> None:
        """Spontaneous transitions are never counted, however high their rate."""
        if not self._guards:
            return
        is_soon = TIME - self._last_forced <= _CROWDED * instant(self._path.dynamics)
        crowded = is_soon & (self._jumps.due < 0)
        self._path.program.assign({self._crowd: select(crowded, self._crowd + 1, 0)})
        self._path.program.assign({self._last_forced: TIME})
        labels = [transition.label for transition in self._transitions]
        self._path.fail(
            self._crowd > _MOST_AT_ONCE + len(labels),
            lambda state, i: (
                f"{labels[int(i)]} fires endlessly in finite time, at {state}. A `when` is tested "
                "again straight after it fires: make it false by then (h <= 0 & v < 0 for a "
                "bounce), change the mode, or leave a gap between the thresholds. If the events "
                "crowd together, as a ball's bounces do, add a mode for coming to rest. To "
                "reflect a variable or to keep its running peak, use a wall, not a reset: [walls] "
                'with x = { low = 0 }, or peak = { low = "x" }'
            ),
            OVERSHOOT,
            which,
        )


def _count_draws(values: Iterable[Expr]) -> int:
    """A gamma draw is made of two."""
    return sum(1 + (n.value[0] == "gamma") for n in walk(values) if n.op == "draw")


def _is_distribution(chances: Collection[Expr]) -> Expr:
    checks = (p >= -_PROBABILITY_TOLERANCE for p in chances)
    return fold("and", [abs(total(chances) - 1) <= _PROBABILITY_TOLERANCE, *checks], ONE)
