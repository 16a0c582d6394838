"""Random numbers: vectorised streams, and draws that are looked up by key.

A stream is ``LANES`` xoshiro256++ generators (Blackman and Vigna) side by side. Normals come from
the Box–Muller transform, with series for the logarithm and the sine because library calls do not
vectorise. The series are good to 1e-12, and the tails reach 8.5 standard deviations.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.compiler.jit import inline, loop
from mlmc_plugins.records import Array

LANES = 32
U = np.uint64
_ONE_BITS = U(0x3FF0000000000000)
_ROOT_HALF_BITS = U(0x3FE6A09E667F3BCD)
_MANTISSA = U((1 << 52) - 1)
_TWO_TO_52_BITS = U(0x4330000000000000)


class Stream:
    """The random numbers of one batch: a function of the seed and the key alone."""

    def __init__(self, seed: int, *key: int) -> None:
        words = np.random.SeedSequence(seed, spawn_key=key).generate_state(4 * LANES + 1, U)
        self._state, self.key = words[:-1], words[-1:]

    def normal(self, rows: int, n: int, scale: float = 1.0) -> Array:
        out = np.empty(rows * n + 2 * LANES)
        _normals(self._state, out, rows * n, scale)
        return out[: rows * n].reshape(rows, n)

    def exponential(self, rows: int, n: int) -> Array:
        out = np.empty(rows * n + LANES)
        _exponentials(self._state, out, rows * n)
        return out[: rows * n].reshape(rows, n)

    def keyed(self, rows: int, lane: Array, kind: Array, count: Array) -> Array:
        """Uniforms in (0, 1) that depend on nothing but the stream and the arguments.

        Fine and coarse paths ask for them at different moments and get the same ones.
        """
        out = np.empty((rows, len(lane)))
        _hashed(self.key, lane, kind, count, out)
        return out


@inline
def _as_float(bits: np.uint64) -> float:
    return U(bits).view(np.float64)


@inline
def _uniform(bits: np.uint64) -> float:
    return _as_float((bits >> U(12)) | _ONE_BITS) - (1 - 2.0**-53)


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
def _minus_log(u: float) -> float:
    """Write u as 2^e m with m near 1, and sum the series of log m = 2 artanh s."""
    bits = np.float64(u).view(np.uint64) + (_ONE_BITS - _ROOT_HALF_BITS)
    e = _as_float((bits >> U(52)) | _TWO_TO_52_BITS) - (2.0**52 + 1023)
    m = _as_float((bits & _MANTISSA) + _ROOT_HALF_BITS)
    s = (1 - m) / (1 + m)
    z = s * s
    tail = 2 / 7 + z * (2 / 9 + z * (2 / 11 + z * (2 / 13 + z * (2 / 15))))
    return s * (2 + z * (2 / 3 + z * (2 / 5 + z * tail))) - e * math.log(2)


@inline
def _sine(x: float) -> float:
    z = x * x
    tail = -1 / 5040 + z * (1 / 362880 + z * (-1 / 39916800 + z * (1 / 6227020800)))
    return x + x * z * (-1 / 6 + z * (1 / 120 + z * tail))


@inline
def _cosine(x: float) -> float:
    z = x * x
    tail = -1 / 720 + z * (1 / 40320 + z * (-1 / 3628800 + z * (1 / 479001600)))
    return 1 + z * (-1 / 2 + z * (1 / 24 + z * tail))


@loop
def _exponentials(state: NDArray[np.uint64], out: Array, count: int) -> None:
    for first in range(0, count, LANES):
        for lane in range(len(state) // 4):
            out[U(first + lane)] = _minus_log(_uniform(_next(state, lane)))


@loop
def _normals(state: NDArray[np.uint64], out: Array, count: int, scale: float) -> None:
    lanes = len(state) // 4  # Were this a constant, the loops would unroll and not vectorise.
    for first in range(0, count, 2 * LANES):
        for lane in range(lanes):
            out[U(first + lane)] = _minus_log(_uniform(_next(state, lane)))
        for lane in range(lanes):
            radius = math.sqrt(2 * out[U(first + lane)]) * scale
            bits = _next(state, lane)
            # An angle within the quarter around one axis; two spare bits pick the axis.
            angle = (_uniform(bits) - 0.5) * (math.pi / 2)
            along = _cosine(angle) * (radius if bits & U(1) else -radius)
            across = _sine(angle) * radius
            out[U(first + lane)] = along if bits & U(2) else across
            out[U(first + lane + LANES)] = across if bits & U(2) else along


@inline
def _mix(state: np.uint64, word: float) -> np.uint64:
    """SplitMix64's mixing function, on the state moved on by a whole number."""
    z = state + U(np.int64(word) * 2 + 1) * U(0x9E3779B97F4A7C15)
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@inline
def keyed_uniform(key: np.uint64, lane: float, kind: float, count: float, row: int) -> float:
    return _uniform(_mix(_mix(_mix(_mix(key, lane), kind), count), float(row)))


@loop
def _hashed(key: NDArray[np.uint64], lane: Array, kind: Array, count: Array, out: Array) -> None:
    for row in range(len(out)):
        for i in range(len(lane)):
            out[row, i] = keyed_uniform(key[0], lane[i], kind[i], count[i], row)
