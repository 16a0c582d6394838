"""Whether the noise could carry a step over a thin layer: a membrane, a sink or a narrow barrier.

A single jump or a single steep rise is met by every path that passes it. A layer has two edges, and
a step that clears both feels nothing, on every level until the steps are as short as it is thin.
Its edges are two *fronts* in the same variables, a front and a wall or a boundary, or the two sides
of a curved front.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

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
from hybrid_models.expressions.ranges import Range
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.branches import is_jump, nearest_knot, switch_of, to_knots
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.relevance import relevance
from mlmc_plugins.simulation.tables import (
    amplifies,
    past_nearest_rise,
    room_from_faint_spikes,
    room_from_spikes,
)
from mlmc_plugins.stepsize import staircases

_SAME_PLACE = 1e-7
"""Fronts closer than this share of a step's noise are one."""
_TURNS = 4.0
"""The variance, in radians², that an angle may gain in a step of level 0."""
_REACH, _CLOSE = 3.0, 0.2
"""A step may cross so many of its standard deviations, and cannot resolve this share of that."""
_LIKELY_REACH, _THROW = 2.0, 4.0
"""In standard deviations of a step of level 0: how far it looks, and how far a drift there may move
it."""
_LEAST_JUMP = 0.01
"""A smaller relative jump in a variance is taken for none."""
_TIES = ("eq", "ne")
"""These hold on a whole stair of a rounding, which is then a layer."""
_FOOT, _SHOULDER = 0.25, 0.75
"""A table's fronts are at these shares of its range, either side of the middle like a sigmoid's."""
_MOST_LOOKUPS = 8
"""A function of more is not tried with a faint spike in each, to keep the program short."""


class Front(NamedTuple):
    """Where a function changes sharply: the surface on which its gap is 0."""

    surface: Boundary
    is_pole: bool = False


def fronts(dynamics: Dynamics, roots: Sequence[Expr], rates: Sequence[Expr]) -> list[Front]:
    """Those that the noise moves a path across. A steep rise in a rate counts as a layer too."""
    nodes, matters = walk(roots), _in_this_mode(dynamics, roots)
    folded = _folded(nodes) | {n for n in walk(rates) if n.op == "exp"}
    found = [
        Front(Boundary(dynamics, gap, matters=matters[n] & wraps))
        for n, wraps in staircases.sawteeth(dynamics, roots).items()
        for gap in to_knots(None, n.args[0])
    ]
    for n in nodes:
        for gap, is_pole in _gaps(dynamics, n, n in folded):
            places = [(gap, ONE)]
            if not is_pole:
                places += staircases.hidden(dynamics, gap, walk([gap]) if n.op in _TIES else folded)
            for place, counts in places:
                if (
                    surface := Boundary(dynamics, place, matters=matters[n] & counts)
                ).noise_coefficients:
                    found.append(Front(surface, is_pole))
    return found


def stairs(dynamics: Dynamics, roots: Sequence[Expr]) -> Iterator[Front]:
    """The nearest front of each rounding and each table, which may make a layer with any other."""
    folded, ramps = _folded(walk(roots)), staircases.ramps(dynamics, roots)
    for n, matters in _in_this_mode(dynamics, roots).items():
        if n.op not in ("floor", "table") or not dynamics.noise_coefficients(n.args[0]):
            continue
        shares = (_FOOT, _SHOULDER) if n in folded else (_FOOT,)
        is_edge = ~ramps.get(n, ZERO)
        for x, counts in [(n.args[0], ONE), *staircases.hidden(dynamics, n.args[0], ())]:
            if n.op == "floor":
                gaps = [x - nearest_knot(None, x)]
            else:
                gaps = [past_nearest_rise(n.value, x, share) for share in shares]
            for gap in dict.fromkeys(gap for gap in gaps if gap is not ZERO):
                yield Front(Boundary(dynamics, gap, matters=matters & counts & is_edge))


def edges(
    dynamics: Dynamics, roots: Sequence[Expr], rates: Sequence[Expr]
) -> Iterator[tuple[Boundary, Expr]]:
    """Each front but for poles, and each table's nearest knot, with the distance to it."""
    yield from (
        (f.surface, abs(f.surface.gap)) for f in fronts(dynamics, roots, rates) if not f.is_pole
    )
    yield from knots(dynamics, roots)


