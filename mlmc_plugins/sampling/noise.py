"""Drawing the noise of a step, and joining two steps into one.

Between the ends of a step, a Wiener process with increment w exceeds max(0, w) by an amount that
one standard exponential E settles: its maximum M solves 2 M (M - w) = E dt. The *swings* are three
such variables for each process: ``rise`` for the maximum, ``fall`` for the minimum, and a spare.

A joined step's rise and fall come from the extremes of its halves, which couples the levels. Each
has the exact law, but their joint law is not a fine step's. So a path uses only one of the two in
any step, and takes the independent spare for the other side. That keeps the coarse path of one
level exactly in the law of the fine path below it, and lets a fine step's rise serve as its fall.
"""

import math

import numpy as np

from mlmc_plugins.compiler.jit import loop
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


def draw_swings(stream: Stream, m: int, n: int) -> tuple[Array, Array, Array]:
    both = stream.exponential(2 * m, n)
    return both[:m], both[:m], both[m:]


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


def join(first: Noise, second: Noise) -> Noise:
    area, swings = None, first._swings
    if first.area is not None and second.area is not None:
        # The area reveals the midpoint, which a fine step's swings know nothing of: keep those.
        cross = first.dW[:, None] * second.dW
        area = first.area + second.area + (cross - cross.transpose(1, 0, 2)) / 2
    elif swings is not None and second._swings is not None:
        rise, fall = np.empty((2, *first.dW.shape))
        for side, (sign, out) in enumerate([(1.0, rise), (-1.0, fall)]):
            halves = (first.dW, swings[side], second.dW, second._swings[side], out)
            a, swing_a, b, swing_b, joined = (array.ravel() for array in halves)
            _join_swings(sign, first.dt, a, swing_a, second.dt, b, swing_b, joined)
        swings = rise, fall, swings[2]
    return Noise(first.dt + second.dt, first.dW + second.dW, area, swings)


@loop
def _join_swings(
    sign: float,
    dt_a: float,
    dW_a: Array,
    swing_a: Array,
    dt_b: float,
    dW_b: Array,
    swing_b: Array,
    out: Array,
) -> None:
    rate = 2 / (dt_a + dt_b)
    for i in range(len(out)):
        a, b = sign * dW_a[i], sign * dW_b[i]
        early = (a + math.sqrt(a * a + 2 * dt_a * swing_a[i])) / 2
        late = a + (b + math.sqrt(b * b + 2 * dt_b * swing_b[i])) / 2
        top = early if early > late else late
        out[i] = abs(rate * top * (top - a - b))
