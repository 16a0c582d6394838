"""The antithetic coupling of Giles and Szpruch.

Swapping two fine increments flips the sign of the Lévy area between them. So the mean of the two
fine paths is free of the leading error that a coarse step makes by leaving that area out.
"""

from dataclasses import dataclass

from mlmc_plugins.protocols import Coupling
from mlmc_plugins.records import Coupled, Source


@dataclass(frozen=True)
class Antithetic(Coupling):
    """Adds a second fine path, with its increments swapped in pairs."""

    gives = frozenset[str]()
    cancels_area = True
    traceable = True
    cacheable = True

    def couple(self, source: Source) -> Coupled:
        first, second = source.draw(), source.draw()
        return Coupled(fine=[(first, second), (second, first)], coarse=[first.then(second)])
