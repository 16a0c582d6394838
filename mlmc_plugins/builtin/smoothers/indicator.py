"""The smoother ``none``, which switches smoothing off."""

from dataclasses import dataclass

from mlmc_plugins.protocols import Smoother
from mlmc_plugins.records import Array


@dataclass(frozen=True)
class Indicator(Smoother):
    """The plain indicator: no smoothing."""

    order = 0

    def smooth(self, u: Array) -> Array:
        return (u <= 0).astype(float)
