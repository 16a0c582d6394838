"""What a property is, once read."""

from dataclasses import dataclass
from typing import Literal

from hybrid_models.expressions.expr import Expr


@dataclass(frozen=True, eq=False)
class Until:
    """``hold U[start, end] goal``, or its negation.

    ``F goal`` is ``true U goal``, and ``G safe`` is the negation of ``F !safe``.
    """

    hold: Expr
    goal: Expr
    start: float
    end: float
    negated: bool


@dataclass(frozen=True, eq=False)
class Property:
    """A question about a model.

    A ``body`` that is an expression uses parameters and ``call`` nodes alone, and is a condition
    if ``kind`` is P. A call's arguments are an expression of the state, then the horizon and any
    further arguments, which are constants.
    """

    text: str
    kind: Literal["P", "E"]
    body: Until | Expr
    relation: Literal["<", "<=", ">", ">="] | None = None
    bound: float | None = None
