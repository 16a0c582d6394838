"""What may tell how near a path is to the event. The pilot finds out which of them do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import COMPARISONS, ONE, TIME, ZERO, Expr, apply, select, walk
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.monitors.quantity import NEVER, Quantity
from mlmc_plugins.paths.program import PathProgram

CONSTANT, ELAPSED, OF_THE_STATE = range(3)
"""The places of 1, of the time, and of the first of the rest."""
_MOST_OF_A_KIND, _MOST_VARIABLES = 8, 16
_RARE, _OUT_OF_REACH = 2.0, 40.0
"""In e-folds."""


class Features(NamedTuple):
    values: list[Expr]
    routes: list[int]
    """The places of those that the property or a guard reads. The tail of any one may hold the
    event."""
    causes: list[int]
    """The variables among them."""


def features_of(path_program: PathProgram, quantity: Quantity, hint: Expr | None) -> Features:
    dynamics = path_program.path.dynamics
    conditions = [monitor.goal for monitor in quantity.monitors]
    conditions += [m.inner.goal for m in quantity.monitors if m.inner and m.inner.goal is not None]
    conditions += [condition for condition, _ in quantity.sojourns]
    followed = [value for functional in path_program.functionals for value in functional.values]
    followed += [*map(dynamics.resolve, conditions)]
    gaps = [*_gaps(followed)][:_MOST_OF_A_KIND]
    clocks = [
        *path_program.monitors.candidates.values(),
        *(s.since for s in path_program.monitors.sojourns.values()),
    ]
    kinds = (
        [] if hint is None else [dynamics.resolve(hint)],
        [*map(_distance, followed)],
        gaps,
        [dynamics.rate_of_change(gap) for gap in gaps if not dynamics.is_noisy(gap)],
        [row for functional in path_program.functionals for row in functional.running],
        [hit < NEVER for hit in path_program.monitors.hits if len(path_program.monitors.hits) > 1],
        [select(since < NEVER, TIME - since, -1) for since in clocks],
        _of_the_mode(len(dynamics.model.modes)),
    )
    found = [feature for kind in kinds for feature in kind[:_MOST_OF_A_KIND]]
    found += _nearest_variables(dynamics, followed)[:_MOST_VARIABLES]
    values = [ONE, TIME, *(f for f in dict.fromkeys(found) if not dynamics.is_fixed(f))]
    read = {
        *gaps,
        *(value for functional in path_program.functionals for value in functional.values),
    }
    read |= set(dynamics.x).intersection(walk([*followed, *path_program.watched.gaps]))
    routes = [i for i, f in enumerate(values) if f in read and dynamics.moves(f) and dynamics.noisy]
    return Features(values, routes, [i for i in routes if values[i] in dynamics.x])


def pace_of(watched: WatchedSurfaces) -> Expr:
    """How quickly the noise would have to act, to take the path to a boundary against the drift.

    With the drift μ away from it, that has the chance exp(-2 μ gap / σ²), and must gain an e-fold
    in about every σ² / μ² of time. Only climbs that are rare, and not out of all reach, count.
    """
    pace = ZERO
    for b in (b for b in watched.boundaries if b.noise_coefficients):
        e_folds = 2 * b.rate * b.gap / b.variance
        counts = b.matters & b.ahead & (e_folds > _RARE) & (e_folds < _OUT_OF_REACH)
        pace = apply("max", pace, select(counts, b.rate * b.rate / b.variance, 0))
    return pace


def _gaps(roots: Sequence[Expr]) -> Iterator[Expr]:
    """The difference of the sides of each comparison and each kink, the outermost first."""
    for n in reversed(walk(roots)):
        if n.op in (*COMPARISONS, "min", "max") and MODE not in n.args:
            yield n.args[0] - n.args[1]


def _distance(root: Expr) -> Expr:
    """A number as it is, and for a condition one that is negative where that holds."""
    found: dict[Expr, Expr] = {}
    for n in walk([root]):
        if n.op in COMPARISONS:
            gap = n.args[0] - n.args[1]
            found[n] = {"eq": abs(gap), "ne": -abs(gap)}.get(n.op, gap)
        elif n.op in ("and", "or", "not"):
            parts = (found.get(a, -a) for a in n.args)
            found[n] = apply({"and": "max", "or": "min", "not": "neg"}[n.op], *parts)
    return found.get(root, root)


def _of_the_mode(count: int) -> list[Expr]:
    if 2 < count <= _MOST_OF_A_KIND:
        return [apply("eq", MODE, i) for i in range(count)]
    return [MODE] * (count > 1)


def _nearest_variables(dynamics: Dynamics, watched: Sequence[Expr]) -> list[Expr]:
    """Those that the property uses, then those that act on them, and so on."""
    causes = {
        x: [*dynamics.rows.get(x, {}).values(), *dynamics.walls.get(x, ())] for x in dynamics.x
    }
    causes[MODE] = []
    for x, drift in dynamics.drift.items():
        causes[x].append(drift)
    for transition in dynamics.model.transitions:
        parts = (
            transition.when,
            transition.rate,
            *transition.reset.values(),
            *transition.targets.values(),
        )
        for x in causes:
            if x.value in transition.reset or (x is MODE and transition.targets):
                causes[x] += [dynamics.resolve(e) for e in parts if e is not None] + [MODE]
    found: list[Expr] = []
    seen: set[Expr] = set()
    while watched:
        seen.update(nodes := walk(watched, seen))
        found += (new := [n for n in nodes if n in causes])
        watched = [cause for x in new for cause in causes[x]]
    return [x for x in found if x is not MODE]
