"""The two data structures of an event queue: trees of times, and lists of what a firing changes."""

import itertools
import math
from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import Expr, apply, const, select
from mlmc_plugins.compiler.arrays import counting
from mlmc_plugins.compiler.program import LaneArray, Operand, Program


class Tournaments:
    """Trees whose leaves are times, and whose other nodes hold the earliest time below them.

    Node k has the children 2k and 2k + 1. With n trees, the roots are the nodes n to 2n - 1. The
    leaves are numbered from 0. If each tree has a power of 2 of them, they run from left to right.
    """

    def __init__(self, program: Program, leaves_of_each: int, trees: int = 1) -> None:
        self._program, self._trees, self._first_leaf = program, trees, trees * leaves_of_each
        self._nodes = LaneArray(2 * self._first_leaf)

    def clear(self) -> None:
        """Make every time infinite."""
        with counting(self._program, self._trees, self._nodes.length) as k:
            self._program.write(self._nodes, k, math.inf)

    def subtract(self, amount: Expr) -> None:
        """Take the same amount from every time."""
        program = self._program
        with counting(program, self._trees, self._nodes.length) as k:
            program.write(self._nodes, k, program.read(self._nodes, k) - amount)

    def earliest(self, tree: int = 0) -> Expr:
        return self._program.read(self._nodes, self._trees + tree)

    def time_of(self, leaf: Expr) -> Expr:
        return self._program.read(self._nodes, self._first_leaf + leaf)

    def leftmost(self, limit: Expr, tree: Operand = 0) -> Expr:
        """Return the leftmost leaf whose time is at most ``limit``. The tree must have one."""
        program = self._program
        k = program.local("node", self._trees + tree)
        with program.repeat_while(k < self._first_leaf):
            program.assign({k: 2 * k + (program.read(self._nodes, 2 * k) > limit)})
        return k - self._first_leaf

    def set(self, leaf: Expr, time: Expr) -> None:
        """Set a leaf's time, and go up its tree for as long as that changes a node."""
        program, nodes = self._program, self._nodes
        k = program.local("node", self._first_leaf + leaf)
        old = program.local("old time", program.read(nodes, k))
        new = program.local("new time", time)
        program.write(nodes, k, new)
        with program.repeat_while((k >= 2 * self._trees) & apply("ne", old, new)):
            parent = program.let(apply("floor", 0.5 * k))
            sibling = program.read(nodes, 4 * parent + 1 - k)
            program.assign({each: select(sibling < each, sibling, each) for each in (old, new)})
            program.assign({k: parent})
            program.write(nodes, parent, new)


class DependencyGraph:
    """For each transition, the members of a queue whose times may change when it fires."""

    def __init__(
        self, program: Program, dependents: Sequence[Sequence[int]], members: Sequence[int]
    ) -> None:
        self._program = program
        self.all = const(len(dependents))
        """This stands in place of a transition, and has all the members as its dependents."""
        lists = [*dependents, members]
        firsts = [*itertools.accumulate(map(len, lists), initial=0)]
        self._firsts = program.constant_table([*map(const, firsts)])
        self._dependents = program.constant_table([*map(const, itertools.chain(*lists))])

    def dependents_of(self, transition: Expr) -> Iterator[Expr]:
        """Yield the number of a dependent, within a loop over them all."""
        program = self._program
        first, end = (program.read(self._firsts, transition + i) for i in (0, 1))
        with counting(program, first, end) as k:
            yield program.read(self._dependents, k)
