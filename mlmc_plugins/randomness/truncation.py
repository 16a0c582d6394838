"""Draws from a law given that the value lies between two bounds, by inversion.

If F is the distribution function and u is uniform, the draw is the x at which

    F(x) = (1 − u) F(low) + u F(high).

The same holds with S = 1 − F in place of F, and the smaller of the two is used, so that no digits
are lost in either tail. Both are held as logarithms, which do not underflow. The special functions
are SciPy's, so a compiled path calls Python for these draws.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hybrid_models.expressions.distributions import INTEGER_LAWS
from mlmc_plugins.records import Array

_Function = Callable[..., Any]
"""A function of arrays: a value or the logarithm of a chance, and then the law's arguments."""

_LEAST_PLAIN_CHANCE = 1e-290
"""A chance that is not computed as a logarithm must be above this. Its product with a uniform draw
then keeps all its digits."""
_REACH_OF_A_COUNT = 1000
"""A count with the mean m exceeds m + this × (1 + √m) with a chance that underflows."""


class _Law(NamedTuple):
    log_below: _Function
    """log P(X ≤ x)."""
    log_above: _Function
    """log P(X > x)."""
    from_below: _Function
    """The inverse of ``log_below``."""
    from_above: _Function
    """The inverse of ``log_above``."""
    least_log_chance: float = -math.inf


def truncated_draws(name: str, rows: Array) -> Array:
    """Return one row of draws, given the rows u, low, high and then the arguments of the law.

    A draw is NaN if its bounds leave it no chance, or one too small to be computed.
    """
    law, (u, low, high, *args) = _laws()[name], rows
    if name in INTEGER_LAWS:
        low, high = np.ceil(low), np.floor(high)
    under = low - 1 if name in INTEGER_LAWS else low
    drawn = np.full_like(u, np.nan)
    with np.errstate(all="ignore"):
        below, above = (
            (tail(under, *args), tail(high, *args)) for tail in (law.log_below, law.log_above)
        )
        log_f, log_s = (np.logaddexp(a + np.log1p(-u), b + np.log(u)) for a, b in (below, above))
        is_possible = (under < high) & (np.minimum(below[1], above[0]) > law.least_log_chance)
        for inverse, log_chance, is_used in (
            (law.from_below, log_f, is_possible & (log_f <= log_s)),
            (law.from_above, log_s, is_possible & (log_f > log_s)),
        ):
            drawn[is_used] = inverse(log_chance[is_used], *(a[is_used] for a in args))
    return np.array([drawn.clip(low, high)])


@functools.cache
def _laws() -> Mapping[str, _Law]:
    from scipy import special  # It takes a while to import, and few models need it.

    def on_unit_interval(function: _Function) -> _Function:
        return lambda x, a, b: function(a, b, x.clip(0, 1))

    def of_binomial(function: _Function, when_all: float) -> _Function:
        return lambda k, n, p: np.where(k < n, function(k + 1, n - k, p), when_all)

    normal = _symmetric(special.log_ndtr, special.ndtri_exp)
    weibull = _Law(
        lambda x, shape, scale: _log_complement(-((x.clip(0) / scale) ** shape)),
        lambda x, shape, scale: -((x.clip(0) / scale) ** shape),
        lambda log_f, shape, scale: scale * (-_log_complement(log_f)) ** (1 / shape),
        lambda log_s, shape, scale: scale * (-log_s) ** (1 / shape),
    )
    binomial = _of_counts(
        of_binomial(special.betaincc, 1), of_binomial(special.betainc, 0), np.multiply
    )
    return {
        "normal": normal,
        "lognormal": _Law(
            lambda x, *args: normal.log_below(np.log(x.clip(0)), *args),
            lambda x, *args: normal.log_above(np.log(x.clip(0)), *args),
            lambda *args: np.exp(normal.from_below(*args)),
            lambda *args: np.exp(normal.from_above(*args)),
        ),
        "laplace": _symmetric(
            lambda z: np.where(z < 0, z - math.log(2), np.log1p(-0.5 * np.exp(-z))),
            lambda log_f: log_f + math.log(2),
        ),
        "cauchy": _symmetric(
            lambda z: np.log(np.arctan2(1, -z) / np.pi),
            lambda log_f: -1 / np.tan(np.pi * np.exp(log_f)),
        ),
        "weibull": weibull,
        "exponential": _with_arguments(weibull, lambda rate: (1, 1 / rate)),
        "uniform": _of_chances(
            lambda x, a, b: np.where(x < b, (x - a) / (b - a), 1).clip(0),
            lambda x, a, b: np.where(x < a, 1, np.fmax((b - x) / (b - a), 0)),
            lambda f, a, b: a + f * (b - a),
            lambda s, a, b: b - s * (b - a),
        ),
        "gamma": _of_chances(
            lambda x, shape, scale: special.gammainc(shape, x.clip(0) / scale),
            lambda x, shape, scale: special.gammaincc(shape, x.clip(0) / scale),
            lambda f, shape, scale: scale * special.gammaincinv(shape, f),
            lambda s, shape, scale: scale * special.gammainccinv(shape, s),
        ),
        "beta": _of_chances(
            *map(
                on_unit_interval,
                (special.betainc, special.betaincc, special.betaincinv, special.betainccinv),
            )
        ),
        "poisson": _of_counts(
            lambda k, mean: special.gammaincc(k + 1, mean),
            lambda k, mean: special.gammainc(k + 1, mean),
            lambda mean: mean,
        ),
        "binomial": binomial,
        "bernoulli": _with_arguments(binomial, lambda p: (1, p)),
    }


