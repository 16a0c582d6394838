"""The smoother 1/2 - (225u - 350u³ + 189u⁵)/128.

It is the polynomial of least degree that falls from 1 to 0 and has the indicator's moments 0 to 4.
"""

from dataclasses import dataclass

from mlmc_plugins.protocols import Smoother
from mlmc_plugins.records import Array


@dataclass(frozen=True)
class Quintic(Smoother):
    """A quintic, of order 6, for very smooth densities."""

    order = 6

    def smooth(self, u: Array) -> Array:
        return 0.5 - u * (225 + u * u * (189 * u * u - 350)) / 128
