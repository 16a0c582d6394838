"""Finds the next of many jumps in a time that grows as the logarithm of their number.

This is the method of Gibson and Bruck (2000). A transition with the rate λ and the hazard E left
(see ``jumps``) is due at the time T = now + E / λ. If its rate changes to λ', that time becomes

    T' = now + (T - now) λ / λ'.

A *dependency graph* says which rates each firing may change. The times are the leaves of a
tournament tree.
"""

from collections.abc import Callable, Iterator

from hybrid_models.expressions.expr import ZERO, Expr, apply, const, select
from mlmc_plugins.compiler.arrays import counting
from mlmc_plugins.compiler.program import LaneArray, Program
from mlmc_plugins.simulation.tabulation import Tabulation
from mlmc_plugins.simulation.tournament import DependencyGraph, Tournaments

LEAST_HAZARD = 1e-100
"""Spending never takes a hazard below this, so a transition whose rate is 0 is never due."""
_LEAST_RATE = 1e-200
"""This stands for the rate 0. Its time is beyond any horizon, and still records the hazard."""
_LEAST_SHARE_OF_THE_CLOCK = 2.0**-30
"""Adding a shorter wait than this to the clock would leave it fewer than seven good digits."""
_MOST_NOTED_FIRINGS = 8
"""If more transitions than this fire within one instant, all the rates are updated."""


class JumpQueue:
    """Keeps the times at which the transitions with tabulated rates are due."""

    def __init__(self, program: Program, tabulation: Tabulation) -> None:
        self._program, self._table = program, tabulation.rates
        self._tree = Tournaments(program, len(tabulation.dependents))
        """It has a leaf for each transition. Those that are not in the queue are infinite."""
        self._rates = LaneArray(len(tabulation.dependents))
        """The rate that each time was worked out from, or 0 for a transition not in the queue."""
        self._now = program.variable("clock of the queue")
        """It runs as the time does, but is put back to 0 if it would blur a very short wait."""
        self._fired = LaneArray(_MOST_NOTED_FIRINGS)
        self._noted = program.variable("firings noted")
        self._graph = DependencyGraph(program, tabulation.dependents, sorted(self._table.members))

    def start(self, draw: Callable[[Expr], Expr]) -> None:
        """Give each transition the hazard that ``draw`` returns for its number."""
        program = self._program
        program.assign({self._now: 0, self._noted: 0})
        self._tree.clear()
        for j in self._graph.dependents_of(self._graph.all):
            program.write(self._rates, j, _LEAST_RATE)
            self._set(j, draw(j), const(_LEAST_RATE))
        self.note_firing(self._graph.all)

    def renew(self, transition: Expr, hazard: Expr) -> None:
        """Give a transition a new hazard, if it is in the queue."""
        rate = self._program.read(self._rates, transition)
        with self._program.when(rate > 0):
            self._set(transition, hazard, rate)

    def note_firing(self, transition: Expr) -> None:
        """Leave the transition's dependents for the next ``update``."""
        place = self._program.let(apply("min", self._noted, _MOST_NOTED_FIRINGS - 1))
        noted = select(place < self._noted, self._graph.all, transition)
        self._program.write(self._fired, place, noted)
        self._program.assign({self._noted: place + 1})

    def update(self, check: Callable[[Expr, Expr], None]) -> None:
        """Work out the rates that the noted firings may have changed, and ``check`` each."""
        program = self._program
        with counting(program, 0, self._noted) as k:
            for j in self._graph.dependents_of(program.read(self._fired, k)):
                rate = ZERO
                for is_this_shape, _, ((own,),) in self._table.cases(self._table.read(j)):
                    rate = own if rate is ZERO else select(is_this_shape, own, rate)
                check(j, rate)
                rate = program.let(apply("max", rate, _LEAST_RATE))
                hazard = self._hazard(j, program.read(self._rates, j))
                program.write(self._rates, j, rate)
                self._set(j, hazard, rate)
        program.assign({self._noted: 0})

    def first(self) -> tuple[Expr, Expr]:
        """Return the number of the first transition to be due, and the wait until then."""
        time = self._tree.earliest()
        return self._tree.leftmost(time), apply("max", time - self._now, 0)

    def advance(self, dt: Expr) -> None:
        self._program.assign({self._now: self._now + dt})

    def each_hazard(self) -> Iterator[tuple[Expr, Expr]]:
        """Yield a transition's number and its hazard, within a loop over the whole queue."""
        program = self._program
        for j in self._graph.dependents_of(self._graph.all):
            rate = program.read(self._rates, j)
            hazard = program.local("hazard", self._hazard(j, rate))
            yield j, hazard
            self._set(j, hazard, rate)

    def _hazard(self, transition: Expr, rate: Expr) -> Expr:
        time = self._tree.time_of(transition)
        return apply("max", (time - self._now) * rate, LEAST_HAZARD)

    def _set(self, transition: Expr, hazard: Expr, rate: Expr) -> None:
        program = self._program
        wait = program.let(hazard / rate)
        with program.when(wait < _LEAST_SHARE_OF_THE_CLOCK * self._now):
            self._tree.subtract(self._now)
            program.assign({self._now: 0})
        self._tree.set(transition, self._now + wait)
