"""Finds the condition under which a part of an expression has any effect on the whole."""

from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import CONDITIONS, ONE, Expr, walk
from hybrid_models.expressions.ranges import Range


def relevance(roots: Sequence[Expr], ranges: Mapping[Expr, Range]) -> dict[Expr, Expr]:
    """Return, for each node, the condition that it is in a branch of ``? :`` that is taken.

    A test that has one of the ``ranges`` may come out either way that its range allows.
    """
    relevant = dict.fromkeys(roots, ONE)
    for n in reversed(walk(roots)):
        conditions = [relevant[n]] * len(n.args)
        if n.op == "select":
            surely, possibly = ranges.get(n.args[0], Range(n.args[0], n.args[0]))
            conditions[1:] = relevant[n] & possibly, relevant[n] & ~surely
        for argument, condition in zip(n.args, conditions, strict=True):
            before = relevant.get(argument, condition)
            relevant[argument] = condition if before is condition else before | condition
    return relevant


def decisiveness(roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """Like ``relevance``, but a term of ``&`` or ``|`` needs the other to leave it open."""
    decisive = dict.fromkeys(roots, ONE)
    for n in reversed(walk(roots)):
        conditions = [ONE] * len(n.args)
        if n.op == "select":
            conditions[1:] = n.args[0], ~n.args[0]
        elif n.op in ("and", "or", "mul"):
            others = (a if a.op in CONDITIONS else None for a in n.args[::-1])
            conditions = [ONE if a is None else ~a if n.op == "or" else a for a in others]
        for argument, condition in zip(n.args, conditions, strict=True):
            own = decisive[n] & condition
            before = decisive.get(argument, own)
            decisive[argument] = own if before is own else before | own
    return decisive
