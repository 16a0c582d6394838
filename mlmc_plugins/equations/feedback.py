"""The rates at which a model feeds back on its own state, from the Jacobian J of its drift.

Eigenvalues would cost too much at every step. A variable's feedback on itself, J[i, i], and through
one other, J[i, j] J[j, i], stand in for them. Neither depends on the variables' units.
"""

import functools
from collections.abc import Callable

import numpy as np

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    TIME,
    ZERO,
    Expr,
    Substitution,
    apply,
    select,
    total,
)
from hybrid_models.expressions.subroutines import as_subroutine
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.equations.dynamics import Dynamics, shared_parameters, slopes, square

LONGEST = 1.5
"""A rate times a step of level 0 may be this large. The Runge–Kutta scheme is stable up to 2.8, and
the estimate of a rate can be low by a factor of 1.7."""


def decays(dynamics: Dynamics) -> dict[Expr, Expr]:
    """Return the decay rate -J[i, i] of each variable, or 0 where that is not positive."""
    own = {x: slope for (x, y), slope in dynamics.jacobian.items() if x is y}
    return {x: select((slope < 0) & (slope > -INFINITY), -slope, 0) for x, slope in own.items()}


@functools.lru_cache(maxsize=8)
def with_calls(dynamics: Dynamics) -> Callable[[Expr], Expr]:
    """Return a function that leaves a very large drift and its rates to one subroutine.

    Step control wants both in the same states, and they have their costliest parts in common.
    """
    if not dynamics.drift_calls:
        return dynamics.with_drift_calls
    rates = [slope for (x, y), slope in dynamics.jacobian.items() if x is y]
    rates += [rate for _, rate in squared_rates(dynamics)]
    roots = [*dynamics.drift.values(), *rates]
    return Substitution(as_subroutine(roots, shared_parameters(dynamics.model)))


@functools.lru_cache(maxsize=8)
def squared_rates(dynamics: Dynamics) -> list[tuple[Expr, Expr]]:
    """Return each variable i with its squared rate Σ_j |J[i, j] J[j, i]|, and each shared sum."""
    J, sums = dynamics.jacobian, dict.fromkeys(dynamics.drift, ZERO)
    loops: dict[tuple[Expr, Expr], Expr] = {}
    for (x, y), slope in J.items():
        loops[x, y] = loops[y, x] if (y, x) in loops else abs(slope * J.get((y, x), ZERO))
        sums[x] += loops[x, y]
    return [*sums.items(), *_through_sums(dynamics)]


def _through_sums(dynamics: Dynamics) -> list[tuple[Expr, Expr]]:
    """Return the squared rate at which each shared sum feeds back, at once or through a
    variable."""
    J, sums = dynamics.jacobian, dynamics.shared_sums
    first, second = {}, {}
    for a in sums:
        effect = {x: slope for (x, y), slope in J.items() if y is a}
        later: dict[Expr, Expr] = {}
        for x, y in (pair for pair in J if pair[1] in effect and pair[0] is not pair[1]):
            later[x] = later.get(x, ZERO) + J[x, y] * effect[y]
        first[a] = dict(zip(sums, derivative(sums, effect), strict=True))
        (second[a],) = derivative([a], later)
    return [(a, total(abs(first[a][b] * first[b][a]) for b in sums) + abs(second[a])) for a in sums]


def undamped(dynamics: Dynamics) -> list[tuple[Expr, Expr]]:
    """Return the squared rates that a stable stepper must follow, each with a variable.

    For each 2 × 2 block [[a, b], [c, d]] of J, these are the rate of a rotation that outlasts a
    turn, -b c - (a² + d²) / 2, and about that of a saddle's growth, (b c - a d) / |J|.
    """
    J, order = dynamics.jacobian, {x: i for i, x in enumerate(dynamics.x)}
    found = [(x, square(apply("max", slope, 0))) for (x, y), slope in J.items() if x is y]
    for x, y in (pair for pair in J if pair[::-1] in J and order[pair[0]] < order[pair[1]]):
        a, d, loop = J.get((x, x), ZERO), J.get((y, y), ZERO), J[x, y] * J[y, x]
        found.append((x, -loop - 0.5 * (a * a + d * d)))
        scale = total([abs(a), abs(d), apply("sqrt", abs(loop))])
        found.append((x, square(apply("max", loop - a * d, 0) / scale)))
    return found + _through_sums(dynamics)


def full_jacobian(dynamics: Dynamics) -> dict[tuple[Expr, Expr], Expr]:
    """Return the Jacobian in which a shared sum counts by its terms, and not as one variable."""
    return slopes(dynamics.drift, dynamics.moving - {TIME})


def long_loops(dynamics: Dynamics) -> list[list[Expr]]:
    """Return the groups of three or more variables that all act on each other, directly or not."""
    if len(dynamics.drift) < 3:
        return []
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    order = {x: i for i, x in enumerate(dynamics.x)}
    places = np.array([(order[x], order[y]) for x, y in full_jacobian(dynamics)], int)
    graph = coo_array((np.ones(len(places)), places.reshape(-1, 2).T), shape=(len(order),) * 2)
    _, labels = connected_components(graph, connection="strong")
    large = np.flatnonzero(np.bincount(labels) > 2)
    return [[dynamics.x[i] for i in np.flatnonzero(labels == label)] for label in large]
