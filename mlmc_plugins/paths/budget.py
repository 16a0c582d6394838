"""The limits on the time and the path-steps that a piece of work may take."""

import math
import time
from dataclasses import dataclass
from typing import Literal


class CutOff(Exception):
    """A budget ran out in the middle of a batch."""


@dataclass
class Budget:
    """The limits on a piece of work, and what it has cost so far.

    Cost is counted in *path-steps*. A path-step is one substep of one path.
    """

    deadline: float = math.inf
    """The time at which to stop, on the clock of ``time.monotonic``."""
    allowance: float = math.inf
    """The most path-steps that may be taken."""
    cost: int = 0
    """The path-steps taken so far."""

    @property
    def exhausted(self) -> Literal["max_cost", "max_seconds"]:
        """The option whose limit was reached. This is meaningful only after a ``CutOff``."""
        return "max_seconds" if time.monotonic() > self.deadline else "max_cost"

    def check(self) -> None:
        """Raise ``CutOff`` if either limit has been passed."""
        if self.cost > self.allowance or time.monotonic() > self.deadline:
            self.cost = int(min(self.cost, self.allowance))
            raise CutOff
