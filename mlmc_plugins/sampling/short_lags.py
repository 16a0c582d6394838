"""Refuses a lag that is too short for the budget, before the pilots have spent that budget."""

from dataclasses import replace

from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.past import lag_name
from mlmc_plugins.equations.delays import moving_delays
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import Tuning
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.pilot import TooManySteps, run_pilot

_FEWEST_PATHS = 1000
"""The pilots and the first samples of a few levels cost about as much as this many coarse paths."""
_STEPS_OF_A_TRIAL = 2**17
"""Paths may end long before the horizon, so they get this many steps in which to do so. For the
pilot's paths that takes well under a second."""


def refuse_too_short_a_lag(job: Job, budget: Budget) -> None:
    """Raise ``UsageError`` if steps that are no longer than a lag leave room for too few paths."""
    delays = moving_delays(dynamics_of(job.model))
    lags = {lag_name(delay.lag): number(delay.lag, job.model.parameters) for delay in delays}
    if not lags:
        return
    shortest, horizon = min(lags, key=lags.__getitem__), job.quantity.breakpoints[-1]
    steps = horizon / lags[shortest]
    if steps <= max(budget.allowance / _FEWEST_PATHS, _STEPS_OF_A_TRIAL):
        return
    trial = Tuning(1.0, False, span=horizon, most_steps=2.0 * _STEPS_OF_A_TRIAL)
    try:
        run_pilot(replace(job, tuning=trial, seed=0, difference=None), budget, _STEPS_OF_A_TRIAL)
    except TooManySteps:
        raise UsageError(
            f"no step can be longer than the lag {shortest}, so a path needs {steps:.2g} steps to "
            f"reach the time {horizon:g}. If the lag is too short to matter, make it 0. Otherwise "
            f"shorten the horizon, or allow a max_cost above {_FEWEST_PATHS * steps:.2g}"
        ) from None
