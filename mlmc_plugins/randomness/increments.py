"""The Wiener increments of an interval of time, and their iterated integrals."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import Array, Expr, apply, name
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.records import Noise

_FOURIER_TERMS = 4
_FOURIER_TAIL = math.sqrt(math.pi**2 / 6 - sum(k**-2 for k in range(1, _FOURIER_TERMS + 1)))


def pairs_of(processes: int) -> list[tuple[int, int]]:
    """The j < k for which a Lévy area is kept. The rest follow by antisymmetry."""
    return list(itertools.combinations(range(processes), 2))


def increments(key: Key, processes: int, root_dt: Expr) -> list[Expr]:
    return [root_dt * z for z in key.normals(processes)]


def levy_areas(key: Key, dW: Sequence[Expr], dt: Expr, serial: Expr | float = 0) -> list[Expr]:
    """For each of ``pairs_of``, given the increments, with the exact covariance.

    The first terms of the bridge's Fourier series are drawn (Kloeden, Platen and Wright, 1992). Of
    the rest, the part that is linear in dW is exactly normal, and the other part is taken to be.
    """
    m, pairs = len(dW), pairs_of(len(dW))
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


def time_integrals(key: Key, dW: Sequence[Expr], dt: Expr, serial: Expr | float = 0) -> list[Expr]:
    """∫ (W(s) - W(t)) ds over the interval. Given dW, it has mean dt dW/2 and variance dt³/12."""
    normals = key.child(Purpose.TIME_INTEGRAL, serial).normals(len(dW))
    spread = apply("sqrt", dt * (1 / 12))
    return [dt * (0.5 * w + spread * z) for w, z in zip(dW, normals, strict=True)]


def antisymmetric(areas: NDArray[Any], processes: int) -> NDArray[Any]:
    """(m, m, …) from a row for each of ``pairs_of``. They may be numbers or symbols."""
    matrix = np.zeros((processes, processes, *areas.shape[1:]), areas.dtype)
    j, k = np.triu_indices(processes, 1)
    matrix[j, k], matrix[k, j] = areas, -areas
    return matrix


def draw_noise(keys: Array, dt: float, processes: int, with_area: bool) -> Noise:
    """In numbers, what a compiled path draws from each of these keys."""
    rows = _noise_kernel(processes, with_area)(keys, np.full(len(keys), dt))
    area = antisymmetric(rows[processes:], processes) if with_area else None
    return Noise(dt, rows[:processes], area, keys)


@functools.lru_cache(maxsize=16)
def _noise_kernel(processes: int, with_area: bool) -> Kernel:
    key, dt = Key(name("@key")), name("@dt")
    dW = increments(key, processes, apply("sqrt", dt))
    return Kernel([*dW, *(levy_areas(key, dW, dt) if with_area else ())], [[key.bits], [dt]], {})
