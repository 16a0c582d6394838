"""Finds the next of many timers in a time that grows as the logarithm of their number.

The queue serves guards that have a ``Deadline``. Each is a leaf of a tournament tree, with its due
time if it is enabled and with infinity if not. A firing updates only the leaves that read what it
has set. Guards that share a condition, such as that the crew is idle, have a tree of their own, and
that condition is tested once, at the root.

Of the guards that hold to within rounding, the one with the lowest number fires, as it does when
they are written out. So the *head* of the queue is not simply the earliest guard. It is the
lowest-numbered of those whose time is *near* the earliest, by ``_NEAR_IN_ERRORS``. That range is
wider than any guard's tolerance, so the head may not hold yet when the earliest time comes. The
guards are then tested one by one.
"""

import math
import sys
from collections.abc import Sequence

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, const, select, total
from hybrid_models.expressions.rounding import DOUBTFUL_RANGE
from hybrid_models.model import Model
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, is_too_close_to_call
from mlmc_plugins.equations.deadlines import Deadline
from mlmc_plugins.equations.precision import MOST_CARRIED, shortest_step
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tabulation import Tabulation
from mlmc_plugins.simulation.tournament import DependencyGraph, Tournaments

_NEAR_IN_ERRORS = 4 * DOUBTFUL_RANGE
"""Two times are near if they differ by at most this many times the largest relative error. A guard
is a close call within ``DOUBTFUL_RANGE`` tolerances of its time. The factor 4 is for two guards,
each with a tolerance of two errors: that of its own time, and that of the clock."""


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
        self._tolerance_of_the_time = Boundary(path.dynamics, -TIME).tolerance
        """The part of the tolerance of ``due <= t`` that all guards share."""

        subjects = _subjects(path.dynamics.model, members)
        places = {subject: const(k) for k, subject in enumerate(dict.fromkeys(subjects.values()))}
        self._subjects = program.constant_table(
            [places[subjects[i]] if i in subjects else ZERO for i in range(len(transitions))]
        )
        self._close_call = program.variable("subject of a close call")
        self.close_calls = {s: apply("eq", self._close_call, k) for s, k in places.items()}
        """After ``first_due``, whether rounding may have decided a guard, by its name."""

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
        holds = program.let(self.may_be_due & self._has_come(head))
        first = program.local("first due", select(holds, self._number, self._none))
        program.assign({self._close_call: -1})
        self._note_if_close(self._number, head, holds)
        # The head is near but has not come. A guard with a higher number may be due just before it.
        with program.when(self.may_be_due & ~holds):
            for j in self._graph.dependents_of(self._graph.all):
                own, tree = self._deadline(j), program.read(self._leaves, j) / self._size
                tree = apply("floor", tree)
                is_open = total(apply("eq", tree, k) & c for k, c in enumerate(self._shared)) > 0
                with program.when(is_open & own.is_enabled & (own.due < INFINITY) & (j < first)):
                    program.assign({first: select(self._has_come(own), j, first)})
                    self._note_if_close(j, own)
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
            # The next substep ends at the earliest time. If that is not the head's, the clock must
            # take on the error of the guard whose time it is.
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

    def _has_come(self, deadline: Deadline) -> Expr:
        """Return the condition ``due <= t``, to within rounding."""
        return deadline.due - TIME <= self._tolerance(deadline)

    def _tolerance(self, deadline: Deadline) -> Expr:
        return deadline.rounding + self._tolerance_of_the_time

    def _note_if_close(self, transition: Expr, deadline: Deadline, matters: Expr = ONE) -> None:
        """Record a close call, if rounding may have decided whether this guard holds."""
        gap, tolerance = deadline.due - TIME, self._tolerance(deadline)
        is_close = is_too_close_to_call(gap, tolerance, gap > 0, deadline.has_lost_a_term)
        with self._program.when(matters & is_close):
            self._program.assign({self._close_call: self._program.read(self._subjects, transition)})


def _subjects(model: Model, members: Sequence[int]) -> dict[int, str]:
    """Return the name that a warning gives to each of these transitions.

    All the copies of one written transition share a name. A helper has the label of the copy that
    it serves, so it does not count as another.
    """
    written = [i for i in members if i >= len(model.delays)]
    copies: dict[int, dict[str, None]] = {}
    for transition in (model.transitions[i] for i in written):
        copies.setdefault(transition.number, {})[transition.label] = None
    shared = {
        number: f"{first} or one of the {len(others)} like it" if others else first
        for number, (first, *others) in copies.items()
    }
    labels = {i: model.transitions[i].label for i in members}
    return labels | {i: shared[model.transitions[i].number] for i in written}
