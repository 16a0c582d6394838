"""The accuracy, the confidence and the budget that a driver is asked for."""

from dataclasses import dataclass, replace
from typing import Literal

from mlmc_plugins.ledger import LongRunStage, StageValue
from mlmc_plugins.records import WARM_UP_SHARE
from mlmc_plugins.results.result import Relation, Verdict

Smoothing = Literal["auto", "on", "off"]

PROBABILITY_EPS = 1e-3
"""The default accuracy of a probability."""

EPS_PER_DEVIATION = 2e-3
"""The default eps of an expectation, as a share of the standard deviation of its samples."""

EPS_PER_SIZE = 0.02
"""That default is never more than this share of the mean size of a sample. Otherwise it would dwarf
a value that a few large samples make up."""

_LONG_RUN_EPS_PER_SIZE = 0.005
"""The default eps of a long-run expectation, as a share of the mean size of a pilot's averages.
Their standard deviation would be no guide, as it depends on the length of the paths."""

_ROUGHNESS = 2
"""An earlier stage of a long-run question may have this many times the error of the last. It then
costs about a quarter as much, and adds about a fifth of eps to the bound on the start's error."""

_SHARE_OF_THE_BOUND = 0.1
"""A verdict's default eps is at most this share of the distance from its bound to 0 or 1."""


@dataclass(frozen=True)
class Goal:
    """What the user wants of one point. Without ``eps`` or ``rel_eps``, a default applies."""

    probability: bool
    """Whether the question is about a probability, and not an expectation."""
    eps: float | None
    """The root-mean-square error to aim at."""
    rel_eps: float | None
    """The same, as a share of the answer."""
    confidence: float
    max_cost: float
    """The most path-steps that may be spent."""
    smoothing: Smoothing = "off"
    relation: Relation | None = None
    """With ``bound``, the comparison that a verdict is about."""
    bound: float = 0.0
    earlier_stages: tuple[StageValue, ...] | None = None
    """If the goal is a long-run value, these are its estimates on shorter paths."""
    error_of_cycles: float = 0.0
    """The most that such a value is off because a cycle does not fit its paths exactly."""
    known_tail: float | None = None
    """The most that rare large values add to such a value, if shorter paths have shown it."""

    @property
    def default_probability_eps(self) -> float:
        distance = min(self.bound, 1 - self.bound) if self.relation else 0
        if distance > 0:
            return min(PROBABILITY_EPS, _SHARE_OF_THE_BOUND * distance)
        return PROBABILITY_EPS

    def at_stage(self, stage: LongRunStage, point: int, is_rough: bool) -> "Goal":
        """Return the goal for one stage of a long-run question.

        A rough one is only to be compared with the next stage, and leaves out the start's error.
        """
        eps = self.eps
        if eps is None and self.rel_eps is None:
            size = _LONG_RUN_EPS_PER_SIZE * stage.sizes[point]
            eps = self.default_probability_eps if self.probability else size or None
        goal = replace(self, known_tail=stage.tails[point] if stage.tails else None)
        if is_rough:
            rel_eps = self.rel_eps and _ROUGHNESS * self.rel_eps
            return replace(goal, eps=eps and _ROUGHNESS * eps, rel_eps=rel_eps)
        return replace(
            goal,
            eps=eps,
            earlier_stages=tuple(each[point] for each in stage.earlier),
            error_of_cycles=stage.cycle_coefficients[point]
            / ((1 - WARM_UP_SHARE) * stage.length) ** 2,
        )

    def verdict(self, low: float, high: float) -> Verdict | None:
        """Return ``holds`` or ``fails`` if that is so for every value in the interval."""
        if self.relation is None:
            return None
        if self._is_met_by(low) != self._is_met_by(high):
            return "undecided"
        return "holds" if self._is_met_by(low) else "fails"

    def _is_met_by(self, value: float) -> bool:
        if value == self.bound:
            return self.relation in ("<=", ">=")
        return (value < self.bound) == (self.relation in ("<", "<="))
