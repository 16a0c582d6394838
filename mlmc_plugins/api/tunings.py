"""Keeps the tunings of recent questions, so that one which is asked again needs no pilot.

A pilot has a fixed seed and times nothing. So its outcome and its cost depend only on the question
and on the budget, and a run gives the same result whether or not its tuning was kept.
"""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from mlmc_plugins.ledger import StepLimit, Tuning
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.job import Job


class _Found(NamedTuple):
    """What the pilots found, and what they cost."""

    place: int
    """The place of the chosen stepper among the candidates."""
    tuning: Tuning
    cost: int
    extra_steps: Counter[StepLimit]


def tuning_of(
    job: Job,
    candidates: Sequence[Selected],
    budget: Budget,
    tune: Callable[[], tuple[Selected, Tuning]],
) -> tuple[Selected, Tuning]:
    """Return the stepper and the tuning that ``tune`` finds, and charge the pilots' cost."""
    components = [*candidates, job.coupling, *(call.functional for call in job.quantity.calls)]
    # A Python function, or a component that is not cacheable, may behave otherwise next time.
    has_functions = job.model.maker is None or job.model.maker.has_functions
    if has_functions or budget.cost or not all(c.declared("cacheable") for c in components):
        return tune()
    quantity = job.quantity
    kept = _kept(
        (job.model, *job.model.parameters.values()),
        (
            job.recipe,
            job.tuning,
            quantity.breakpoints,
            job.difference is None,
            job.quasi == "off",
            quantity.payoffs,
            quantity.signed_distance,
            quantity.is_conditional,
        ),
        tuple((each.spec, each.component) for each in candidates),
        budget.allowance,
    )
    if not kept:
        stepper, tuning = tune()
        place = next(i for i, each in enumerate(candidates) if each is stepper)
        kept.append(_Found(place, tuning, budget.cost, budget.extra_steps.copy()))
    found = kept[0]
    budget.cost, budget.extra_steps = found.cost, found.extra_steps.copy()
    return candidates[found.place], found.tuning


@functools.lru_cache(maxsize=8)
def _kept(*question: Hashable) -> list[_Found]:
    """Return the list that holds what was found for this question, if it has been tuned."""
    return []
