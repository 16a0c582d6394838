"""The formulas of a Brownian bridge with unit noise, over a time dt.

Its maximum M, if it rises by w, has 2 M (M - w) = E dt, where E is a standard exponential: the
*maximum's draw*. So a bridge that starts at the distance d0 from a level, and ends at the distance
d1, touches the level if 2 d0 d1 < E dt (Glasserman, 2004, section 6.4).
"""

from hybrid_models.expressions.expr import Expr, apply, select

_NEAREST_END = 1e-12
"""Of the starting distance. A bridge that ends exactly on the level would divide by 0."""


def excess(rise: Expr, spread: Expr) -> Expr:
    """How far the maximum is above the higher end. ``spread`` is E dt, times any variance rate."""
    return select(spread > 0, spread / (abs(rise) + apply("sqrt", rise * rise + 2 * spread)), 0)


def joined_draw(rise: Expr, middle: Expr, share: Expr, dt: Expr, early: Expr, late: Expr) -> Expr:
    """The maximum's draw of a whole bridge, from those of its two parts.

    They meet at the height ``middle``, after the given share of the time.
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


def touch_share(d0: Expr, d1: Expr, dt: Expr, normal: Expr, uniform: Expr) -> Expr:
    """The share s of the time that passes before the first touch, given that there is one.

    s / (1 - s) is inverse Gaussian with mean d0 / |d1| and shape d0² / dt. It is drawn by the
    method of Michael, Schucany and Haas (1976).
    """
    beyond = apply("max", abs(d1), _NEAREST_END * d0)
    w = normal * normal * dt / (2 * d0 * beyond)
    ratio = 1 + w + apply("sqrt", w * (2 + w))
    smaller_root = uniform * (ratio + 1) < ratio
    return select(smaller_root, d0, d0 * ratio) / select(
        smaller_root, d0 + beyond * ratio, d0 * ratio + beyond
    )


def peak_share(rise: Expr, fall: Expr, dt: Expr, normal: Expr, uniform: Expr, side: Expr) -> Expr:
    """The share of the time that passes before the maximum, given its height above both ends.

    Its density is a product of two first-passage densities. By partial fractions that is a mixture
    of the first touch and the last, with the weights fall and rise. ``side`` is uniform too.
    """
    is_first = side * (rise + fall) < fall
    near, far = select(is_first, rise, fall), select(is_first, fall, rise)
    share = touch_share(near, far, dt, normal, uniform)
    return select(is_first, share, 1 - share)
