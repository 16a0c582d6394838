"""Choosing the stepper and the grid, from the model's form and from a few pilot paths.

The pilot's seed is fixed and nothing is timed, so the choice depends on the question alone.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np

from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.feedback import LONGEST
from mlmc_plugins.ledger import Stability, Tuning
from mlmc_plugins.monitors.payoff import Endings
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.form import ModelForm
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.spectrum import unseen_speed
from mlmc_plugins.sampling.stepper_choice import ranked
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.stepsize.loops import long_loops

_PILOT_PATHS, _RECORDED_PATHS = 32, 8
_FEW_STEPS, _STIFF = 128, 32
"""A model is stiff if explicit steps are more than a few, and this many times the implicit ones."""
_FIRST_SPAN, _MEDIANS = 2.0**-40, 8
"""With no time bound: shorter than any model's times, and the span in median times to settle."""
_FEWEST_PATHS = 20_000
"""No path may take more than one of so many shares of the budget."""
_IF_ALL_SETTLE, _IF_SOME_DO_NOT, _LEAST_STEPS = 4096, 16, 256
"""The steps that a path may take: in multiples of the most that a settled one took; the least."""


@dataclass(frozen=True)
class _Pilot:
    """The first three are means for a path."""

    duration: float
    steps: float
    events: float
    spread: float = 0.0
    guess: tuple[float, ...] | None = None
    endings: Endings | None = None


