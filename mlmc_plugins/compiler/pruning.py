"""Drops the statements whose results nothing uses, so that an unused feature costs nothing.

This takes no account of the order of statements, and so is quick. It comes before ``speculation``,
which must not give up at a block that nothing needs. ``liveness`` later drops what only the order
shows to be dead.
"""

from collections.abc import Iterator, Sequence, Set
from dataclasses import replace

from hybrid_models.expressions.expr import Expr, operands_of
from mlmc_plugins.compiler.program import (
    Assign,
    Block,
    Let,
    Pass,
    Program,
    Read,
    Statement,
)
from mlmc_plugins.compiler.traversal import expressions_of


def pruned(program: Program) -> tuple[list[Pass], set[Expr]]:
    """Return the passes with only the statements that matter, and every node that those read.

    Writes, claims, calls, counters and the phase always matter. So does whatever they read, and
    each assignment to that, with the conditions around it.
    """
    sources: dict[Expr, list[Expr]] = {}
    wanted = [program.phase, *program.counters]

    def visit(statements: Sequence[Statement], conditions: Sequence[Expr]) -> None:
        for statement in statements:
            match statement:
                case Block(condition, body):
                    visit(body, [*conditions, condition])
                case Assign(values):
                    for x, value in values.items():
                        sources.setdefault(x, []).extend([value, *conditions])
                case Let(target, source) | Read(target, _, source):
                    sources[target] = [source, *conditions]
                case _:
                    wanted.extend([*expressions_of(statement), *conditions])

    for each in program.passes:
        visit(each.body, [])
    used: set[Expr] = set()
    while wanted:
        if (n := wanted.pop()) not in used:
            used.add(n)
            wanted += [*operands_of(n), *sources.get(n, ())]
    passes = [
        replace(
            each,
            body=[*_kept(each.body, used)],
            often_zero=[x for x in each.often_zero if x in used],
        )
        for each in program.passes
    ]
    return passes, used


def _kept(statements: Sequence[Statement], used: Set[Expr]) -> Iterator[Statement]:
    """Yield the statements, without the parts that set nothing in ``used``."""
    for statement in statements:
        match statement:
            case Block():
                if body := [*_kept(statement.body, used)]:
                    yield replace(statement, body=body)
            case Assign():
                if values := {x: value for x, value in statement.values.items() if x in used}:
                    yield replace(statement, values=values)
            case Let(target) | Read(target):
                if target in used:
                    yield statement
            case _:
                yield statement
