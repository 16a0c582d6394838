"""Samples each distribution that a model can name, from uniform and standard normal draws."""

import functools
import math
from collections.abc import Callable, Sequence

from hybrid_models.expressions.distributions import DISTRIBUTIONS, split_draw
from hybrid_models.expressions.expr import NAN, ONE, ZERO, Expr, apply, fold, select
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.randomness.truncation import truncated_draws

_LARGE_MEAN = 30
"""Above this mean, inverting the law of a count term by term takes longer than rejection does."""
_SMALL_FOR_LOG1P = 0.01
"""Below this size of x, four terms of a series give log(1 + x) to the last digit."""


class Laws:
    """Writes the statements that sample a distribution."""

    def __init__(
        self,
        program: Program,
        next_key: Callable[[], Key],
        uniform: Callable[[Key], Expr],
        normal: Callable[[Key], Expr],
    ) -> None:
        """``next_key`` gives an unused key, from which ``uniform`` or ``normal`` makes a draw."""
        self._program, self._next_key = program, next_key
        self._uniform, self._normal = uniform, normal
        self.is_a_retry = ZERO
        """Whether the number that is being drawn follows a proposal that was rejected."""

    def sample(self, distribution: str, all_args: Sequence[Expr]) -> Expr:
        """Sample a named distribution. The result is NaN if its arguments are impossible."""
        law, args, bounds = split_draw(distribution, all_args)
        is_possible = fold("and", DISTRIBUTIONS[law].conditions(*args), ONE)
        if not bounds:
            return select(is_possible, self._untruncated(law, args[0], args[-1]), NAN)
        u = select(is_possible, self._uniform(self._next_key()), NAN)
        invert = functools.partial(truncated_draws, law)
        return self._program.call(invert, [u, *bounds, *args], 1)[0]

    def _untruncated(self, law: str, a: Expr, b: Expr) -> Expr:
        """Sample a law with the arguments a and b, by inversion where possible."""
        if law in ("normal", "lognormal"):
            normal = a + b * self._normal(self._next_key())
            return normal if law == "normal" else _exp(normal)
        u = self._uniform(self._next_key())
        match law:
            case "uniform":
                return a + (b - a) * u
            case "exponential":
                return -_log(u) / a
            case "weibull":
                return b * (-_log(u)) ** (1 / a)
            case "laplace" | "cauchy":
                tail = apply("min", u, 1 - u)
                size = -_log(2 * tail) if law == "laplace" else 1 / apply("tan", math.pi * tail)
                return a + b * select(u < 0.5, -size, size)
            case "gamma":
                return b * (self._gamma_of_next_shape(a) * u ** (1 / a))
            case "beta":
                return self._beta(a, b, u)
            case "poisson":
                return self._poisson(a, u)
            case "binomial":
                return self._binomial(apply("floor", a + 0.5), b, u)
            case "bernoulli":
                return u < a
        raise NotImplementedError(f"the law {law} has no sampler")

    def _beta(self, a: Expr, b: Expr, u: Expr) -> Expr:
        """Draw X / (X + Y), where X is Gamma(a) and Y is Gamma(b).

        With tiny shapes both underflow, so their ratio is found from their logarithms.
        """
        log_x = _log(self._gamma_of_next_shape(a)) + _log(u) / a
        v = self._uniform(self._next_key())
        log_y = _log(self._gamma_of_next_shape(b)) + _log(v) / b
        return 1 / (1 + _exp(log_y - log_x))

    def _gamma_of_next_shape(self, shape: Expr) -> Expr:
        """Draw Gamma(shape + 1) by the method of Marsaglia and Tsang (2000).

        Multiplying that by u^(1 / shape) gives Gamma(shape), so shapes below 1 need no other
        method.
        """
        d = shape + 2 / 3

        def propose(key: Key, test: Expr) -> tuple[Expr, Expr]:
            z = self._normal(key)
            v = (1 + z / apply("sqrt", 9 * d)) ** 3
            return d * v, (v > 0) & (_log(test) < 0.5 * z * z + d * (1 - v + _log(v)))

        return self._by_rejection((shape > 0) & (shape < math.inf), propose)

    def _poisson(self, mean: Expr, u: Expr) -> Expr:
        """Draw by inversion, or for a large mean by Hörmann's transformed rejection (1993)."""
        is_large = mean > _LARGE_MEAN
        count = self._by_inversion(~is_large, u, _exp(-mean), lambda k: mean)
        # These constants are those of Hörmann's algorithm PTRS.
        b = 0.931 + 2.53 * apply("sqrt", mean)
        a, height = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

        def propose(key: Key, test: Expr) -> tuple[Expr, Expr]:
            k, slope = _transformed(self._uniform(key), a, b, mean + 0.43)
            return k, (k >= 0) & (_log(test * height / slope) <= _log_poisson(k, mean, k - mean))

        return select(is_large, self._by_rejection(is_large & (mean < math.inf), propose), count)

    def _binomial(self, n: Expr, chance: Expr, u: Expr) -> Expr:
        """Count the rarer outcome of n trials, whose chance is p, as ``_poisson`` does.

        The binomial law is that of a Poisson count of mean n p, given that it and another of mean
        n (1 − p) add up to n. So the test for rejection needs only Poisson probabilities.
        """
        is_flipped, p = chance > 0.5, apply("min", chance, 1 - chance)
        mean = self._program.let(n * p)
        is_large = mean > _LARGE_MEAN
        none = _exp(n * _log1p(-p))
        count = self._by_inversion(
            ~is_large, select(is_flipped, 1 - u, u), none, lambda k: (n - k) * p / (1 - p)
        )
        # These constants are those of Hörmann's algorithm BTRS (1993).
        deviation = apply("sqrt", mean * (1 - p))
        b = 1.15 + 2.53 * deviation
        a, height = 0.0248 * b + 0.01 * p - 0.0873, (2.83 + 5.1 / b) * deviation

        def log_weight(k: Expr) -> Expr:
            return _log_poisson(k, mean, k - mean) + _log_poisson(n - k, n - mean, mean - k)

        def propose(key: Key, test: Expr) -> tuple[Expr, Expr]:
            k, slope = _transformed(self._uniform(key), a, b, mean + 0.5)
            beside_the_mode = log_weight(k) - log_weight(apply("floor", mean + p))
            return k, (k >= 0) & (k <= n) & (_log(test * height / slope) <= beside_the_mode)

        large = self._by_rejection(is_large & (mean < math.inf), propose)
        count = select(is_large, large, apply("min", count, n))
        return select(is_flipped, n - count, count)

    def _by_inversion(
        self, is_wanted: Expr, u: Expr, chance_of_0: Expr, growth: Callable[[Expr], Expr]
    ) -> Expr:
        """Return the least k with P(N ≤ k) ≥ u, where P(k + 1) = P(k) growth(k) / (k + 1)."""
        program = self._program
        count, chance = program.local("count", 0), program.local("its chance", chance_of_0)
        left = program.local("chance left", u - chance)
        with program.repeat_while(is_wanted & (left > 0) & (chance > 0)):
            later = chance * growth(count) / (count + 1)
            program.assign({count: count + 1, chance: later, left: left - later})
        return count

    def _by_rejection(
        self, is_wanted: Expr, propose: Callable[[Key, Expr], tuple[Expr, Expr]]
    ) -> Expr:
        """Repeat a proposal until it is accepted, on the lanes where ``is_wanted`` holds.

        ``propose`` gets a key and a uniform draw. It returns a value, and whether that is accepted.
        """
        program, key = self._program, self._next_key()
        value, tries = program.local("drawn", NAN), program.local("tries", ONE)
        with program.repeat_while(is_wanted & apply("isnan", value)):
            self.is_a_retry = tries > 1
            proposal, accepted = propose(
                key.numbered(2 * tries), key.numbered(2 * tries + 1).uniform()
            )
            program.assign({value: select(accepted, proposal, NAN), tries: tries + 1})
        self.is_a_retry = ZERO
        return value


