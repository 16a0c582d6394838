"""Finds the next of many jumps in a time that grows as the logarithm of their number.

This is the method of Gibson and Bruck (2000). A transition with the rate λ and the hazard E left
(see ``jumps``) is due at the time T = now + E / λ. If its rate changes to λ', that time becomes

    T' = now + (T - now) λ / λ'.

A *dependency graph* says which rates each firing may change. The times are the leaves of a
tournament tree: node k has the children 2k and 2k + 1, and holds the earlier of their times.
"""

import itertools
import math
from collections.abc import Callable, Iterator

from hybrid_models.expressions.expr import ZERO, Expr, apply, const, select
from mlmc_plugins.compiler.arrays import counting
from mlmc_plugins.compiler.program import LaneArray, Program
from mlmc_plugins.simulation.tabulation import Tabulation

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
        self._size = len(tabulation.dependents)
        """The number of leaves. Those of the transitions that are not in the queue are infinite."""
        self._tree = LaneArray(2 * self._size)
        self._rates = LaneArray(self._size)
        """The rate that each time was worked out from, or 0 for a transition not in the queue."""
        self._now = program.variable("clock of the queue")
        """It runs as the time does, but is put back to 0 if it would blur a very short wait."""
        self._fired = LaneArray(_MOST_NOTED_FIRINGS)
        self._noted = program.variable("firings noted")

        # After the transitions' own lists of dependents comes one with the whole queue.
        lists = [*tabulation.dependents, sorted(self._table.members)]
        firsts = [*itertools.accumulate(map(len, lists), initial=0)]
        self._firsts = program.constant_table([*map(const, firsts)])
        self._dependents = program.constant_table([*map(const, itertools.chain(*lists))])

    def start(self, draw: Callable[[Expr], Expr]) -> None:
        """Give each transition the hazard that ``draw`` returns for its number."""
        program = self._program
        program.assign({self._now: 0, self._noted: 0})
        with counting(program, 1, 2 * self._size) as k:
            program.write(self._tree, k, math.inf)
        for j in self._dependents_of(const(self._size)):
            program.write(self._rates, j, _LEAST_RATE)
            self._set(j, draw(j), const(_LEAST_RATE))
        self.note_firing(const(self._size))

    def renew(self, transition: Expr, hazard: Expr) -> None:
        """Give a transition a new hazard, if it is in the queue."""
        rate = self._program.read(self._rates, transition)
        with self._program.when(rate > 0):
            self._set(transition, hazard, rate)

    def note_firing(self, transition: Expr) -> None:
        """Leave the transition's dependents for the next ``update``."""
        place = self._program.let(apply("min", self._noted, _MOST_NOTED_FIRINGS - 1))
        self._program.write(self._fired, place, select(place < self._noted, self._size, transition))
        self._program.assign({self._noted: place + 1})

    def update(self, check: Callable[[Expr, Expr], None]) -> None:
        """Work out the rates that the noted firings may have changed, and ``check`` each."""
        program = self._program
        with counting(program, 0, self._noted) as k:
            for j in self._dependents_of(program.read(self._fired, k)):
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
        program = self._program
        time, k = program.read(self._tree, 1), program.local("node", 1)
        with program.repeat_while(k < self._size):
            program.assign({k: 2 * k + (program.read(self._tree, 2 * k) > time)})
        return k - self._size, apply("max", time - self._now, 0)

    def advance(self, dt: Expr) -> None:
        self._program.assign({self._now: self._now + dt})

    def each_hazard(self) -> Iterator[tuple[Expr, Expr]]:
        """Yield a transition's number and its hazard, within a loop over the whole queue."""
        program = self._program
        for j in self._dependents_of(const(self._size)):
            rate = program.read(self._rates, j)
            hazard = program.local("hazard", self._hazard(j, rate))
            yield j, hazard
            self._set(j, hazard, rate)

    def _dependents_of(self, transition: Expr) -> Iterator[Expr]:
        """Yield the number of a dependent, within a loop over them all."""
        program = self._program
        first, end = (program.read(self._firsts, transition + i) for i in (0, 1))
        with counting(program, first, end) as k:
            yield program.read(self._dependents, k)

    def _hazard(self, transition: Expr, rate: Expr) -> Expr:
        time = self._program.read(self._tree, self._size + transition)
        return apply("max", (time - self._now) * rate, LEAST_HAZARD)

    def _set(self, transition: Expr, hazard: Expr, rate: Expr) -> None:
        """Set a transition's time, and go up the tree for as long as that changes a node."""
        program, tree = self._program, self._tree
        wait = program.let(hazard / rate)
        with program.when(wait < _LEAST_SHARE_OF_THE_CLOCK * self._now):
            with counting(program, 1, 2 * self._size) as k:
                program.write(tree, k, program.read(tree, k) - self._now)
            program.assign({self._now: 0})
        k = program.local("node", self._size + transition)
        old = program.local("old time", program.read(tree, k))
        new = program.local("new time", self._now + wait)
        program.write(tree, k, new)
        with program.repeat_while((k > 1) & apply("ne", old, new)):
            parent = program.let(apply("floor", 0.5 * k))
            sibling = program.read(tree, 4 * parent + 1 - k)
            program.assign({time: select(sibling < time, sibling, time) for time in (old, new)})
            program.assign({k: parent})
            program.write(tree, parent, new)
