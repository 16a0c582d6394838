"""The random draws in start values and resets, as functions of a key."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from hybrid_models.expressions.expr import (
    NAN,
    ONE,
    ZERO,
    Expr,
    apply,
    const,
    select,
    substitute,
    walk,
)
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.randomness.quasi_inputs import QuasiInputs

_LARGE_MEAN = 30
"""Above this mean, inverting a Poisson law term by term takes longer than rejection does."""


def drawn_nodes(roots: Iterable[Expr]) -> set[Expr]:
    """Return the draws in these expressions, and every node that is computed from one."""
    found: set[Expr] = set()
    for n in walk(roots):
        if n.op == "draw" or not found.isdisjoint(n.args):
            found.add(n)
    return found


class Draws:
    """Writes the statements that sample a model's distributions, each from the key's next child.

    The searches and splitting subclass this to steer the draws. They override ``pick``, ``fill``,
    ``_uniform`` and ``_normal``.
    """

    def __init__(self, program: Program, key: Key) -> None:
        self._program, self._key, self._used = program, key, 0
        self._drawn: dict[Expr, Expr] = {}
        self._is_a_retry = ZERO
        """Whether the number that is being drawn follows a proposal that was rejected."""
        self.quasi: QuasiInputs | None = None
        """It is set for the start values, whose draws may then be quasi-random."""

    def pick(self, chances: Mapping[int, Expr]) -> Expr:
        """Draw one of the numbers, each with its chance."""
        return self._picked(chances, self._next_key().uniform())

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        """Replace each draw in the expressions by a sample. Invalid arguments give NaN."""
        for n in walk(roots):
            if n.op == "draw" and n not in self._drawn:
                self._drawn[n] = self._sample(n.value[0], substitute(n.args, self._drawn))
        return substitute(roots, self._drawn)

    def substituted(self, roots: Sequence[Expr]) -> list[Expr]:
        """Return further expressions of the same samples that ``fill`` has already drawn."""
        return Draws.fill(self, roots)

    def _picked(self, chances: Mapping[int, Expr], u: Expr) -> Expr:
        """Return the number whose part of the unit interval holds the uniform draw ``u``."""
        (first, below), *others = chances.items()
        picked = const(first)
        for number, chance in others:
            picked, below = select(u >= below, number, picked), below + chance
        return picked

    def _uniform(self, key: Key) -> Expr:
        """Return a uniform draw whose values near 0 and 1 give the tails of the sampled law."""
        return self._first_try(key.uniform(), is_uniform=True)

    def _normal(self, key: Key) -> Expr:
        """Return a standard normal draw in double precision, by the Box–Muller transform."""
        radius = apply("sqrt", -2 * _log(key.uniform()))
        angle = math.tau * key.child(Purpose.MORE).uniform()
        return self._first_try(radius * apply("cos", angle), is_uniform=False)

    def _first_try(self, plain: Expr, is_uniform: bool) -> Expr:
        """Return the quasi-random draw that replaces a plain one, if any. A retry stays plain."""
        if self.quasi is None:
            return plain
        return select(self._is_a_retry, plain, self.quasi.start_draw(plain, is_uniform))

    def _next_key(self) -> Key:
        self._used += 1
        return self._key.numbered(self._used)

    def _sample(self, distribution: str, args: Sequence[Expr]) -> Expr:
        """Sample a named distribution with the arguments a and b, by inversion where possible."""
        a, b = args[0], args[-1]
        if distribution in ("normal", "lognormal"):
            normal = a + b * self._normal(self._next_key())
            return select(b >= 0, normal if distribution == "normal" else _exp(normal), NAN)
        u = self._uniform(self._next_key())
        match distribution:
            case "uniform":
                return select(a <= b, a + (b - a) * u, NAN)
            case "exponential":
                return select(a > 0, -_log(u) / a, NAN)
            case "weibull":
                return select((a > 0) & (b > 0), b * (-_log(u)) ** (1 / a), NAN)
            case "gamma":
                return select((a > 0) & (b > 0), b * self._gamma(a, u), NAN)
            case "poisson":
                return select(a >= 0, self._poisson(a, u), NAN)
        return select((a >= 0) & (a <= 1), u < a, NAN)  # Bernoulli's is the only law left.

    def _gamma(self, shape: Expr, u: Expr) -> Expr:
        """Draw Gamma(shape + 1) by the method of Marsaglia and Tsang (2000).

        Multiplying that by u^(1 / shape) gives Gamma(shape), so shapes below 1 need no other
        method.
        """
        d = shape + 2 / 3

        def propose(key: Key, test: Expr) -> tuple[Expr, Expr]:
            z = self._normal(key)
            v = (1 + z / apply("sqrt", 9 * d)) ** 3
            return d * v, (v > 0) & (_log(test) < 0.5 * z * z + d * (1 - v + _log(v)))

        return self._by_rejection((shape > 0) & (shape < math.inf), propose) * u ** (1 / shape)

    def _poisson(self, mean: Expr, u: Expr) -> Expr:
        """Draw by inversion, or for a large mean by Hörmann's transformed rejection (1993)."""
        program, is_large = self._program, mean > _LARGE_MEAN
        count, chance = program.local("count", 0), program.local("its chance", _exp(-mean))
        left = program.local("chance left", u - chance)
        with program.repeat_while(~is_large & (left > 0) & (chance > 0)):
            later = chance * mean / (count + 1)
            program.assign({count: count + 1, chance: later, left: left - later})
        # These constants are those of Hörmann's algorithm PTRS.
        b = 0.931 + 2.53 * apply("sqrt", mean)
        a, height = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

        def propose(key: Key, test: Expr) -> tuple[Expr, Expr]:
            centred = self._uniform(key) - 0.5
            to_edge = 0.5 - abs(centred)
            k = apply("floor", (2 * a / to_edge + b) * centred + mean + 0.43)
            hat = test * height / (a / (to_edge * to_edge) + b)
            return k, (k >= 0) & (_log(hat) <= _log_poisson(k, mean))

        return select(is_large, self._by_rejection(is_large & (mean < math.inf), propose), count)

    def _by_rejection(
        self, is_wanted: Expr, propose: Callable[[Key, Expr], tuple[Expr, Expr]]
    ) -> Expr:
        """Repeat a proposal until it is accepted, on the lanes where ``is_wanted`` holds.

        ``propose`` gets a key and a uniform draw. It returns a value, and whether that is accepted.
        """
        program, key = self._program, self._next_key()
        value, tries = program.local("drawn", NAN), program.local("tries", ONE)
        with program.repeat_while(is_wanted & apply("isnan", value)):
            self._is_a_retry = tries > 1
            proposal, accepted = propose(
                key.numbered(2 * tries), key.numbered(2 * tries + 1).uniform()
            )
            program.assign({value: select(accepted, proposal, NAN), tries: tries + 1})
        self._is_a_retry = ZERO
        return value


def _log_poisson(k: Expr, mean: Expr) -> Expr:
    """Return log P(N = k) = k log(mean) − mean − log k!, with Stirling's series for k! = Γ(n)."""
    n = k + 1
    series = (1 / 12 - (1 / 360 - 1 / 1260 / (n * n)) / (n * n)) / n
    return n - mean - k * _log(n / mean) - 0.5 * _log(math.tau * n) - series


def _log(x: Expr) -> Expr:
    return apply("log", x)


def _exp(x: Expr) -> Expr:
    return apply("exp", x)
