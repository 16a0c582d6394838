"""Ranks steppers for ``--stepper auto``, by their declarations and the form of the model.

Nothing here knows a stepper by its name. Whether a model is stiff cannot be told from its form, so
``Tuner.choose`` settles that with pilot paths.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.form import ModelForm
from mlmc_plugins.sampling.job import Job


class _Merit(NamedTuple):
    """How well a stepper suits a question. The first field in which two steppers differ decides."""

    weak_order: float
    """This is infinite if the steps make no error on this model."""
    gains_from_time_integral: bool
    """Whether the stepper uses the integral of W, on a question where that lowers the variance."""
    cheapness: float


def ranked(candidates: Sequence[Selected], job: Job, forms: Sequence[ModelForm]) -> list[Selected]:
    """Return the candidates that can serve the job, the best first. Equal ones keep their order.

    ``forms`` has the model's form, or for a population that of each kind of unit.
    """
    order_needed = max(form.order_needed for form in forms)
    noise_jumps = job.tuning.has_jumping_noise or any(form.has_jumping_noise for form in forms)
    time_integral_pays = all(form.gains_from_time_integral for form in forms)
    is_population = job.plan is not None

    def can_serve(stepper: Selected) -> bool:
        if stepper.declared("positive_only"):  # The form does not show that paths stay positive.
            return False
        if is_population and not stepper.declared("separable"):
            return False
        return all(form.admits(stepper, job.coupling) for form in forms)

    def merit(stepper: Selected) -> _Merit:
        cheapness = -stepper.declared("step_cost")
        if noise_jumps:  # The weak order is then 1/2, whatever the stepper.
            return _Merit(0.5, False, cheapness)
        weak_order = stepper.declared("weak_order")
        if order_needed <= (stepper.declared("noiseless_order") or weak_order):
            weak_order = math.inf
        gains = time_integral_pays and "time_integral" in stepper.declared("needs")
        return _Merit(weak_order, gains, cheapness)

    return sorted(filter(can_serve, candidates), key=merit, reverse=True)


def linear_solver(best_first: Sequence[Selected], forms: Sequence[ModelForm]) -> Selected | None:
    """Return the best stepper that solves linear equations, if nothing less would be exact."""
    solver = next((each for each in best_first if each.declared("solves_linear")), None)
    if solver is None or all(form.order_needed < math.inf for form in forms):
        return None
    return solver if all(form.needs_only_linear_steps for form in forms) else None
