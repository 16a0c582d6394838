"""Swings in a loop of three or more variables, which a stable stepper would damp unseen.

It can ring or grow though no variable's feedback on itself, or through one other, shows that.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, fold
from mlmc_plugins.equations.dynamics import Dynamics, slopes, square
from mlmc_plugins.equations.elimination import implicit_euler, solve
from mlmc_plugins.equations.feedback import LONGEST

_LARGEST = 16
"""The most variables in a loop that each step looks at. The work grows as their cube."""


def full_jacobian(dynamics: Dynamics) -> dict[tuple[Expr, Expr], Expr]:
    """With the shared sums looked into."""
    return slopes(dynamics.drift, dynamics.moving - {TIME})


def long_loops(dynamics: Dynamics) -> list[list[Expr]]:
    """The groups of three or more variables that all act on each other, directly or not."""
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


def swings(dynamics: Dynamics, length: Expr) -> Iterator[Expr]:
    """For each loop, whether it grows, or turns faster than it decays, within the length.

    Let all but two variables follow those two at once, and the loop is a 2 × 2 system. Its matrix
    is the inverse of their block of (I - h J)⁻¹, whose eigenvalues have the same angles.
    """
    for loop in (loop for loop in long_loops(dynamics) if len(loop) <= _LARGEST):
        places = range(len(loop))
        matrix = implicit_euler(full_jacobian(dynamics), loop, length / LONGEST)
        R = solve(matrix, [[ONE if i == j else ZERO for i in places] for j in places])
        grows = (R[i][i] < 0 for i in places)
        turns = (
            -2 * R[i][j] * R[j][i] > square(R[i][i]) + square(R[j][j])
            for i, j in itertools.combinations(places, 2)
        )
        yield fold("or", [*grows, *turns], ZERO)
