"""A smoother, which is the simplest kind of component."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins import Smoother


@dataclass(frozen=True)
class Sine(Smoother):
    """A smooth ramp that stays within [0, 1]."""

    order = 2

    def smooth(self, u: np.ndarray) -> np.ndarray:
        return (1 - np.sin(np.pi / 2 * u)) / 2
