"""Variation within reach: no function may do anything within a step that the step would not see.

A dose exp(-((t - 7) / 1e-4)²), a membrane between x = 1 and x = 1.001, or a signal that fades with
distance would otherwise be missed on every level alike, so that no correction would show the error.
"""

import collections
from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    Substitution,
    apply,
    fold,
    select,
    total,
    walk,
)
from hybrid_models.expressions.ranges import Range, hull, ranges
from hybrid_models.expressions.table import Table
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import switch_of
from mlmc_plugins.equations.gap_jumps import flat_jumps
from mlmc_plugins.equations.noise_zeros import noise_zeros
from mlmc_plugins.equations.relevance import relevance
from mlmc_plugins.stepsize import scales
from mlmc_plugins.stepsize.criterion import (
    ALL_HALVINGS,
    LENGTH,
    Coefficient,
    Criterion,
    Limit,
)

_TINY = 1e-4
"""A box that is this share of the reach holds only the slope, and is still far above rounding."""


@dataclass
class VariationWithinReach(Criterion):
    name = "variation within reach"
    remedy = "widen its narrow feature, bound its pole, or put a transition or a wall in its place"
    most_hazard: float = 2.0
    """A rate's range within reach, times h, may be this large."""
    most_hidden: float = 2.0
    """A function's range within reach may be this many times its change across the reach."""
    least_hidden: float = 0.1
    """A range below this share of the function's size is neglected. Only its square would bias."""
    inset: float = 0.1
    """The change across the reach is read this share of it in from each end, so that a layer along
    a wall lies outside it."""
    most_steepening: float = 3.0
    """A gap may fall this many times further within reach than its slope says."""

    def limits(self) -> Iterator[Limit]:
        setting = self.setting
        for each in setting.coefficients:
            yield from self.abrupt_operations(each.expression, each.subject)
            yield from self.varying_rate(each) if each.role == "rate" else self.hidden_layers(each)
        for b in (*setting.watched.boundaries, *(wall.boundary for wall in setting.watched.walls)):
            yield from self.abrupt_operations(b.gap, setting.subject_of(b))
        for b in setting.watched.boundaries:
            yield from self.sudden_approach(b)

    def abrupt_operations(self, root: Expr, subject: str) -> Iterator[Limit]:
        """Along the drift, each operation must stay within its own scale.

        This applies where the drift moves the argument further than the noise does. With no noise
        at all, steps end at jumps and kinks anyway.
        """
        dynamics, reach = self.setting.dynamics, self.setting.reach
        found = ranges([root], reach.by_drift)
        relevant, exponentials = relevance([root], found), {n for n in found if n.op == "exp"}
        for n in walk([root]):
            if n.op == "external":  # Python code often applies a special function to its arguments.
                wide = (scales.leaves_unit_scale(found[a]) for a in n.args if a in found and a.args)
                yield Limit(relevant[n] & fold("or", wide, ZERO), subject)
        for n, argument in scales.arguments(root, dynamics).items():
            if n.op == "div" and dynamics.moving.isdisjoint(walk([argument], exponentials)):
                continue  # The exponential of a logistic curve is limited already.
            variance = dynamics.variance_rate(argument)
            if n.op in scales.PERIODIC:  # Noise that spans a crest would alias it.
                yield Limit(relevant[n] & (variance * LENGTH > 4), subject)
            if (span := ranges([argument], found).get(argument)) is not None:
                # A drift away from a root's zero soon has the noise that is found beyond it.
                outside = self.setting.out_of_layers(variance)
                variance = select(scales.is_root(n), outside, variance)
                outruns_noise = ONE if variance is ZERO else span.width**2 > 4 * variance * LENGTH
                counts = outruns_noise & (ONE if switch_of(n) is None else variance > 0)
                is_exceeded = relevant[n] & counts & scales.is_abrupt(n, argument, found)
                # A root may hide a turn on the way to its zero, as a distance does in a fly-by. On
                # the way from there, as in a Weibull hazard, the corrections show its error.
                nears_zero = span.sizes.low < abs(argument)
                yield Limit(is_exceeded & scales.is_root(n) & nears_zero, subject)
                yield Limit(is_exceeded & ~scales.is_root(n), subject, ALL_HALVINGS)

    def varying_rate(self, rate: Coefficient) -> Iterator[Limit]:
        """No step may spend much hazard by a change of the rate, however narrow that change is.

        Steps then land in a thin sink in proportion to its width, and none counts for too much.
        """
        width = self.setting.reach.enclose(rate.expression).width
        yield Limit(width * LENGTH > self.most_hazard, rate.subject, ALL_HALVINGS)

    def hidden_layers(self, coefficient: Coefficient) -> Iterator[Limit]:
        """Under noise, a function's range within reach must show in its change across the reach.

        A single jump passes this, and every step that crosses it feels it. A layer with two edges
        does not. In a drift it matters only if it would outweigh the variable's own noise.
        """
        dynamics, reach = self.setting.dynamics, self.setting.reach
        for part in self._narrow_parts(coefficient.expression):
            if coefficient.role == "noise" and self._only_guards_a_root(part, coefficient.variable):
                continue
            box = reach.box(part)
            ends = self._opposite_points(part, box)
            whole, seen = reach.enclose(part, _inner(box)), hull(*(at(part) for at in ends))
            allowed = self.most_hidden * seen.width + self.least_hidden * seen.sizes.high
            is_hidden = (whole.width > allowed) & self._may_have_a_layer(part, _inner(box), ends)
            variances = (dynamics.variance_rate(x) for x in box)
            is_hidden &= total(variances) > 0  # Without noise, steps end at each edge.
            if coefficient.role == "drift" and coefficient.variable is not None:
                is_hidden &= whole.width**2 * LENGTH > dynamics.variance_rate(coefficient.variable)
            yield Limit(is_hidden, coefficient.subject, ALL_HALVINGS)

    def sudden_approach(self, b: Boundary) -> Iterator[Limit]:
        """A gap must not be able to close while its slope gives no warning.

        Its fall within reach is compared with its fall within a tiny share of the reach. Interval
        arithmetic overstates both by the same factor, which cancels.
        """
        reach, held = self.setting.reach, {n: Range(n, n) for n in flat_jumps(b)}
        if self._narrow_operations(b.gap).keys() - held.keys():
            box = reach.box(b.gap)
            tiny = {x: Range(*(x + _TINY * (end - x) for end in ends)) for x, ends in box.items()}
            low, low_nearby = (reach.enclose(b.gap, each | held).low for each in (box, tiny))
            may_close = low < 0 if b.strict else low <= 0
            is_sudden = b.gap - low > self.most_steepening * (b.gap - low_nearby) / _TINY
            is_exceeded = b.matters & ~b.holds & may_close & is_sudden
            yield Limit(is_exceeded, self.setting.subject_of(b), ALL_HALVINGS)

    def _narrow_operations(self, root: Expr) -> dict[Expr, Expr]:
        """Return the operations, other than roots, whose argument noise moves."""
        dynamics = self.setting.dynamics
        operations = scales.arguments(root, dynamics).items()
        return {
            n: u for n, u in operations if dynamics.is_noisy(u) and scales.is_root(n) is not ONE
        }

    def _only_guards_a_root(self, part: Expr, x: Expr | None) -> bool:
        """Return whether the one narrow operation is the kink of √max(x, 0), which hides nothing.

        The test would always pass, and its powers cost as much as the step itself.
        """
        zeros = noise_zeros(self.setting.dynamics)
        guards = {root.args[0] for root in zeros[x].roots} if x in zeros else set()
        first, *others = self._narrow_operations(part)
        return not others and first.op == "max" and first in guards

    def _narrow_parts(self, root: Expr) -> list[Expr]:
        """Return the sums of those terms that have narrow operations and read the same variables.

        The other terms are left out, as a large slope would hide a small bump.
        """
        dynamics, groups = self.setting.dynamics, collections.defaultdict(list)
        waiting = [(root, ONE)] if self._narrow_operations(root) else []
        while waiting:
            n, factor = waiting.pop()
            constants = [a for a in n.args if not dynamics.moves(a)]
            if n.op in ("add", "sub"):
                waiting += [(n.args[0], factor), (n.args[1], factor if n.op == "add" else -factor)]
            elif n.op == "mul" and constants:
                waiting.append((n.args[n.args[0] is constants[0]], factor * constants[0]))
            elif self._narrow_operations(n):
                groups[frozenset(dynamics.noisy.intersection(walk([n])))].append(factor * n)
        return [*map(total, groups.values())]

    def _opposite_points(self, root: Expr, box: dict[Expr, Range]) -> list[Substitution]:
        """Return two opposite points of the box, between which the arguments change the most."""
        slopes: dict[Expr, Expr] = {}
        for argument in self._narrow_operations(root).values():
            slopes = {**self.setting.dynamics.gradient(argument), **slopes}
        first, second = {}, {}
        for x, (low, high) in _inner(box, self.inset).items():
            falls = slopes.get(x, ONE) < 0
            first[x], second[x] = select(falls, high, low), select(falls, low, high)
        return [Substitution(first), Substitution(second)]

    def _may_have_a_layer(
        self, root: Expr, box: dict[Expr, Range], ends: list[Substitution]
    ) -> Expr:
        """Return the condition that the box holds an abrupt smooth operation, or two edges.

        Without this, interval arithmetic would take a single jump for a layer, as in x - floor(x).
        For the same reason each ``floor`` is held at its value at either end.
        """
        operations, found = self._narrow_operations(root), self.setting.reach.ranges(root, box)
        floors, relevant = [n for n in operations if n.op == "floor"], relevance([root], found)
        sides = [
            ranges(
                [root],
                box | {n: Range(at(n), at(n)) for n in floors},
                self.setting.dynamics.is_noisy,
            )
            for at in ends
        ]
        edges: dict[frozenset[Expr], Expr] = {}
        for n, u in operations.items():
            own = [found] if n in floors else sides
            is_abrupt = relevant[n] & fold(
                "or", (scales.is_abrupt(n, u, each) for each in own), ZERO
            )
            count = 2 * (is_abrupt & ~scales.is_root(n))
            if switch_of(n) is not None:  # It has one edge if the ends are on adjacent branches.
                first, second = (at(_branch(n, u)) for at in ends)
                count = select(apply("eq", abs(first - second), 1), is_abrupt, count)
            surface = frozenset([n] if n.op in ("floor", "table") else {*n.args} - {ZERO})
            edges[surface] = apply("max", edges[surface], count) if surface in edges else count
        return total(edges.values()) >= 2


def _branch(n: Expr, switch: Expr) -> Expr:
    """Return the number of the branch that an operation is on."""
    if n.op == "table":
        table: Table = n.value
        return table.piece.of(switch)
    return n if n.op == "floor" else switch > 0


def _inner(box: dict[Expr, Range], share: float = 1e-6) -> dict[Expr, Range]:
    """Return the box less this share at each end. The default leaves out a jump on a wall."""
    return {x: Range(a + share * (b - a), b - share * (b - a)) for x, (a, b) in box.items()}
