"""Decides whether exact steps of a linear model are worth their cost, and safe from rounding.

A variable that stands alone has a compiled closed form, which always pays. A system's step is a
product with a matrix, which Python computes.
"""

import math
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.expr import name, walk
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.variation import downstream
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.sampling.job import Job, is_stochastic
from mlmc_plugins.sampling.pilot import Pilot, run_pilot
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.exactness import moving_surfaces
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.simulation.linear_part import LinearTerms
from mlmc_plugins.simulation.linear_systems import perturbed
from mlmc_plugins.simulation.propagator import BeyondPrecision

_CHEAP_WORK = 4e6
"""Each length of step needs new matrices, which cost the cube of the number d of variables. This
much such work takes about as long as it would to compile another stepper."""
_FEW_STEPS = 4
"""A path may have so many steps with shared matrices, however large d is."""
_COST_OF_SHARED_MATRICES = 0.25
"""A step with shared matrices costs about d times this many steps of a compiled stepper. That
allows for the finer levels which such a stepper needs."""
_COST_OF_OWN_MATRICES = 60.0
"""If each path needs its own matrices, a step costs this many, times the square of the number of
variables in the system."""
STEPS_OF_A_SPLIT_PATH = 1024
"""Splitting divides a path into as many as some hundreds of stages, each of a step or more. So for
a rare event, matrices do not pay unless a compiled stepper needs more steps than this."""
_PATHS_TO_SHOW_AN_EVENT = 4096
"""An event may be rare if none of this many paths shows it."""
_PERTURBATION = 1e-12
"""Rounding acts as a relative change of about 1e-15 in the coefficients. This is safely larger."""
_NEGLIGIBLE_CHANGE = 1e-4
"""That perturbation may move the pilot's mean payoff by this share of its size and spread."""


class Price(NamedTuple):
    """What exact steps cost, in steps of the stepper that would be taken otherwise."""

    of_a_step: float
    free_steps: float
    """Paths with no more exact steps than this need not be compared with any others."""


def price_of_exact_steps(dynamics: Dynamics, watched: WatchedSurfaces, terms: LinearTerms) -> Price:
    """Return the price, which is highest if the paths cannot share their matrices."""
    if not (d := len(terms.system)):
        return Price(1.0, math.inf)
    if _steps_may_differ(dynamics, watched, terms):
        return Price(_COST_OF_OWN_MATRICES * max(d, 4) ** 2, 0)
    return Price(_COST_OF_SHARED_MATRICES * d, max(_CHEAP_WORK / d**3, _FEW_STEPS))


def _steps_may_differ(dynamics: Dynamics, watched: WatchedSurfaces, terms: LinearTerms) -> bool:
    """Return whether anything random sets the times of events, the modes or the matrices."""
    model = dynamics.model
    if any(t.rate is not None or len(t.targets) > 1 for t in model.transitions):
        return True
    settings = [model.initial, *(t.reset for t in model.transitions)]
    rules = [(name(v), value) for setting in settings for v, value in setting.items()]
    draws = (n for n in walk(value for _, value in rules) if n.op == "draw")
    random = downstream([*dynamics.noisy, *draws], [*rules, *dynamics.drift.items()])
    rows = (row for x in terms.system for row in (terms.matrix[x], dynamics.rows.get(x, {})))
    entries = (entry for row in rows for entry in row.values())
    surfaces = [*watched.gaps, *moving_surfaces(dynamics, watched)]
    return not random.isdisjoint(walk([*entries, *surfaces]))


def may_be_rare(job: Job, budget: Budget) -> bool:
    """Return whether the question is the chance of an event that seldom or nearly always occurs."""
    if not (
        job.quantity.binary and job.tuning.guess in ((0.0,), (1.0,)) and is_stochastic(job.model)
    ):
        return False
    sampler = Sampler(job)
    try:
        _, payoffs = sampler.outcomes(sampler.batch("lone", 0, _PATHS_TO_SHOW_AN_EVENT), budget)
    except PathFailure:  # The driver will meet the same failure.
        return False
    return bool(payoffs.min() == payoffs.max())


def require_an_answer_clear_of_rounding(job: Job, pilot: Pilot, budget: Budget) -> None:
    """Raise ``BeyondPrecision`` if a tiny change of the matrices changes the pilot's payoffs.

    One long step has a larger rounding error than comparisons allow for, and there are no levels
    to show it. That matters if the model conserves a + b and the property compares this sum with
    its starting value, or if a path starts on the stable manifold of a saddle.
    """
    for share in (_PERTURBATION, -_PERTURBATION) if pilot.guess else ():
        with perturbed(share):
            other = run_pilot(job, budget, math.inf)
        allowed = _NEGLIGIBLE_CHANGE * (0 if job.quantity.binary else pilot.spread)
        if other.guess is None or not np.allclose(
            other.guess, pilot.guess or (), _NEGLIGIBLE_CHANGE, allowed, equal_nan=True
        ):
            raise BeyondPrecision(
                f"with {job.stepper}, rounding would decide the answer, since that changes when "
                f"the model's coefficients change by {_PERTURBATION:g} of their size; choose "
                "another stepper, such as rk4"
            )
