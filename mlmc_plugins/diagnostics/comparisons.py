"""The margins of comparisons that end no step in an event, as in ``integral(x > 1, 5)``.

Each has the least and the greatest difference between its sides, over the times when it is used.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace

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
    about,
    signed,
    to_whole_numbers,
)
from mlmc_plugins.diagnostics.overshoot import Barriers, Zone
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.branches import nearest_knot
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.randomness.draws import drawn_nodes
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep


class ComparisonMargins:
    def __init__(
        self, path: Path, barriers: Barriers, switch: Expr, decisive: Expr, subject: str
    ) -> None:
        """It counts only while ``decisive`` holds."""
        self._decisive = decisive
        self._program, self._is_floor = path.program, switch.op == "floor"
        self._template = about(subject, is_kink=switch.op in KINKS)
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
        self._zone = Zone(path, barriers, gap)
        self.outputs = [*self._sides, *self._step_noise.values(), *self._zone.outputs]

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self._sides, INFINITY))
        self._program.assign(dict.fromkeys(self._step_noise.values(), 0))
        self._zone.start()

    def follow(self, substep: Substep, crossing: CrossingRule) -> None:
        gaps = {row: _held(b, crossing.least_gap(substep, b)) for row, b in self._sides.items()}
        tolerance = apply("max", self._tolerance, substep.at_end(self._tolerance))
        self._lower(gaps, self._variance * substep.dt, tolerance)

    def note(self) -> None:
        """At an instant when it is used."""
        self._lower({row: b.gap for row, b in self._sides.items()}, ZERO, self._tolerance)

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        unexplained: Array | float = 0.0
        if self._zone.outputs:
            if self._template.is_kink:  # An overshoot is small, and so is what a kink makes of it.
                return
            low, high = (rows[end] for end in self._zone.outputs)
            unexplained = ((low <= 0) & (high >= 0)).astype(float)
        for row, sign in ((self._least, 1), (self._minus_greatest, -1)):
            noise = rows[self._step_noise[row]] if self._step_noise else 0.0
            template, extreme = replace(self._template, step_noise=noise), sign * rows[row]
            if self._is_floor:
                yield from to_whole_numbers(template, extreme)
            else:
                yield from signed(template, extreme, unexplained)

    def _lower(self, gaps: Mapping[Expr, Expr], step_noise: Expr, tolerance: Expr) -> None:
        """A gap that ties is recorded as exactly on its threshold, which it is on every level."""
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
            self._zone.note()


def _held(b: Boundary, least: Expr) -> Expr:
    """A smooth path rests on a wall, though the stepper's curve dips beyond it."""
    dynamics = b.dynamics
    if b.variance is not ZERO or dynamics.walls.keys().isdisjoint(b.normal):
        return least
    lowest = -ceiling(dynamics.within_walls(-b.gap), dynamics.moving)
    return select(least < lowest, lowest, least)


def switches(roots: Sequence[Expr], inexact: Set[Expr]) -> list[Expr]:
    """The comparisons under the roots that the steps' errors can reach."""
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
    """Those that steps move, and those that are reset from such a one or from the time."""
    found = dynamics.moving - {TIME}
    resets = [
        (name(v), set(walk([e]))) for t in dynamics.model.transitions for v, e in t.reset.items()
    ]
    while more := {x for x, used in resets if TIME in used or not found.isdisjoint(used)} - found:
        found |= more
    return found
