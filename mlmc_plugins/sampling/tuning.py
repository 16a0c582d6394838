"""Chooses the stepper and the grid of level 0, from the model's form and from pilot paths.

The pilot's seed is fixed and nothing is timed, so the choice depends on the question alone.
"""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.feedback import LONGEST, long_loops
from mlmc_plugins.ledger import Stability, Tuning
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.direction import learnt_direction
from mlmc_plugins.sampling.exact_steps import (
    STEPS_OF_A_SPLIT_PATH,
    may_be_rare,
    require_an_answer_clear_of_rounding,
)
from mlmc_plugins.sampling.exchange_pilot import BetterTogether, with_coupling_resolved
from mlmc_plugins.sampling.form import ModelForm
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.pilot import SPAN_IN_MEDIANS, Pilot, TooManySteps, run_pilot
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.short_lags import refuse_too_short_a_lag
from mlmc_plugins.sampling.spectrum import unseen_speed
from mlmc_plugins.sampling.stepper_choice import linear_solver, ranked
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.simulation.propagator import BeyondPrecision
from mlmc_plugins.simulation.tabulation import is_a_sparse_network

_FEW_STEPS = 128
"""A model whose explicit paths take no more steps than this is not treated as stiff."""
_STIFF_RATIO = 32
"""A model is stiff if explicit paths take more than this many times the steps of implicit ones. A
lower ratio would take the dearer implicit steps where they save less."""
_RECORDED_PATHS = 8
"""The Jacobian's eigenvalues are examined along this many paths."""
_FINER_CELLS = (8, 64, 512, 4096)
"""If a pilot's path fails, it is run again with these multiples of its cells."""

# The rest are for questions with no time bound.
_FIRST_SPAN = 2.0**-40
"""The first pilot's span is shorter than any model's time scale. The grid grows from there."""
_FEWEST_PATHS = 20_000
"""A pilot path may take a share of the budget that would leave room for this many paths."""
_PATIENCE_IF_ALL_SETTLE = 4096
"""If every pilot path was settled, a path may take this many times the steps of the longest."""
_PATIENCE_IF_SOME_DO_NOT = 16
"""The same if some were not. Many paths then run to the limit, so it must be far lower."""
_LEAST_STEP_LIMIT = 256
"""No path is given up before it has taken this many steps."""
_SHARE_FOR_ESCAPES = 0.02
"""The paths that escape may add this share of eps to the error. A tenth of it would make them about
a quarter longer, and ten times as much would call for more samples."""
_COARSEST_EPS = 0.01
"""A larger eps counts as this, so that a checkpoint can still be refined."""
_CAUTIOUS_CHANCE = 1e-8
"""This is negligible if eps is not known in advance, or is not that of the chance itself."""


def negligible_chance(eps: float | None, rel_eps: float | None, has_variants: bool) -> float:
    """Return the ``Tuning.negligible`` for a target error."""
    if has_variants or eps is None or rel_eps is not None:
        return _CAUTIOUS_CHANCE
    return _SHARE_FOR_ESCAPES * min(eps, _COARSEST_EPS)


def by_pilots(
    job: Job, stepper: Selected | None, candidates: Sequence[Selected], budget: Budget
) -> tuple[Selected, Tuning]:
    """Return the job's stepper, which is the best candidate if none is given, and its tuning.

    Units that act on each other run apart if the pilot finds that sound and cheaper. The paths of a
    derivative must share one grid, and the times of exchanges may move with the parameter.
    """

    def attempt(job: Job) -> tuple[Selected, Tuning]:
        tuner = Tuner(replace(job, difference=None), budget)
        chosen, tuning = (stepper, tuner.tune(stepper)) if stepper else tuner.choose(candidates)
        tuned = replace(job, stepper=chosen, tuning=tuning, seed=0)
        return chosen, replace(tuning, direction=learnt_direction(tuned, budget))

    job = job.without_exchanges
    refuse_too_short_a_lag(job, budget)
    apart = replace(job, tuning=replace(job.tuning, exchanges=True))
    may_gain = job.plan is None and job.difference is None and not is_a_sparse_network(job.model)
    if may_gain and apart.plan is not None:
        with contextlib.suppress(BetterTogether, TooManySteps):
            return attempt(apart)
    return attempt(job)


