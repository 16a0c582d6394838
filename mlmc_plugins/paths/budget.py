"""The limits on the time and the path-steps that a piece of work may take."""

import math
import time
from dataclasses import dataclass
from typing import Literal


class CutOff(Exception):
    """A budget ran out in the middle of a batch."""


@dataclass
class Budget:
    deadline: float = math.inf
    """On the clock of ``time.monotonic``."""
    allowance: float = math.inf
    cost: int = 0
    """Path-steps so far."""

    @property
    def exhausted(self) -> Literal["max_cost", "max_seconds"]:
        """After a ``CutOff``: which."""
        return "max_seconds" if time.monotonic() > self.deadline else "max_cost"

    def check(self) -> None:
        if self.cost > self.allowance or time.monotonic() > self.deadline:
            self.cost = int(min(self.cost, self.allowance))
            raise CutOff
