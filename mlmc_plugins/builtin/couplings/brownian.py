"""The standard coupling, in which a coarse increment is the sum of two fine ones.

This is Algorithm 4 of the paper that docs/paper.md describes.
"""

from dataclasses import dataclass

from mlmc_plugins.protocols import Coupling
from mlmc_plugins.records import Coupled, Source


@dataclass(frozen=True)
class Brownian(Coupling):
    """Fine and coarse paths follow the same Brownian path."""

    traceable = True
    cacheable = True

    def couple(self, source: Source) -> Coupled:
        first, second = source.draw(), source.draw()
        return Coupled(fine=[(first, second)], coarse=[first.then(second)])
