"""Walls, which push a variable just enough to keep it within its bounds (Skorokhod's reflection).

The stepper moves the path freely. The push is then the furthest that the free path went beyond the
wall within the substep (Lépingle, 1995). For a low wall at 0 that is

    x(t + h) = y(t + h) + max(0, -min y),

where y is the free path. The crossing rule gives that minimum as it gives any other.

Where the noise dies out at a wall, this converges very slowly. There the overshoot is kept hidden,
and the drift must make it up before the variable leaves the wall. That is full truncation (Lord,
Koekkoek and van Dijk, 2010).
"""

from collections.abc import Sequence

from hybrid_models.expressions.expr import ZERO, Expr, apply, select, substitute, total, walk
from hybrid_models.expressions.ranges import ceiling
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, Wall
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, OVERSHOOT
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep


class Reflection:
    """Writes the statements that keep a path within its walls."""

    def __init__(self, path: Path, crossing: CrossingRule) -> None:
        self._path, self._crossing, self._walls = path, crossing, crossing.watched.walls
        new = path.program.variable
        self.hidden = {wall: new("hidden") for wall in self._walls if may_die_at(wall)}
        """The distance by which the path is truly beyond each wall at which the noise may die
        out."""
        self._dies = {wall: new("dies") if wall in self.hidden else ZERO for wall in self._walls}
        self._pushes = {wall: new("push") for wall in self._walls}
        self._before = {wall.x: new("where the steps left it") for wall in self.hidden}

    def start(self) -> None:
        self._path.program.assign(dict.fromkeys(self.hidden.values(), 0))
        self.confine()

    def confine(self) -> None:
        """Put the state within its walls, at the start and after a transition.

        A variable that has been reset loses its hidden overshoot.
        """
        path, dynamics = self._path, self._path.dynamics
        path.program.assign(
            {h: select(apply("eq", w.x, self._before[w.x]), h, 0) for w, h in self.hidden.items()}
        )
        self._refuse_crossed()
        path.program.assign(dynamics.confined)

    def begin(self, substep: Substep) -> None:
        """Decide for each wall whether the noise dies out on it, on the scale of this substep.

        It does if the variance on the wall is less than half of that a step's distance away.
        """
        for wall, hidden in self.hidden.items():
            b, dies = wall.boundary, self._dies[wall]
            rate, variance = _at(wall, b.rate, ZERO), _at(wall, b.variance, ZERO)
            near = b.gap + abs(rate) * substep.dt
            # A drift towards the wall keeps the path within a layer, however long the step is.
            near = select((rate < 0) & (variance > 0), apply("min", near, -variance / rate), near)
            self._path.program.assign({dies: 2 * variance < _at(wall, b.variance, near)})
            self._path.program.assign({hidden: select(dies, hidden, 0)})

    def hold(self, substep: Substep) -> None:
        """After each trial, keep a path that rests on a wall there, for the searches to see."""
        program = self._path.program
        for wall in self._walls:
            end = substep.end[wall.x]
            if (hidden := self.hidden.get(wall)) is not None:
                drifted = wall.x + self._path.dynamics.drift.get(wall.x, ZERO) * substep.dt
                program.assign({end: select(hidden > 0, drifted - wall.inwards * hidden, end)})
            with program.when(wall.is_resting & ~self._dies[wall]):
                depth = -self._crossing.least_gap(substep, wall.boundary)
                program.assign({end: end + wall.inwards * apply("max", depth, 0)})

    def mirrored(self, substep: Substep) -> dict[Expr, Expr]:
        """Return the trial's ends mirrored in the noisy walls, much as pushes will leave them."""
        ends: dict[Expr, Expr] = {}
        for wall in self._walls:
            b, end = wall.boundary, substep.end[wall.x]
            depth = apply("max", -substep.at_end(b.gap), 0)
            depth = select(b.has_noise & ~self._dies[wall], depth, 0)
            ends[end] = ends.get(end, end) + 2 * wall.inwards * depth
        return ends

    def push(self, substep: Substep) -> None:
        """After the last trial, push its end back by the path's depth beyond each wall."""
        program = self._path.program
        for wall, push in self._pushes.items():
            b, dies, end = wall.boundary, self._dies[wall], substep.end[wall.x]
            program.assign({push: -substep.at_end(b.gap)})
            with program.when(~dies & ~wall.is_resting):
                top = self._crossing.highest(substep, -b.gap)
                earlier = [w for w in self._walls[: self._walls.index(wall)] if w.x is not wall.x]
                program.assign({push: self.limited(substep, -b.gap, top, earlier)})
            program.assign({push: apply("max", push, 0)})
            if wall in self.hidden:
                is_made_up = dies & (substep.at_end(_at(wall, b.rate, ZERO)) > 0)
                program.assign({self.hidden[wall]: select(is_made_up, push, 0)})
            program.assign({end: end + wall.inwards * push})
        self._confine_end(substep)

    def has_pushed(self, wall: Wall) -> Expr:
        """Return the condition that noise has taken the substep to the wall, and off it again."""
        return (self._pushes[wall] > 0) & wall.boundary.has_noise & ~self._dies[wall]

    def _confine_end(self, substep: Substep) -> None:
        confined = {x: e for x, e in self._path.dynamics.confined.items() if x in substep.end}
        ends = zip(confined, substep.all_at_end([*confined.values()]), strict=True)
        self._path.program.assign({substep.end[x]: value for x, value in ends})

    def land(self, substep: Substep) -> None:
        """Let the crossing rule land the path, but drop a crossing that a push has kept it from."""
        program, crossing = self._path.program, self._crossing
        for b in (b for b in crossing.numbers if b.level is None):
            pushes = self._pushes.items()
            away = total(w.inwards * push * b.normal[w.x] for w, push in pushes if w.x in b.normal)
            with program.when(crossing.is_met(b) & (away > 0)):
                program.assign({crossing.met: NONE})
        crossing.land(substep)
        self._confine_end(substep)

    def accept(self) -> None:
        """Note where the substep has left the path, and check that its walls are in order."""
        self._path.program.assign({before: x for x, before in self._before.items()})
        self._refuse_crossed()

    def limited(
        self, substep: Substep, maximand: Expr, top: Expr, walls: Sequence[Wall] | None = None
    ) -> Expr:
        """Return the crossing rule's maximum ``top``, corrected for these or all walls.

        A maximand that rises towards a wall gets no higher than its value on the wall, and reaches
        that value if the wall has pushed.
        """
        ends = apply("max", maximand, substep.at_end(maximand))
        own = Boundary(self._path.dynamics, maximand)
        if not self._walls:
            return top
        top = select(top < INFINITY, top, ends)  # The noise is infinite where a wall ends a root.
        shared = [w for w in self._walls if w.x in own.normal and len(own.normal) > 1]
        if shared and walls is None:  # Its draw knows nothing of a corner between walls.
            most = ceiling(own.dynamics.within_walls(maximand), own.dynamics.moving)
            top = select(top > most, ends, top)
        for wall in self._walls if walls is None else walls:
            is_alone = own.normal.keys() & own.dynamics.noisy == {wall.x}
            if not (is_alone or own.normal.keys() == wall.boundary.normal.keys()):
                continue
            there = substep.at_end(_at(wall, maximand, ZERO))
            limited = select(self._pushes[wall] > 0, there, apply("min", top, there))
            rises_to_it = substep.at_end(wall.inwards * own.normal[wall.x]) < 0
            top = select(rises_to_it, apply("max", limited, ends), top)
        return top

    def _refuse_crossed(self) -> None:
        """End the run if a variable's low wall has moved above its high wall."""
        dynamics = self._path.dynamics
        for x, (low, high) in dynamics.walls.items():
            if not dynamics.is_fixed(low, high):
                is_proper = dynamics.within_walls(low <= high)
                of_state = not set(dynamics.x).isdisjoint(walk([low, high]))
                fault = f"the walls of {x.value} cross or are NaN, at {{}}. Keep low below high"
                self._path.fail(~is_proper, fault.format, OVERSHOOT if of_state else NO_STEP_HELPS)


def may_die_at(wall: Wall) -> bool:
    """Return whether the noise changes on the way to the wall, and so may die out on it."""
    return wall.x in walk([wall.boundary.variance])


def _at(wall: Wall, expression: Expr, gap: Expr) -> Expr:
    """Return its value with the wall's variable at the distance ``gap`` inside the wall."""
    return substitute([expression], {wall.x: wall.bound + wall.inwards * gap})[0]
