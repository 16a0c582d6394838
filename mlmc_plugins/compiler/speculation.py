"""Gives a pass a quick version, which serves the lanes that need none of its rare blocks.

A vector runs a block if any of its lanes needs it. So a block that one step in ten needs would be
run on most turns, for a lane or two. The quick version leaves such blocks out. A lane that would
have entered one is put back as it was, and is given a phase of its own. In that phase it runs the
whole pass, in a vector that is full of such lanes.

Both versions come from the same statements, so it makes no difference to a path which one it took.
"""

from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr, const, select
from mlmc_plugins.compiler.program import Assign, Block, Let, Pass, Program, Read, Statement
from mlmc_plugins.compiler.pruning import assigned_in, flattened


def with_quick_version(whole: Pass, spare_phase: int, program: Program) -> list[Pass]:
    """Return the quick pass and then the whole one, or only the latter if nothing is rare.

    The quick pass is a mere attempt as far as the last rare block, and is ordinary code after that.
    """
    places = [i for i, statement in enumerate(whole.body) if _has_a_rare_block(statement)]
    if not places:
        return [whole]
    gave_up = program.variable("gave up")
    attempt = [*_attempt(whole.body[: places[-1] + 1], gave_up)]
    before = {x: program.new_name("before") for x in assigned_in(attempt) if x is not gave_up}
    quick: list[Statement] = [
        Assign({gave_up: ZERO}),
        *(Let(old, x) for x, old in before.items()),
        *attempt,
        Block(~gave_up, whole.body[places[-1] + 1 :]),
        Block(gave_up, [Assign({**before, program.phase: const(spare_phase)})]),
    ]
    again = [Assign({program.phase: const(whole.phase)}), *whole.body]
    return [Pass(whole.phase, quick), Pass(spare_phase, again)]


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
                if not statement.is_rare:
                    yield Block(condition, [*_attempt(body, gave_up)])
                if statement.is_rare or statement.repeats:
                    yield Assign({gave_up: gave_up | condition})
            case _:
                yield Assign({gave_up: ONE})
                return
