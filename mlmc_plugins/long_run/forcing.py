"""Tests whether a window of time is typical of all that the model's time dependence will do.

Paths cannot show a season that has not come, so this looks at the expressions themselves.
"""

import itertools
import math
from collections.abc import Mapping, Set

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import COMPARISONS, TIME, Dependence, Expr, walk
from hybrid_models.model import Transition
from mlmc_plugins.long_run.influences import Influences
from mlmc_plugins.long_run.objection import Objection
from mlmc_plugins.long_run.snapshots import Snapshots
from mlmc_plugins.records import Array

_FEWEST_CYCLES = 2
"""The window must hold this many of the slowest cycle, and of the slowest beat between two."""
_HARMONICS = 8
"""Beats are found between this many harmonics of each cycle. Higher ones have little amplitude."""
_SAME_FREQUENCY = 1e-12
"""Frequencies that differ by less than this share are equal but for rounding."""

_EARLIER_WINDOWS, _LATER_WINDOWS = 10, 20
"""Other windows are sampled too, each four times as late as the last, up to about 1e12 times."""
_TIMES_IN_ANOTHER_WINDOW = 1024
"""A later pulse is seen if it lasts for about a thousandth of its own time."""
_TIMES_IN_THE_WINDOW = 2**16
"""This is more than all the later windows have, so that a brief pulse which recurs is seen here
too."""
_TOLERANCE = 0.1
"""Later values, and their means, may differ from the window's by this share of their whole range.
A smaller tolerance would be broken by the sampling of the times."""


def later_change(influences: Influences, snapshots: Snapshots) -> Objection | None:
    """Say what the window has not shown of the time dependence, if anything."""
    start, end = snapshots.times[[0, -1]]
    if (period := longest_period(influences, snapshots)) * _FEWEST_CYCLES > end - start:
        return Objection(f"the model has not gone through its cycle of {period:.3g} often enough")
    reads_the_time, reads_the_state = Dependence({TIME}), Dependence({*influences.variables})
    seen = {TIME}
    for part in influences.parts:
        timed = filter(reads_the_time, walk([part.expression]))
        nodes = [
            n for n in timed if n not in seen and (n.op == "external" or not reads_the_state(n))
        ]
        seen.update(nodes)
        try:
            if nodes and not _is_typical(nodes, snapshots):
                return Objection(f"{part.label} will still change with the time")
        except ModelError:
            return Objection(f"{part.label} cannot be evaluated at all later times")
    return None


def longest_period(influences: Influences, snapshots: Snapshots) -> float:
    """Return the longest period of any cycle in the model's form, or of a beat between two."""
    state, parameters = {*influences.variables}, snapshots.parameters
    nodes = walk(part.expression for part in influences.parts)
    found = [_frequency_of_a_function(n, state, parameters) for n in nodes]
    found += [_frequency_of_a_timer(each, state, parameters) for each in influences.transitions]
    harmonics = sorted({k * f for f in filter(math.isfinite, found) for k in range(_HARMONICS + 1)})
    gaps = (b - a for a, b in itertools.pairwise(harmonics) if b - a > _SAME_FREQUENCY * b)
    return 1 / min(gaps, default=math.inf)


def _frequency_of_a_function(n: Expr, state: Set[Expr], parameters: Mapping[Expr, float]) -> float:
    """Return the frequency of a periodic function of a linear argument in t, or else 0."""
    cycle = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0}.get(n.op)
    cycle = n.value.period if n.op == "table" else cycle
    if not (cycle and state.isdisjoint(walk(n.args))):
        return 0.0
    a, b, c = (float(evaluate(n.args, {**parameters, TIME: t})[0]) for t in (0, 1, 2))
    return abs(b - a) / cycle if math.isclose(b - a, c - b, rel_tol=1e-6) else 0.0


def _frequency_of_a_timer(
    transition: Transition, state: Set[Expr], parameters: Mapping[Expr, float]
) -> float:
    """Return the frequency of a periodic transition, or else 0.

    ``every`` is lowered to a guard g(t, n) ≥ 0 that is linear in both, and a reset n → n′. Its
    frequency is |g(1, 0) − g(0, 0)| / |g(0, 0′) − g(0, 0)|.
    """
    if transition.when is None or transition.when.op not in COMPARISONS:
        return 0.0
    gap = transition.when.args[0] - transition.when.args[1]
    read = [n for n in walk([gap]) if n in state or n.op == "mode"]
    if len(read) != 1 or (reset := transition.reset.get(read[0].value)) is None:
        return 0.0
    (count,) = read
    if any(n is TIME or n.op in ("draw", "mode") or n in state - {count} for n in walk([reset])):
        return 0.0

    def at(expression: Expr, t: float, n: float) -> np.float64:
        return np.float64(evaluate([expression], {**parameters, TIME: t, count: n})[0])

    now, after_a_reset = at(gap, 0, 0), at(gap, 0, at(reset, 0, 0))
    return float(abs((at(gap, 1, 0) - now) / (after_a_reset - now)))


def _is_typical(nodes: list[Expr], snapshots: Snapshots) -> bool:
    """Return whether each node that stays bounded takes later the values that it does now.

    A Python function may read the state too, which is then taken from the snapshots.
    """
    (start, end), random = snapshots.times[[0, -1]], np.random.default_rng(0)

    def within(first: float, last: float, count: int) -> list[Array]:
        state = {x: np.resize(v, count) for x, v in snapshots.state.items()}
        state[TIME] = (
            first + (last - first) * (random.permutation(count) + random.random(count)) / count
        )
        found = evaluate(nodes, {**snapshots.parameters, **state})
        return [np.broadcast_to(values, count).astype(float) for values in found]

    edges = end * 4.0 ** np.arange(-_EARLIER_WINDOWS, _LATER_WINDOWS + 1)
    windows = [within(a, b, _TIMES_IN_ANOTHER_WINDOW) for a, b in itertools.pairwise(edges)]
    for now, *others in zip(within(start, end, _TIMES_IN_THE_WINDOW), *windows, strict=True):
        later = np.array(others[_EARLIER_WINDOWS:])
        tolerance = _TOLERANCE * np.ptp(np.append(others, now))
        means = later.mean(axis=1)
        is_bounded = abs(means[-1] - means[-_LATER_WINDOWS // 4]) <= tolerance
        leaves_its_range = (
            later.min() < now.min() - tolerance or later.max() > now.max() + tolerance
        )
        if is_bounded and (leaves_its_range or abs(means - now.mean()).max() > tolerance):
            return False
    return True
