"""Random numbers: vectorised streams, and draws that are looked up by key.

A stream is ``LANES`` xoshiro256++ generators (Blackman and Vigna) side by side. Normals come from
the Box–Muller transform, with series for the logarithm and the sine because library calls do not
vectorise. The transforms run in single precision, which halves their cost: each draw is good to
about 1e-7, far below any sampling error. Normals reach 7.5, and exponentials 22.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.compiler.jit import inline, loop
from mlmc_plugins.records import Array

LANES = 128
U, H, F = np.uint64, np.uint32, np.float32
_ROOT_HALF_BITS = 0x3F3504F3
_BELOW_ONE = F(1 - 2.0**-24)


class Stream:
    """The random numbers of one batch: a function of the seed and the key alone."""

    def __init__(self, seed: int, *key: int) -> None:
        seeder = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
        self._state, self.key = seeder.random_raw(4 * LANES), seeder.random_raw(1)

    def normal(self, rows: int, n: int, scale: float = 1.0) -> Array:
        return self._draw(rows, n, True, scale)

    def exponential(self, rows: int, n: int) -> Array:
        return self._draw(rows, n, False, 1.0)

    def _draw(self, rows: int, n: int, normal: bool, scale: float) -> Array:
        count = rows * n
        out = np.empty(count + -count % (2 * LANES))
        _fill(self._state, out, normal, scale)
        return out[:count].reshape(rows, n)

    def keyed(self, rows: int, lane: Array, kind: Array, count: Array) -> Array:
        """Uniforms in (0, 1) that depend on nothing but the stream and the arguments.

        Fine and coarse paths ask for them at different moments and get the same ones.
        """
        out = np.empty((rows, len(lane)))
        _hashed(self.key, lane, kind, count, out)
        return out


@inline
def _next(state: NDArray[np.uint64], lane: int) -> np.uint64:
    a, b = state[U(lane)], state[U(lane + LANES)]
    c, d = state[U(lane + 2 * LANES)] ^ a, state[U(lane + 3 * LANES)]
    total = a + d
    d ^= b
    state[U(lane)] = a ^ d
    state[U(lane + LANES)] = b ^ c
    state[U(lane + 2 * LANES)] = c ^ (b << U(17))
    state[U(lane + 3 * LANES)] = (d << U(45)) | (d >> U(19))
    return U(((total << U(23)) | (total >> U(41))) + a)


@inline
def _exponential(word: np.uint32, fraction: np.float32) -> np.float32:
    """From 31 bits and a fraction of the last, by the series of log m = 2 artanh s."""
    u = min((F(np.int32(word >> H(1))) + fraction) * F(2.0**-31), _BELOW_ONE)
    bits = np.int32(F(u).view(np.int32) - _ROOT_HALF_BITS)
    m = np.int32((bits & 0x7FFFFF) + _ROOT_HALF_BITS).view(F)
    s = (F(1) - m) / (F(1) + m)
    z = s * s
    series = F(2) + z * F(2 / 3) + z * z * (F(2 / 5) + z * (F(2 / 7) + z * F(2 / 9)))
    return F(s * series - F(np.int32(bits >> 23)) * F(math.log(2)))


@inline
def _turn(word: np.uint32) -> tuple[np.float32, np.float32]:
    """A point on the unit circle, from the top 24 bits: two for an axis, and an angle near it."""
    x = (F(np.int32(H(word << H(2))) >> 10) + F(0.5)) * F(math.pi / 2**23)
    z = x * x
    sine = x + x * z * (F(-1 / 6) + z * F(1 / 120) + z * z * (F(-1 / 5040) + z * F(1 / 362880)))
    cosine = F(1) + z * (F(-1 / 2) + z * F(1 / 24) + z * z * (F(-1 / 720) + z * F(1 / 40320)))
    cosine = cosine if word & H(1 << 31) else -cosine
    return (cosine, sine) if word & H(1 << 30) else (sine, cosine)


@loop
def _fill(state: NDArray[np.uint64], out: Array, normal: bool, scale: float) -> None:
    lanes = len(state) // 4  # Were this a constant, the loops would unroll and not vectorise.
    words, draws = np.empty(lanes, U), np.empty(2 * lanes, F)
    halves = words.view(H)
    for first in range(0, len(out), 2 * LANES):
        for i in range(lanes):
            words[i] = _next(state, i)
        if normal:
            for i in range(lanes):
                fraction = (F(np.int32(halves[U(i + LANES)] & H(255))) + F(0.5)) * F(1 / 256)
                draws[i] = _exponential(halves[i], fraction)
            for i in range(lanes):
                radius, (a, b) = np.sqrt(F(2) * draws[i]), _turn(halves[U(i + LANES)])
                draws[i], draws[U(i + LANES)] = radius * a, radius * b
        else:
            for i in range(2 * lanes):
                draws[i] = _exponential(halves[i], F(0.5))
        for i in range(2 * lanes):
            out[U(first + i)] = draws[i] * scale


@inline
def _mix(state: np.uint64, word: float) -> np.uint64:
    """SplitMix64's mixing function, on the state moved on by a whole number."""
    z = state + U(np.int64(word) * 2 + 1) * U(0x9E3779B97F4A7C15)
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@inline
def _uniform(bits: np.uint64) -> float:
    return (float(np.int64(bits >> U(12))) + 0.5) * 2.0**-52


@inline
def keyed_square_and_uniform(
    key: np.uint64, lane: float, kind: float, count: float
) -> tuple[float, float]:
    """The square of a normal, and a uniform."""
    bits = _mix(_mix(_mix(key, lane), kind), count)
    square = 2 * _exponential(H(bits), F(0.5)) * _turn(H(bits >> U(32)))[0] ** 2
    return float(square), _uniform(_mix(bits, 0.0))


@loop
def _hashed(key: NDArray[np.uint64], lane: Array, kind: Array, count: Array, out: Array) -> None:
    for i in range(len(lane)):
        bits = _mix(_mix(_mix(key[0], lane[i]), kind[i]), count[i])
        for row in range(len(out)):
            out[row, i] = _uniform(_mix(bits, float(row)))
