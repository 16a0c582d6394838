"""Learns the direction in which a path's draws change its value most, for quasi-Monte Carlo.

If the first coordinate of a Sobol' point moves the path that way, much of the variance lies along
one axis, where the points are most even (Imai and Tan, 2006). The direction is the gradient of a
linear regression of the value on the first coordinates. It changes only the variance, never the
law.
"""

import math

import numpy as np

from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.quasi import coordinates_of, with_draws
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure

_PATHS = 512
"""So many paths find the direction to a few degrees, at a fifteenth of the cheapest run's cost."""
_COORDINATES = 64
"""The regression has at most so many terms, which leaves eight paths for each."""
_FEWEST_CELLS = 8
"""The paths are run on a level with at least so many cells, which shows when the noise matters."""
_SIGNIFICANCE_IN_STANDARD_ERRORS = 3.0
"""A smaller coefficient is set to 0. Noise in the direction would mix axes that were better
apart."""
_MOST_UNEXPLAINED = 0.4
"""If the fit leaves more than this share of the variance, the value depends on several directions,
and the Brownian bridge alone does better."""
_SHARE_OF_THE_BUDGET = 0.05
"""No direction is learnt if that would take more than this share of the cost that is left."""


def learnt_direction(job: Job, budget: Budget) -> tuple[float, ...]:
    """Return ``Tuning.direction`` for a tuned job, or nothing if no direction would help.

    The points of a study must use the same draws, so they learn none.
    """
    sampler, tuning = Sampler(job), job.tuning
    if job.has_variants or job.difference or (layout := sampler.quasi_layout("single", 0)) is None:
        return ()
    level = 0
    if layout.cells and not tuning.exact:
        level = max(math.ceil(math.log2(_FEWEST_CELLS / layout.cells)), 0)
    layout = sampler.quasi_layout("single", level) or layout
    cost = _PATHS * (tuning.events + tuning.steps * 2**level)
    if layout.dimensions < 2 or cost > _SHARE_OF_THE_BUDGET * (budget.allowance - budget.cost):
        return ()
    batch = sampler.batch("lone", level, _PATHS)
    coordinates = coordinates_of(batch, layout)
    try:
        with np.errstate(all="ignore"):
            result = sampler.paths.run(with_draws(batch, layout, coordinates), budget)
            payoffs, distances = sampler.payoff.evaluate(result.values)
    except PathFailure:  # The driver will meet the same failure.
        return ()
    # The distance from a threshold says more than the side of it on which a path ends.
    values = distances if np.isfinite(distances).all() else payoffs.sum(axis=0)
    return _gradient(coordinates[:_COORDINATES], values)


def _gradient(coordinates: Array, values: Array) -> tuple[float, ...]:
    """Return the least-squares fit's significant slopes, or nothing if it explains too little."""
    values = values - np.median(values)
    if not 0 < (scale := abs(values).max()) < math.inf:
        return ()
    design = np.vstack([coordinates, np.ones_like(values)]).T
    fitted = np.linalg.lstsq(design, values / scale)[0]
    residuals = values / scale - design @ fitted
    unexplained = (residuals @ residuals) / (len(values) - len(fitted))
    if unexplained > _MOST_UNEXPLAINED * (values / scale).var():
        return ()
    error = math.sqrt(unexplained / len(values))
    slopes = np.where(abs(fitted[:-1]) > _SIGNIFICANCE_IN_STANDARD_ERRORS * error, fitted[:-1], 0)
    return tuple(np.trim_zeros(slopes, "b").tolist())
