"""Puts the end of a substep exactly on a boundary, by Newton's method."""

from collections.abc import Mapping

from hybrid_models.expressions.expr import ONE, ZERO, Expr, Substitution, select, total
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.gap_jumps import has_jumped, tangent_gap
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep

_NEWTON_STEPS = 5
"""The end is already near the boundary, and each step doubles the number of correct digits."""
_ARRIVED_SHARE = 1e-8
"""A zero is found once it is within this share of the distance that the substep covers."""
_STALLED_SHARE = 0.9
"""A step that leaves this share of the distance has stalled. At a zero of order m, a step leaves 1
- 1 / m."""
_NEARLY_ALL = 1 - 1e-6
"""A branch is tested at this share of the substep's move, as its zero may lie at its very end."""


def move_onto(
    path: Path, substep: Substep, boundary: Boundary, direction: Mapping[Expr, Expr] | None = None
) -> None:
    """Move the substep's end onto the boundary along a direction, by default its normal.

    Newton's method stops at a jump of the gap, beyond which the next zero may be far away.
    """
    program = path.program
    if boundary.level is not None:
        x, value = boundary.level
        program.assign({substep.end[x]: substep.at_end(value)})
        return
    changes = _newton_step(substep, boundary, boundary.normal if direction is None else direction)
    if boundary.flat:
        program.assign(changes)
        return
    left = program.local("Newton steps left", _NEWTON_STEPS)
    with program.repeat_while((left > 0) & ~has_jumped(boundary, substep.at_end)):
        program.assign(changes | {left: left - 1})


def land_after_crossing(path: Path, substep: Substep, boundary: Boundary) -> Expr:
    """Move the end onto a boundary that the bridge crossed. Return whether it is really there.

    A bridge crosses the zero of the gap's tangent. The gap itself may have no zero nearby, as
    beside a pole or below a local maximum that falls short, or it may have one only on a branch
    that has ended. The end is then left where it was.
    """
    program, shock = path.program, path.dynamics.shock(boundary.noise_coefficients)
    if boundary.flat:
        move_onto(path, substep, boundary, shock)
        return ONE
    unmoved = {substep.end[x]: program.let(substep.end[x]) for x in shock}
    move_onto(path, substep, boundary, shock)
    is_real = program.local("is a real crossing", _converges(path, substep, boundary, shock))
    with program.when(has_jumped(boundary, substep.at_end)):
        program.assign(unmoved)
        move_onto_tangent(path, substep, boundary, ZERO)
        short = {x: x + _NEARLY_ALL * (substep.at_end(x) - x) for x in boundary.gradient}
        program.assign({is_real: ~has_jumped(boundary, Substitution(short))})
    with program.when(~is_real):
        program.assign(unmoved)
    return is_real


def _converges(
    path: Path, substep: Substep, boundary: Boundary, direction: Mapping[Expr, Expr]
) -> Expr:
    """Go on with Newton's method for as long as it gains. Return whether it arrives at a zero.

    To come nearer is not enough, because at a kink that falls short it goes to and fro across the
    kink. Nor is it enough to arrive, because from beside a pole it first loses ground and then
    finds a far zero.
    """
    program = path.program
    distance = boundary.gap * boundary.gap / boundary.variance  # Squared, in units of the noise.
    covered = select(distance < INFINITY, distance, 0) + substep.dt
    left, before = substep.at_end(distance), program.local("distance before", distance)
    # Both are false for a NaN, as when a nearly level gap throws Newton's method to infinity.
    has_arrived = substep.at_end(boundary.reached) | (left < _ARRIVED_SHARE**2 * covered)
    gains = left < _STALLED_SHARE**2 * before
    with program.repeat_while(~has_arrived & gains & ~has_jumped(boundary, substep.at_end)):
        program.assign(_newton_step(substep, boundary, direction) | {before: left})
    return has_arrived


def _newton_step(
    substep: Substep, boundary: Boundary, direction: Mapping[Expr, Expr]
) -> dict[Expr, Expr]:
    """Return the change to the substep's end that one step of Newton's method makes."""
    slope = total(rate * boundary.normal.get(x, ZERO) for x, rate in direction.items())
    length = select(abs(boundary.gap / slope) < INFINITY, boundary.gap / slope, 0)
    moved = substep.all_at_end([x - length * rate for x, rate in direction.items()])
    return {substep.end[x]: value for x, value in zip(direction, moved, strict=True)}


def move_onto_tangent(path: Path, substep: Substep, boundary: Boundary, beyond: Expr) -> None:
    """Move the end by the noise, to ``beyond`` past the zero of the starting tangent."""
    length = (tangent_gap(boundary, substep.at_end) + beyond) / boundary.variance
    length = select(abs(length) < INFINITY, length, 0)
    shock = path.dynamics.shock(boundary.noise_coefficients)
    path.program.assign(
        {substep.end[x]: substep.end[x] - length * rate for x, rate in shock.items()}
    )
