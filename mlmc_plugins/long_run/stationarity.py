"""Tests whether paths have stopped changing in any way that could matter later.

A quantity *drifts* if the two halves of a window differ by more than its fluctuations explain.
With the means a and b of a path's halves, and its variance v over both, the test is

    Σ (a − b)² > 0.6 Σ v,    summed over the paths.

The ratio is 3 for a straight line and 2 for a Brownian motion. For a stationary process with the
correlation time τ it is about 8 τ / length, so the window must be some fourteen such times long.

Drift alone is no fault. The time itself drifts, and so do a phase, a count and the time at which a
timer is due. What matters is whether it will ever change the model's equations, guards or rates,
or the property. So each drifting quantity is continued along its trend, far into the future, and
each of those expressions must then stay as it is now.
"""

from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import COMPARISONS, TIME, Dependence, Expr, apply, rebuild, walk
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.long_run.influences import Influences
from mlmc_plugins.long_run.objection import FROM_EACH_REGIME, Objection, first_named
from mlmc_plugins.long_run.slow_modes import slow_combinations, squared_distance
from mlmc_plugins.long_run.snapshots import Snapshots
from mlmc_plugins.records import Array

_LARGEST_RATIO = 0.6
"""The limit on the ratio above. Independent snapshots give a tenth of it."""
_WINDOWS_AHEAD = 2.0**40
"""A trend is continued for this many times the window's length, which is about 1e12."""
_NEAR_ITS_LIMIT = 0.01
"""An expression has a limit if the second half of that journey changes it by less than this share
of what the whole does."""
_ROUNDING = 1e-11
"""A combination that is conserved may change by this much, through rounding on a long path."""
_BOUNDED_FUNCTIONS = ("sin", "cos", "tan", "external")
"""These may turn a drifting argument into a stationary value. So may a periodic table."""


class Stationary(NamedTuple):
    """What was found if nothing that matters drifts."""

    quantities: list[Expr]
    """The stationary variables, stationary expressions of those that drift, the slowest
    combinations of all these, and the variables' distance from their means."""


