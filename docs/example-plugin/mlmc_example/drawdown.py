"""A functional that keeps two numbers for each path."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins import Functional, Instant, Segment


@dataclass(frozen=True)
class Drawdown(Functional):
    """The greatest fall from an earlier peak."""

    relative: bool = False
    """Whether to give the fall as a fraction of the peak, which must then be positive."""

    needs = frozenset({"path", "high", "low"})

    def start(self, first: Instant) -> np.ndarray:
        return np.stack([first.value, np.zeros_like(first.value)])

    def update(self, state: np.ndarray, segment: Segment) -> np.ndarray:
        peak, worst = state
        # Whether the high or the low came first is unknown, so count only falls that are certain.
        np.maximum(worst, self._fall(peak, segment.low), out=worst)
        np.maximum(peak, segment.high, out=peak)
        np.maximum(worst, self._fall(peak, segment.end), out=worst)
        return state

    def finish(self, state: np.ndarray, last: Instant) -> np.ndarray:
        return state[1]

    def _fall(self, peak: np.ndarray, value: np.ndarray) -> np.ndarray:
        return 1 - value / peak if self.relative else peak - value
