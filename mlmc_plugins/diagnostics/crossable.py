"""Whether the model itself can take a path across a boundary that a step has crossed.

A step can overshoot where the true process cannot: off an invariant, past a point of sticking or of
rest, or below the 0 of a square-root diffusion. The drift and the noise just before the boundary
and just beyond it tell which.
"""

from typing import NamedTuple

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import ZERO, Expr, apply, select, substitute, total
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import square

_CLEARLY = 16.0
"""A step of level 0 changes a smooth coefficient by far less than this factor."""
_HAIR = 1e-9
"""How close to the boundary the model is tried, as a share of the gap that the last step closed."""
_DYING = 4.0
"""Noise dies out at a boundary if its variance a hair away is this many times that on it.
A drift has a pole there if it grows so many times on the way to a hair."""


class _Motion(NamedTuple):
    drift: Expr
    """Of the gap, by Itô's formula."""
    variance: Expr


def chance_unexplained(b: Boundary, closed: Expr, farthest: Expr, length: Expr) -> Expr:
    """For a path that has just met the boundary: the chance that the true process would not have.

    The last step ``closed`` a gap, the path has been as far off as ``farthest``, and ``length`` is
    that of a step of level 0.

    Where the noise dies out, or the drift has a pole, Feller's test applies. With a drift b and a
    variance rate v at a small gap g, the scale function is g^ν with ν = 1 - 2 b g / v. So a path at
    g gets back to G without touching with the chance (g / G)^ν, and surely if ν <= 0 (Karlin and
    Taylor, 1981, chapter 15).
    """
    least_gap = b.least_gap + _HAIR * closed
    before, on, beyond = (_motion_at(b, gap) for gap in (least_gap, ZERO, -least_gap))
    far = _CLEARLY * least_gap

    def pushes(motion: _Motion) -> Expr:
        return -motion.drift * length > far

    shakes = before.variance * length > far * far
    dies = ~(before.variance < _DYING * on.variance)
    nu = apply("max", 1 - 2 * before.drift * least_gap / before.variance, 0)
    has_pole = before.drift > _DYING * abs(_motion_at(b, far).drift)
    escapes = select(dies | has_pole, apply("min", closed / farthest, 1) ** nu, 0)
    chance = select(pushes(before), 0, select(shakes, escapes, 1))
    if b.strict:
        undefined_beyond = apply("isnan", beyond.drift)
        passes = pushes(beyond) | (undefined_beyond & pushes(on)) | (shakes & ~dies)
        chance = select(passes, chance, 1)
    return select(apply("isnan", before.drift + chance), 0, chance)


def is_plainly_noisy(b: Boundary, closed: Expr, length: Expr) -> Expr:
    """A quick way to tell that nothing is unexplained: the noise on it is as large as the step."""
    on = _motion_at(b, ZERO)
    ample = _CLEARLY**2 * on.variance
    has_no_pole = on.drift * closed < ample
    return has_no_pole & (ample * length > square(closed + _CLEARLY * b.least_gap))


def is_barrier(b: Boundary) -> Expr:
    """For a path near it: whether the noise dies out on it, and the drift does not cross."""
    least_gap = b.least_gap + _HAIR * abs(b.gap)
    before, on = _motion_at(b, least_gap), _motion_at(b, ZERO)
    dies = ~(before.variance < _DYING * on.variance)
    return dies & ~(on.drift < -_CLEARLY * abs(before.drift - on.drift))


def _motion_at(b: Boundary, gap: Expr) -> _Motion:
    return _Motion(*substitute([_ito_drift(b), b.variance], b.state_at(gap)))


def _ito_drift(b: Boundary) -> Expr:
    """The gap's rate, and half of its second derivative along each column of the diffusion."""
    drift = b.rate
    for k in () if b.flat else b.noise_coefficients:
        column = b.dynamics.columns[k]
        second = (
            derivative([slope], column)[0] * column.get(x, ZERO) for x, slope in b.gradient.items()
        )
        drift += 0.5 * total(second)
    return drift
