"""The Wiener increments of an interval of time, and their iterated integrals."""

import functools
import itertools
import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import Array, Expr, apply, name
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.records import Noise

_FOURIER_TERMS = 4
"""So many terms of a Lévy area's series are drawn. More would cost time, and would bring its higher
moments nearer to the true ones. Its covariance is exact with any number."""
_FOURIER_TAIL = math.sqrt(math.pi**2 / 6 - sum(k**-2 for k in range(1, _FOURIER_TERMS + 1)))
"""The square root of Σ 1/r² over the terms that are not drawn."""


def pairs_of(processes: int) -> list[tuple[int, int]]:
    """Return the pairs j < k for which a Lévy area is kept. The rest follow by antisymmetry."""
    return list(itertools.combinations(range(processes), 2))


def increments(key: Key, processes: int, root_dt: Expr) -> list[Expr]:
    """Return ΔW = √dt Z for each Wiener process."""
    return [root_dt * z for z in key.normals(processes)]


def levy_areas(key: Key, dW: Sequence[Expr], dt: Expr, serial: Expr | float = 0) -> list[Expr]:
    """Draw the Lévy area Aⱼₖ = (Iⱼₖ − Iₖⱼ) / 2 for each of ``pairs_of``, given the increments.

    With independent standard normal vectors Xᵣ and Yᵣ, the Fourier series of the Brownian bridge
    gives (Kloeden, Platen and Wright, 1992)

        Aⱼₖ = 1/(2π) Σᵣ (Xᵣⱼ Bᵣₖ − Xᵣₖ Bᵣⱼ) / r,  where Bᵣ = dt Yᵣ + √(2 dt) ΔW.

    The first terms are drawn. Of the rest, the part that is linear in ΔW is exactly normal, and the
    other part is replaced by a normal draw of the same variance.
    """
    m, pairs = len(dW), pairs_of(len(dW))
    if m == 2:
        return [_area_in_the_plane(key.child(Purpose.LEVY_AREA, serial), dW, dt)]
    draws = iter(
        key.child(Purpose.LEVY_AREA, serial).normals((2 * _FOURIER_TERMS + 1) * m + len(pairs))
    )
    scaled = [apply("sqrt", 2 * dt) * w for w in dW]
    terms = [([_FOURIER_TAIL * next(draws) for _ in dW], scaled)]
    for r in range(1, _FOURIER_TERMS + 1):
        terms.append(([next(draws) * (1 / r) for _ in dW], [next(draws) * dt + s for s in scaled]))
    areas = []
    for j, k in pairs:
        area = math.sqrt(2) * _FOURIER_TAIL * dt * next(draws)
        for a, b in terms:
            area += a[j] * b[k] - a[k] * b[j]
        areas.append(area * (1 / math.tau))
    return areas


def _area_in_the_plane(key: Key, dW: Sequence[Expr], dt: Expr) -> Expr:
    """Draw the one area of two Wiener processes, from 4 normal draws in place of 19.

    Given the Yᵣ of ``levy_areas``, the area is normal with the variance Σᵣ |Bᵣ|² / (2π r)². The
    first term is drawn. With w = |ΔW|² / dt, the others have the mean 2 dt² (1 + w) Σ r⁻² and the
    variance 4 dt⁴ (1 + 2 w) Σ r⁻⁴, apart from the factors of 2π. They are replaced by (a + b Z)²
    with the same two moments, which are a² + b² and 4 a² b² + 2 b⁴. So the area's first five
    moments are exact.
    """
    y1, y2, z, sign = key.normals(4)
    root = apply("sqrt", 2 * dt)
    b1, b2 = y1 * dt + root * dW[0], y2 * dt + root * dW[1]
    w = (dW[0] * dW[0] + dW[1] * dW[1]) / apply("max", dt, sys.float_info.min)
    mean = (2 * (math.pi**2 / 6 - 1)) * (1 + w)
    a_squared = apply("sqrt", mean * mean - (2 * (math.pi**4 / 90 - 1)) * (1 + 2 * w))
    rest = (apply("sqrt", a_squared) + apply("sqrt", mean - a_squared) * z) * dt
    return apply("sqrt", b1 * b1 + b2 * b2 + rest * rest) * sign * (1 / math.tau)


def normals_of_time_integrals(key: Key, processes: int, serial: Expr | float = 0) -> list[Expr]:
    return key.child(Purpose.TIME_INTEGRAL, serial).normals(processes)


def time_integrals(normals: Sequence[Expr], dW: Sequence[Expr], dt: Expr) -> list[Expr]:
    """Return ∫ (W(s) − W(t)) ds over the interval from t, for each process.

    Given ΔW, it is normal with mean dt ΔW / 2 and variance dt³ / 12.
    """
    spread = apply("sqrt", dt * (1 / 12))
    return [dt * (0.5 * w + spread * z) for w, z in zip(dW, normals, strict=True)]


def antisymmetric(areas: NDArray[Any], processes: int) -> NDArray[Any]:
    """Return the (m, m, …) matrix of areas, given a row of numbers or symbols for each pair."""
    matrix = np.zeros((processes, processes, *areas.shape[1:]), areas.dtype)
    j, k = np.triu_indices(processes, 1)
    matrix[j, k], matrix[k, j] = areas, -areas
    return matrix


def draw_noise(
    keys: Array, dt: float, processes: int, with_area: bool, normals: Array | None = None
) -> Noise:
    """Return, as NumPy arrays, the same noise that a compiled path draws from these keys.

    ``normals`` has a row for each process, if the increments are not to come from the keys.
    """
    dW = math.sqrt(dt) * (_normal_kernel(processes)(keys) if normals is None else normals)
    if not with_area:
        return Noise(dt, dW, None, keys)
    areas = _area_kernel(processes)(dW, keys, np.full(len(keys), dt))
    return Noise(dt, dW, antisymmetric(areas, processes), keys)


@functools.lru_cache(maxsize=16)
def _normal_kernel(processes: int) -> Kernel:
    key = Key(name("@key"))
    return Kernel(key.normals(processes), [[key.bits]], {})


@functools.lru_cache(maxsize=16)
def _area_kernel(processes: int) -> Kernel:
    key, dt, dW = Key(name("@key")), name("@dt"), [name(f"@dW{k}") for k in range(processes)]
    return Kernel(levy_areas(key, dW, dt), [dW, [key.bits], [dt]], {})
