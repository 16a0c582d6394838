"""The margins of comparisons at which no step stops, such as that in ``integral(x > 1, 5)``.

The *gap* of a comparison is the difference between its sides. The path records the least and the
greatest gap over the times when the comparison is used. Their signs say whether it was ever true,
and ever false.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace

from hybrid_models.expressions.distributions import drawn_nodes
from hybrid_models.expressions.expr import (
    COMPARISONS,
    CONDITIONS,
    TIME,
    ZERO,
    Array,
    Expr,
    apply,
    name,
    select,
    walk,
)
from hybrid_models.expressions.ranges import ceiling
from hybrid_models.expressions.rounding import gap_of, without_ties
from mlmc_plugins.diagnostics.margin import (
    KINKS,
    Margin,
    empty_margin,
    floor_margins,
    sign_margins,
)
from mlmc_plugins.diagnostics.overshoot import Barriers, OvershootRange
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.branches import nearest_knot
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep


class ComparisonMargins:
    """Records the extremes of the gap of one comparison, ``floor``, ``min`` or ``max``."""

    def __init__(
        self, path: Path, barriers: Barriers, switch: Expr, decisive: Expr, subject: str
    ) -> None:
        """``switch`` is the operation, and ``decisive`` says when its outcome has any effect."""
        self._decisive = decisive
        self._program, self._is_floor = path.program, switch.op == "floor"
        self._template = empty_margin(subject, is_kink=switch.op in KINKS)
        gap = without_ties(gap_of(switch))
        self._tolerance = abs(gap_of(switch) - gap) if gap is not gap_of(switch) else ZERO
        self._least, self._minus_greatest = map(path.program.variable, ("least", "minus greatest"))
        self._sides = {
            self._least: Boundary(path.dynamics, gap),
            self._minus_greatest: Boundary(path.dynamics, -gap),
        }
        self._variance = self._sides[self._least].variance
        self._step_noise = {
            row: path.program.variable("noise there")
            for row in self._sides
            if self._variance is not ZERO
        }
        self._overshoot = OvershootRange(path, barriers, gap)
        self.outputs = [*self._sides, *self._step_noise.values(), *self._overshoot.outputs]

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self._sides, INFINITY))
        self._program.assign(dict.fromkeys(self._step_noise.values(), 0))
        self._overshoot.start()

    def follow(self, substep: Substep, crossing: CrossingRule) -> None:
        """Take in the extremes of the gap within a substep."""
        gaps = {
            row: _limited_by_walls(b, crossing.least_gap(substep, b))
            for row, b in self._sides.items()
        }
        tolerance = apply("max", self._tolerance, substep.at_end(self._tolerance))
        self._update_extremes(gaps, self._variance * substep.dt, tolerance)

    def note(self) -> None:
        """Take in the present gap, for a comparison that is used at single instants."""
        self._update_extremes({row: b.gap for row, b in self._sides.items()}, ZERO, self._tolerance)

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        """Yield the margins of both extremes, from the values that ``outputs`` ended with."""
        unexplained: Array | float = 0.0
        if self._overshoot.outputs:
            if self._template.is_kink:  # An overshoot is small, and so is what a kink makes of it.
                return
            low, high = (rows[end] for end in self._overshoot.outputs)
            unexplained = ((low <= 0) & (high >= 0)).astype(float)
        for row, sign in ((self._least, 1), (self._minus_greatest, -1)):
            noise = rows[self._step_noise[row]] if self._step_noise else 0.0
            template, extreme = replace(self._template, step_noise=noise), sign * rows[row]
            if self._is_floor:
                yield from floor_margins(template, extreme)
            else:
                yield from sign_margins(template, extreme, unexplained)

    def _update_extremes(
        self, gaps: Mapping[Expr, Expr], step_noise: Expr, tolerance: Expr
    ) -> None:
        """Lower each record to its new gap, if that is less.

        A gap within rounding of its threshold is recorded as exactly on it, so that it is the same
        on every level.
        """
        if self._tolerance is not ZERO:
            edges = {
                row: nearest_knot(None, g) if self._is_floor else ZERO for row, g in gaps.items()
            }
            gaps = {
                row: select(abs(gap - edges[row]) <= tolerance, edges[row], gap)
                for row, gap in gaps.items()
            }
        with self._program.when(self._decisive):
            noises = self._step_noise.items()
            self._program.assign(
                {row: select(gap < row, gap, row) for row, gap in gaps.items()}
                | {noise: select(gaps[row] < row, step_noise, noise) for row, noise in noises}
            )
            self._overshoot.note()


def _limited_by_walls(b: Boundary, least: Expr) -> Expr:
    """Keep a least gap within the walls.

    A path without noise rests on a wall, although the stepper's curve dips beyond it.
    """
    dynamics = b.dynamics
    if b.variance is not ZERO or dynamics.walls.keys().isdisjoint(b.normal):
        return least
    lowest = -ceiling(dynamics.within_walls(-b.gap), dynamics.moving)
    return select(least < lowest, lowest, least)


def switches(roots: Sequence[Expr], inexact: Set[Expr]) -> list[Expr]:
    """Return the comparisons, floors and kinks that read one of the ``inexact`` values."""
    reached: set[Expr] = set()
    drawn = drawn_nodes(roots)
    found = []
    for n in walk(roots):
        if n in inexact or not reached.isdisjoint(n.args):
            if n.op not in CONDITIONS and n.op != "floor":  # These have margins of their own.
                reached.add(n)
            is_switch = n.op in COMPARISONS or n.op in ("floor", *KINKS)
            if is_switch and n not in drawn:
                found.append(n)
    return found


def inexact_variables(dynamics: Dynamics) -> set[Expr]:
    """Return the variables that have a discretisation error.

    These are the ones that steps move, and the ones that are reset from those or from the time.
    """
    found = dynamics.moving - {TIME}
    resets = [
        (name(v), set(walk([e]))) for t in dynamics.model.transitions for v, e in t.reset.items()
    ]
    while more := {x for x, used in resets if TIME in used or not found.isdisjoint(used)} - found:
        found |= more
    return found
