"""Drops the statements whose results nothing uses, so that an unused feature costs nothing."""

from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace

from hybrid_models.expressions.expr import Expr, operands_of
from mlmc_plugins.compiler.program import (
    Assign,
    Block,
    Call,
    Let,
    Pass,
    Program,
    Read,
    Statement,
    Write,
)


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


def flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    """Yield each statement, and those within blocks too."""
    for statement in statements:
        yield statement
        if isinstance(statement, Block):
            yield from flattened(statement.body)


def assigned_in(statements: Sequence[Statement]) -> dict[Expr, None]:
    """Return the variables that the statements may change, as a set that keeps its order."""
    return {x: None for s in flattened(statements) if isinstance(s, Assign) for x in s.values}


def substituted(statement: Statement, new: Callable[[Expr], Expr]) -> Statement:
    """Return the statement with each of ``expressions_of`` it rewritten."""
    match statement:
        case Let(_, value):
            return replace(statement, value=new(value))
        case Block(condition):
            return replace(statement, condition=new(condition))
        case Read(_, _, index):
            return replace(statement, index=new(index))
        case Write(_, index, value):
            return replace(statement, index=new(index), value=new(value))
        case Assign(values):
            return Assign({x: new(value) for x, value in values.items()})
        case Call(_, arguments):
            return replace(statement, arguments=tuple(map(new, arguments)))
    return statement


def expressions_of(statement: Statement) -> Sequence[Expr]:
    """Return the expressions that a statement reads. For a block, that is only its condition."""
    match statement:
        case Let(_, value) | Block(value) | Read(_, _, value):
            return [value]
        case Assign(values):
            return [*values.values()]
        case Write(_, index, value):
            return [index, value]
        case Call(_, arguments):
            return arguments
    return []
