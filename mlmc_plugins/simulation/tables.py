"""Keeping a path within the data of its tables."""

from collections.abc import Sequence

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    walk,
)
from mlmc_plugins.equations.relevance import relevance
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, OVERSHOOT
from mlmc_plugins.simulation.path import Path


def refuse_outside(path: Path, roots: Sequence[Expr], when: Expr = ONE) -> None:
    """End the run if one of the roots asks a table about what its data do not cover."""
    lookups = [n for n in walk(roots) if n.op == "table"]
    relevant = relevance(roots, {}) if lookups else {}
    for n in lookups:
        table, (argument,) = n.value, n.args
        if (is_outside := table.is_outside(argument)) is not ZERO:
            of_time = set(path.dynamics.x).isdisjoint(walk([argument])) and TIME in walk([argument])
            path.fail(
                when & relevant[n] & is_outside,
                lambda state, x, table=table: f"at {state}, {table.complaint(x)}",
                NO_STEP_HELPS if of_time else OVERSHOOT,
                argument,
            )
