"""Whether the model itself can take a path across a boundary that a step has crossed.

A step can overshoot where the true process cannot: off an invariant, past a point of sticking or of
rest, or below the 0 of a square-root diffusion. The drift and the noise just before the boundary
and just beyond it tell which.
"""

from typing import NamedTuple

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, select, substitute, total
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import square

_CLEAR_FACTOR = 16.0
"""A step of level 0 changes a smooth coefficient by far less than this factor."""
_TRIAL_GAP_SHARE = 1e-9
"""The model is evaluated at a tiny *trial gap* from the boundary: this share of the gap that the
last step closed, plus an allowance for rounding."""
_VANISHING_NOISE_RATIO = 4.0
"""Noise dies out at a boundary if its variance at the trial gap is this many times that on it."""
_POLE_RATIO = 4.0
"""The drift has a pole at a boundary if it grows by this factor as the gap shrinks by
``_CLEAR_FACTOR`` to the trial gap."""
_ARRIVAL_SHARE_OF_TIME = 1e-3
"""At the zero of a root, this share of the elapsed time stands in for the length of a step."""


class _Motion(NamedTuple):
    """The local law of a gap g, as in dg = drift dt + √variance dW."""

    drift: Expr
    variance: Expr


def chance_unexplained(b: Boundary, closed: Expr, farthest: Expr, length: Expr) -> Expr:
    """Return the chance that the true process would not have met a boundary that a path just met.

    ``closed`` is the gap that the last step closed, ``farthest`` is the largest gap so far, and
    ``length`` is that of a step of level 0.

    The chance is 0 if the drift pushes across, and 1 if neither drift nor noise does. Where the
    noise dies out, or the drift has a pole, Feller's test applies. With a drift b and a variance
    rate v at a small gap g, the scale function is g^ν with ν = 1 − 2 b g / v. So a path at g gets
    back to G without reaching 0 with the chance (g / G)^ν, and surely if ν ≤ 0 (Karlin and Taylor,
    1981, chapter 15).
    """
    least_gap = b.least_gap + _TRIAL_GAP_SHARE * closed
    before, on, beyond = (_motion_at(b, gap) for gap in (least_gap, ZERO, -least_gap))
    far = _CLEAR_FACTOR * least_gap
    # Steps shrink to nothing on the way to the zero of a root, and are no measure of time there.
    for root in b.dynamics.draining_roots:
        has_drained = root.is_used & Boundary(b.dynamics, root.argument).reached
        length = select(has_drained, apply("max", length, _ARRIVAL_SHARE_OF_TIME * TIME), length)

    def pushes(motion: _Motion) -> Expr:
        return -motion.drift * length > far

    is_noisy = before.variance * length > far * far
    noise_dies = _noise_dies(before, on)
    nu = apply("max", 1 - 2 * before.drift * least_gap / before.variance, 0)
    has_pole = before.drift > _POLE_RATIO * abs(_motion_at(b, far).drift)
    escapes = select(noise_dies | has_pole, apply("min", closed / farthest, 1) ** nu, 0)
    chance = select(pushes(before), 0, select(is_noisy, escapes, 1))
    if b.strict:
        undefined_beyond = apply("isnan", beyond.drift)
        passes = pushes(beyond) | (undefined_beyond & pushes(on)) | (is_noisy & ~noise_dies)
        chance = select(passes, chance, 1)
    return select(apply("isnan", before.drift + chance), 0, chance)


def is_plainly_noisy(b: Boundary, closed: Expr, length: Expr) -> Expr:
    """Return whether the noise on the boundary could have closed the gap by itself.

    This is a cheap test, which spares most paths the work of ``chance_unexplained``.
    """
    on = _motion_at(b, ZERO)
    ample = _CLEAR_FACTOR**2 * on.variance
    has_no_pole = on.drift * closed < ample
    return has_no_pole & (ample * length > square(closed + _CLEAR_FACTOR * b.least_gap))


def is_barrier(b: Boundary) -> Expr:
    """Return whether the noise dies out on a nearby boundary, and the drift does not cross it."""
    least_gap = b.least_gap + _TRIAL_GAP_SHARE * abs(b.gap)
    before, on = _motion_at(b, least_gap), _motion_at(b, ZERO)
    noise_dies = _noise_dies(before, on)
    return noise_dies & ~(on.drift < -_CLEAR_FACTOR * abs(before.drift - on.drift))


def _noise_dies(before: _Motion, on: _Motion) -> Expr:
    return ~(before.variance < _VANISHING_NOISE_RATIO * on.variance)


def _motion_at(b: Boundary, gap: Expr) -> _Motion:
    """Return the gap's drift and variance at the nearby state that has this gap."""
    return _Motion(*substitute([_ito_drift(b), b.variance], b.state_at(gap)))


def _ito_drift(b: Boundary) -> Expr:
    """Return the gap's drift by Itô's formula: its rate plus ½ Σₖ σₖᵀ (∇²g) σₖ."""
    drift = b.rate
    for k in () if b.flat else b.noise_coefficients:
        column = b.dynamics.columns[k]
        second = (
            derivative([slope], column)[0] * column.get(x, ZERO) for x, slope in b.gradient.items()
        )
        drift += 0.5 * total(second)
    return drift
