"""Works out when a formula's value is certain part way along a path, so that the path can end.

This is Kleene's three-valued logic: ``a & b`` is false as soon as either side is, and true once
both are.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, ZERO, Expr, fold, walk


class Knowledge(NamedTuple):
    """The conditions under which a formula is already sure to be true, false, or final in value."""

    is_true: Expr
    is_false: Expr
    is_settled: Expr
    """A functional's value is computed only after the path has ended. So a comparison of that value
    may be settled without being known to be true or false."""


def is_settled(formulas: Sequence[Expr], atoms: Mapping[Expr, Knowledge]) -> list[Expr]:
    """Return for each formula the condition under which the rest of the path cannot change it."""
    found = dict(atoms)
    for n in walk(formulas, known=atoms):
        parts = [found[a] for a in n.args]
        found[n] = _combined(n, parts, fold("and", (part.is_settled for part in parts), ONE))
    return [found[formula].is_settled for formula in formulas]


def _combined(n: Expr, parts: Sequence[Knowledge], all_settled: Expr) -> Knowledge:
    """Return what is known of an operation, from what is known of its operands."""
    match n.op, parts:
        case "not", [a]:
            return Knowledge(a.is_false, a.is_true, a.is_settled)
        case "and", [a, b]:
            is_false = a.is_false | b.is_false
            return Knowledge(a.is_true & b.is_true, is_false, is_false | all_settled)
        case "or", [a, b]:
            is_true = a.is_true | b.is_true
            return Knowledge(is_true, a.is_false & b.is_false, is_true | all_settled)
        case "select", [test, a, b]:
            by_branch = (test.is_true & a.is_settled) | (test.is_false & b.is_settled)
            return Knowledge(ZERO, ZERO, by_branch | all_settled)
    return Knowledge(ZERO, ZERO, all_settled)
