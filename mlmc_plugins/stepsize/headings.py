"""Boundaries, walls and peaks that lie different ways.

Two bridge maxima take one draw if they have one heading, and are independent otherwise. For noise
that is partly shared neither is right, so a step must not reach both, or else must be short.
"""

from collections.abc import Iterable, Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, select, total
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, noise_direction_of

_TWO_WAYS = 2.0
"""How many times the time to reach both a step of level 0 may be."""
_PARALLEL = 1e-5
"""Unit vectors that differ by less are one direction."""


def reaches_two(boundaries: list[Boundary], walls: list[Boundary], length: Expr) -> Expr:
    """Whether the noise can reach two boundaries that lie different ways.

    A wall counts even if the path is on it, but only against what moves the same variables.
    """
    found = _two_headings(boundaries, [], length)
    sharing: dict[frozenset[Expr], list[Boundary]] = {}
    for wall in walls:
        sharing.setdefault(frozenset(wall.normal), []).append(wall)
    for variables, own in sharing.items():
        found |= _two_headings(
            [b for b in boundaries if variables.issuperset(b.normal)], own, length
        )
    return found


def _two_headings(boundaries: list[Boundary], walls: list[Boundary], length: Expr) -> Expr:
    if len(boundaries) + len(walls) < 2:
        return ZERO
    surfaces = [*boundaries, *walls]
    within = {
        b: (ONE if b in walls else b.matters & b.ahead)
        & (_TWO_WAYS * b.gap * b.gap < b.variance * length)
        for b in surfaces
    }
    found = _differ([(within[b], noise_direction_of(b.noise_coefficients)) for b in surfaces])
    if all(len(b.noise_coefficients) == 1 for b in surfaces):
        return found
    # With one heading, their unit vectors may still differ in some Wiener process's part.
    parts: dict[int, list[tuple[Expr, Expr]]] = {}
    for b in surfaces:
        for k, loading in b.noise_coefficients.items():
            parts.setdefault(k, []).append((within[b], loading / apply("sqrt", b.variance)))
    count = total(within.values())
    for own in parts.values():
        some_lack_it = total(counts for counts, _ in own) < count
        found |= _differ([*own, *[(some_lack_it, ZERO)] * (len(own) < len(surfaces))])
    return found


def correlated(surfaces: Iterable[Boundary]) -> set[Boundary]:
    """Those that share a Wiener process with one in other variables."""
    users: dict[int, list[Boundary]] = {}
    for b in surfaces:
        for k in b.noise_coefficients:
            users.setdefault(k, []).append(b)
    shared = (own for own in users.values() if len({frozenset(b.normal) for b in own}) > 1)
    return {b for own in shared for b in own}


def _differ(values: Sequence[tuple[Expr, Expr]]) -> Expr:
    """Whether those whose condition holds are not all alike."""
    least, most = INFINITY, -INFINITY
    for counts, value in values:
        least = select(counts & (value < least), value, least)
        most = select(counts & (value > most), value, most)
    return least + _PARALLEL < most
