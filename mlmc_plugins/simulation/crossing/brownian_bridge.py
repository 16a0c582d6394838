"""The formulas of a Brownian bridge with unit noise, over a time dt.

Let the bridge start at 0 and end at w. Its maximum M then satisfies

    2 M (M - w) = E dt,

where E is a standard exponential variable, called the *maximum's draw* (Glasserman, 2004, section
6.4). So a bridge that starts at the distance d0 from a level, and ends at the distance d1, crosses
the level if 2 d0 d1 < E dt. That has the probability exp(-2 d0 d1 / dt).
"""

from hybrid_models.expressions.expr import Expr, apply, select

_NEAREST_END = 1e-12
"""The end is taken to be at least this share of d0 from the level, to avoid dividing by 0."""


def excess(rise: Expr, spread: Expr) -> Expr:
    """Return how far the maximum is above the higher end. ``spread`` is E dt, times any σ².

    This is (√(w² + 2 E dt) - |w|) / 2, written so that nothing cancels.
    """
    return select(spread > 0, spread / (abs(rise) + apply("sqrt", rise * rise + 2 * spread)), 0)


def joined_draw(rise: Expr, middle: Expr, share: Expr, dt: Expr, early: Expr, late: Expr) -> Expr:
    """Return the maximum's draw of a whole bridge, given the draws of its early and late parts.

    The parts meet at the height ``middle``, after the given share of the time.
    """
    first, second = (
        excess(middle, share * dt * early),
        excess(rise - middle, (1 - share) * dt * late),
    )
    first_top, second_top = apply("max", middle, 0), apply("max", middle, rise)
    first_is_higher = first_top + first > second_top + second
    # The two terms of M stay apart, as the excess may be far below the rounding of the rise.
    top, extra = (
        select(first_is_higher, first_top, second_top),
        select(first_is_higher, first, second),
    )
    return 2 * (top + extra) * (top - rise + extra) / dt


def crossing_share(d0: Expr, d1: Expr, dt: Expr, normal: Expr, uniform: Expr) -> Expr:
    """Draw the share s of the time that passes before the first crossing, given that there is one.

    The ratio s / (1 - s) is inverse Gaussian, with the mean d0 / |d1| and the shape d0² / dt. It is
    drawn by the method of Michael, Schucany and Haas (1976).
    """
    beyond = apply("max", abs(d1), _NEAREST_END * d0)
    w = normal * normal * dt / (2 * d0 * beyond)
    ratio = 1 + w + apply("sqrt", w * (2 + w))
    smaller_root = uniform * (ratio + 1) < ratio
    return select(smaller_root, d0, d0 * ratio) / select(
        smaller_root, d0 + beyond * ratio, d0 * ratio + beyond
    )


def share_before_maximum(
    rise: Expr, fall: Expr, dt: Expr, normal: Expr, uniform: Expr, side: Expr
) -> Expr:
    """Draw the share of the time that passes before the maximum, given its height above both ends.

    Its density is a product of two first-passage densities. By partial fractions that is a mixture
    of the first crossing and the last, with the weights ``fall`` and ``rise``. ``side`` is a
    uniform draw that chooses between them.
    """
    is_first = side * (rise + fall) < fall
    near, far = select(is_first, rise, fall), select(is_first, fall, rise)
    share = crossing_share(near, far, dt, normal, uniform)
    return select(is_first, share, 1 - share)
