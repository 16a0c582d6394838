"""exp, log, sin and their relatives on whole vectors, to a few units in the last place.

LLVM's own versions would call the C library once for each lane. Each function here reduces its
argument to a short interval, and sums a Taylor series there, with enough terms for double
precision.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.polynomial import chebyshev

from mlmc_plugins.compiler.ir import REAL, WORD, Value

ROUNDER = 1.5 * 2.0**52
"""Adding this rounds a double to a whole number, which is then in the sum's lowest bits."""
_LOG_2 = math.log(2), 2.3190468138462996e-17
"""log 2 is held as a sum of doubles, so that subtracting a multiple of it loses no digits."""
_PI = math.pi, 1.2246467991473532e-16, -2.9947698097183397e-33
"""π is held in the same way."""
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
_SMALLEST_NORMAL = 2.0**-1022
"""These three describe an IEEE 754 double."""
BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
"""The bits of the double √½."""
_EXP_LIMIT = 800.0
"""exp overflows above this, and is 0 below its negative."""
_TANH_IS_ONE = 20.0
"""Beyond this argument, tanh rounds to 1."""
_ERF_IS_ONE = 6.0
"""Beyond this argument, erf rounds to 1."""
_TAN_EIGHTH = math.sqrt(2) - 1
"""tan(π / 8), the largest argument of the series for atan."""
_WHOLE_POWER_BITS = 6
"""A whole exponent of up to this many bits is multiplied out, at two products for each bit."""


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Return Σ c[k] xᵏ by Horner's rule.

    The even and the odd terms are summed separately, so that the processor can overlap them.
    """

    def horner(terms: Sequence[float]) -> Value:
        total = x.owner.like(x, terms[-1])
        for term in reversed(terms[:-1]):
            total = total.intrinsic("fma", x * x, term)
        return total

    return horner(coefficients[1::2]).intrinsic("fma", x, horner(coefficients[::2]))


def _clipped(x: Value, bound: float) -> Value:
    """Limit x to [−bound, bound]. NaN stays NaN."""
    x = x.compare("ogt", bound).choose(x.owner.like(x, bound), x)
    return x.compare("olt", -bound).choose(x.owner.like(x, -bound), x)


def _minus_multiple(x: Value, k: Value, constant: Sequence[float]) -> Value:
    """Return x − k c, where the constant c is given as a sum of doubles."""
    for part in constant:
        x = k.intrinsic("fma", -part, x)
    return x


def _power_of_two(k: Value) -> Value:
    """Return 2ᵏ for a whole k, by writing k into the exponent's bits."""
    bits = ((k + ROUNDER).cast("bitcast", WORD) + _EXPONENT_BIAS) << _FRACTION_BITS
    return bits.cast("bitcast", REAL)


def _reduced_exp(x: Value) -> tuple[Value, Value]:
    """Return k and exp(r) − 1, where x = k log 2 + r and |r| ≤ (log 2) / 2."""
    k = x.intrinsic("fma", 1 / _LOG_2[0], ROUNDER) - ROUNDER
    r = _minus_multiple(x, k, _LOG_2)
    rest = polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return k, (r * r).intrinsic("fma", rest, r)


def exp(x: Value) -> Value:
    k, growth = _reduced_exp(_clipped(x, _EXP_LIMIT))
    half = (k * 0.5).intrinsic("floor")  # Two factors, as 2^k itself may be out of range.
    return (growth + 1) * _power_of_two(half) * _power_of_two(k - half)


def tanh(x: Value) -> Value:
    """Return (e²ˣ − 1) / (e²ˣ + 1), in a way that loses no digits near 0."""
    k, growth = _reduced_exp(_clipped(x, _TANH_IS_ONE) * 2)
    scale = _power_of_two(k)
    expm1 = growth.intrinsic("fma", scale, scale - 1)
    return expm1 / (expm1 + 2)


def log(x: Value) -> Value:
    """Return k log 2 + 2 artanh((m − 1) / (m + 1)), where x = 2ᵏ m and √½ ≤ m < √2."""
    subnormal = x.compare("olt", _SMALLEST_NORMAL)
    scaled = subnormal.choose(x * 2.0**_FRACTION_BITS, x)
    bits = scaled.cast("bitcast", WORD) + ((_EXPONENT_BIAS << _FRACTION_BITS) - BITS_OF_ROOT_HALF)
    m = ((bits & (2**_FRACTION_BITS - 1)) + BITS_OF_ROOT_HALF).cast("bitcast", REAL)
    rounder = x.owner.like(x, ROUNDER).cast("bitcast", WORD)
    k = ((bits >> _FRACTION_BITS) + rounder).cast("bitcast", REAL) - (ROUNDER + _EXPONENT_BIAS)
    k = subnormal.choose(k - _FRACTION_BITS, k)
    s = (m - 1) / (m + 1)
    rest = polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    value = k.intrinsic("fma", _LOG_2[0], (s * s * s).intrinsic("fma", rest, s + s))
    value = x.compare("olt", math.inf).choose(value, x)
    edge = x.compare("oeq", 0).choose(x.owner.like(x, -math.inf), math.nan)
    return x.compare("ogt", 0).choose(value, edge)


