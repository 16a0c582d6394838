"""What the searches for rare values are asked, and what they find.

The searches are in the package ``search``. These records are apart from it because the ledger
stores them and the drivers read them.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

SMALLEST_CHANCE = 1e-12
"""A search for large values looks for those whose chance is at least this."""


class SearchTarget(NamedTuple):
    """The values that a search should look for at one point, because they could move its mean."""

    mean: float
    """The estimate so far."""
    threshold: float
    """A value matters only if it is further than this from the mean. Nearer ones are either seen by
    the samples or too seldom to move the mean."""
    tolerance: float
    """The change in the mean that may be neglected."""

    @property
    def usual(self) -> tuple[float, float]:
        """The range of the values that are within the threshold."""
        return self.mean - self.threshold, self.mean + self.threshold


class RareValue(NamedTuple):
    """Values of about one size that a search found, and a cautious estimate of their chance."""

    point: int
    value: float
    """It is infinite if the paths diverge, or do not end."""
    chance: float
    cause: Literal["large", "diverges", "unfinished"] = "large"

    def is_beyond(self, mean: float, low: float, high: float) -> bool:
        """Return whether the value lies outside a range even at half its distance from the mean."""
        return not low <= (self.value + mean) / 2 <= high


@dataclass(frozen=True)
class TailSearch:
    """The result of a search for large rare values."""

    stakes: tuple[SearchTarget, ...]
    """What the search looked for at each point."""
    found: tuple[RareValue, ...] = ()
    undefined: float = 0.0
    """The approximate chance of a path on which the model or the property is not defined."""
    measured: tuple[float, float] = (0.0, 0.0)
    """What the first point's values below and above its threshold add to the mean, in size, with no
    allowance for caution. These are more likely too low than too high."""


class MissedRoute(NamedTuple):
    """A route to a rare event that a search reached, and that splitting does not."""

    label: str
    contribution: float
    """Roughly what the route adds to the answer."""
