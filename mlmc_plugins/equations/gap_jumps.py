"""Gaps that jump as noise moves the path, as that of ``mod(angle, 360) > 90`` does at a wrap.

A change of sign across such a jump is no crossing of the boundary. So the Brownian bridge is tested
against the tangent of the branch on which its trial began. The path also stops just beyond each
jump, because a condition may come to hold there, or a boundary may lie close behind it.
"""

import math
from collections.abc import Callable, Iterator

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    select,
    substitute,
    total,
    walk,
)
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import is_jump, switch_of, to_knots
from mlmc_plugins.equations.precision import shortest_step

Place = Callable[[Expr], Expr]
"""Gives an expression's value in another state, such as the end of a trial."""


def has_jumped(boundary: Boundary, there: Place) -> Expr:
    """Return the condition that the gap is on another branch ``there``, or beyond a pole."""
    return fold("or", _changes(boundary, there), ZERO)


def tangent_gap(boundary: Boundary, there: Place) -> Expr:
    """Return the gap ``there`` by linear extrapolation from the present state."""
    return boundary.gap + total(slope * (there(x) - x) for x, slope in boundary.gradient.items())


def flat_jumps(boundary: Boundary) -> dict[Expr, Boundary]:
    """Return each operation in the gap that jumps on a flat, noisy surface, with that surface.

    A ``floor`` in a gap that has no slope is left out. Such a staircase has endless jumps, and no
    tangent that they could mislead.
    """
    jumps = (n for n in walk([boundary.gap]) if is_jump(n))
    switches = {n: switch_of(n) for n in jumps if boundary.noise_coefficients or n.op != "floor"}
    surfaces = {n: Boundary(boundary.dynamics, s) for n, s in switches.items() if s is not None}
    return {
        n: surface for n, surface in surfaces.items() if surface.noise_coefficients and surface.flat
    }


def stops_at_jumps(boundary: Boundary) -> Iterator[Boundary]:
    """Yield a boundary at the nearest flat jump on either side. Steps shorten near a curved one.

    A path that has just stopped at a jump ignores it for one substep, as it does any boundary.
    """
    dynamics = boundary.dynamics
    for n, surface in flat_jumps(boundary).items():
        does_jump = ONE if n.op in ("floor", "table") else _differs(boundary.gap, n, surface)
        for gap in _gaps_to(n, surface):
            is_clear = gap > 2 * clearance(Boundary(dynamics, gap))
            yield Boundary(dynamics, gap, matters=boundary.matters & does_jump & is_clear)


def attained(boundary: Boundary, least: Expr) -> Expr:
    """Return the least value that the gap takes, given that its tangent falls to ``least``.

    If a jump ends the fall sooner, that is the lower of the value just before the jump and the
    other branch's value at the furthest point.
    """
    there = boundary.state_at(least)
    found, has_left = substitute([boundary.gap], there)[0], ZERO
    for n, surface in flat_jumps(boundary).items():
        for stop in (Boundary(boundary.dynamics, gap) for gap in _gaps_to(n, surface)):
            is_passed = (stop.gap >= 0) & (tangent_gap(stop, lambda x: there.get(x, x)) < 0)
            (before,) = substitute([boundary.gap], stop.state_at(clearance(stop)))
            found = select(is_passed & (before < found), before, found)
            has_left |= is_passed
    return select(has_left & (found > least), found, least)


def goes_on_falling(boundary: Boundary) -> Expr:
    """For a path on the boundary, return the condition that the gap falls below 0 beyond it.

    That is false only for a strict boundary whose gap turns at a kink, as that of ``abs(x) < 0``
    does.
    """
    dynamics, nodes = boundary.dynamics, walk([boundary.gap])
    kinks = (n for n in nodes if switch_of(n) is not None and not is_jump(n))
    if not (boundary.strict and boundary.noise_coefficients and any(map(dynamics.is_noisy, kinks))):
        return ONE
    (beyond,) = substitute([boundary.gap], boundary.state_at(-2 * clearance(boundary)))
    return select(boundary.has_noise, beyond < -boundary.least_gap, boundary.rate < 0)


def clearance(stop: Boundary) -> Expr:
    """Return how far beyond a jump a path is put: the noise of the shortest step."""
    return stop.least_gap + apply("sqrt", stop.variance * shortest_step())


def _gaps_to(n: Expr, surface: Boundary) -> tuple[Expr, Expr]:
    """Return the distances to the operation's nearest jump on either side."""
    if n.op in ("floor", "table"):
        return to_knots(n.value, surface.gap)
    return surface.gap, -surface.gap


def _differs(gap: Expr, comparison: Expr, surface: Boundary) -> Expr:
    """Return the condition that the gap really jumps, at the nearest point of the surface."""
    branches = [substitute([gap], {comparison: side})[0] for side in (ZERO, ONE)]
    # The point is on the surface only up to rounding, so a kink's branches differ a little too.
    difference = Boundary(surface.dynamics, branches[0] - branches[1])
    return substitute([abs(difference.gap) > difference.least_gap], surface.state_at(ZERO))[0]


def _changes(boundary: Boundary, there: Place) -> Iterator[Expr]:
    """Yield, for each operation that can jump, the condition that it has done so ``there``."""
    for n in (n for n in walk([boundary.gap]) if n.args and boundary.dynamics.moves(n)):
        if n.op == "table" and is_jump(n):
            below, above = to_knots(n.value, n.args[0])
            move = there(n.args[0]) - n.args[0]
            yield (move >= above) | (-move > below)
        elif (branch := _branch(n)) is not None and (other := there(branch)) is not branch:
            yield apply("ne", branch, other)


def _branch(n: Expr) -> Expr | None:
    """Return what tells the continuous pieces of an operation apart, if it has any."""
    if is_jump(n):
        return n
    if n.op == "tan":
        return apply("floor", n.args[0] / math.pi + 0.5)
    if n.op == "pow":
        return (n.args[1] < 0) & (n.args[0] < 0)
    return n.args[1] < 0 if n.op == "div" else None
