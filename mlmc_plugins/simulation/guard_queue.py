"""Finds the next of many timers in a time that grows as the logarithm of their number.

The queue serves guards that have a ``Deadline``. Each is a leaf of a tournament tree, with its due
time if it is enabled and with infinity if not. A firing updates only the leaves that read what it
has set. Guards that share a condition, such as that the crew is idle, have a tree of their own, and
that condition is tested once, at the root.

Of the guards that hold to within rounding, the one with the lowest number fires, as it does when
they are written out. So the *head* of the queue is the lowest-numbered guard that is due about as
early as any. Should it fail to hold at that time, the guards are tested one by one.
"""

import math
import sys
from collections.abc import Sequence

from hybrid_models.expressions.constants import RELATIVE_ERROR
from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, const, select, total
from hybrid_models.expressions.rounding import DOUBTFUL_RANGE
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.equations.deadlines import Deadline
from mlmc_plugins.equations.precision import INSTANT, MOST_CARRIED, shortest_step
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tabulation import Tabulation
from mlmc_plugins.simulation.tournament import DependencyGraph, Tournaments

_NEAR_IN_ERRORS = 4 * DOUBTFUL_RANGE
"""Two times are near if they are within this many of the largest relative error. That covers every
close call, with the errors of both times and of the clock."""


