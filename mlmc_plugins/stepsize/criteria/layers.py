"""Thin layers: noise must not carry a step over a membrane, a narrow bump or a steep rise by a
wall.

Such a layer shows in a function's range within reach, and not in its change across the reach. A
single jump shows in both, and every step that crosses it feels it.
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
from mlmc_plugins.equations.branches import switch_of
from mlmc_plugins.equations.noise_zeros import noise_zeros
from mlmc_plugins.equations.relevance import relevance
from mlmc_plugins.stepsize import scales
from mlmc_plugins.stepsize.criterion import ALL_HALVINGS, LENGTH, Coefficient, Criterion, Limit

Box = dict[Expr, Range]


@dataclass
class ThinLayers(Criterion):
    name = "a thin layer"
    remedy = "widen the layer, or put a transition or a wall in its place"
    most_hidden: float = 2.0
    """A function's range within reach may be this many times its change across the reach."""
    least_hidden: float = 0.1
    """A range below this share of the function's size is neglected. Steps land in such a layer in
    proportion to its width, so only the square of its height would bias them."""
    inset: float = 0.1
    """The change is read this share of the reach in from each end, outside any layer by a wall."""
    trim: float = 1e-6
    """The range leaves out this share at each end, as no time is spent at a jump on a wall."""

    def limits(self) -> Iterator[Limit]:
        for coefficient in self.setting.examined:
            for part in self._narrow_parts(coefficient.expression):
                if not self._only_guards_a_root(part, coefficient):
                    yield Limit(
                        self._hides_a_layer(part, coefficient), coefficient.subject, ALL_HALVINGS
                    )

    def _hides_a_layer(self, part: Expr, coefficient: Coefficient) -> Expr:
        dynamics, reach = self.setting.dynamics, self.setting.reach
        box, ends = _inner(reach.box(part), self.trim), self._opposite_points(part)
        whole, seen = reach.enclose(part, box), hull(*(at(part) for at in ends))
        is_hidden = (
            whole.width > self.most_hidden * seen.width + self.least_hidden * seen.sizes.high
        )
        if coefficient.role == "noise":  # The time spent in a layer goes as 1 / σ², so use ratios.
            noise = coefficient.expression
            least, at_ends = reach.enclose(noise, box), hull(*(abs(at(noise)) for at in ends))
            is_hidden |= self.most_hidden * least.sizes.low < at_ends.low
        # Without noise, steps end at each edge anyway.
        is_hidden &= total(map(dynamics.variance_rate, box)) > 0
        do_bumps_count = ONE
        if coefficient.role == "drift" and coefficient.variable is not None:
            # A smooth bump in a drift matters only if it would outweigh the variable's own noise.
            do_bumps_count = whole.width**2 * LENGTH > dynamics.variance_rate(coefficient.variable)
        # Interval arithmetic overstates the range at a single jump, as that of x - floor(x).
        return is_hidden & (self._count_edges(part, box, ends, do_bumps_count) >= 2)

    def _narrow_parts(self, root: Expr) -> list[Expr]:
        """Return the sums of those terms that have narrow operations and read the same variables.

        The other terms are left out, as a large slope would hide a small bump.
        """
        dynamics, groups = self.setting.dynamics, collections.defaultdict(list)
        waiting = [(root, ONE)] if scales.noisy_arguments(root, dynamics) else []
        while waiting:
            n, factor = waiting.pop()
            if n.op in ("add", "sub"):
                waiting += [(n.args[0], factor), (n.args[1], factor if n.op == "add" else -factor)]
            elif n.op == "mul" and not all(map(dynamics.moves, n.args)):
                constant, other = sorted(n.args, key=dynamics.moves)
                waiting.append((other, factor * constant))
            elif scales.noisy_arguments(n, dynamics):
                groups[frozenset(dynamics.noisy.intersection(walk([n])))].append(factor * n)
        return [*map(total, groups.values())]

    def _only_guards_a_root(self, part: Expr, coefficient: Coefficient) -> bool:
        """Return whether the one narrow operation is the kink of a noise √max(x, 0).

        It hides nothing, and its test would cost as much as the step itself.
        """
        dynamics = self.setting.dynamics
        first, *others = scales.noisy_arguments(part, dynamics)
        guards = (root.args[0] for zeros in noise_zeros(dynamics).values() for root in zeros.roots)
        return coefficient.role == "noise" and not others and first.op == "max" and first in guards

    def _opposite_points(self, root: Expr) -> list[Substitution]:
        """Return two opposite points of the reach, between which the arguments change the most."""
        slopes: dict[Expr, Expr] = {}
        for argument in scales.noisy_arguments(root, self.setting.dynamics).values():
            slopes = {**self.setting.dynamics.gradient(argument), **slopes}
        first, second = {}, {}
        for x, (low, high) in _inner(self.setting.reach.box(root), self.inset).items():
            falls = slopes.get(x, ONE) < 0
            first[x], second[x] = select(falls, high, low), select(falls, low, high)
        return [Substitution(first), Substitution(second)]

    def _count_edges(
        self, root: Expr, box: Box, ends: list[Substitution], do_bumps_count: Expr
    ) -> Expr:
        """Count the edges in the box.

        A jump or a kink counts as one if the two ends are on adjacent branches of it. Any other
        abrupt operation counts as two, since it may be a whole bump.
        """
        dynamics, found = self.setting.dynamics, self.setting.reach.ranges(root, box)
        operations, relevant = scales.noisy_arguments(root, dynamics), relevance([root], found)
        floors = [n for n in operations if n.op == "floor"]
        # The range of mod(x, 1) across a wrap has a hole, so each side is taken by itself.
        held = ({n: Range(at(n), at(n)) for n in floors} for at in ends)
        sides = [ranges([root], box | each, dynamics.is_noisy) for each in held]
        counts: dict[frozenset[Expr], list[Expr]] = collections.defaultdict(list)
        for n, u in operations.items():
            is_abrupt = (
                scales.is_abrupt(n, u, each) for each in ([found] if n in floors else sides)
            )
            is_met = relevant[n] & ~scales.is_integrable(n, u) & fold("or", is_abrupt, ZERO)
            count = 2 * do_bumps_count
            if switch_of(n) is not None:
                first, second = (at(_branch(n, u)) for at in ends)
                count = select(apply("eq", abs(first - second), 1), 1, 2)
            # Operations on the same operands, such as x > 0 and max(x, 0), share their edge.
            surface = frozenset([n] if n.op in ("floor", "table") else {*n.args} - {ZERO})
            counts[surface].append(is_met * count)
        return total(fold("max", each, ZERO) for each in counts.values())


def _branch(n: Expr, switch: Expr) -> Expr:
    """Return the number of the branch that an operation is on."""
    if n.op == "table":
        table: Table = n.value
        return table.piece.of(switch)
    return n if n.op == "floor" else switch > 0


def _inner(box: Box, share: float) -> Box:
    """Return the box less this share at each end."""
    return {x: Range(a + share * (b - a), b - share * (b - a)) for x, (a, b) in box.items()}