def knots(dynamics: Dynamics, roots: Sequence[Expr]) -> Iterator[tuple[Boundary, Expr]]:
    """The noisy argument of each table or rounding, with its distance from the nearest knot."""
    for n, matters in _in_this_mode(dynamics, roots).items():
        if n.op in ("floor", "table") and dynamics.noise_coefficients(x := n.args[0]):
            yield Boundary(dynamics, x, matters=matters), apply("min", *to_knots(n.value, x))


def folds(dynamics: Dynamics, roots: Sequence[Expr]) -> Iterator[Boundary]:
    """Where a noisy ``abs`` turns back. What rises towards that place is a spike in space."""
    for n, matters in _in_this_mode(dynamics, roots).items():
        if n.op == "abs" and dynamics.noise_coefficients(n.args[0]):
            yield Boundary(dynamics, n.args[0], matters=matters)


def reach_two(found: Sequence[Front], ends: Sequence[Boundary], length: Expr) -> Iterator[Expr]:
    """For each set of variables: whether a step's noise reaches two of its fronts and ``ends``."""
    groups = collections.defaultdict(list)
    for surface in (front.surface for front in found if not front.is_pole):
        groups[frozenset(surface.normal.keys() & surface.dynamics.noisy)].append(surface)
    for end in ends:
        groups.get(frozenset(end.normal.keys() & end.dynamics.noisy), []).append(end)
    for group in (group for group in groups.values() if len(group) > 1):
        first, last = INFINITY, -INFINITY
        for b in group:
            towards = select(next(iter(b.noise_coefficients.values())) < 0, -1, 1)
            place = towards * b.gap / apply("sqrt", b.variance)
            within = b.matters & (2 * place * place < length)
            first = select(within & (place < first), place, first)
            last = select(within & (place > last), place, last)
        yield (first < last) & ((last - first) * (last - first) > _SAME_PLACE**2 * length)


def throws(dynamics: Dynamics, length: Expr) -> Iterator[Expr]:
    """For each front in the drift: whether a step's noise reaches a drift across it that would
    outrun the noise. A stage of the stepper that landed there would throw the path far off."""
    for n, matters in _in_this_mode(dynamics, [*dynamics.drift.values()]).items():
        gaps = [gap for gap, is_pole in _gaps(dynamics, n, False) if not is_pole]
        for gap in n.args if n.op == "table" else gaps:
            b = Boundary(dynamics, gap)
            if not b.noise_coefficients or n not in walk([b.rate]):
                continue
            scale = apply("sqrt", _LIKELY_REACH**2 * length / b.variance)
            moves = [
                scale
                * total(
                    a * b.noise_coefficients.get(k, ZERO)
                    for k, a in dynamics.noise_coefficients(arg).items()
                )
                for arg in n.args
            ]
            for side in (1, -1):
                moved = [a + side * move for a, move in zip(n.args, moves, strict=True)]
                there = n.value.of(*moved) if n.op == "table" else apply(n.op, *moved)
                change = substitute([b.rate], {n: there})[0] - b.rate
                yield matters & (change * change * length > _THROW**2 * b.variance)


def ripples(dynamics: Dynamics, roots: Sequence[Expr], length: Expr) -> Iterator[Expr]:
    """For each angle: whether a step's noise takes it over a whole crest."""
    for n, matters in _in_this_mode(dynamics, roots).items():
        if n.op in ("sin", "cos", "tan") and dynamics.is_noisy(n):
            yield matters & (dynamics.variance_rate(n.args[0]) * length > _TURNS)


def spikes(
    dynamics: Dynamics, roots: Sequence[Expr], rates: Sequence[Expr], length: Expr
) -> Iterator[Expr]:
    """For each table whose argument has noise: whether a step could take it over a spike.

    A faint one counts where what reads the table makes much of it, as ``exp(-energy(x))`` does.
    """
    banded, readers = _banded(walk(roots)), _readers(dynamics, roots)
    for n, matters in _in_this_mode(dynamics, roots).items():
        if n.op == "table" and (variance := dynamics.variance_rate(n.args[0])) is not ZERO:
            rooms = [(room_from_spikes(n.value, n.args[0], n in banded and is_jump(n)), ONE)]
            for faint, height in room_from_faint_spikes(n.value, n.args[0]):
                tests = (amplifies(r, n, height, r in rates) for r in readers[n])
                rooms.append((faint, fold("or", tests, ZERO)))
            drifted = dynamics.rate_of_change(*n.args) * length
            for room, counts in rooms:
                if room is not None:
                    is_in_reach = variance * length + drifted * drifted > 2 * room * room
                    yield matters & (variance > 0) & is_in_reach & counts