class Tuner:
    """Finds the ``Tuning`` of a job. Its methods raise ``CutOff`` if the budget runs out.

    Of the tuning that the job already has, only what a search of uncompiled functions found is
    kept, and the chance that is negligible.
    """

    def __init__(self, job: Job, budget: Budget) -> None:
        self._job, self._budget = replace(job, seed=0), budget
        if (plan := job.plan) is None:
            parts = [(job.model, job.quantity)]
        else:
            parts = [(part.kind.model, part.quantity) for part in plan.parts]
        self._forms = [ModelForm(model, quantity, job.crossing) for model, quantity in parts]

    def choose(self, candidates: Sequence[Selected]) -> tuple[Selected, Tuning]:
        """Choose the stepper for ``--stepper auto``, and tune the grid for it.

        A stepper that solves linear equations is taken if it alone makes the answer exact, and its
        steps cost less than those of the best other one.
        """
        best_first = ranked(candidates, self._job, self._forms)
        if (solver := linear_solver(best_first, self._forms)) is None:
            return self._explicit_or_stable(best_first)
        if self._job.tuning.exchanges:  # They err, however exact the steps are.
            return self._explicit_or_stable([s for s in best_first if s is not solver])
        price = max(form.price_of_exact_steps for form in self._forms)
        if exact := self._tuned_if_sound(solver, price.free_steps):
            job = replace(self._job, stepper=solver, tuning=exact)
            has_a_system = any(form.has_a_linear_system for form in self._forms)
            if has_a_system and may_be_rare(job, self._budget):
                with contextlib.suppress(TooManySteps):
                    return best_first[0], self.tune(best_first[0], STEPS_OF_A_SPLIT_PATH)
            return solver, exact
        stepper, tuning = self._explicit_or_stable([s for s in best_first if s is not solver])
        affordable = (tuning.steps + tuning.events) / price.of_a_step
        if affordable > price.free_steps and (exact := self._tuned_if_sound(solver, affordable)):
            return solver, exact
        return stepper, tuning

    def _tuned_if_sound(self, solver: Selected, most_steps: float) -> Tuning | None:
        """Return the tuning, unless exact steps are too many, or fail, or lose too many digits."""
        with contextlib.suppress(TooManySteps, BeyondPrecision):
            if most_steps >= 1 and (tuning := self.tune(solver, most_steps)).guess is not None:
                return tuning if tuning.steps + tuning.events <= most_steps else None
        return None

    def _explicit_or_stable(self, best_first: Sequence[Selected]) -> tuple[Selected, Tuning]:
        """Take the best-ranked candidate, unless pilot paths show that the model is stiff.

        The best of those that declare themselves ``stable`` is then taken instead.
        """
        explicit = best_first[0]
        implicit = next((each for each in best_first if each.declared("stable")), explicit)
        if implicit is explicit or not any(form.may_be_stiff for form in self._forms):
            return explicit, self.tune(explicit)
        if (
            self._job.tuning.exchanges
        ):  # The exchanges must resolve every rate, as explicit steps do.
            return explicit, self.tune(explicit, _FEW_STEPS * _STIFF_RATIO)
        # Either stepper may need a vast number of steps, so they take turns under a rising limit.
        allowed, of_implicit = _FEW_STEPS, None
        while of_implicit is None:
            with contextlib.suppress(TooManySteps):
                return explicit, self.tune(explicit, allowed)
            allowed *= _STIFF_RATIO
            with contextlib.suppress(TooManySteps):
                of_implicit = self.tune(implicit, allowed)
        try:
            limit = _STIFF_RATIO * (of_implicit.steps + of_implicit.events)
            return explicit, self.tune(explicit, limit)
        except TooManySteps:
            return implicit, of_implicit

    def tune(self, stepper: Selected, most_steps: float = math.inf) -> Tuning:
        """Give level 0 grid cells that are about as long as the steps that paths usually take.

        Raises ``TooManySteps`` if the first pilot's paths average more than ``most_steps``.
        """
        tuning = self._from_form(stepper)
        if self._job.quantity.is_open_ended:
            tuning = self._with_span(stepper, tuning, most_steps)
        horizon = max(self._job.quantity.breakpoints[-1], tuning.span)
        pilot = self._pilot_that_ends(stepper, tuning, most_steps)
        solves = tuning.exact and "linear_part" in stepper.declared("needs")
        if solves and any(form.has_a_linear_system for form in self._forms):
            job = replace(self._job, stepper=stepper, tuning=tuning)
            require_an_answer_clear_of_rounding(job, pilot, self._budget)
        # Only this pilot shows why steps are short, since later ones start from short cells.
        tuning = replace(tuning, step_limits=pilot.step_limits)
        if not tuning.exact and not tuning.features and pilot.cells_in(horizon) >= 2:
            # Halving one cell gives only fractions of the horizon. So measure again from cells
            # whose length is a power of 2, leaving two halvings to the step-size control.
            tuning = replace(tuning, coarsest=max(pilot.cells_in(horizon) / 4, 1.0))
            pilot = self._pilot_that_ends(stepper, tuning, math.inf)
            tuning = replace(tuning, coarsest=max(pilot.cells_in(horizon), 1.0))
        if tuning.exchanges:
            job = replace(self._job, stepper=stepper, tuning=tuning)
            may_be_exact = all(form.order_needed < math.inf for form in self._forms)
            tuning = with_coupling_resolved(job, may_be_exact, self._budget)
            pilot = self._pilot(stepper, tuning, math.inf)
        if tuning.stability == "stable":
            fewest = self._cells_for_oscillations(stepper, tuning)
            tuning = replace(tuning, coarsest=max(tuning.coarsest, fewest))
        cells_in_a_path = tuning.coarsest * pilot.duration / horizon
        return replace(
            tuning,
            spread=pilot.spread,
            guess=pilot.guess,
            steps=max(pilot.steps, cells_in_a_path),
            events=pilot.events,
        )

    def _from_form(self, stepper: Selected) -> Tuning:
        """Return as much of the tuning as can be told without running a path."""
        if (plan := self._job.plan) is not None and plan.interaction is not None:
            order = min(plan.interaction.best_order, *(form.best_order for form in self._forms))
            return Tuning(1.0, False, best_order=order, exchanges=True)
        exact = all(form.is_exact_with(stepper) for form in self._forms)
        found = {"explicit" if exact else form.stability_of(stepper) for form in self._forms}
        weakest = next(stability for stability in get_args(Stability) if stability in found)
        best_order = min(form.best_order for form in self._forms)
        tuning = Tuning(1.0, False, weakest, exact, best_order=best_order)
        if stepper.declared("weak_order") >= 2:  # Otherwise the stepper's own error is larger.
            pays = all(form.gains_from_drawn_integrals for form in self._forms)
            tuning = replace(tuning, draws_integrals=pays)
        if self._job.tuning.has_jumping_noise:
            tuning = replace(tuning, has_jumping_noise=True, best_order=0.5)
        if features := self._job.tuning.features:
            # Short steps are needed only near the features, so they must not set the grid cells.
            # With no time bound, the cells that were chosen without them belong to another span.
            cells = 1.0 if self._job.quantity.is_open_ended else self._job.tuning.coarsest
            tuning = replace(tuning, features=features, coarsest=cells)
        return tuning

    def _cells_for_oscillations(self, stepper: Selected, tuning: Tuning) -> float:
        """Return the fewest grid cells that resolve what a stable stepper would wrongly damp."""
        dynamics = dynamics_of(self._job.model)
        if not long_loops(dynamics):
            return 0.0
        sampler = Sampler(replace(self._job, stepper=stepper, tuning=tuning))
        batch = sampler.batch("lone", 0, _RECORDED_PATHS)
        try:
            traces = sampler.record(batch, range(_RECORDED_PATHS), self._budget)
        except PathFailure:  # The driver will meet the same failure.
            return 0.0
        return sampler.grid.breakpoints[-1] * unseen_speed(dynamics, traces) / LONGEST

    def _with_span(self, stepper: Selected, tuning: Tuning, most_steps: float) -> Tuning:
        """For a question with no time bound, choose the span and the steps that a path may take.

        The pilot's paths are followed as far as the budget allows, to see when their values are
        settled. If some never are, the answer will be an interval however far the paths go, so the
        limit is set low.
        """
        limit = max(self._budget.allowance / _FEWEST_PATHS, _LEAST_STEP_LIMIT)
        tuning = replace(tuning, negligible=self._job.tuning.negligible)
        trial = replace(tuning, span=_FIRST_SPAN, most_steps=limit)
        if (endings := self._pilot(stepper, trial, most_steps).endings) is None:
            return replace(tuning, span=1.0, most_steps=limit)
        is_open, times, steps = endings.is_open, endings.times, endings.substeps
        is_settled = (is_open == 0) & (times > 0)
        usual_time = np.median(times[is_settled] if is_settled.any() else times / (steps + 1))
        longest = steps[is_settled].max(initial=1)
        if is_open.any():
            settled_share = is_settled.mean() if is_settled.any() else 1
            most = min(_PATIENCE_IF_SOME_DO_NOT * longest, limit * settled_share)
        else:
            most = min(_PATIENCE_IF_ALL_SETTLE * longest, _PATIENCE_IF_SOME_DO_NOT * limit)
        return replace(
            tuning,
            span=2.0 ** math.ceil(math.log2(SPAN_IN_MEDIANS * (usual_time or 1.0))),
            most_steps=float(max(most, _LEAST_STEP_LIMIT)),
        )

    def _pilot_that_ends(self, stepper: Selected, tuning: Tuning, most_steps: float) -> Pilot:
        """Run the pilot, and if a path fails, try again with shorter cells.

        Where a nonlinear drift is flat, step control allows a long step, whose noise may take the
        path to where the drift is steep. Only a cell's own length prevents that.
        """
        first = self._pilot(stepper, tuning, most_steps)
        if first.guess is not None or tuning.exact or self._job.quantity.is_open_ended:
            return first
        with contextlib.suppress(TooManySteps):
            for factor in _FINER_CELLS:
                finer = replace(tuning, coarsest=factor * tuning.coarsest)
                if (pilot := self._pilot(stepper, finer, most_steps)).guess is not None:
                    return pilot
        return first

    def _pilot(self, stepper: Selected, tuning: Tuning, most_steps: float) -> Pilot:
        job = replace(self._job, stepper=stepper, tuning=tuning)
        return run_pilot(job, self._budget, most_steps)
