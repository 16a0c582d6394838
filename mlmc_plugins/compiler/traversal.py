"""Looks through a program's statements, and rewrites the expressions in them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.compiler.program import Assign, Block, Call, Let, Read, Statement, Write


def flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    """Yield each statement, and those within blocks too."""
    for statement in statements:
        yield statement
        if isinstance(statement, Block):
            yield from flattened(statement.body)


def assigned_in(statements: Sequence[Statement]) -> dict[Expr, None]:
    """Return the variables that the statements may change, as a set that keeps its order."""
    return {x: None for s in flattened(statements) if isinstance(s, Assign) for x in s.values}


def only_computes(statement: Statement) -> bool:
    """Return whether the statement, leaving aside any within it, has no loop and uses no array.

    A block of such statements can run on every lane, with its results chosen afterwards.
    """
    return isinstance(statement, Let | Assign) or (
        isinstance(statement, Block) and not statement.repeats
    )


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