def _shifted_sine(x: Value, half_turns: float) -> Value:
    """Return sin(x + half_turns π), as ± sin(r) with |r| at most π / 2."""
    rounded = x.intrinsic("fma", 1 / math.pi, half_turns) + ROUNDER
    r = _clipped(_minus_multiple(x, rounded - ROUNDER - half_turns, _PI), 2.0)
    rest = polynomial(r * r, [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 11)])
    sine = _clipped((r * r * r).intrinsic("fma", rest, r), 1.0)
    sign = rounded.cast("bitcast", WORD) << 63
    return (sine.cast("bitcast", WORD) ^ sign).cast("bitcast", REAL)


def sin(x: Value) -> Value:
    return _shifted_sine(x, 0.0)


def cos(x: Value) -> Value:
    return x.compare("oeq", 0).choose(x.owner.like(x, 1.0), _shifted_sine(x, 0.5))


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def atan(x: Value) -> Value:
    """Return atan |x| = θ + atan(r), with the sign of x.

    θ is whichever of 0, π / 4 and π / 2 makes |r| at most tan(π / 8).
    """
    size, like = x.intrinsic("fabs"), functools.partial(x.owner.like, x)
    is_large, is_small = size.compare("ogt", 1 / _TAN_EIGHTH), size.compare("olt", _TAN_EIGHTH)
    above = is_large.choose(like(-1.0), is_small.choose(size, size - 1))
    r = above / is_large.choose(size, is_small.choose(like(1.0), size + 1))
    start = is_large.choose(like(math.pi / 2), is_small.choose(like(0.0), math.pi / 4))
    series = polynomial(r * r, [(-1) ** n / (2 * n + 1) for n in range(20)])
    return r.intrinsic("fma", series, start).intrinsic("copysign", x)


def erf(x: Value) -> Value:
    """Use the Taylor series for |x| < 1, and 1 − exp(−x²) p(u) beyond; see ``_erfc_fit``."""
    size = _clipped(x.intrinsic("fabs"), _ERF_IS_ONE)
    terms = [
        2 / math.sqrt(math.pi) * (-1) ** n / math.factorial(n) / (2 * n + 1) for n in range(18)
    ]
    near = size * polynomial(size * size, terms)
    far = -(exp(-(size * size)) * polynomial(_erf_argument(size), _erfc_fit())) + 1
    return size.compare("olt", 1).choose(near, far).intrinsic("copysign", x)


def _erf_argument(x: Any) -> Any:
    """Map x in [1, 6] to u in [−1, 1]."""
    return (x * 11 - 26) / (x * 5 + 10)


@functools.cache
def _erfc_fit() -> list[float]:
    """Return the polynomial p(u) that interpolates erfc(x) exp(x²) at Chebyshev's points."""

    def scaled(points: Any) -> Any:
        return [math.erfc(x) * math.exp(x * x) for x in (26 + 10 * points) / (11 - 5 * points)]

    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 14)))


def power(base: Value, exponent: Value) -> Value:
    """Return exp(exponent log(base)), with the right sign for a negative base.

    Small whole exponents are multiplied out instead, so that 3^2 is exactly 9.
    """
    one, size = base.owner.like(base, 1.0), exponent.intrinsic("fabs")
    bits = (size + ROUNDER).cast("bitcast", WORD)
    product, square = one, base
    for k in range(_WHOLE_POWER_BITS):
        product = (bits & 2**k).compare("ne", 0).choose(product * square, product)
        square = square * square
    product = exponent.compare("olt", 0).choose(one / product, product)

    whole = exponent.intrinsic("floor").compare("oeq", exponent)
    general = exp(exponent * log(whole.choose(base.intrinsic("fabs"), base)))
    odd = whole & (bits & 1).compare("ne", 0)
    general = (odd & base.compare("olt", 0)).choose(-general, general)
    general = base.compare("oeq", 1).choose(one, general)
    return (whole & size.compare("olt", 2**_WHOLE_POWER_BITS)).choose(product, general)


FUNCTIONS: Mapping[str, Callable[..., Value]] = {
    "exp": exp,
    "log": log,
    "sin": sin,
    "cos": cos,
    "tan": tan,
    "tanh": tanh,
    "atan": atan,
    "erf": erf,
    "pow": power,
}
