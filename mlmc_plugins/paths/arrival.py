"""On which side of each boundary a path counts as being, at the instant of an event.

A substep that ends at a boundary leaves the path exactly on it. The comparison alone cannot then
say whether ``x > 1`` has come true, so the way in which the path arrived is remembered as well.
"""

from collections.abc import Iterable

from hybrid_models.expressions.expr import ONE, ZERO, Expr
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.delays import Delays
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.substep import Substep


class Arrival:
    def __init__(
        self,
        program: Program,
        crossing: CrossingRule,
        delays: Delays,
        boundaries: Iterable[Boundary],
    ) -> None:
        self._program = program
        self._crossing, self._delays = crossing, delays
        self._came_to = {b: program.variable("came to") for b in boundaries if b.strict}
        """Each is true if the last substep brought the path to a strict boundary from outside."""

    def record(self, substep: Substep) -> None:
        """Remember the strict boundaries that this substep has reached."""
        for b, came in self._came_to.items():
            may_turn = self._delays.is_at_a_record(substep, b.gap) | self._delays.leads_onto(b)
            self._program.assign({came: substep.has_passed(b) & ~may_turn})

    def forget(self) -> None:
        """Forget the arrival, since a transition may have moved the path elsewhere."""
        self._program.assign(
            {self._crossing.met: NONE} | dict.fromkeys(self._came_to.values(), ZERO)
        )

    def has_passed(self, boundary: Boundary) -> Expr:
        """The comparison holds, or the path has just reached its boundary from outside."""
        return boundary.holds | self._came_to.get(boundary, ZERO) | self._crossing.is_met(boundary)

    def will_pass(self, boundary: Boundary) -> Expr:
        """The comparison will hold as soon as the path moves.

        A boundary that the path is about to leave does not count. So ``mod(t, 1) == 0 & t > 0``
        does not hold just after t = 0.
        """
        if boundary.strict:
            return self.has_passed(boundary) | self._entering(boundary)
        return self.is_soon_past(boundary, ONE)

    def has_or_will_pass(self, boundary: Boundary) -> Expr:
        """The comparison holds now, or it is strict and the path is about to enter it."""
        return self.will_pass(boundary) if boundary.strict else self.has_passed(boundary)

    def is_past(self, boundary: Boundary) -> Expr:
        """The comparison holds at this very instant. For a strict one, arriving is not enough."""
        return boundary.holds if boundary.strict else self.has_passed(boundary)

    def is_soon_past(self, boundary: Boundary, moves_on: Expr) -> Expr:
        """The comparison holds a moment from now if ``moves_on``, and otherwise it holds now."""
        if boundary.strict:
            return boundary.holds | (moves_on & self._entering(boundary))
        leaves = moves_on & boundary.on & ~boundary.has_noise & self._crossing.leaving(boundary)
        return self.is_past(boundary) & ~leaves

    def _entering(self, boundary: Boundary) -> Expr:
        return self._crossing.entering(boundary) & ~self._delays.leads_onto(boundary)
