"""Drawing the noise of a step."""

import math

import numpy as np

from mlmc_plugins.records import Array, Noise
from mlmc_plugins.sampling.random import Stream

_FOURIER_TERMS = 4
_FOURIER_TAIL = math.pi**2 / 6 - sum(k**-2 for k in range(1, _FOURIER_TERMS + 1))


def draw_noise(
    stream: Stream, dt: float, m: int, n: int, area: bool = False, swings: bool = False
) -> Noise:
    """Fresh noise for ``m`` Wiener processes on ``n`` paths."""
    dW = stream.normal(m, n, math.sqrt(dt))
    return Noise(
        dt,
        dW,
        draw_area(stream, dW, dt) if area else None,
        draw_swings(stream, m, n) if swings else None,
    )


def draw_swings(stream: Stream, m: int, n: int) -> tuple[Array, Array]:
    both = stream.exponential(2 * m, n)
    return both[:m], both[m:]


def draw_area(stream: Stream, dW: Array, dt: Array | float) -> Array:
    """Lévy areas given the increments, with the exact covariance.

    The first terms of the bridge's Fourier series are drawn. Of the rest, the part that is linear
    in dW is exactly normal, and the other part is taken to be.
    """
    m, n = dW.shape
    scaled = np.sqrt(2 * dt) * dW
    half = stream.normal(m * m, n, math.sqrt(_FOURIER_TAIL)).reshape(m, m, n) * dt
    half += stream.normal(m, n, math.sqrt(_FOURIER_TAIL))[:, None] * scaled
    for k in range(1, _FOURIER_TERMS + 1):
        half += stream.normal(m, n, 1 / k)[:, None] * (stream.normal(m, n) * dt + scaled)
    area: Array = (half - half.transpose(1, 0, 2)) / (2 * math.pi)
    return area