def _transformed(u: Expr, a: Expr, b: Expr, centre: Expr) -> tuple[Expr, Expr]:
    """Return Hörmann's proposal ⌊G(u)⌋, and the slope G′(u).

    With w = u − 1/2, G(u) = (2 a / (1/2 − |w|) + b) w + centre.
    """
    centred = u - 0.5
    to_edge = 0.5 - abs(centred)
    return apply("floor", (2 * a / to_edge + b) * centred + centre), a / (to_edge * to_edge) + b


def _log_poisson(k: Expr, mean: Expr, excess: Expr) -> Expr:
    """Return log P(N = k) = k log(mean) − mean − log k!, with Stirling's series for k! = Γ(n).

    ``excess`` is k − mean. Written in terms of that, the result loses no digits to a huge mean.
    """
    n = k + 1
    series = (1 / 12 - (1 / 360 - 1 / 1260 / (n * n)) / (n * n)) / n
    return excess + 1 - k * _log1p((excess + 1) / mean) - 0.5 * _log(math.tau * n) - series


def _log1p(x: Expr) -> Expr:
    """Return log(1 + x). For a small x it is summed as 2 artanh(s), where s = x / (2 + x)."""
    s = x / (2 + x)
    series = 2 * s * (1 + s * s * (1 / 3 + s * s * (1 / 5 + s * s / 7)))
    return select(abs(x) < _SMALL_FOR_LOG1P, series, _log(1 + x))


def _log(x: Expr) -> Expr:
    return apply("log", x)


def _exp(x: Expr) -> Expr:
    return apply("exp", x)
