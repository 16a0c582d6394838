"""The operations behind keyed draws: hash a key, and turn its 64 bits into a number.

A key is held as the bits of a double, on which no arithmetic is ever done. The normal and the
bounded exponential draws are worked out in single precision, at half the cost. They are good to
about 1e-7, far below any sampling error.
"""

import functools
import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any

from numpy.polynomial import chebyshev

from mlmc_plugins.compiler.elementary import BITS_OF_ROOT_HALF, ROUNDER, polynomial
from mlmc_plugins.compiler.ir import HALF, REAL, SINGLE, WORD, Value
from mlmc_plugins.compiler.processor import WIDTH

LARGEST_EXPONENTIAL = 32 * math.log(2)
"""The largest value of ``exponential``, whose least uniform draw is 2⁻³²."""
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_MIXERS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
"""These are the increment of SplitMix64, and the shifts and factors of its output function."""
_BITS_OF_ONE = 0x3FF0000000000000
"""The bits of the double 1."""
_SINGLE_FRACTION_BITS = 23
_SINGLE_EXPONENT_BIAS = 127
"""These two describe an IEEE 754 number of single precision."""
_SINGLE_BITS_OF_ROOT_HALF = 0x3F3504F3
"""The bits of √½ in single precision."""
_ANGLE_BITS = 24
"""The bits of a key that give the angle of a pair of normal draws, with its sign."""
_SCRAMBLING_FACTORS = 0x3D20ADEA, 0x05526C56, 0x53A22864
"""These even factors mix well in Laine and Karras's permutation (Vegdahl, 2021)."""
_QUANTILE_MAP = 2.13, 5.66, 2
"""The quantile is a polynomial in (a t − b) / (t + c), whose series converges fastest near c =
2."""
_QUANTILE_DEGREE = 9
"""A polynomial of this degree gives the normal quantile to the rounding of single precision."""
_QUANTILE_SERIES = [math.sqrt(math.pi / 2) * c for c in (1, math.pi / 12, 7 * math.pi**2 / 480)]
_WITHIN_THE_SERIES = 0.09
"""Below this, the first terms of Maclaurin's series of √2 erf⁻¹ are as good."""
_PAIR = f"<{2 * WIDTH} x float>"


def subkey(key: Value, index: Value) -> Value:
    """Return output ``index`` of SplitMix64 (Steele, Lea and Flood, 2014), seeded with the key."""
    bits = key.cast("bitcast", WORD) + (index + ROUNDER).cast("bitcast", WORD) * _GOLDEN_RATIO
    for shift, factor in _MIXERS:
        bits = (bits ^ (bits >> shift)) * factor
    return (bits ^ (bits >> 31)).cast("bitcast", REAL)


def uniform(key: Value) -> Value:
    """Return a uniform draw in (0, 1), from the key's top 52 bits."""
    from_one_to_two = ((key.cast("bitcast", WORD) >> 12) | _BITS_OF_ONE).cast("bitcast", REAL)
    return from_one_to_two - (1 - 2.0**-53)


def second_uniform(key: Value) -> Value:
    """Return the ``uniform`` of the key with its two halves swapped."""
    bits = key.cast("bitcast", WORD)
    return uniform(((bits << 32) | (bits >> 32)).cast("bitcast", REAL))


def exponential(key: Value) -> Value:
    """Return a standard exponential draw from 31 bits, which is at most ``LARGEST_EXPONENTIAL``."""
    return _minus_log(key, key.owner.literal(SINGLE, 0.5)).cast("fpext", REAL)


def precise_exponential(key: Value) -> Value:
    """Return −log u for the key's ``uniform`` u. It stays good to 1e-7 of itself as u nears 1.

    That is because u = 2ᵏ m is split, and 1 is taken from m, in double precision.
    """
    bits = uniform(key).cast("bitcast", WORD) + (_BITS_OF_ONE - BITS_OF_ROOT_HALF)
    m = ((bits & (2**52 - 1)) + BITS_OF_ROOT_HALF).cast("bitcast", REAL)
    k = ((bits >> 52).cast("trunc", HALF) - (_BITS_OF_ONE >> 52)).cast("sitofp", SINGLE)
    return _minus_log_of_parts(k, (m - 1).cast("fptrunc", SINGLE)).cast("fpext", REAL)


def second_exponential(key: Value) -> Value:
    """Return another such draw, from the other half of the key."""
    return exponential(key.cast("bitcast", WORD) << 32)


def first_normal(key: Value) -> Value:
    return _box_muller(key)[0].cast("fpext", REAL)


def second_normal(key: Value) -> Value:
    """Return a standard normal draw that is independent of the same key's ``first_normal``."""
    return _box_muller(key)[1].cast("fpext", REAL)


