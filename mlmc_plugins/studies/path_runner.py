"""Runs the few paths on which ``solve`` follows a model's observables across the range.

The range may be wide, so the stepper is chosen again wherever it no longer suits the model.
"""

import functools
import math
import time
from collections.abc import Callable

from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.execution.signals import TimeIsUp
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.observables import PILOT_LEVEL, Observables, Observation
from mlmc_plugins.studies.study import CANNOT_RUN, Study, at_value

MOST_STEPS = 1e8
"""The paths of one survey take at most so many path-steps."""

_SHARE_OF_THE_BUDGET = 0.5
"""They also take at most this share of the cost and of the time that are left."""

_STEPS_OF_A_POINT = 3e6
"""If one value takes so many path-steps beyond its allowance, or a path fails, the stepper is
chosen again for that value."""

_STEPS_TOLERATED = 8
"""That allowance is so many times the usual cost of a value."""

_FINER_LEVELS = 2
"""The second attempt at such a value is so many levels finer."""


class PathRunner:
    """Runs the paths at any place, within a share of the search's budget."""

    def __init__(
        self,
        study: Study,
        session: Session,
        question: Property,
        parameter: str,
        axis: Axis,
        ends: tuple[float, float],
        cost_left: Callable[[], float],
    ) -> None:
        """``ends`` are the places at the ends of the range."""
        self._study, self._session, self._question = study, session, question
        self.parameter, self.axis, self.ends = parameter, axis, ends
        self._cost_left = cost_left
        self._budget = Budget()
        self.missed: list[float] = []
        """The places at which the paths could not be run."""

    @property
    def cost(self) -> int:
        return self._budget.cost

    def allow_a_share_of_the_budget(self) -> None:
        budget = self._budget
        budget.deadline = time.monotonic() + _SHARE_OF_THE_BUDGET * self._study.seconds_left
        budget.allowance = budget.cost + min(_SHARE_OF_THE_BUDGET * self._cost_left(), MOST_STEPS)

    @functools.cached_property
    def observables(self) -> Observables | None:
        """The observables, or None if the model cannot be run or the budget does not allow it."""
        for at in self.generic_places:
            try:
                sampler = self._tuned_at(at)
            except (*CANNOT_RUN, CutOff):
                continue
            return Observables(
                self._session, self._question, self.parameter, sampler, for_derivative=False
            )
        return None

    @property
    def generic_places(self) -> list[float]:
        """A few places that are not round numbers, so that no two of the property's times meet."""
        low, high = self.ends
        return [low + (high - low) * (k * math.sqrt(0.3) % 1) for k in (1, 2, 3, 5)]

    def _tuned_at(self, at: float) -> Sampler:
        """Return a sampler whose stepper and grid are chosen for this place."""
        own, quantity = at_value(self._session, self._question, self.parameter, self.axis.value(at))
        own.records_paths = True
        try:
            return own.tuned_sampler(quantity, own.stepper, self._budget)
        except TimeIsUp:  # Only the guide's share of the time has run out, and the search goes on.
            raise CutOff from None

    def observed(self, observables: Observables, at: float) -> Observation | None:
        """Run the paths at a place. The result is None if they fail, or the budget has run out."""
        budget, value = self._budget, self.axis.value(at)
        allowance = budget.allowance
        try:
            budget.check()
            try:
                most_steps = _STEPS_OF_A_POINT + _STEPS_TOLERATED * observables.cost
                budget.allowance = min(allowance, budget.cost + most_steps)
                return observables.at(value, budget)
            except (PathFailure, CutOff):
                budget.allowance = allowance
                budget.check()
                observables.sampler = self._tuned_at(at)
                return observables.at(value, budget, PILOT_LEVEL + _FINER_LEVELS)
        except (*CANNOT_RUN, PathFailure, CutOff):
            self.missed.append(at)
            return None
        finally:
            budget.allowance = allowance

    def observables_for_jumps(self, sampler: Sampler) -> Observables:
        """Return observables that include each path's distance from every jump."""
        return Observables(
            self._session, self._question, self.parameter, sampler, for_derivative=True
        )
