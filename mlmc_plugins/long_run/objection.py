"""The reason for which a pilot's paths cannot be taken to have settled."""

from collections.abc import Iterable
from typing import NamedTuple

from hybrid_models.expressions.expr import TIME, Expr
from mlmc_plugins.equations.dynamics import MODE

FROM_EACH_REGIME = (
    "ask for an average up to a horizon, from a start in each regime, or allow a larger max_cost"
)
"""The remedy if paths pass between regimes too seldom."""


class Objection(NamedTuple):
    """Both fields are clauses for a warning."""

    reason: str
    remedy: str = (
        "the value may have no limit, or reach it only very late; ask for an average up to a "
        "horizon, or allow a larger max_cost"
    )


def first_named(quantities: Iterable[Expr], otherwise: str) -> str:
    """Return the name of the first that is a user's variable. A hidden one has a space in it."""
    for x in quantities:
        if x is MODE:
            return "the mode"
        if x.op == "name" and x is not TIME and " " not in x.value:
            return str(x.value)
    return otherwise
