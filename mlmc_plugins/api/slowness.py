"""This module says why a run took so many steps, and what the user could change."""

from mlmc_plugins.ledger import StepLimit, Tuning

_SLOW_COST = 2e8
"""A run of this many path-steps takes about ten seconds on one core."""
_MANY_STEPS = 64
"""With fewer steps in a path on level 0, a run is slow for its accuracy and not for its model."""


def why_steps_are_short(limit: StepLimit) -> str:
    return f"steps are kept short by {limit}; to go faster, {limit.remedy}"


def warnings_on_steps(tuning: Tuning, cost: float, has_run_out: bool) -> list[str]:
    """Name the chief reason for short steps, if the run was slow or its budget ran out."""
    was_never_tuned = tuning.uniform
    has_many_steps = was_never_tuned or tuning.steps + tuning.events >= _MANY_STEPS
    if has_many_steps and (has_run_out or cost > _SLOW_COST) and tuning.splitting is None:
        return [why_steps_are_short(limit) for limit in tuning.step_limits[:1]]
    return []
