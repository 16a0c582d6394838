"""Bringing a path to rest on the zero of a root in its drift, as when a tank runs empty.

The slope of the root grows without bound on the way to its zero, so the steps keep shortening and
would never arrive. Once the time that is left is negligible, the path is put exactly on the zero.
There ``equations.roots`` has given the root the slope 0, and the steps grow long again.
"""

from hybrid_models.expressions.expr import TIME, select, substitute
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.roots import ZERO_WITHIN_ROUNDING_ERRORS
from mlmc_plugins.simulation.failure import OVERSHOOT
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep

_NEGLIGIBLE_SHARE_OF_TIME = 1e-8
"""A path has arrived once its present speed would take it there in this share of the elapsed time.
Rounding an argument of size 1 moves the arrival at a square root's zero by about as much."""
_STALLED_WITHIN_LEAST_GAPS = 1e3
"""This near the zero, a step may be too short to change the last digit of the argument."""


def land_on_roots(path: Path, substep: Substep) -> None:
    """Put the end of the substep on the zero of each root that it has all but reached."""
    for root in path.dynamics.draining_roots:
        zero, end = Boundary(path.dynamics, root.argument), substep.end[root.variable]
        gap, rate = substep.all_at_end([zero.gap, zero.rate])
        rounding = 2 * ZERO_WITHIN_ROUNDING_ERRORS * zero.rounding
        last_move = _NEGLIGIBLE_SHARE_OF_TIME * TIME * zero.rate * (gap > 0)
        negligible = substep.at_end(rounding) - last_move
        has_stalled = (gap >= zero.gap) & (gap < _STALLED_WITHIN_LEAST_GAPS * zero.least_gap)
        is_near = (zero.rate < 0) & (gap > 0) & ((gap <= negligible) | has_stalled)
        has_overshot = (gap < 0) & (rate >= 0)
        with path.program.when(root.is_used & (is_near | has_overshot)):
            move = zero.gap / zero.gradient[root.variable]
            landed = root.variable - select(abs(move) < INFINITY, move, 0)
            (rate_there,) = substitute([zero.rate], {root.variable: landed})
            # If another term drives the argument through 0, the steps arrive by themselves.
            comes_to_rest = abs(substep.at_end(rate_there)) < 0.5 * abs(zero.rate)
            path.program.assign(
                {end: select(comes_to_rest | has_overshot, substep.at_end(landed), end)}
            )


def refuse_negative_roots(path: Path) -> None:
    """End the run if the model itself has taken the argument of a root below 0."""
    for root in path.dynamics.draining_roots:
        is_negative = root.argument < -Boundary(path.dynamics, root.argument).least_gap
        path.fail_with_cause(
            root.is_used & is_negative,
            f"the drift of {root.variable.value} is undefined at {{}}".format,
            [root.as_written],
            OVERSHOOT,
        )
