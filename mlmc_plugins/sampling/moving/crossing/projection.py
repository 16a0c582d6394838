"""Putting the end of a substep exactly on a boundary."""

from collections.abc import Mapping

from hybrid_models.expressions.expr import ZERO, Expr, select, total
from mlmc_plugins.sampling.moving.boundaries import INFINITY, Boundary
from mlmc_plugins.sampling.moving.path import Path
from mlmc_plugins.sampling.moving.substep import Substep

_NEWTON_STEPS = 5


def move_onto(
    path: Path, substep: Substep, boundary: Boundary, direction: Mapping[Expr, Expr] | None = None
) -> None:
    """By Newton's method along a direction, which is by default the boundary's normal."""
    program = path.program
    if boundary.level is not None:
        x, value = boundary.level
        program.assign({substep.end[x]: substep.at_end(value)})
        return
    normal = boundary.normal
    direction = normal if direction is None else direction
    slope = total(rate * normal.get(x, ZERO) for x, rate in direction.items())
    length = select(abs(boundary.gap / slope) < INFINITY, boundary.gap / slope, 0)
    moved = substep.all_at_end([x - length * rate for x, rate in direction.items()])
    changes = {substep.end[x]: value for x, value in zip(direction, moved, strict=True)}
    if boundary.flat:
        program.assign(changes)
        return
    left = program.local("Newton steps left", _NEWTON_STEPS)
    with program.repeat_while(left > 0):
        program.assign(changes | {left: left - 1})
