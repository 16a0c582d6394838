"""The accuracy, the confidence and the budget that a driver is asked for."""

from dataclasses import dataclass
from typing import Literal

from mlmc_plugins.results.result import Relation, Verdict

Smoothing = Literal["auto", "on", "off"]

PROBABILITY_EPS = 1e-3
"""The default accuracy of a probability."""

EPS_PER_DEVIATION = 2e-3
"""The default eps of an expectation, as a share of the standard deviation of its samples."""

EPS_PER_SIZE = 0.02
"""That default is never more than this share of the mean size of a sample. Otherwise it would dwarf
a value that a few large samples make up."""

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

    @property
    def default_probability_eps(self) -> float:
        distance = min(self.bound, 1 - self.bound) if self.relation else 0
        if distance > 0:
            return min(PROBABILITY_EPS, _SHARE_OF_THE_BOUND * distance)
        return PROBABILITY_EPS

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
