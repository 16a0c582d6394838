"""Scrambled Sobol' points, mapped to standard normal coordinates.

Each coordinate of a scrambled point is uniform to 32 binary digits, and they are independent, so a
sample that is made from one has the same law as any other. But the points of one scrambling are
spread far more evenly than random ones, so their mean has a smaller variance (Owen, 1997). That
variance is measured by comparing independent scramblings.
"""

import functools
import importlib.resources

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import Array, name, node
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.ledger import SCRAMBLINGS

_BITS = 32
"""A coordinate has so many binary digits, and a scrambling has 2 to this power of points."""
_DIMENSIONS_AT_ONCE = 256
"""Direction numbers are worked out for a multiple of so many dimensions, and are then kept."""


def scrambled_normals(keys: NDArray[np.uint64], first: int, count: int) -> Array:
    """Return the coordinates of ``count`` samples from number ``first`` on, with a column for each.

    ``keys`` has random bits for each dimension and each scrambling. Sample n is point n // R of
    scrambling n % R, where R is ``SCRAMBLINGS``. So more samples extend all the scramblings alike.
    """
    dimensions, skipped = len(keys), first % SCRAMBLINGS
    numbers = np.arange(first // SCRAMBLINGS, (first + count - 1) // SCRAMBLINGS + 1)
    words = sobol_points(dimensions, numbers)[:, :, None] ^ keys[:, None, :]
    (normals,) = _normal_kernel()(words.view(np.float64).ravel())
    return np.asarray(normals.reshape(dimensions, -1)[:, skipped : skipped + count])


def sobol_points(dimensions: int, numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    """Return the unscrambled points with these numbers, with a row for each dimension.

    A coordinate's first binary digit is its lowest bit, which is the order that scrambling needs.
    Point n is the exclusive or of the direction numbers that the binary digits of n select.
    """
    directions = _direction_numbers(dimensions + -dimensions % _DIMENSIONS_AT_ONCE)[:, :dimensions]
    bits = np.arange(int(numbers.max()).bit_length())
    digits = ((numbers >> bits[:, None]) & 1).astype(np.uint64)
    points = np.bitwise_xor.reduce(directions[bits, :, None] * digits[:, None, :], axis=0)
    return np.asarray(points)


@functools.lru_cache(maxsize=4)
def _direction_numbers(dimensions: int) -> NDArray[np.uint64]:
    """Return v[k] for each dimension, with its digits in the order of ``sobol_points``.

    A dimension has a primitive polynomial xˢ + a₁ xˢ⁻¹ + … + 1, and s odd numbers m[k] to start
    from. With ⊕ for the exclusive or, the others follow from (Bratley and Fox, 1988)

        m[k] = 2 a₁ m[k − 1] ⊕ 4 a₂ m[k − 2] ⊕ … ⊕ 2ˢ m[k − s] ⊕ m[k − s],   v[k] = m[k] / 2ᵏ⁺¹.
    """
    polynomials, starts = (table[:dimensions] for table in _joe_and_kuo())
    degrees, columns = np.frexp(polynomials)[1] - 1, np.arange(dimensions)
    lags = np.arange(1, degrees.max() + 1)[:, None]
    coefficients = (polynomials >> np.maximum(degrees - lags, 0)) & (lags <= degrees)
    m = np.zeros((_BITS, dimensions), np.int64)
    m[: starts.shape[1]] = starts.T
    for k in range(1, _BITS):
        terms = np.bitwise_xor.reduce(coefficients * (m[k - lags[:, 0]] << lags), axis=0)
        m[k] = np.where(k < degrees, m[k], terms ^ m[k - degrees, columns])
        m[k, 0] = 1  # The first dimension has no polynomial. It is van der Corput's sequence.
    reversed_digits, places = np.zeros_like(m), np.arange(_BITS)[:, None]
    for bit in range(_BITS):
        reversed_digits |= ((m >> bit) & 1) << np.maximum(places - bit, 0)
    return reversed_digits.astype(np.uint64)


@functools.cache
def _joe_and_kuo() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the polynomials and the first m[k] of Joe and Kuo (2008), from SciPy's copy.

    The file is read directly, because importing ``scipy.stats`` takes longer than most questions.
    """
    file = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with file.open("rb") as stream, np.load(stream) as tables:
        return tables["poly"], tables["vinit"]


@functools.cache
def _normal_kernel() -> Kernel:
    word = name("@word")
    return Kernel([node("scrambled_normal", [word])], [[word]], {})
