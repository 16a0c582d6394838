"""Decides from its form whether a function could have a narrow peak in some of its variables.

A polynomial has none, and nor has a monotone function of a linear combination. A sum or a product
of those may: tanh(k x + 1) − tanh(k x − 1) and x exp(−k x) are as narrow as k is large.
"""

from collections.abc import Iterator, Sequence, Set
from typing import Literal

from hybrid_models.expressions.expr import Expr, walk

_Form = Literal["linear", "polynomial", "monotone", "mixed"]
"""A mixed expression is a polynomial plus one term that is monotone, or that has a pole. No further
function may be applied to it: tanh(k / x) has a narrow peak beside the pole."""

_ARITHMETIC = {"add", "sub", "neg", "mul", "select", "and", "or", "not"}
"""These make a polynomial of their operands, if conditions count as 0 or 1."""
_MONOTONE = {"sqrt", "exp", "log", "tanh", "atan", "erf", "min", "max", "lt", "le", "not", "pow"}
"""These are monotone in one operand while the other is fixed."""


def may_have_a_peak(roots: Sequence[Expr], variables: Set[Expr]) -> bool:
    """Return whether any root may have a narrow peak, while all but the variables stay fixed."""
    forms: dict[Expr, _Form] = dict.fromkeys(variables, "linear")
    for n in walk(roots, known=variables):
        if operands := [forms[a] for a in n.args if a in forms]:
            if (form := _form(n, operands, last_varies=n.args[-1] in forms)) is None:
                return True
            forms[n] = form
    return False


def beyond_polynomials(roots: Sequence[Expr]) -> Iterator[Expr]:
    """Yield the divisors, and the results of all operations that no polynomial has.

    A choice is not among them, but its condition is.
    """
    for n in walk(roots):
        is_whole_power = n.op == "pow" and n.args[1].op == "const" and n.args[1].value in (2, 3, 4)
        if n.op == "div":
            yield n.args[1]
        elif n.args and not is_whole_power and n.op not in _ARITHMETIC:
            yield n


def _form(n: Expr, operands: Sequence[_Form], last_varies: bool) -> _Form | None:
    """Return a node's form from those of its operands that vary, or None if it may peak."""
    first, is_alone = operands[0], len(operands) == 1
    is_polynomial = {*operands} <= {"linear", "polynomial"}
    if n.op in ("add", "sub") and not is_alone:
        if is_polynomial:
            return "polynomial" if "polynomial" in operands else "linear"
        has_one_other = not {*operands}.isdisjoint({"linear", "polynomial"})
        return "mixed" if has_one_other else None
    if is_alone and (n.op in ("add", "sub", "neg", "mul") or (n.op == "div" and not last_varies)):
        return first
    if is_alone and n.op == "select":
        return first
    if n.op == "pow" and not last_varies:
        exponent = n.args[1].value if n.args[1].op == "const" else None
        if exponent is None:  # It may be even, or negative.
            return "polynomial" if first == "linear" else None
        if exponent < 0:
            return "mixed" if first in ("linear", "monotone") else None
        if exponent > 1 and exponent % 1 == 0:
            return "polynomial" if is_polynomial else None
    if n.op == "mul":
        return "polynomial" if is_polynomial else None
    if n.op == "div":
        is_simple = {*operands} == {"linear"} or (is_alone and first == "monotone")
        return "mixed" if is_simple else None
    if is_alone:
        return "monotone" if n.op in _MONOTONE and first in ("linear", "monotone") else None
    return "monotone" if n.op in ("lt", "le") and {*operands} == {"linear"} else None
