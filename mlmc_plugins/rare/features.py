"""The features of a path: numbers that may tell how near it is to the event.

They are read off the model and the property. The pilot finds out which of them are of use.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import COMPARISONS, ONE, TIME, Expr, apply, select, walk
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.monitors.quantity import NEVER, Quantity
from mlmc_plugins.paths.program import PathProgram

# The list of features starts with the constant 1 and the time. Those of the state follow.
CONSTANT, ELAPSED, FIRST_OF_THE_STATE = range(3)

_MOST_OF_A_KIND = 8
"""Every feature is computed after every stage and searched by the pilot, so their number is
limited."""
_MOST_VARIABLES = 16
"""At most this many of the model's variables are features, for the same reason."""
_LARGEST = 1e100
"""Features are confined to this size, so that their squares are finite."""


class Features(NamedTuple):
    values: list[Expr]
    routes: list[int]
    """These are the places of the features that the property or a guard reads. The tail of any one
    of them may hold the event."""
    route_variables: list[int]
    """These are the places of the model's variables among those, and of any other that is
    compared with something. Routes to the event are told apart by which of them is rarest."""
    constants: list[int]
    """These are the places of the constants in which the units of a population differ."""


def features_of(path_program: PathProgram, hint: Expr | None) -> Features:
    """Choose the features. ``hint`` is the user's option ``score``, if it was given."""
    dynamics, monitors = path_program.path.dynamics, path_program.monitors
    arguments = [value for functional in path_program.functionals for value in functional.values]
    followed = [*arguments, *map(dynamics.resolve, _conditions(path_program.quantity))]
    gaps = [*_gaps(followed)][:_MOST_OF_A_KIND]
    start_times = [*monitors.candidates.values(), *(s.since for s in monitors.sojourns.values())]
    kinds = (
        [] if hint is None else [dynamics.resolve(hint)],
        [*map(_signed_distance, followed)],
        gaps,
        [dynamics.rate_of_change(gap) for gap in gaps if not dynamics.is_noisy(gap)],
        [row for functional in path_program.functionals for row in functional.running],
        [hit < NEVER for hit in monitors.hits] if len(monitors.hits) > 1 else [],
        [select(since < NEVER, TIME - since, -1) for since in start_times],
        _of_the_mode(len(dynamics.model.modes)),
    )
    found = [feature for kind in kinds for feature in kind[:_MOST_OF_A_KIND]]
    found += _nearest_variables(dynamics, followed)[:_MOST_VARIABLES]
    if path_program.quantity.is_long_run:
        totals, waits = _totals(path_program), _waits(path_program)
        found = [waits.get(f, f) for f in found if totals.isdisjoint(walk([f]))]
        found += _cycles(dynamics, [*followed, *_steering(path_program)])[:_MOST_OF_A_KIND]
    values = [ONE, TIME, *(f for f in dict.fromkeys(found) if not dynamics.is_fixed(f))]
    own = path_program.own_parameters
    constants, values = [*range(len(values), len(values) + len(own))], [*values, *own]

    read = {*gaps, *arguments}
    read |= set(dynamics.x).intersection(walk([*followed, *path_program.watched.gaps]))
    routes = [i for i, f in enumerate(values) if f in read and dynamics.moves(f) and dynamics.noisy]
    resets = [dynamics.resolve(e) for t in dynamics.model.transitions for e in t.reset.values()]
    compared = set(walk([*gaps, *path_program.watched.gaps, *_gaps(resets)]))
    variables = [
        i for i, f in enumerate(values) if f in dynamics.x and (i in routes or f in compared)
    ]
    return Features([*map(_finite, values)], routes, variables, constants)


def _totals(path_program: PathProgram) -> set[Expr]:
    """Return the variables that only record what a long-run value has gained, as a count does.

    That is in the sample already (``instalments``), and says nothing of what a path will yet add.
    """
    dynamics, calls = path_program.path.dynamics, path_program.quantity.calls
    totals = {x for functional in path_program.functionals for x in functional.running}
    steering = set(walk(_steering(path_program)))
    for call, functional in zip(calls, path_program.functionals, strict=True):
        if call.functional.declared("long_run_of") == "change":
            totals |= set(dynamics.x).intersection(walk(functional.values)) - steering
    return totals


