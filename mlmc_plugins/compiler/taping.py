"""Decides which statements of a pass become tapes, and which of their values must be stored."""

import collections
from collections.abc import Container, Iterable, Sequence

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.compiler.liveness import Summaries
from mlmc_plugins.compiler.program import Assign, Statement, Write
from mlmc_plugins.compiler.pruning import expressions_of, flattened
from mlmc_plugins.compiler.tape import Straight, Surroundings, Tape, Target

_LONGEST_WITHOUT_TAPES = 12_000
"""A program of this many instructions compiles in a few seconds. It has no tapes, as those run
about a seventh slower than code of their own does."""
_SHORTEST_TAPE = 300
"""In a longer program, statements without branches become a tape if they take this many."""
_INSTRUCTIONS_TO_STORE = 3
"""It takes about this many to store a value."""


def needs_tapes(statements: Sequence[Statement], summaries: Summaries) -> bool:
    """Return whether a program with these statements would take too long to compile as it is."""
    return _size(statements, summaries) > _LONGEST_WITHOUT_TAPES


class Taping:
    """Makes the tapes of one pass."""

    def __init__(self, body: Sequence[Statement], summaries: Summaries, is_wanted: bool) -> None:
        self._summaries, self._is_wanted = summaries, is_wanted
        self._readers = self._count_readers(body if is_wanted else ())

    def can_hold(self, statement: Statement) -> bool:
        return isinstance(statement, Straight) and not self._summaries.of(statement).calls_python

    def is_worthwhile(self, statements: Sequence[Statement]) -> bool:
        return self._is_wanted and _size(statements, self._summaries) >= _SHORTEST_TAPE

    def tape_of(
        self,
        run: Sequence[Straight],
        around: Surroundings,
        wanted: Container[Expr],
        masked: Container[Expr],
    ) -> Tape:
        """Record statements. The tape stores the names that are ``wanted`` or are read elsewhere.

        For the ``masked`` ones, it keeps the values of the lanes that are off.
        """
        tape, within = Tape(around), self._count_readers(run)
        last = {x: k for k, each in enumerate(run) for x in _names_set_by(each)}
        kept = {x for x in last if x in wanted or self._readers[x] > within[x]}
        for k, statement in enumerate(run):
            # A loop may come round to a statement that reads a name before it is set.
            kept.update(x for x in self._summaries.of(statement).names if last.get(x, -1) >= k)
            stored = (x for x in _names_set_by(statement) if last[x] == k and x in kept)
            tape.record(statement, {x: Target(around.place_of(x), x in masked) for x in stored})
        return tape

    def _count_readers(self, statements: Sequence[Statement]) -> collections.Counter[Expr]:
        """Return the number of the statements that read each name."""
        summaries = map(self._summaries.of, flattened(statements))
        return collections.Counter(x for summary in summaries for x in summary.names)


def _size(statements: Sequence[Statement], summaries: Summaries) -> int:
    values = sum(len(expressions_of(each)) for each in flattened(statements))
    return summaries.instructions(statements) + _INSTRUCTIONS_TO_STORE * values


def _names_set_by(statement: Straight) -> Iterable[Expr]:
    if isinstance(statement, Assign):
        return statement.values
    return () if isinstance(statement, Write) else (statement.target,)
