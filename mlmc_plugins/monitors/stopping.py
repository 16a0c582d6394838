"""Decides when to give up a path of a question that has no time bound.

A path that is given up before it is settled is called *open*. The decision depends only on the
path's own past and its level, as the length of a step does, so the levels still telescope.

A path has *escaped* if it would be settled but for goals that it is proved to be very unlikely ever
to reach. It is given up at once. The package ``escape`` has the proofs.
"""

import math
from dataclasses import dataclass, field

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
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.escape.goals import ReturnBounds, return_bounds
from mlmc_plugins.monitors.knowledge import Knowledge, is_settled
from mlmc_plugins.monitors.quantity import CLOSED, NEVER, Quantity, candidate, hit
from mlmc_plugins.simulation.path import Path

_HUGE = 1e60
"""A path whose variables have grown to this size is given up, before it can overflow."""
_LOG_OF_NEGLIGIBLE = name("@negligible")
_UNDERFLOW = -700.0
"""A chance whose logarithm is below this is negligible, whatever it was at the start."""

OPEN, ESCAPED = 1, 2
"""The first of ``StoppingRule.outputs`` is one of these, or 0 for a path that is settled."""


@dataclass(frozen=True)
class Escape:
    """Says when a path has escaped. Two that differ only in their numbers are equal."""

    bounds: ReturnBounds = field(default_factory=ReturnBounds)
    """They are numbered as the monitors are."""
    is_settled: Expr = ZERO
    """Whether the payoffs are known, if the monitors that are out of reach are never met."""
    negligible: float = field(default=1.0, compare=False)
    """A monitor is out of reach once its bound is this share of what it was at the start."""

    @classmethod
    def of(cls, model: Model, quantity: Quantity, negligible: float) -> "Escape":
        goals = tuple(
            (i, m.goal & m.inner.hold if m.inner and m.inner.goal is None else m.goal)
            for i, m in enumerate(quantity.monitors)
            if m.end == math.inf
        )
        bounds = return_bounds(model, goals)
        if not bounds.logarithms:
            return cls()
        return cls(bounds, _is_settled_without(quantity, {*dict(bounds.logarithms)}), negligible)

    @property
    def parameters(self) -> dict[str, float]:
        return {**self.bounds.numbers, _LOG_OF_NEGLIGIBLE.value: math.log(self.negligible)}


class StoppingRule:
    """Counts the substeps of a path, and keeps the variable ``CLOSED`` up to date."""

    def __init__(self, path: Path, quantity: Quantity, escape: Escape) -> None:
        self._path, self._quantity = path, quantity
        path.program.declare(CLOSED)
        self._steps = path.program.variable("own substeps")
        self._thresholds: dict[Expr, Expr] = {}
        chances, out_of_reach = [ZERO] * len(quantity.monitors), {}
        for i, logarithm in escape.bounds.logarithms:
            threshold = path.program.variable(f"threshold of escape {i}")
            self._thresholds[threshold] = apply("max", logarithm + _LOG_OF_NEGLIGIBLE, _UNDERFLOW)
            has_no_candidate = candidate(i) >= NEVER if quantity.monitors[i].inner else ONE
            chances[i] = select(has_no_candidate, logarithm, 0)
            out_of_reach[_is_out_of_reach(i)] = chances[i] <= threshold
        (is_known,) = substitute([escape.is_settled], out_of_reach)
        self._has_escaped = is_known & (quantity.breakpoints[-1] < TIME)
        ending = select(quantity.finished, 0, select(self._has_escaped, ESCAPED, OPEN))
        self.outputs = [ending, TIME, self._steps] if quantity.is_open_ended else []
        """These say how, when and after how many substeps the path ended. If any monitor has a
        bound on its chance of being met, the logarithm of one for each monitor follows."""
        self.outputs += chances if out_of_reach else []

    def start(self) -> None:
        self._path.program.assign({CLOSED: -1, self._steps: 0, **self._thresholds})

    def count_substep(self) -> None:
        self._path.program.assign({self._steps: self._steps + 1})

    def gives_up(self, most_steps: Expr) -> Expr:
        """Return whether to give the path up. That is never before the last breakpoint."""
        if not self._quantity.is_open_ended:
            return ZERO
        size = total(abs(x) for x in self._path.dynamics.x)
        is_hopeless = (self._steps >= most_steps) | (size > _HUGE)
        return (is_hopeless & (self._quantity.breakpoints[-1] < TIME)) | self._has_escaped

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


def _is_out_of_reach(monitor: int) -> Expr:
    return name(f"@out of reach{monitor}") > 0


def _is_settled_without(quantity: Quantity, bounded: set[int]) -> Expr:
    """Return ``Escape.is_settled``, for a path that is past the last breakpoint."""
    atoms = {}
    for i, monitor in enumerate(quantity.monitors):
        is_met, is_lost = hit(i) < NEVER, _is_out_of_reach(i) if i in bounded else ZERO
        is_final = ONE if monitor.end < math.inf else is_met | is_lost
        atoms[hit(i)] = Knowledge(ZERO, ZERO, is_final)
        atoms[is_met] = Knowledge(is_met, is_final & ~is_met, is_final)
        if monitor.unless is not None and monitor.inner is None:
            is_over = hit(monitor.unless) < NEVER
            is_first = hit(i) <= hit(monitor.unless)
            atoms[is_first] = Knowledge(is_met & is_first, is_over & ~is_first, is_met | is_over)
    for call in quantity.calls:
        # The value of a call that waits for a goal may go on changing while the path escapes.
        is_final = ONE
        if call.monitor is not None and quantity.monitors[call.monitor].end == math.inf:
            is_final = hit(call.monitor) < NEVER
        atoms[call.node] = Knowledge(ZERO, ZERO, is_final)
    return fold("and", is_settled(quantity.payoffs, atoms), ONE)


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
