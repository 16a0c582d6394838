"""Times many jumps with a single hazard (see ``jumps``), by the direct method (Gillespie, 1977).

The rates λ_i must be *steady*, which means constant between events.

The hazard is spent at the total rate Λ = Σ λ_i. When it is used up, a uniform draw chooses the
transition i with the chance λ_i / Λ. The path has the same law as with a hazard for each, and costs
less. But two paths with nearly the same rates soon choose differently, and then drift apart. So
this serves only paths that have no partner on another level or at another value of a parameter.
"""

import itertools
from collections.abc import Callable, Mapping

from hybrid_models.expressions.expr import Expr, apply, select, total
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.simulation.jump_queue import LEAST_HAZARD


class DirectMethod:
    """Keeps the hazard that some spontaneous transitions share."""

    def __init__(
        self, program: Program, rates: Mapping[int, Expr], key: Callable[[Expr], Key]
    ) -> None:
        """``key`` gives the key of each draw, by its number."""
        self._program, self._rates, self._key, new = program, rates, key, program.variable
        self._total = total(rates.values())
        self._hazard, self._choice = new("shared hazard"), new("choice of a jump")
        self._draws = new("draws of the direct method")

    def start(self) -> None:
        self._program.assign({self._draws: 0})
        self.renew()

    def renew(self) -> None:
        """Draw the hazard and the choice anew. Neither has a memory, so any jump may do this."""
        hazard, choice = self._key(self._draws).exponential_and_uniform()
        self._program.assign(
            {self._hazard: hazard, self._choice: choice, self._draws: self._draws + 1}
        )

    def first(self) -> tuple[Expr, Expr]:
        """Return the number of the transition that is to fire next, and the wait until then."""
        numbers, mark = [*self._rates], self._choice * self._total
        sums = itertools.accumulate(self._rates.values())
        steps = zip(sums, itertools.pairwise(numbers), strict=False)
        number = numbers[0] + total(select(below <= mark, j - i, 0) for below, (i, j) in steps)
        return number, self._hazard / abs(self._total)

    def advance(self, dt: Expr) -> None:
        left = apply("max", LEAST_HAZARD, self._hazard - self._total * dt)
        self._program.assign({self._hazard: left})
