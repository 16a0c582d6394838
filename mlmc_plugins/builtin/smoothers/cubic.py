"""The smoother 1/2 - (9u - 5u³)/8, from the paper that docs/paper.md describes.

Its values go outside [0, 1], as those of any smoother of order above 2 must.
"""

from dataclasses import dataclass

from mlmc_plugins.protocols import Smoother
from mlmc_plugins.records import Array


@dataclass(frozen=True)
class Cubic(Smoother):
    """The paper's cubic, of order 4."""

    order = 4

    def smooth(self, u: Array) -> Array:
        return 0.5 + u * (5 * u * u - 9) / 8
