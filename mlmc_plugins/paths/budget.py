"""The limits on the time and the path-steps that a piece of work may take."""

import collections
import math
import threading
import time
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

from mlmc_plugins.ledger import StepLimit

ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)
"""A worker thread cannot be killed. Its work is cut off when another thread sets this event."""

_LEAST_SHARE = 0.05
"""A reason for short steps is not reported if it has caused a smaller share of them."""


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
    extra_steps: collections.Counter[StepLimit] = field(default_factory=collections.Counter)
    """How many of them each reason has caused. A halving adds one step, and so does an event."""

    @property
    def step_limits(self) -> tuple[StepLimit, ...]:
        """The main reasons, with their shares. Several may ask for the same halving."""
        shares = {
            cause: min(n / max(self.cost, 1), 1) for cause, n in self.extra_steps.most_common()
        }
        return tuple(cause._replace(share=s) for cause, s in shares.items() if s >= _LEAST_SHARE)

    @property
    def exhausted(self) -> Literal["max_cost", "max_seconds"]:
        """The option whose limit was reached. This is meaningful only after a ``CutOff``."""
        return "max_seconds" if time.monotonic() > self.deadline else "max_cost"

    def check(self) -> None:
        """Raise ``CutOff`` if either limit has been passed, or the work is no longer wanted."""
        is_abandoned = (event := ABANDONED.get()) is not None and event.is_set()
        if self.cost > self.allowance or time.monotonic() > self.deadline or is_abandoned:
            self.cost = int(min(self.cost, self.allowance))
            raise CutOff
