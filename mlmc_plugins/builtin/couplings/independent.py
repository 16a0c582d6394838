"""A coupling that shares no Wiener increments, to show what the multilevel method gains from
sharing."""

from dataclasses import dataclass

from mlmc_plugins.protocols import Coupling
from mlmc_plugins.records import Coupled, Source


@dataclass(frozen=True)
class Independent(Coupling):
    """Fine and coarse paths follow unrelated Brownian paths; a baseline."""

    traceable = True
    cacheable = True

    def couple(self, source: Source) -> Coupled:
        fine = source.draw(), source.draw()
        return Coupled(fine=[fine], coarse=[source.draw().then(source.draw())])