def scrambled_normal(word: Value) -> Value:
    """Scramble one coordinate of a Sobol' point, and return the normal quantile of the result.

    The low half of the word has the coordinate's binary digits, the first one lowest, each already
    flipped at random. The high half is a random seed. Every operation below is a permutation in
    which a bit depends only on lower ones, so each digit is flipped by a hash of the digits before
    it. That is Owen's nested scrambling, in the form of Laine and Karras (2011).
    """
    bits = word.cast("bitcast", WORD)
    digits, seed = bits.cast("trunc", HALF), (bits >> 32).cast("trunc", HALF)
    first, *others = _SCRAMBLING_FACTORS
    digits = ((digits ^ (digits * first)) + seed) * ((seed >> 16) | 1)
    for factor in others:
        digits = digits ^ (digits * factor)
    u = word.owner.call(HALF, f"llvm.bitreverse.v{WIDTH}i32", digits)
    is_upper = u.compare("slt", 0)
    from_the_end = is_upper.choose(u ^ -1, u)
    minus_log = _minus_log(from_the_end.cast("zext", WORD) << 33, word.owner.literal(SINGLE, 0.5))
    t = minus_log.intrinsic("fma", 2, 2 * math.log(2)).intrinsic("sqrt")
    size = t - polynomial(_quantile_argument(t), _quantile_fit())
    # That difference would lose the digits of a draw near 0, so there a series in 1 − 2p is used.
    inner = (from_the_end ^ (2**31 - 1)).cast("sitofp", SINGLE).intrinsic("fma", 2.0**-31, 2.0**-32)
    series = inner * polynomial(inner * inner, _QUANTILE_SERIES)
    size = inner.compare("olt", _WITHIN_THE_SERIES).choose(series, size)
    return is_upper.choose(size, -size).cast("fpext", REAL)


def _quantile_argument(t: Any) -> Any:
    """Map t = √(−2 log p), which is in [1.17, 6.8] for tails p from ½ to 2⁻³³, into [−1, 1]."""
    a, b, c = _QUANTILE_MAP
    return (t * a - b) / (t + c)


@functools.cache
def _quantile_fit() -> list[float]:
    """Return the polynomial that interpolates t − |Φ⁻¹(p)| at Chebyshev's points."""

    def shortfall(points: Any) -> Any:
        a, b, c = _QUANTILE_MAP
        roots = (b + c * points) / (a - points)
        return [t + NormalDist().inv_cdf(math.exp(-t * t / 2)) for t in roots]

    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(shortfall, _QUANTILE_DEGREE)))


def normal_pair(key: Value) -> Value:
    """Return both normal draws of a key, packed into the memory of one vector of doubles."""
    order = ", ".join(f"i32 {k}" for k in range(2 * WIDTH))
    both = f"shufflevector {SINGLE} {{}}, {SINGLE} {{}}, <{2 * WIDTH} x i32> <{order}>"
    return key.owner.emit(_PAIR, both, *_box_muller(key)).cast("bitcast", REAL)


def first_of_pair(pair: Value) -> Value:
    return _half_of(pair, 0)


def second_of_pair(pair: Value) -> Value:
    return _half_of(pair, WIDTH)


def _half_of(pair: Value, start: int) -> Value:
    order = ", ".join(f"i32 {start + k}" for k in range(WIDTH))
    half = f"shufflevector {_PAIR} {{}}, {_PAIR} poison, {HALF} <{order}>"
    return pair.owner.emit(SINGLE, half, pair.cast("bitcast", _PAIR)).cast("fpext", REAL)


def _minus_log(key: Value, fraction: Value) -> Value:
    """Return −log u, where u = (the key's top 31 bits + ``fraction``) / 2³¹.

    This is the method of ``elementary.log``, with the few terms that single precision needs.
    """
    top = (key.cast("bitcast", WORD) >> 33).cast("trunc", HALF).cast("sitofp", SINGLE)
    u = (top + fraction) * 2.0**-31
    offset = (_SINGLE_EXPONENT_BIAS << _SINGLE_FRACTION_BITS) - _SINGLE_BITS_OF_ROOT_HALF
    bits = u.cast("bitcast", HALF) + offset
    m = (bits & (2**_SINGLE_FRACTION_BITS - 1)) + _SINGLE_BITS_OF_ROOT_HALF
    m = m.cast("bitcast", SINGLE)
    k = ((bits >> _SINGLE_FRACTION_BITS) - _SINGLE_EXPONENT_BIAS).cast("sitofp", SINGLE)
    return _minus_log_of_parts(k, m - 1)


def _minus_log_of_parts(k: Value, f: Value) -> Value:
    """Return −log(2ᵏ (1 + f)), where 1 + f is between √½ and √2."""
    s = f / (f + 2)
    return k.intrinsic("fma", -math.log(2), s * polynomial(s * s, [-2 / n for n in (1, 3, 5, 7)]))


def _box_muller(key: Value) -> tuple[Value, Value]:
    """Return two normal draws, R sin θ and R cos θ with R = √(−2 log u) (Box and Muller, 1958).

    u has 39 bits, so R reaches 7.4. θ covers half a turn, and one more bit gives the cosine's sign.
    """
    low = key.cast("bitcast", WORD).cast("trunc", HALF)
    fraction = (low & 255).cast("sitofp", SINGLE).intrinsic("fma", 2.0**-8, 2.0**-9)
    radius = (_minus_log(key, fraction) * 2).intrinsic("sqrt")
    steps = ((low << 1) >> (33 - _ANGLE_BITS)).cast("sitofp", SINGLE)
    step = math.pi / 2 ** (_ANGLE_BITS - 1)
    angle = steps.intrinsic("fma", step, (step - math.pi) / 2)
    square = angle * angle
    sine = angle * polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)])
    cosine = polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(7)])
    return radius * sine, low.compare("slt", 0).choose(-radius, radius) * cosine


OPERATIONS: Mapping[str, Callable[..., Value]] = {
    function.__name__: function
    for function in (
        subkey,
        uniform,
        second_uniform,
        exponential,
        second_exponential,
        precise_exponential,
        first_normal,
        second_normal,
        scrambled_normal,
        normal_pair,
        first_of_pair,
        second_of_pair,
    )
}
HALVES = {"first_normal": "first_of_pair", "second_normal": "second_of_pair"}
"""The operation that takes each normal draw out of a ``normal_pair``."""