class Tuner:
    def __init__(self, job: Job, budget: Budget) -> None:
        """Of the job's tuning, only a search's findings are kept. May raise ``CutOff``."""
        self._job, self._budget = replace(job, seed=0), budget
        plan = job.plan
        parts = (
            [(job.model, job.quantity)]
            if plan is None
            else [(p.kind.model, p.quantity) for p in plan.parts]
        )
        self._forms = [ModelForm(model, quantity, job.crossing) for model, quantity in parts]

    def choose(self, candidates: Sequence[Selected]) -> tuple[Selected, Tuning]:
        """Choose the stepper for ``--stepper auto``, and tune the grid for it.

        The best-ranked candidate is taken, unless pilot paths show that the model is stiff. The
        best of those that declare themselves ``stable`` is then taken instead.
        """
        best_first = ranked(candidates, self._job, self._forms)
        explicit = best_first[0]
        implicit = next((each for each in best_first if each.declared("stable")), explicit)
        if implicit is explicit or not any(form.may_be_stiff for form in self._forms):
            return explicit, self.tune(explicit)
        # Either may crawl, so they take turns, with ever more steps allowed.
        allowed, stable = _FEW_STEPS, None
        while stable is None:
            with contextlib.suppress(_TooLong):
                return explicit, self.tune(explicit, allowed)
            allowed *= _STIFF
            with contextlib.suppress(_TooLong):
                stable = self.tune(implicit, allowed)
        try:
            return explicit, self.tune(explicit, _STIFF * (stable.steps + stable.events))
        except _TooLong:
            return implicit, stable

    def tune(self, stepper: Selected, most_steps: float = math.inf) -> Tuning:
        """Level 0 gets cells as long as the steps that paths usually take."""
        exact = all(form.is_exact_with(stepper) for form in self._forms)
        found = {"explicit" if exact else form.stability_of(stepper) for form in self._forms}
        stability = next(each for each in get_args(Stability) if each in found)  # The weakest.
        best_order = min(form.best_order for form in self._forms)
        tuning = Tuning(1.0, False, stability, exact, best_order=best_order)
        if self._job.tuning.has_jumping_noise:
            tuning = replace(tuning, has_jumping_noise=True, best_order=0.5)
        if features := self._job.tuning.features:
            # Their short steps are needed only near them, so they must not set the cells. With no
            # time bound, the cells that were chosen without them belong to another span.
            cells = 1.0 if self._job.quantity.is_open_ended else self._job.tuning.coarsest
            tuning = replace(tuning, features=features, coarsest=cells)
        if self._job.quantity.is_open_ended:
            tuning = self._with_span(stepper, tuning, most_steps)
        horizon = max(self._job.quantity.breakpoints[-1], tuning.span)
        pilot = self._pilot(stepper, tuning, most_steps)
        if not exact and not features and _cells(pilot, horizon) >= 2:
            # One cell can only be halved into shares of the horizon. So try again from cells that
            # are a power of 2 long, and long enough to leave two halvings to the step's own tests.
            tuning = replace(tuning, coarsest=max(_cells(pilot, horizon) / 4, 1.0))
            pilot = self._pilot(stepper, tuning, math.inf)
            tuning = replace(tuning, coarsest=max(_cells(pilot, horizon), 1.0))
        if stability == "stable" and (fewest := self._cells_for_swings(stepper, tuning)):
            tuning = replace(tuning, coarsest=max(tuning.coarsest, fewest))
        cells = tuning.coarsest * pilot.duration / horizon
        tuning = replace(tuning, spread=pilot.spread, guess=pilot.guess)
        return replace(tuning, steps=max(pilot.steps, cells), events=pilot.events)

    def _cells_for_swings(self, stepper: Selected, tuning: Tuning) -> float:
        dynamics = dynamics_of(self._job.model)
        if not long_loops(dynamics):
            return 0.0
        sampler = Sampler(replace(self._job, stepper=stepper, tuning=tuning))
        batch = sampler.batch("lone", 0, _RECORDED_PATHS)
        try:
            traces = sampler.record(batch, range(_RECORDED_PATHS), self._budget)
        except PathFailure:  # The driver will meet it too.
            return 0.0
        return sampler.grid.breakpoints[-1] * unseen_speed(dynamics, traces) / LONGEST

    def _with_span(self, stepper: Selected, tuning: Tuning, most_steps: float) -> Tuning:
        """Follow the pilot's paths as far as the budget allows, to see when they settle.

        If some never do, the answer will be an interval, and following all so far would be wasted.
        """
        limit = max(self._budget.allowance / _FEWEST_PATHS, _LEAST_STEPS)
        pilot = self._pilot(
            stepper, replace(tuning, span=_FIRST_SPAN, most_steps=limit), most_steps
        )
        if pilot.endings is None:
            return replace(tuning, span=1.0, most_steps=limit)
        is_open, times, steps, _ = pilot.endings
        done = (is_open == 0) & (times > 0)
        usual = np.median(times[done] if done.any() else times / (steps + 1)) or 1.0
        longest = steps[done].max(initial=1)
        most = min(_IF_ALL_SETTLE * longest, _IF_SOME_DO_NOT * limit)
        if is_open.any():
            most = min(_IF_SOME_DO_NOT * longest, limit * (done.mean() if done.any() else 1))
        return replace(
            tuning,
            span=2.0 ** math.ceil(math.log2(_MEDIANS * usual)),
            most_steps=float(max(most, _LEAST_STEPS)),
        )

    def _pilot(self, stepper: Selected, tuning: Tuning, most_steps: float) -> _Pilot:
        sampler = Sampler(replace(self._job, stepper=stepper, tuning=tuning))
        count = _PILOT_PATHS if sampler.problem.random else 1
        whole, left = self._budget, self._budget.allowance - self._budget.cost
        own = Budget(whole.deadline, min(left, most_steps * count))
        try:
            ends = sampler.paths.run(sampler.batch("lone", 0, count), own)
            with np.errstate(all="ignore"):
                values, margins = sampler.payoff.evaluate(ends.values)
        except PathFailure:  # The driver will meet it too, and try finer levels.
            return _Pilot(sampler.grid.breakpoints[-1], 1.0, own.cost / count)
        except CutOff:
            if own.allowance < left and own.cost >= int(own.allowance):
                raise _TooLong from None
            raise
        finally:
            whole.cost += own.cost
        events = float(ends.firings[: len(self._job.model.transitions)].sum())
        steps, guess = (
            max((ends.substeps - events) / count, 1.0),
            tuple(values.mean(axis=1).tolist()),
        )
        duration = ends.duration / count
        if ends.endings is not None and not ends.endings.is_open.any():  # Some outlast the span.
            duration = float(np.minimum(ends.endings.times, _MEDIANS * tuning.span).mean())
        return _Pilot(duration, steps, events / count, _spread(margins), guess, ends.endings)


def _cells(pilot: _Pilot, horizon: float) -> float:
    usual = pilot.duration / pilot.steps
    return horizon / 2.0 ** round(math.log2(usual)) if usual > 0 else 1.0


def _spread(values: Array) -> float:
    """Half the width of their central two thirds, or else the best measure of size at hand."""
    finite = np.sort(values[np.isfinite(values)])
    if not finite.size:
        return 0.0
    middle = finite[finite.size * 5 // 6] - finite[finite.size // 6]
    return float(middle / 2 or finite.std() or abs(finite[0]))


class _TooLong(Exception):
    """A pilot took more steps than its stepper was allowed."""