def check_stationarity(influences: Influences, snapshots: Snapshots) -> Stationary | Objection:
    """Return the stationary quantities, or else say what is still changing."""
    trends = {x: _trend(snapshots.state[x]) for x in (TIME, *influences.variables)}
    drifting = {x: trend for x, trend in trends.items() if trend is not None}
    if MODE in drifting:
        return Objection("the share of each mode is still changing")
    found = [
        x for x in influences.variables if x not in drifting and x not in influences.non_recurrent
    ]
    drifts = Dependence(drifting)
    variables = [*found]
    found += [each for each in influences.sinusoids if not drifts(each)]
    for part in influences.parts:
        if drifts(part.expression):
            future, x = _Future(part.expression, snapshots, drifting), part.is_change_of
            if future.differs(part.may_grow or x in drifting or x in influences.non_recurrent):
                causes = [n for n in walk([part.expression]) if drifts(n)]
                reason = f"{part.label} is still changing with {first_named(causes, 'the time')}"
                if all(np.mean(drifting[n] != 0) < 0.5 for n in causes if n in drifting):
                    reason += " on some paths and not on most, as if they passed to another regime"
                    return Objection(reason, FROM_EACH_REGIME)
                return Objection(reason)
            found += future.stationary
    found = [*dict.fromkeys(found)]
    # Combinations are chosen on half of the paths and tested on the rest, if there are several.
    half = max(snapshots.paths // 2, 1)
    slow = slow_combinations(found, snapshots.on(slice(half)))
    for values in snapshots.on(slice(-half, None)).of(slow):
        if _trend(values) is not None and np.ptp(values, axis=0).max() > _ROUNDING:
            return Objection(
                "a combination of the variables, such as a total or an energy, is still changing"
            )
    return Stationary([*found, *slow, squared_distance(variables, snapshots)])


def _trend(values: Array) -> Array | None:
    """Return each path's change over a window, or None if the quantity does not drift.

    The change is 0 on a path that does not drift itself.
    """
    values = np.nan_to_num(values, posinf=0, neginf=0)  # A timer that is not set is never due.
    values = values - values[0]
    early, late = np.array_split(values, 2)
    change, variance = late.mean(axis=0) - early.mean(axis=0), values.var(axis=0)
    if (change**2).sum() <= _LARGEST_RATIO * variance.sum():
        return None
    return np.where(change**2 > _LARGEST_RATIO * variance, 2 * change, 0.0)


class _Future:
    """One expression, with whatever drifts in it continued along its trend.

    Drift may cancel in a linear combination, as it does in the time left on a timer. Or it may go
    round, as it does in a sine. The trends are too rough to show that. So wherever it could happen,
    the result is tested for drift itself, and is then continued like a variable or held as it is.
    """

    def __init__(self, root: Expr, snapshots: Snapshots, drifting: dict[Expr, Array]) -> None:
        self._root = _with_gaps(root)
        self._nodes, self._parameters = walk([self._root]), snapshots.parameters
        self._values = dict(zip(self._nodes, snapshots.of(self._nodes), strict=True))
        self._trends = {n: drifting.get(n, 0.0) for n in self._nodes if n in snapshots.state}
        self._reads_a_variable = Dependence(drifting.keys() - {TIME})
        self.stationary: list[Expr] = []
        """The nodes in which drift has cancelled, gone round or reached a limit."""
        self._moving = {n for n in self._nodes if n in drifting}
        linear = set(self._moving)
        for n in self._nodes:
            if not (operands := [a for a in n.args if a in self._moving]):
                continue
            is_linear = linear.issuperset(operands) and _is_linear_in(n, operands)
            if _may_go_round(n) or (is_linear and len(operands) > 1):
                trend = _trend(self._values[n])
                self._trends[n] = 0.0 if trend is None else trend
                if trend is None:
                    self.stationary.append(n)
                    continue
            self._moving.add(n)
            if is_linear:
                linear.add(n)

    def differs(self, may_grow: bool) -> bool:
        """Return whether the future holds anything that the window has not shown.

        This tests each part that has a limit, each part that is yet to change, and unless it
        ``may_grow``, the whole.
        """
        halfway, ahead = (self._after(share * _WINDOWS_AHEAD) for share in (0.5, 1))
        for n, middle, end in zip(self._nodes, halfway, ahead, strict=True):
            if n not in self._moving:
                continue
            now, seen = self._values[n][-1], np.ptp(self._values[n])
            has_a_limit = abs(end - middle) <= _NEAR_ITS_LIMIT * abs(end - now)
            counts = has_a_limit | (seen == 0) | (n is self._root and not may_grow)
            if (counts & ~(abs(end - now) < seen) & (end != now)).any():
                return True
            if has_a_limit.all() and self._reads_a_variable(n):
                if _trend(self._values[n]) is not None:  # Paths still go from one limit to another.
                    return True
                self.stationary.append(n)
        return False

    def _after(self, windows: float) -> list[Array]:
        state = {n: self._values[n][-1] + windows * trend for n, trend in self._trends.items()}
        return [np.asarray(v, float) for v in evaluate(self._nodes, {**self._parameters, **state})]


def _may_go_round(n: Expr) -> bool:
    return n.op in _BOUNDED_FUNCTIONS or (n.op == "table" and bool(n.value.period))


def _is_linear_in(n: Expr, operands: list[Expr]) -> bool:
    """Return whether a node grows in proportion to these operands, as ``floor`` does too."""
    match n.op:
        case "mul":
            return len(operands) == 1
        case "div":
            return n.args[1] not in operands
        case "min" | "max":
            return len(operands) == len(n.args)
    return n.op in ("add", "sub", "neg", "floor")


def _with_gaps(root: Expr) -> Expr:
    """Write each comparison a < b as a − b < 0, so that drift on both sides can cancel."""
    new: dict[Expr, Expr] = {}
    for n in walk([root]):
        args = [new[a] for a in n.args]
        new[n] = apply(n.op, args[0] - args[1], 0) if n.op in COMPARISONS else rebuild(n, args)
    return new[root]
