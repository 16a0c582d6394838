"""The pilot: a few paths on level 0, which measure how a stepper and a grid suit the model."""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.ledger import StepLimit
from mlmc_plugins.monitors.payoff import Endings
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure

PILOT_PATHS = 32
"""More paths would measure the usual step better, but would delay every answer."""
SPAN_IN_MEDIANS = 8
"""A question with no time bound gets a stand-in for its horizon, called the span. That is at least
this many times the median time in which a path's value is settled."""


class TooManySteps(Exception):
    """The pilot's paths took more steps than their stepper was allowed."""


@dataclass(frozen=True)
class Pilot:
    """What the pilot's paths showed."""

    duration: float
    """The mean time for which a path ran."""
    steps: float
    """The mean number of steps in a path, apart from those that transitions caused."""
    events: float
    """The mean number of transitions in a path."""
    spread: float = 0.0
    """The spread of the quantity that a smoother would act on."""
    guess: tuple[float, ...] | None = None
    """The mean of each payoff."""
    endings: Endings | None = None
    step_limits: tuple[StepLimit, ...] = ()
    stops_for_delays: float = 0.0
    """The mean number of the ``steps`` that delays added. Shorter cells would only add more."""

    def cells_in(self, horizon: float) -> float:
        """Return how many usual steps fit in the horizon, with the step rounded to a power of 2."""
        usual_step = self.duration / max(self.steps - self.stops_for_delays, 1.0)
        return horizon / 2.0 ** round(math.log2(usual_step)) if usual_step > 0 else 1.0


def run_pilot(job: Job, budget: Budget, most_steps: float) -> Pilot:
    """Run the pilot's paths, and charge them to the budget.

    Raises ``TooManySteps`` if they average more than ``most_steps``, and ``CutOff`` if the budget
    runs out first.
    """
    sampler = Sampler(job)
    count = PILOT_PATHS if sampler.problem.random else 1
    left = budget.allowance - budget.cost
    own = Budget(budget.deadline, min(left, most_steps * count))
    try:
        ends = sampler.paths.run(sampler.batch("lone", 0, count), own)
        with np.errstate(all="ignore"):
            values, distances = sampler.payoff.evaluate(ends.values)
    except PathFailure:  # The driver will meet the same failure, and try finer levels.
        return Pilot(sampler.grid.breakpoints[-1], 1.0, own.cost / count)
    except CutOff:
        if own.allowance < left and own.cost >= int(own.allowance):
            raise TooManySteps from None
        raise
    finally:
        budget.cost += own.cost
        budget.extra_steps += own.extra_steps
    events = float(ends.firings[: len(job.model.transitions)].sum())
    duration = ends.duration / count
    if ends.endings is not None and not ends.endings.is_open.any():
        # A path that far outlasts the span must not set the usual step.
        duration = float(np.minimum(ends.endings.times, SPAN_IN_MEDIANS * job.tuning.span).mean())
    return Pilot(
        duration=duration,
        steps=max((ends.substeps - events) / count, 1.0),
        events=events / count,
        spread=_spread(distances),
        guess=tuple(values.mean(axis=1).tolist()),
        endings=ends.endings,
        step_limits=own.step_limits,
        stops_for_delays=ends.stops_for_delays / count,
    )


def _spread(values: Array) -> float:
    """Return half the width of the central two thirds of the values.

    For a normal law that is about the standard deviation, but outliers do not inflate it. If it is
    0, the standard deviation or the values' size takes its place.
    """
    finite = np.sort(values[np.isfinite(values)])
    if not finite.size:
        return 0.0
    middle = finite[finite.size * 5 // 6] - finite[finite.size // 6]
    return float(middle / 2 or finite.std() or abs(finite[0]))
