"""Finds the variables that are *live* at each place, which means that they may still be read.

This is the usual backward analysis (Aho, Lam, Sethi and Ullman, 2006, section 9.2.5). It holds for
vectors as it stands, since each lane follows the program as if it were alone. It tells which
assignments can be dropped, which variables must outlast a pass, and which of those a pass needs.
"""

from collections.abc import Sequence, Set
from dataclasses import replace
from typing import NamedTuple

from hybrid_models.expressions.expr import Expr, walk_with_allowances
from mlmc_plugins.compiler.lowering import instructions_for
from mlmc_plugins.compiler.program import Assign, Block, Let, Pass, Read, Statement
from mlmc_plugins.compiler.traversal import assigned_in, expressions_of, flattened


class Summary(NamedTuple):
    """What it takes to evaluate the expressions of one statement."""

    names: frozenset[Expr]
    instructions: int
    calls_python: bool


class Summaries:
    """Looks through the expressions of each statement once, however often it is asked."""

    def __init__(self) -> None:
        self._found: dict[tuple[Expr, ...], Summary] = {}

    def of(self, statement: Statement) -> Summary:
        roots = tuple(expressions_of(statement))
        if roots not in self._found:
            nodes = walk_with_allowances(roots)
            self._found[roots] = Summary(
                frozenset(n for n in nodes if n.op in ("name", "carried")),
                sum(map(instructions_for, nodes)),
                any(n.op == "external" for n in nodes),
            )
        return self._found[roots]

    def instructions(self, statements: Sequence[Statement]) -> int:
        """Estimate the length of the statements' code."""
        return sum(self.of(statement).instructions for statement in flattened(statements))


class Liveness:
    """The passes without their dead assignments, and with the ``results`` of each block."""

    def __init__(
        self, passes: Sequence[Pass], variables: Set[Expr], always: Set[Expr], summaries: Summaries
    ) -> None:
        """``always`` has the variables that something other than the passes reads."""
        self._summaries = summaries
        self.lasting = set(always)
        """The variables whose values must be kept from one pass to the next."""
        count = -1
        while count < len(self.lasting):
            count, self.passes, self._live_at_start = len(self.lasting), [], []
            for each in passes:
                live = set(self.lasting)
                self.passes.append(replace(each, body=self._backwards(each.body, live)))
                self._live_at_start.append(live)
                self.lasting |= live & variables

    def inputs(self, number: int) -> set[Expr]:
        """Return the lasting variables that a pass reads, or changes on only some of its lanes."""
        body = self.passes[number].body
        touched = set(assigned_in(body)).union(
            *(self._summaries.of(statement).names for statement in flattened(body))
        )
        return touched & self._live_at_start[number] & self.lasting

    def outputs(self, number: int) -> set[Expr]:
        """Return the lasting variables that a pass may change."""
        return self.lasting & assigned_in(self.passes[number].body).keys()

    def _backwards(self, statements: Sequence[Statement], live: set[Expr]) -> list[Statement]:
        """Return the statements that matter. ``live`` is taken from their end to their start."""
        kept = []
        for statement in reversed(statements):
            match statement:
                case Let(target) | Read(target):
                    if target not in live:
                        continue
                    live.remove(target)
                case Assign(values):
                    if not (needed := {x: value for x, value in values.items() if x in live}):
                        continue
                    live.difference_update(needed)
                    statement = Assign(needed)
                case Block():
                    if not (statement := self._through(statement, live)).body:
                        continue
            live |= self._summaries.of(statement).names
            kept.append(statement)
        return kept[::-1]

    def _through(self, block: Block, live: set[Expr]) -> Block:
        """Add what the body reads to ``live``. A loop's body may be followed by itself."""
        if not block.repeats:  # ``live`` is not copied, as a large model has thousands of blocks.
            kept = live.intersection(assigned_in(block.body))
            body = self._backwards(block.body, live)
            live |= kept
            return replace(block, body=body, results=kept)
        live |= self._summaries.of(block).names
        while True:
            at_start = set(live)
            body = self._backwards(block.body, at_start)
            if at_start <= live:
                return replace(block, body=body, results=live & assigned_in(body).keys())
            live |= at_start
