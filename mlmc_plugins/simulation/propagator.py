"""The exact solution of dX = (A X + b + c s / h) ds + G dW over a step of length h, in numbers.

With Z = A h, φ₁(Z) = (e^Z − I) / Z and φ₂(Z) = (φ₁(Z) − I) / Z, the step ends at

    e^Z X + h φ₁ b + h φ₂ c + φ₁ G ΔW + R ΔW′.

Here φ₁ G ΔW is the mean of the noise's effect given ΔW. The rest of that effect is normal and
independent of ΔW, so it is drawn from the increments ΔW′ of other Wiener processes, with

    R Rᵀ = ∫₀¹ (e^(Z u) − φ₁) G Gᵀ (e^(Z u) − φ₁)ᵀ du.

All of these come from Taylor series for a short step, which is then doubled again and again (Moler
and Van Loan, 2003; Skaflestad and Wright, 2009). That needs no eigenvectors and no inverse, so A
may be singular or defective. R is doubled as a factor (Stillfjord and Tronarp, 2024), because the
root of a covariance would turn a rounding error of 1e-16 into noise of size 1e-8.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mlmc_plugins.errors import UsageError
from mlmc_plugins.records import Array

_SHORT_STEP = 0.25
"""The Taylor series are summed for a step in which the norm of Z is at most this."""
_TERMS = 13
"""The first term that is left out is then below the rounding error: 0.25¹³ / 13! is 2e-18."""
_NODES = 6
"""A Gauss–Legendre rule with so many nodes gives R Rᵀ for such a step to the same accuracy."""
_MOST_TIME_SCALES = 1e9
"""Variables that act on each other at the rate ρ get a relative error of about 1e-16 ρ h, in any
part of their motion that does not decay. So ρ h must not be more than this."""


class BeyondPrecision(UsageError):
    """The exact solution of a step cannot be computed in floating point."""


class Propagator(NamedTuple):
    """The matrices of the module's formula. Each is a stack, with one matrix for each step."""

    exponential: Array
    phi1: Array
    phi2: Array
    residual: Array


def propagator(Z: Array, G: Array) -> Propagator:
    """Return the propagators for a stack of (d, d) matrices Z = A h and (d, m) matrices G."""
    d = Z.shape[-1]
    _require_precision(Z)
    # With fewer than d short steps, the series would not reach the end of a chain of d variables.
    norm = max(float(abs(Z).sum(axis=-1).max()), d)
    doublings = math.ceil(math.log2(norm / _SHORT_STEP))
    change, phi1, phi2, residual = _from_series(Z * 0.5**doublings, G)
    identity, i = np.eye(d), np.arange(d)
    exponential, diagonal_change = identity + change, change[:, i, i]
    for _ in range(doublings):
        # The last block is the effect of the difference between the two halves' increments.
        blocks = exponential @ residual, residual, change @ phi1 @ G * math.sqrt(0.5)
        residual = _narrowed(np.concatenate(blocks, axis=-1)) * math.sqrt(0.5)
        phi2 = (exponential @ phi2 + phi2 + phi1) / 4
        phi1 = (exponential @ phi1 + phi1) / 2
        exponential, diagonal_change = _squared(exponential, diagonal_change)
        change = exponential.copy()
        change[:, i, i] = diagonal_change
    if not all(np.isfinite(matrix).all() for matrix in (exponential, phi1, residual)):
        raise BeyondPrecision(
            "the linear part of the drift grows by more than 1e308 within a step; "
            "choose another stepper, such as rk4"
        )
    return Propagator(exponential, phi1, phi2, _symmetric(residual))


def _require_precision(Z: Array) -> None:
    """Raise ``BeyondPrecision`` if ρ h is above ``_MOST_TIME_SCALES``.

    The rate ρ is the spectral radius of |A| without its diagonal. Rescaling a variable does not
    change it.
    """
    between = abs(Z) * (1 - np.eye(Z.shape[-1]))
    if between.sum(axis=-1).max() <= _MOST_TIME_SCALES:  # No eigenvalue is larger than this norm.
        return
    if (ratio := abs(np.linalg.eigvals(between)).max()) > _MOST_TIME_SCALES:
        raise BeyondPrecision(
            f"a step is {ratio:.2g} times as long as the time in which the variables act on each "
            "other, so rounding would spoil its exact solution; choose another stepper, such as "
            "rosenbrock"
        )


def _from_series(Z: Array, G: Array) -> tuple[Array, Array, Array, Array]:
    """Return e^Z − I, φ₁, φ₂ and a factor R, for a small Z."""
    identity = np.eye(Z.shape[-1])
    terms = [Z]
    for j in range(2, _TERMS):
        terms.append(terms[-1] @ Z / j)
    powers, orders = np.array(terms), np.arange(1, _TERMS)
    columns = np.tensordot(_quadrature(), powers @ G, axes=1)
    return (
        powers[::-1].sum(axis=0),
        identity + np.tensordot(1 / (orders + 1), powers, axes=1),
        identity / 2 + np.tensordot(1 / ((orders + 1) * (orders + 2)), powers, axes=1),
        _narrowed(np.concatenate([*columns, np.zeros_like(Z)], axis=-1)),
    )


@functools.cache
def _quadrature() -> Array:
    """Return, for each node u with weight w, the factor of Z^j / j! in √w (e^(Z u) − φ₁)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    orders = np.arange(1, _TERMS)
    deviations = ((nodes[:, None] + 1) / 2) ** orders - 1 / (orders + 1)
    return np.asarray(np.sqrt(weights / 2)[:, None] * deviations)


def _squared(exponential: Array, diagonal_change: Array) -> tuple[Array, Array]:
    """Square a matrix, and give its diagonal less 1 too.

    An entry near 1 is accurate only as its difference from 1, and one near 0 only as itself. Both
    forms are kept, so that a slow decay survives beside a fast one.
    """
    i = np.arange(exponential.shape[-1])
    between = exponential.copy()
    between[:, i, i] = 0
    square = exponential @ exponential
    change = diagonal_change * (2 + diagonal_change) + np.einsum("nij,nji->ni", between, between)
    is_near_one = abs(change) < 0.5
    square[:, i, i] = np.where(is_near_one, 1 + change, square[:, i, i])
    return square, np.where(is_near_one, change, square[:, i, i] - 1)


def _narrowed(factor: Array) -> Array:
    """Return a square matrix with the same product R Rᵀ as this wide one."""
    return np.asarray(np.linalg.qr(factor.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


def _symmetric(factor: Array) -> Array:
    """Return the factor that is symmetric once each row is scaled to have the length 1.

    It is unique, and changes smoothly with A and G. So paths that share their draws stay close, as
    those of a derivative must.
    """
    lengths = np.hypot.reduce(factor, axis=-1, keepdims=True)
    u, singular_values, _ = np.linalg.svd(factor / np.where(lengths > 0, lengths, 1))
    return np.asarray(lengths * ((u * singular_values[:, None]) @ u.swapaxes(-1, -2)))
