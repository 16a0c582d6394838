"""A coupling that has two fine and two coarse paths in each sample."""

from dataclasses import dataclass, replace

from mlmc_plugins import Coupled, Coupling, Noise, Source


@dataclass(frozen=True)
class Mirror(Coupling):
    """Antithetic variates: each path is run again with the noise negated."""

    traceable = True

    def couple(self, source: Source) -> Coupled:
        a, b = source.draw(), source.draw()
        c, d = _negated(a), _negated(b)
        return Coupled(fine=[(a, b), (c, d)], coarse=[a.then(b), c.then(d)])

    def first_level(self, source: Source) -> list[Noise]:
        """Most of the variance is on the first level, where ``couple`` is not used."""
        noise = source.draw()
        return [noise, _negated(noise)]


def _negated(noise: Noise) -> Noise:
    # A Lévy area is a product of two increments, so negating both leaves it as it is.
    return replace(noise, dW=-noise.dW)
