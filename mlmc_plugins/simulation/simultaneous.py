"""Joins the delivery of a delayed jump with the transitions that are due at the same instant.

Let n rise by 1 every 0.1. Then n - n(t - 1) is always 10, since both terms jump together. But the
delivery fires first, so that resets read the new past, and the difference is 9 until n has jumped
too. No guard and no property should see that state.

So the transitions that were due before a delivery fire straight after it, and the property does not
look in between. A guard that reads the past, and was not due, waits for them. Any other transition
that comes due fires in its usual turn, so that the property sees the state that caused it.
"""

from hybrid_models.expressions.expr import (
    TIME,
    ZERO,
    Dependence,
    Expr,
    apply,
    const,
    fold,
    select,
    walk,
)
from mlmc_plugins.equations.guards import Guard
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.transitions import IsPast, Transitions


class SimultaneousTransitions:
    """Writes the statements that choose which transition fires next after a delivery."""

    def __init__(self, path: Path, transitions: Transitions, watched: WatchedSurfaces) -> None:
        self._program, self._transitions, self._guards = path.program, transitions, watched.guards
        self._model = model = path.dynamics.model
        self._reads_the_past = Dependence({d.of(key) for d in model.delays for key in d.sources})
        seen = [*(c.source for c in watched.conditions), *watched.followed]
        has_own = len(model.transitions) > len(model.delays) > 0
        self.matters = has_own and any(map(self._reads_the_past, seen))
        """Whether anything could see the state between a delivery and another transition."""
        self._was_due: dict[Guard, Expr] = {}

    def note_due(self, past: IsPast) -> None:
        """Before the delivery, note which guards hold."""
        self._was_due = {guard: self._program.let(guard.holds(past)) for guard in self._guards}

    def next_due(self, past: IsPast) -> Expr:
        """Return the transition that fires next as part of the same change, or ``NONE``."""
        waiting = {g: ~was for g, was in self._was_due.items() if self._reads_the_past(g.source)}
        first = self._program.let(self._transitions.first_due(past, waiting))
        own = (was & apply("eq", first, g.transition) for g, was in self._was_due.items())
        return select(fold("or", own, ZERO) | self._is_a_queued_timer(first), first, NONE)

    def _is_a_queued_timer(self, transition: Expr) -> Expr:
        """The queue of guards does not list all that are due, so any of its timers counts."""
        if not self._transitions.queue:
            return ZERO
        written = {i for guard in self._guards for i in guard.by_transition}
        are_timers = [
            const(i not in written and each.when is not None and TIME in walk([each.when]))
            for i, each in enumerate(self._model.transitions)
        ]
        table = self._program.constant_table(are_timers)
        return self._program.read(table, apply("max", transition, 0)) > 0
