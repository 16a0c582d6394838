"""The random draws in start values and resets, as functions of a key."""

import math
from collections.abc import Sequence

from hybrid_models.expressions.expr import NAN, Expr, apply, select, substitute, walk
from mlmc_plugins.sampling.randomness.keys import Key


class Draws:
    """Each draw takes the key's next child."""

    def __init__(self, key: Key) -> None:
        self._key, self._used = key, 0

    def uniform(self) -> Expr:
        self._used += 1
        return self._key.numbered(self._used).uniform()

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        """The roots, with each of the model's draws written out. An impossible one is NaN."""
        drawn: dict[Expr, Expr] = {}
        for n in walk(roots):
            if n.op == "draw":
                drawn[n] = self._sample(n.value[0], substitute(n.args, drawn))
        return substitute(roots, drawn)

    def _sample(self, distribution: str, args: Sequence[Expr]) -> Expr:
        a, b, u = args[0], args[-1], self.uniform()
        match distribution:
            case "normal":
                z = apply("sqrt", -2 * apply("log", u)) * apply("cos", math.tau * self.uniform())
                return select(b >= 0, a + b * z, NAN)
            case "uniform":
                return select(a <= b, a + (b - a) * u, NAN)
            case "exponential":
                return select(a > 0, -apply("log", u) / a, NAN)
        return select((a >= 0) & (a <= 1), u < a, NAN)
