"""The time steps of each level. Every grid meets every horizon and window's end exactly."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Stretch:
    """The time between two knots, in ``count`` equal steps."""

    start: float
    end: float
    count: int

    def steps(self) -> Iterator[tuple[float, float]]:
        inner = (self.start + (self.end - self.start) * i / self.count for i in range(self.count))
        return itertools.pairwise(itertools.chain(inner, [self.end]))


@dataclass(frozen=True)
class Grid:
    knots: tuple[float, ...]
    coarsest: int
    """The number of steps from 0 to the horizon on level 0, before the knots are added."""
    overrun: float

    def stretches(self, level: int, overrun: bool = False) -> list[Stretch]:
        """Each level halves every step, except that a short overrun waits for the rest."""
        horizon = self.knots[-1]
        found = [
            Stretch(a, b, math.ceil(self.coarsest * (b - a) / horizon * (1 - 1e-12)) << level)
            for a, b in itertools.pairwise(self.knots)
        ]
        if overrun and self.overrun:
            share = self.coarsest * self.overrun / horizon
            wait = max(0, math.floor(-math.log2(share)))
            count = math.ceil(share) << max(0, level - wait)
            # Whatever happens in the overrun, even at once, is after the horizon.
            found.append(Stretch(math.nextafter(horizon, math.inf), horizon + self.overrun, count))
        return found

    def steps(self, level: int) -> int:
        return sum(stretch.count for stretch in self.stretches(level))
