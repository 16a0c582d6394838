"""Gives a pass a quick version, which serves the lanes that need none of its rare blocks.

A vector runs a block if any of its lanes needs it. So a block that one step in ten needs would be
run by most vectors, for a lane or two. The quick version leaves such blocks out. A lane that would
have entered one *gives up*: it keeps its old state, and is put into a further phase. There it runs
the whole pass, in a vector that is full of such lanes. A lane also gives up if a condition that was
given to ``Program.expect`` is false.

Both versions come from the same statements, so it makes no difference to a path which one it took.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hybrid_models.expressions.expr import ONE, ZERO, Expr, Substitution, const, fold, select, walk
from mlmc_plugins.compiler.program import Assign, Block, Let, Pass, Program, Read, Statement
from mlmc_plugins.compiler.traversal import assigned_in, flattened, substituted


def with_quick_version(whole: Pass, spare_phase: int, program: Program) -> list[Pass]:
    """Return the quick pass and then the whole one, or only the latter if nothing is rare."""
    if not any(map(_has_a_rare_block, whole.body)):
        return [whole]
    quick = _quick(whole, spare_phase, program)
    if whole.often_zero:  # Where the values are known, most of the statements fold away.
        are_zero = program.new_name("are zero")
        quick = [
            Let(are_zero, ~fold("or", whole.often_zero, ZERO)),
            Block(are_zero, [Assign(dict.fromkeys(whole.often_zero, ZERO)), *quick]),
            Block(~are_zero, quick),
        ]
    again = [Assign({program.phase: const(whole.phase)}), *whole.body]
    return [Pass(whole.phase, quick, is_quick=True), Pass(spare_phase, again)]


def _quick(whole: Pass, spare_phase: int, program: Program) -> list[Statement]:
    """Return the statements of the quick version.

    As far as the last rare block, they work on copies of the variables, called drafts. The lanes
    that have not given up by then take their drafts' values, and run the rest of the pass as it is.
    """
    end = max(i for i, statement in enumerate(whole.body, 1) if _has_a_rare_block(statement))
    body = [*_assuming(whole.expected, whole.body)]
    gave_up = program.variable("gave up")
    attempt = [*_attempt(body[:end], gave_up)]
    drafts = {x: program.variable("draft") for x in assigned_in(attempt) if x is not gave_up}
    return [
        Assign({gave_up: ~fold("and", whole.expected, ONE)}),
        Assign({draft: x for x, draft in drafts.items()}),
        *_renamed(attempt, Substitution(drafts)),
        Assign({program.phase: const(spare_phase)}),
        Block(~gave_up, [Assign({program.phase: const(whole.phase)} | drafts), *body[end:]]),
    ]


def _assuming(conditions: Sequence[Expr], statements: Sequence[Statement]) -> Iterator[Statement]:
    """Take the conditions to be true, until a statement changes something that they read."""
    read, assume = set(walk(conditions)), Substitution(dict.fromkeys(conditions, ONE))
    is_valid = bool(conditions)
    for statement in statements:
        is_valid = is_valid and read.isdisjoint(assigned_in([statement]))
        yield from _renamed([statement], assume) if is_valid else [statement]


def _renamed(statements: Sequence[Statement], new: Substitution) -> Iterator[Statement]:
    """Yield the statements with a substitution in all that they read and assign."""
    for statement in (substituted(each, new) for each in statements):
        match statement:
            case Assign(values):
                yield Assign({new(x): value for x, value in values.items()})
            case Block():
                yield replace(statement, body=[*_renamed(statement.body, new)])
            case _:
                yield statement


def _has_a_rare_block(statement: Statement) -> bool:
    blocks = (each for each in flattened([statement]) if isinstance(each, Block))
    return any(block.is_rare and not block.repeats for block in blocks)


def _attempt(statements: Sequence[Statement], gave_up: Expr) -> Iterator[Statement]:
    """Yield the statements without loops, rare blocks, or effects that could not be undone."""
    for statement in statements:
        match statement:
            case Let() | Assign():
                yield statement
            case Read(target, array, index):  # A lane that has given up may hold any index.
                yield Read(
                    target, array, index if index.op == "const" else select(gave_up, 0, index)
                )
            case Block(condition, body):
                if not statement.is_rare:  # Such a loop usually runs its body just once.
                    is_usual = statement.is_usual or statement.repeats
                    yield Block(condition, [*_attempt(body, gave_up)], is_usual=is_usual)
                if statement.is_rare or statement.repeats:
                    yield Assign({gave_up: gave_up | condition})
            case _:
                yield Assign({gave_up: ONE})
                return
