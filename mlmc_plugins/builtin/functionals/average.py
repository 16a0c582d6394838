"""The functional ``average(expression, horizon, fixings)``."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.protocols import Functional
from mlmc_plugins.records import Array, Instant, Segment


@dataclass(frozen=True)
class Average(Functional):
    """The mean at evenly spaced times, of which the last is the horizon."""

    needs = frozenset({"fixings"})
    arguments = ("fixings",)
    traceable = True
    cacheable = True
    linear = True

    def fixing_times(self, horizon: float, args: tuple[float, ...]) -> Iterable[float]:
        (count,) = args
        if count < 1 or count % 1:
            raise ValueError(f"the number of fixings must be a whole number from 1, not {count:g}")
        return (horizon * (k / count) for k in range(1, int(count) + 1))

    def start(self, first: Instant) -> Array:
        """The state is the sum of the readings so far."""
        return np.zeros_like(first.value)

    def update(self, state: Array, segment: Segment) -> Array:
        return state + segment.end

    def finish(self, state: Array, last: Instant) -> Array:
        return state / last.args[0]

    def in_words(self, horizon: float, args: tuple[float, ...]) -> str:
        """Other functionals take the two numbers for a window, so this says that it does not."""
        (count,) = args
        times = (
            f"{count:g} evenly spaced times up to {horizon:g}"
            if count > 1
            else f"the one time {horizon:g}"
        )
        return f"the mean of the values at {times}, and not an average over a window"
