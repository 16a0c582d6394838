from dataclasses import dataclass, replace

from mlmc_plugins import Coupled, Coupling, Source


@dataclass(frozen=True)
class Mirror(Coupling):
    """Antithetic variates: each pair of paths is run again with the noise negated."""

    def couple(self, source: Source) -> Coupled:
        a, b = source.draw(), source.draw()
        # A Lévy area is a product of two increments, so negating both leaves it as it is.
        c, d = replace(a, dW=-a.dW), replace(b, dW=-b.dW)
        return Coupled(fine=[(a, b), (c, d)], coarse=[a.then(b), c.then(d)])
