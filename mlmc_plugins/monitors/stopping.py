"""Decides when to give up a path of a question that has no time bound.

A path that is given up before it is settled is called *open*. The decision depends only on the
path's own past and its level, as the length of a step does, so the levels still telescope.
"""

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.monitors.quantity import CLOSED, NEVER, Quantity, candidate
from mlmc_plugins.simulation.path import Path

_HUGE = 1e60
"""A path whose variables have grown to this size is given up, before it can overflow."""


class StoppingRule:
    """Counts the substeps of a path, and keeps the variable ``CLOSED`` up to date."""

    def __init__(self, path: Path, quantity: Quantity) -> None:
        self._path, self._quantity = path, quantity
        path.program.declare(CLOSED)
        self._steps = path.program.variable("own substeps")
        self.outputs = [~quantity.finished, TIME, self._steps] if quantity.is_open_ended else []
        """These say whether the path is open, and when and after how many substeps it ended."""

    def start(self) -> None:
        self._path.program.assign({CLOSED: -1, self._steps: 0})

    def count_substep(self) -> None:
        self._path.program.assign({self._steps: self._steps + 1})

    def gives_up(self, most_steps: Expr) -> Expr:
        """Return whether to give the path up. That is never before the last breakpoint."""
        if not self._quantity.is_open_ended:
            return ZERO
        size = total(abs(x) for x in self._path.dynamics.x)
        is_hopeless = (self._steps >= most_steps) | (size > _HUGE)
        return is_hopeless & (self._quantity.breakpoints[-1] < TIME)

    def close(self, may_end: Expr) -> None:
        """Set ``CLOSED``, once all the transitions of an instant have fired.

        If nothing that matters can ever change again, it becomes infinite, which settles the path.
        """
        program, quantity = self._path.program, self._quantity
        program.assign({CLOSED: TIME})
        if quantity.is_open_ended:
            inner = (i for i, monitor in enumerate(quantity.monitors) if monitor.inner)
            is_idle = fold("and", (candidate(i) >= NEVER for i in inner), ONE)
            with program.when(may_end & is_idle & (quantity.breakpoints[-1] < TIME)):
                program.assign(
                    {CLOSED: select(_is_frozen(self._path.dynamics, quantity), NEVER, TIME)}
                )


def _is_frozen(dynamics: Dynamics, quantity: Quantity) -> Expr:
    """Return whether no transition can ever fire, and nothing that a monitor reads can ever move.

    That is so in a mode if its rates are 0, as are the drift and the noise of every variable that
    those rates, the guards or the goals depend on, and if none of them depends on the time.
    """
    watched = [m.goal for m in quantity.monitors]
    watched += [condition for condition, _ in quantity.sojourns]
    watched += [m.inner.goal for m in quantity.monitors if m.inner and m.inner.goal is not None]
    frozen = ZERO
    for number, (label, mode) in enumerate(dynamics.model.modes.items()):
        own = [t for t in dynamics.model.transitions if label in t.sources]
        rates = [t.rate for t in own if t.rate is not None]
        terms: dict[Expr, list[Expr]] = {}
        for variable, term in mode.drift.items():
            terms.setdefault(name(variable), []).append(term)
        for (variable, _), term in mode.diffusion.items():
            terms.setdefault(name(variable), []).append(term)
        waiting = [*watched, *rates, *(t.when for t in own if t.when is not None)]
        seen: set[Expr] = set()
        while waiting:
            new = walk(substitute([*map(dynamics.resolve, waiting)], {MODE: ONE * number}), seen)
            seen.update(new)
            speeds = [term for x in new for term in terms.get(x, ())]
            rates += speeds
            waiting = speeds + [bound for x in new for bound in dynamics.walls.get(x, ())]
        if TIME not in seen:
            still = fold("and", (apply("eq", dynamics.resolve(rate), 0) for rate in rates), ONE)
            frozen |= dynamics.within([label]) & still
    return frozen