class GuardQueue:
    """Keeps the times at which the tabulated guards come to hold."""

    def __init__(self, path: Path, tabulation: Tabulation) -> None:
        self._program = program = path.program
        self._table, trees = tabulation.guards, tabulation.guards_by_shared_condition
        self._shared = [*trees]
        self._size = 2 ** math.ceil(math.log2(max(map(len, trees.values()))))
        """The number of leaves of each tree."""
        self._trees = Tournaments(program, self._size, len(trees))
        transitions = path.dynamics.model.transitions
        self._none = const(len(transitions))
        """This is above the number of any transition. In the graph it stands for the start."""
        numbers, leaves = [self._none] * (self._size * len(trees)), [ZERO] * len(transitions)
        for tree, members in enumerate(trees.values()):
            for leaf, i in enumerate(members, tree * self._size):
                numbers[leaf], leaves[i] = const(i), const(leaf)
        self._numbers, self._leaves = map(program.constant_table, (numbers, leaves))
        members = sorted(self._table.members)
        self._graph = DependencyGraph(program, tabulation.dependent_guards, members)

        self._earliest = program.variable("earliest due time")
        self._number = program.variable("head of the queue")
        self._head = Deadline(ONE, *map(program.variable, Deadline._fields[1:]))
        self._relative_error = program.variable("largest relative error of a due time")
        self._close_call = program.variable("guard that is too close to call")
        self.close_calls: dict[str, Expr] = {}
        """After ``first_due``, whether rounding may have decided a guard, by the guard's label."""
        written: dict[int | None, list[int]] = {}
        for i in members:
            written.setdefault(transitions[i].number, []).append(i)
        for first, *others in written.values():
            label = transitions[first].label
            label += f" or one of the {len(others)} like it" if others else ""
            last = max([first, *others])
            self.close_calls[label] = (self._close_call >= first) & (self._close_call <= last)

    def start(self) -> None:
        """Fill the queue from the path's start state."""
        self._program.assign({self._relative_error: MOST_CARRIED})
        self._trees.clear()
        self.after_firing(self._none)

    def after_firing(self, transition: Expr) -> None:
        """Update the guards that read what the transition has set, and find the new head."""
        program, largest = self._program, self._relative_error
        for j in self._graph.dependents_of(transition):
            own = self._deadline(j)
            time, error = program.let(select(own.is_enabled, own.due, INFINITY)), own.rounding
            program.assign(
                {largest: select((time > 0) & (error > largest * time), error / time, largest)}
            )
            self._trees.set(program.read(self._leaves, j), time)
        self._find_head()

    def foresee(self, substep: Substep) -> None:
        """End the substep at the earliest due time, unless it ends at that instant already."""
        wait = self._program.let(apply("max", self._earliest - TIME, shortest_step()))
        substep.shorten_to_another_instant(wait, self._head.time_error)

    @property
    def may_be_due(self) -> Expr:
        """A condition that holds whenever a guard does, or is too close to call."""
        return self._earliest <= self._just_after(TIME)

    def first_due(self) -> Expr:
        """Return the lowest-numbered guard that holds, or else the number of transitions."""
        program, head = self._program, self._head
        holds = program.let(self.may_be_due & (head.due - TIME <= _tolerance(head)))
        first = program.local("first due", select(holds, self._number, self._none))
        program.assign({self._close_call: select(holds & _is_close(head), self._number, -1)})
        with program.when(self.may_be_due & ~holds):
            for j in self._graph.dependents_of(self._graph.all):
                own, tree = self._deadline(j), program.read(self._leaves, j) / self._size
                tree = apply("floor", tree)
                is_open = total(apply("eq", tree, k) & c for k, c in enumerate(self._shared)) > 0
                with program.when(is_open & own.is_enabled & (own.due < INFINITY) & (j < first)):
                    program.assign({first: select(own.due - TIME <= _tolerance(own), j, first)})
                    program.assign({self._close_call: select(_is_close(own), j, self._close_call)})
        return first

    def _find_head(self) -> None:
        program, head, earliest = self._program, self._head, self._earliest
        roots = [
            program.let(select(is_open, self._trees.earliest(k), INFINITY))
            for k, is_open in enumerate(self._shared)
        ]
        program.assign({earliest: INFINITY})
        for root in roots:
            program.assign({earliest: select(root < earliest, root, earliest)})
        with program.when(earliest < INFINITY, usual=True):
            limit = apply("min", self._just_after(apply("max", earliest, TIME)), sys.float_info.max)
            program.assign({self._number: self._lowest_due_by(program.let(limit), roots)})
            program.assign(dict(zip(head[1:], self._deadline(self._number)[1:], strict=True)))
            with program.when((head.due > earliest) & (earliest > TIME)):
                own = self._deadline(self._lowest_due_by(earliest, roots))
                program.assign({head.time_error: own.time_error})

    def _lowest_due_by(self, limit: Expr, roots: Sequence[Expr]) -> Expr:
        """Return the lowest-numbered guard that is due by a time. There must be one."""
        program = self._program

        def next_tree(last: Expr) -> Expr:
            found = const(len(roots))
            for k, root in reversed([*enumerate(roots)]):
                found = select((root <= limit) & (last < k), k, found)
            return found

        lowest, tree = program.local("lowest", self._none), program.local("tree", next_tree(-ONE))
        with program.repeat_while(tree < len(roots), usually_once=True):
            own = program.read(self._numbers, self._trees.leftmost(limit, tree))
            program.assign({lowest: select(own < lowest, own, lowest), tree: next_tree(tree)})
        return lowest

    def _deadline(self, transition: Expr) -> Deadline:
        """Read a guard's row, and return its deadline without the shared conditions."""
        found: Sequence[Expr] = ()
        for is_this_shape, _, (own,) in self._table.cases(self._table.read(transition)):
            found = [select(is_this_shape, a, b) for a, b in zip(own, found or own, strict=True)]
        return Deadline(*found)

    def _just_after(self, time: Expr) -> Expr:
        return time + _NEAR_IN_ERRORS * self._relative_error * time


def _tolerance(deadline: Deadline) -> Expr:
    """Return the ``Boundary.tolerance`` of ``due <= t``."""
    return deadline.rounding + RELATIVE_ERROR * TIME + INSTANT


def _is_close(deadline: Deadline) -> Expr:
    """Return whether rounding may have decided ``due <= t``, by the rule of ``CloseCalls``."""
    gap, tolerance = deadline.due - TIME, _tolerance(deadline)
    is_just_ahead = (gap > tolerance) & (gap <= DOUBTFUL_RANGE * tolerance)
    return is_just_ahead | ((abs(gap) <= tolerance) & deadline.has_lost_a_term)
