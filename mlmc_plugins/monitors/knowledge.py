"""What is known of a formula part way along a path, in Kleene's logic of three values."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, ZERO, Expr, fold, walk


class Knowledge(NamedTuple):
    is_true: Expr
    is_false: Expr
    is_settled: Expr
    """A functional's value is worked out afterwards, so it may be settled and yet be neither."""


def is_settled(formulas: Sequence[Expr], atoms: Mapping[Expr, Knowledge]) -> list[Expr]:
    """For each formula: the condition under which the rest of the path cannot change its value."""
    found = dict(atoms)
    for n in walk(formulas, known=atoms):
        parts = [found[a] for a in n.args]
        found[n] = _combined(n, parts, fold("and", (part.is_settled for part in parts), ONE))
    return [found[formula].is_settled for formula in formulas]


def _combined(n: Expr, parts: Sequence[Knowledge], all_settled: Expr) -> Knowledge:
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
