"""The functional ``hitting_time(condition)``."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins.builtin.functionals.at_hit import AtHit
from mlmc_plugins.records import Array, Instant


@dataclass(frozen=True)
class HittingTime(AtHit):
    """The first time that a condition holds, with no horizon."""

    takes_expression = False
    value_is = "hit"

    def open_bounds(self, state: Array, last: Instant) -> Array:
        """A path that was given up would have met the condition at some later time, or never."""
        return np.array([last.value, np.full_like(last.value, np.inf)])
