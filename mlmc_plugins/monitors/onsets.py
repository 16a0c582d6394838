"""Counts the *onsets* of a condition: the instants after time 0 at which it comes to hold.

A diffusion that reaches a threshold crosses it infinitely often, so an onset can be counted there
only if a transition takes the path away at once. A question is refused before it runs if no guard
could do that, and otherwise as soon as a path moves on from such a threshold.
"""

from hybrid_models.expressions.expr import ONE, TIME, ZERO, apply, select, walk
from hybrid_models.messages import two_thresholds
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.errors import UsageError
from mlmc_plugins.monitors.quantity import Call, holding, onsets
from mlmc_plugins.monitors.sojourns import SojournTimes
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.failure import OVERSHOOT
from mlmc_plugins.simulation.substep import Substep

_SAME_INSTANT = 4 * INSTANT
"""Two events this close together may be one. The tolerance of a boundary in time is about 2
``INSTANT``, so each of the two may be met that far from its true time."""
_ADVICE = (
    f"A noisy variable that reaches a threshold crosses it infinitely often. {two_thresholds('x')}"
    ", and count the entries into high. For the time that the condition holds, use integral"
)


def refuse_endless_onsets(model: Model, call: Call) -> None:
    """Refuse a condition on a noisy variable that no guard reads."""
    if "onsets" not in call.functional.declared("needs"):
        return
    is_noisy = dynamics_of(model).is_noisy
    guarded = set(walk(t.when for t in model.transitions if t.when is not None))
    for x in walk([call.expression]):
        if x.op == "name" and is_noisy(x) and x not in guarded:
            raise UsageError(
                f"{call.node.value}(…) has no finite value, because {x.value} has noise. {_ADVICE}"
            )


class OnsetCounter:
    """The number of onsets of one call's condition, on one path."""

    def __init__(self, crossing: CrossingRule, call: Call, number: int) -> None:
        assert call.sojourn is not None
        self._path, self._call, program = crossing.path, call, crossing.path.program
        self._condition = crossing.watched.sojourns[call.sojourn].start
        self._holding = holding(call.sojourn)
        self._count = program.declare(onsets(number))
        self._was_false = program.variable("was false")
        """Whether the condition has been false since its last onset."""
        self._last_onset = program.variable("last onset")

    def start(self) -> None:
        self._path.program.assign({self._count: 0, self._was_false: 0, self._last_onset: 0})

    def follow(self, substep: Substep) -> None:
        """Take note of a substep, which must not start on a threshold that noise crosses."""
        condition = self._condition
        is_endless = ZERO
        for b in (b for b in condition.boundaries if b.noise_coefficients):
            # Crossing b matters if the condition differs on its two sides. The two boundaries of
            # x == 1 coincide, so any other that the path is on counts as crossed.
            if_crossed, if_not_crossed = (
                condition.given(lambda other: side if other is b else other.reached)  # noqa: B023
                for side in (ONE, ZERO)
            )
            is_endless |= (
                b.on & b.has_noise & b.is_passable & apply("ne", if_crossed, if_not_crossed)
            )
        fault = f"{self._call.node.value}(…) is infinite on a path that reaches"
        self._path.fail(
            is_endless & self._call.is_under_way, lambda at: f"{fault} {at}. {_ADVICE}", OVERSHOOT
        )
        has_been_false = (self._holding < 1) & (substep.t_end > self._last_onset + _SAME_INSTANT)
        self._path.program.assign({self._was_false: self._was_false | has_been_false})

    def look(self, seen: SojournTimes) -> None:
        """At an event, count an onset if there is one. An instant may be looked at many times."""
        is_false_for_an_instant = ~seen.holds & (self._last_onset + _SAME_INSTANT < TIME)
        is_onset = seen.is_reached & (self._was_false | is_false_for_an_instant) & (TIME > 0)
        self._path.program.assign(
            {
                self._count: self._count + is_onset,
                self._was_false: ~seen.is_reached,
                self._last_onset: select(is_onset, TIME, self._last_onset),
            }
        )
