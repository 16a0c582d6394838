"""Decides which statements of a pass become tapes, and which of their values must be stored."""

import collections
from collections.abc import Container, Iterable, Iterator, Sequence, Set
from dataclasses import replace

from hybrid_models.expressions.expr import ONE, Expr, select
from mlmc_plugins.compiler.liveness import Summaries
from mlmc_plugins.compiler.program import Assign, Block, Let, Program, Statement, Write
from mlmc_plugins.compiler.tape import Straight, Surroundings, Tape, Target
from mlmc_plugins.compiler.traversal import expressions_of, flattened, only_computes

_LONGEST_WITHOUT_TAPES = 12_000
"""A program of this many instructions compiles in about a second. It has no tapes, as those run
slower than code of their own does: by a seventh for plain arithmetic, and up to five times where
that code would skip branches."""
_LONGEST_RECOMPILED = 40_000
"""A program of up to this many instructions loses its tapes when it is compiled for a long run."""
_SHORTEST_TAPE = 300
"""In a longer program, a stretch without branches becomes a tape if it has so many instructions."""
_INSTRUCTIONS_TO_STORE = 3
"""It takes about this many to store a value."""
_FEWEST_BLOCKS = 48
"""A list of statements with this many small blocks has them run on every lane, so that they can go
on a tape. Fewer are quickly compiled, and can then be skipped when no lane needs them."""
_LARGEST_SMALL_BLOCK = 250
"""A block of more instructions than this is always worth skipping."""


def needs_tapes(statements: Sequence[Statement], summaries: Summaries, is_long_run: bool) -> bool:
    """Return whether a program with these statements would take too long to compile as it is."""
    longest = _LONGEST_RECOMPILED if is_long_run else _LONGEST_WITHOUT_TAPES
    return _size(statements, summaries) > longest


def with_fewer_branches(
    statements: Sequence[Statement], program: Program, summaries: Summaries
) -> list[Statement]:
    """Where there are many small blocks, as for each of many boundaries, turn them into choices."""

    def is_small(block: Block) -> bool:
        return _size(block.body, summaries) <= _LARGEST_SMALL_BLOCK and all(
            only_computes(each) and not summaries.of(each).calls_python
            for each in flattened([block])
        )

    small = {k for k, each in enumerate(statements) if isinstance(each, Block) and is_small(each)}
    found: list[Statement] = []
    for k, each in enumerate(statements):
        if not isinstance(each, Block):
            found.append(each)
        elif k in small and len(small) >= _FEWEST_BLOCKS:
            found += _as_choices(each, ONE, frozenset(), program)
        else:
            found.append(replace(each, body=with_fewer_branches(each.body, program, summaries)))
    return found


def _as_choices(
    block: Block, outer: Expr, kept: Set[Expr], program: Program
) -> Iterator[Statement]:
    """Yield a block's statements in a form that needs no branch.

    Its results, and the ``kept`` variables, change only where its condition and the ``outer`` one
    hold.
    """
    holds, kept = program.new_name("holds"), kept | block.results
    yield Let(holds, outer & block.condition)
    for statement in block.body:
        match statement:
            case Block():
                yield from _as_choices(statement, holds, kept, program)
            case Assign(values):
                yield Assign(
                    {x: select(holds, v, x) if x in kept else v for x, v in values.items()}
                )
            case _:
                yield statement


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