def _symmetric(log_below: _Function, from_below: _Function) -> _Law:
    """Return the law of centre + scale × Z, given the functions of a Z that is symmetric about 0.

    ``from_below`` is asked only about chances up to 1/2. With a scale of 0, a bound that is at the
    centre includes it.
    """

    def log_tail(side: int) -> _Function:
        def of(x: Array, centre: Array, scale: Array) -> Any:
            return log_below(np.where(x == centre, 0, side * (x - centre) / scale))

        return of

    return _Law(
        log_tail(1),
        log_tail(-1),
        lambda log_f, centre, scale: centre + scale * from_below(log_f),
        lambda log_s, centre, scale: centre - scale * from_below(log_s),
    )


def _of_chances(*functions: _Function) -> _Law:
    """Return a law, given its four functions in terms of chances and not of their logarithms."""
    below, above, from_below, from_above = functions
    return _Law(
        lambda *args: np.log(below(*args)),
        lambda *args: np.log(above(*args)),
        lambda log_f, *args: from_below(np.exp(log_f), *args),
        lambda log_s, *args: from_above(np.exp(log_s), *args),
        math.log(_LEAST_PLAIN_CHANCE),
    )


def _of_counts(below: _Function, above: _Function, mean: _Function) -> _Law:
    """Return the law of a count, given its two tails for k ≥ 0. Its inverses use bisection."""

    def least_count(is_enough: Callable[[Array], Any], centre: Array) -> Array:
        low = np.full_like(centre, -1)
        high = np.ceil(centre + _REACH_OF_A_COUNT * (1 + np.sqrt(centre)))
        while (is_open := (low < (k := np.floor((low + high) / 2))) & (k < high)).any():
            suffices = is_enough(k)
            low, high = np.where(is_open & ~suffices, k, low), np.where(is_open & suffices, k, high)
        return np.asarray(high)

    return _of_chances(
        lambda k, *args: np.where(k < 0, 0, below(k, *args)),
        lambda k, *args: np.where(k < 0, 1, above(k, *args)),
        lambda f, *args: least_count(lambda k: below(k, *args) >= f, mean(*args)),
        lambda s, *args: least_count(lambda k: above(k, *args) <= s, mean(*args)),
    )


def _with_arguments(law: _Law, arguments: _Function) -> _Law:
    """Return a special case of a law. ``arguments`` gives the law's own from those of the case."""

    def special_case(function: _Function) -> _Function:
        return lambda first, *args: function(first, *arguments(*args))

    a, b, c, d = map(special_case, law[:4])
    return _Law(a, b, c, d, law.least_log_chance)


def _log_complement(log_p: Array) -> Any:
    """Return log(1 − p), with all its digits for any p."""
    return np.where(log_p < -math.log(2), np.log1p(-np.exp(log_p)), np.log(-np.expm1(log_p)))
