"""The random draws in start values and resets, as functions of a key.

The time of an ``after`` is drawn in a reset too, once the model has been lowered.
"""

import math
from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import Expr, apply, const, select, substitute, walk
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.randomness.laws import Laws
from mlmc_plugins.randomness.quasi_inputs import QuasiInputs


class Draws:
    """Writes the statements that make a model's draws, each from the key's next child.

    The searches and splitting subclass this to steer the draws. They override ``pick``, ``fill``,
    ``_uniform`` and ``_normal``.
    """

    def __init__(self, program: Program, key: Key) -> None:
        self._program, self._key, self._used = program, key, 0
        self._drawn: dict[Expr, Expr] = {}
        self._laws = Laws(program, self._next_key, self._uniform, self._normal)
        self.quasi: QuasiInputs | None = None
        """It is set for the start values, whose draws may then be quasi-random."""

    def pick(self, chances: Mapping[int, Expr]) -> Expr:
        """Draw one of the numbers, each with its chance."""
        return self._picked(chances, self._next_key().uniform())

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        """Replace each draw in the expressions by a sample. Invalid arguments give NaN."""
        for n in walk(roots):
            if n.op == "draw" and n not in self._drawn:
                self._drawn[n] = self._laws.sample(n.value[0], substitute(n.args, self._drawn))
        return substitute(roots, self._drawn)

    def substituted(self, roots: Sequence[Expr]) -> list[Expr]:
        """Return further expressions of the same samples that ``fill`` has already drawn."""
        return Draws.fill(self, roots)

    @property
    def _is_a_retry(self) -> Expr:
        return self._laws.is_a_retry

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
        radius = apply("sqrt", -2 * apply("log", key.uniform()))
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