def nears_a_jump_in_noise(dynamics: Dynamics, step: Expr) -> Expr:
    """Whether a step may cross a surface where the noise across that surface jumps, or changes so
    steeply that it might as well."""
    found = []
    entries = [entry for column in dynamics.columns for entry in column.values()]
    for n, matters in _in_this_mode(dynamics, entries).items():
        gaps = [] if n.op in ("abs", "min", "max") else _gaps(dynamics, n, False)
        edge = ZERO
        if n.op in ("floor", "table"):
            gaps, edge = [(n.args[0], False)], nearest_knot(n.value, n.args[0])
        for gap, is_pole in gaps:
            b = Boundary(dynamics, gap)
            if n not in walk([b.variance]):
                continue
            reach = _REACH * apply("sqrt", b.variance * step)
            is_sharp = ONE if is_pole else _is_sharp(b, edge, reach)
            found.append(matters & (abs(gap - edge) < reach) & is_sharp)
    return fold("or", found, ZERO)


def _readers(dynamics: Dynamics, roots: Sequence[Expr]) -> dict[Expr, list[Expr]]:
    """For each lookup in a table with a noisy argument, the roots that do more than return it."""
    found = collections.defaultdict(list)
    for root in dict.fromkeys(roots) if any(n.op == "table" for n in walk(roots)) else ():
        lookups = [n for n in walk(root.args) if n.op == "table" and dynamics.is_noisy(n)]
        for n in lookups if len(lookups) <= _MOST_LOOKUPS else ():
            found[n].append(root)
    return found


def _is_sharp(b: Boundary, edge: Expr, reach: Expr) -> Expr:
    """Whether most of the variance's change within reach of an edge is close to that edge."""

    def change(distance: Expr) -> Expr:
        above, below = (
            substitute([b.variance], b.state_at(edge + d))[0] for d in (distance, -distance)
        )
        return abs(above - below)

    return change(_CLOSE * reach) > 0.5 * change(reach) + _LEAST_JUMP * b.variance


def _in_this_mode(dynamics: Dynamics, roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """A test of what moves may come out either way within a step."""
    tests = (n.args[0] for n in walk(roots) if n.op == "select")
    return relevance(roots, {test: Range(ZERO, ONE) for test in tests if dynamics.moves(test)})


def _gaps(dynamics: Dynamics, n: Expr, is_folded: bool) -> list[tuple[Expr, bool]]:
    """A sigmoid is one front, unless it is squared or used twice, which can make a bump of it."""
    if not n.args or n.op in ("floor", "table") or not any(map(dynamics.is_noisy, n.args)):
        return []
    if (switch := switch_of(n)) is not None:
        return [(switch, False)]
    if n.op in _TIES:
        return [(n.args[0] - n.args[1], False)]
    if n.op in ("exp", "tanh", "atan", "erf"):
        exponent = n.args[0]
    elif n.op == "pow" and dynamics.is_noisy(n.args[1]):
        exponent = n.args[1] * apply("log", n.args[0])
    elif n.op == "div":
        return [(n.args[1], True)]
    elif n.op == "log" or (n.op == "pow" and (n.args[1] < 0) is not ZERO):
        return [(n.args[0] if n.op == "log" else select(n.args[1] < 0, n.args[0], ONE), True)]
    else:
        return []
    return [(exponent + 1, False), *[(exponent - 1, False)] * is_folded]


def _folded(nodes: Sequence[Expr]) -> set[Expr]:
    """The nodes that reach a root by two ways, or through a power or an ``abs``."""
    uses = collections.Counter(a for n in nodes for a in n.args)
    folded = {n for n, count in uses.items() if count > 1}
    for n in reversed(nodes):
        if n in folded or n.op in ("pow", "abs"):
            folded.update(n.args)
    return folded


def _banded(nodes: Sequence[Expr]) -> set[Expr]:
    """The nodes of which a band of values may be picked: by a tie, a table, or a folded test."""
    picked = walk(a for n in nodes if n.op in (*_TIES, "table") for a in n.args)
    tested = walk(a for n in nodes if switch_of(n) is not None for a in n.args)
    return {*picked, *_folded(nodes).intersection(tested)}