def _waits(path_program: PathProgram) -> dict[Expr, Expr]:
    """Map each variable that a guard compares with the time to the time left until then."""
    variables, waits = set(path_program.path.dynamics.x), {}
    for gap in path_program.watched.gaps:
        for due in variables.intersection(gap.args):
            if gap.op == "sub" and TIME in gap.args:
                waits[due] = select(due < NEVER, apply("max", due - TIME, 0), 0)
    return waits


def _steering(path_program: PathProgram) -> list[Expr]:
    """List the drifts, the noise coefficients, the rates and the gaps to the boundaries."""
    dynamics = path_program.path.dynamics
    noise = [g for row in dynamics.rows.values() for g in row.values()]
    rates, gaps = path_program.rates.values(), path_program.watched.gaps
    return [*dynamics.drift.values(), *noise, *rates, *gaps]


def _cycles(dynamics: Dynamics, roots: Sequence[Expr]) -> list[Expr]:
    """List functions of the time alone that tell the phase of a periodic forcing."""
    found = []
    for n in walk(roots):
        read = set(walk([n])) if n.op in ("sin", "cos", "floor") else set()
        if TIME in read and read.isdisjoint(dynamics.x):
            phase = n.args[0]
            found += [phase - n] if n.op == "floor" else [apply(f, phase) for f in ("sin", "cos")]
    return [*dict.fromkeys(found)]


def _finite(feature: Expr) -> Expr:
    """A feature only guides the effort, so it does no harm to replace a NaN by 0."""
    return select(apply("isnan", feature), 0, apply("confine", feature, -_LARGEST, _LARGEST))


def _conditions(quantity: Quantity) -> list[Expr]:
    """List the conditions that the property watches for."""
    conditions = [monitor.goal for monitor in quantity.monitors]
    conditions += [m.inner.goal for m in quantity.monitors if m.inner and m.inner.goal is not None]
    return conditions + [condition for condition, _ in quantity.sojourns]


def _gaps(roots: Sequence[Expr]) -> Iterator[Expr]:
    """Yield the difference of the sides of each comparison, min and max, the outermost first."""
    for n in reversed(walk(roots)):
        if n.op in (*COMPARISONS, "min", "max") and MODE not in n.args:
            yield n.args[0] - n.args[1]


def _signed_distance(root: Expr) -> Expr:
    """Turn a condition into a number that is negative where it holds. A number stays as it is."""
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
    """The order of modes means nothing, so each gets an indicator unless there are too many."""
    if count <= 1:
        return []
    if 2 < count <= _MOST_OF_A_KIND:
        return [apply("eq", MODE, i) for i in range(count)]
    return [MODE]


def _nearest_variables(dynamics: Dynamics, roots: Sequence[Expr]) -> list[Expr]:
    """List the variables that the roots read, then those that act on them, and so on."""
    causes = _causes(dynamics)
    found: list[Expr] = []
    seen: set[Expr] = set()
    while roots:
        nodes = walk(roots, seen)
        seen.update(nodes)
        new = [n for n in nodes if n in causes]
        found += new
        roots = [cause for x in new for cause in causes[x]]
    times = {x for delay in dynamics.model.delays for x in (delay.next_record, delay.next_event)}
    return [x for x in found if x is not MODE and x not in times]


def _causes(dynamics: Dynamics) -> dict[Expr, list[Expr]]:
    """Map each variable, and the mode, to the expressions that take part in changing it."""
    causes = {
        x: [*dynamics.rows.get(x, {}).values(), *dynamics.walls.get(x, ())] for x in dynamics.x
    }
    causes[MODE] = []
    for x, drift in dynamics.drift.items():
        causes[x].append(drift)
    for t in dynamics.model.transitions:
        parts = (t.when, t.rate, *t.reset.values(), *t.targets.values())
        for x in causes:
            if x.value in t.reset or (x is MODE and t.targets):
                causes[x] += [dynamics.resolve(e) for e in parts if e is not None] + [MODE]
    return causes
