"""The smoother (1 - u)/2, which is the simplest one and stays within [0, 1]."""

from dataclasses import dataclass

from mlmc_plugins.protocols import Smoother
from mlmc_plugins.records import Array


@dataclass(frozen=True)
class Linear(Smoother):
    """A straight ramp, of order 2."""

    order = 2

    def smooth(self, u: Array) -> Array:
        return (1 - u) / 2
