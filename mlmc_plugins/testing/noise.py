"""Seeded noise for the checks, drawn as the host draws it."""

import itertools

import numpy as np

from mlmc_plugins.randomness.increments import draw_noise
from mlmc_plugins.randomness.keys import fresh_keys
from mlmc_plugins.records import Array, Noise


class NoiseSource:
    """Gives the same sequence of draws whenever it has the same seed and purpose."""

    def __init__(self, seed: int, purpose: int) -> None:
        self._place, self._serial = (seed, purpose), itertools.count()
        self._random = np.random.default_rng(self._place)

    def draw(self, dt: float, processes: int, paths: int, area: bool = False) -> Noise:
        return draw_noise(fresh_keys(paths, *self._place, next(self._serial)), dt, processes, area)

    def normal(self, *shape: int) -> Array:
        return self._random.normal(size=shape)

    def time_integral(self, dW: Array, dt: Array | float) -> Array:
        """Draw the integral of W over a step, given the increment.

        It is normal, with the mean dt dW / 2 and the variance dt³ / 12.
        """
        return np.asarray(dt * (dW / 2 + np.sqrt(dt / 12) * self.normal(*dW.shape)))
