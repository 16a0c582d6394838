"""Choosing the stepper and the grid, from the model's form and from a few pilot paths.

The pilot's seed is fixed and nothing is timed, so the choice depends on the question alone.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Expr, walk
from mlmc_plugins.errors import ComponentError
from mlmc_plugins.host.selected import Selected
from mlmc_plugins.ledger import Stability, Tuning
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.levels.paths import Budget, CutOff
from mlmc_plugins.sampling.levels.probe import Probe
from mlmc_plugins.sampling.levels.sampler import Job, Sampler
from mlmc_plugins.sampling.moving import exactness, rates
from mlmc_plugins.sampling.moving.breakdown import Breakdown
from mlmc_plugins.sampling.moving.discontinuities import can_slide, switch_of
from mlmc_plugins.sampling.moving.dynamics import Dynamics
from mlmc_plugins.sampling.watching.lookout import lookout_of

_PILOT_PATHS = 32
_FEW_STEPS, _STIFF = 128, 32
"""A model is stiff if explicit steps are more than a few, and this many times the implicit ones."""
_MOST_AREAS = 4
"""With more Wiener processes that do not commute, their Lévy areas cost more than they save."""


@dataclass(frozen=True)
class _Pilot:
    """The first three are means for a path."""

    duration: float
    steps: float
    events: float
    spread: float = 0.0
    guess: tuple[float, ...] | None = None


class Tuner:
    def __init__(self, job: Job, budget: Budget) -> None:
        """The job's tuning is ignored. May raise ``CutOff``."""
        self._job, self._budget = replace(job, seed=0), budget
        self._dynamics = Dynamics(job.model)
        self._lookout = lookout_of(self._dynamics, job.quantity)
        self._horizon = job.quantity.knots[-1]
        self._order_needed = exactness.order_needed(self._dynamics, self._lookout, job.crossing)

    def choose(self, builtin: Callable[[str], Selected]) -> tuple[Selected, Tuning]:
        """What ``--stepper auto`` means here."""
        euler, explicit, implicit = map(builtin, ("euler", "rk4", "rosenbrock"))
        if self._order_needed <= 1 or not self._suits_second_order():
            explicit = euler
        noiseless_decays = rates.decays(self._dynamics).keys() - self._dynamics.noisy
        if not noiseless_decays or not self._has_areas:
            return explicit, self.tune(explicit)
        with contextlib.suppress(_TooLong):
            return explicit, self.tune(explicit, _FEW_STEPS)
        stable = self.tune(implicit)
        try:
            return explicit, self.tune(explicit, _STIFF * (stable.steps + stable.events))
        except _TooLong:
            return implicit, stable

    def tune(self, stepper: Selected, most_steps: float = math.inf) -> Tuning:
        """Level 0 gets cells as long as the steps that paths usually take."""
        stability, exact = self._judge(stepper)
        tuning = Tuning(1.0, False, stability, exact, best_order=2.0 if self._is_smooth() else 1.0)
        pilot = self._pilot(stepper, tuning, most_steps)
        if not exact and self._cells(pilot) > 2:
            # Cells that are powers of 2, and not shares of the horizon, do not depend on that.
            tuning = replace(tuning, coarsest=max(self._cells(pilot) / 4, 1.0))
            pilot = self._pilot(stepper, tuning, math.inf)
            tuning = replace(tuning, coarsest=max(self._cells(pilot), 1.0))
        cells = tuning.coarsest * pilot.duration / self._horizon
        found = replace(tuning, spread=pilot.spread, guess=pilot.guess)
        return replace(found, steps=max(pilot.steps, cells), events=pilot.events)

    def _cells(self, pilot: _Pilot) -> float:
        usual = pilot.duration / pilot.steps
        return self._horizon / 2.0 ** round(math.log2(usual)) if usual > 0 else 1.0

    def _pilot(self, stepper: Selected, tuning: Tuning, most_steps: float) -> _Pilot:
        sampler = Sampler(replace(self._job, stepper=stepper, tuning=tuning))
        count = _PILOT_PATHS if sampler.problem.random else 1
        whole, left = self._budget, self._budget.allowance - self._budget.cost
        own = Budget(whole.deadline, min(left, most_steps * count))
        try:
            ends = sampler.paths.run(sampler.batch("lone", 0, count), own)
            with np.errstate(all="ignore"):
                values, margins = sampler.payoff.evaluate(ends.values)
        except Breakdown:  # The driver will meet it too, and try finer levels.
            return _Pilot(self._horizon, 1.0, own.cost / count)
        except CutOff:
            if own.allowance < left and own.cost >= int(own.allowance):
                raise _TooLong from None
            raise
        finally:
            whole.cost += own.cost
        events = float(ends.firings.sum())
        steps, guess = (
            max((ends.substeps - events) / count, 1.0),
            tuple(values.mean(axis=1).tolist()),
        )
        return _Pilot(ends.duration / count, steps, events / count, _spread(margins), guess)

    def _judge(self, stepper: Selected) -> tuple[Stability, bool]:
        """Its stability, and whether it is exact here."""
        if len(self._dynamics.moving) == 1:  # Only time moves.
            return "explicit", self._order_needed == 0
        order = stepper.declared("noiseless_order") or stepper.declared("weak_order")
        may_be_exact = order >= self._order_needed
        if not may_be_exact and stepper.declared("stable") is False:
            return "explicit", False
        probe = Probe(self._dynamics, stepper, self._horizon)
        try:
            with np.errstate(all="ignore"):
                return (
                    ("explicit", True)
                    if may_be_exact and probe.composes()
                    else (probe.stability(), False)
                )
        except (ComponentError, ModelError):  # No path may ever come to the probe's states.
            return "stable" if stepper.declared("stable") else "explicit", False

    @property
    def _has_areas(self) -> bool:
        """Whether the steppers of weak order 2 can have the Lévy areas that they need."""
        few = len(self._dynamics.columns) <= _MOST_AREAS
        return self._dynamics.noise_class != "general" or (
            few and "area" in self._job.coupling.declared("gives")
        )

    def _suits_second_order(self) -> bool:
        noise = [entry for column in self._dynamics.columns for entry in column.values()]
        return self._has_areas and not any(map(self._is_kink, walk(noise)))

    def _is_smooth(self) -> bool:
        """Whether the model's form allows a weak order above 1."""
        lookout = self._lookout
        gaps = [boundary.gap for boundary in lookout.boundaries]
        roots = [*self._dynamics.coefficients, *lookout.rates, *lookout.streams, *gaps]
        opaque = any(n.op == "external" for n in walk(gaps))
        return not (opaque or can_slide(self._dynamics) or any(map(self._is_kink, walk(roots))))

    def _is_kink(self, n: Expr) -> bool:
        """Whether noise can carry a path to and fro across a jump or a kink of this operation."""
        switch = switch_of(n)
        return switch is not None and self._dynamics.is_noisy(switch)


def _spread(values: Array) -> float:
    """Half the width of their central two thirds, or else the best measure of size that there is."""
    finite = np.sort(values[np.isfinite(values)])
    if not finite.size:
        return 0.0
    middle = finite[finite.size * 5 // 6] - finite[finite.size // 6]
    return float(middle / 2 or finite.std() or abs(finite[0]))


class _TooLong(Exception):
    """A pilot took more steps than its stepper was allowed."""
