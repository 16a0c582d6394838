"""Sliding and sticking, where the drift pushes a path back to a surface from both sides.

The path then stays on the surface, with the mixture of the two drifts that keeps it there
(Filippov, 1988). If the drifts f₊ above and f₋ below change the gap at the rates r₊ ≤ 0 ≤ r₋, that
is

    α f₊ + (1 - α) f₋,    with α = r₋ / (r₋ - r₊).

A compiled stepper is given that mixture. Any other stepper's step is some mixture of the two, so
moving its end along f₊ - f₋ onto the surface gives the right one to first order. With several
surfaces, each mixes the drift that those upstream of it have left.
"""

from collections.abc import Sequence

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    select,
    substitute,
    walk,
)
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.dynamics import Column
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.simulation.crossing.projection import move_onto
from mlmc_plugins.simulation.discontinuities import upstream
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep

_NEAR_IN_ROUNDING_ERRORS = 64
"""A path that has stopped at a discontinuity is within this many rounding errors of it, counting
those of the time."""


class Sliding:
    """All the surfaces that a path may slide along."""

    def __init__(self, path: Path, surfaces: Sequence[Boundary]) -> None:
        dynamics = path.dynamics
        self._path, drift = path, dynamics.drift
        self.along: dict[Boundary, Slide] = {}
        for surface in sorted(surfaces, key=lambda s: len([*upstream(dynamics, [s.gap])])):
            self.along[surface] = slide = Slide(path, surface, drift)
            drift = dict(zip(drift, slide.mixed([*drift.values()]), strict=True))

    @property
    def anywhere(self) -> Expr:
        """The condition that the path slides along some surface."""
        return fold("or", (slide.is_on for slide in self.along.values()), ZERO)

    def look(self) -> None:
        """Find which surfaces hold the path now, and put it exactly on them."""
        for slide in self.along.values():
            slide.look()

    def mixed(self, drift: Sequence[Expr]) -> list[Expr]:
        """Return the drift, with Filippov's mixture for each surface that holds the path."""
        for slide in self.along.values():
            drift = slide.mixed(drift)
        return list(drift)

    def just_above(self, state: Sequence[Expr]) -> list[Expr]:
        """Return the state moved just above each surface that holds it.

        Exactly on a surface, ``x > 0`` and ``x >= 0`` differ, so a step from there would be no
        mixture.
        """
        for slide in self.along.values():
            moved = substitute(state, slide.off[0])
            state = [select(slide.is_on, *both) for both in zip(moved, state, strict=True)]
        return list(state)

    def hold(self, substep: Substep) -> None:
        """Put the end of a trial back on each surface that holds the path."""
        for slide in self.along.values():
            slide.hold(substep)

    def is_ambiguous(self, expressions: Sequence[Expr]) -> Expr:
        """Return the condition that the path slides where one of these jumps.

        The same is true where two surfaces each steer the other, for the mixture is then not
        unique.
        """
        found, others = ZERO, list(expressions)
        for slide in self.along.values():
            found |= slide.is_on & fold("or", map(slide.jumps, others), ZERO)
            others.append(select(slide.is_near, slide.surface.rate, 0))
        return found


class Slide:
    """The sliding along one surface. ``drift`` is the drift whose two sides it mixes."""

    def __init__(self, path: Path, surface: Boundary, drift: Column) -> None:
        self._program, self._path, self.surface, self._drift = path.program, path, surface, drift
        new, least_gap = path.program.variable, surface.least_gap
        self.is_on = new("sliding")
        self.off = surface.state_at(least_gap), surface.state_at(-least_gap)
        """The states just above the surface and just below it."""
        # Stages leave a curved surface, so each jump's two outcomes are found at the start.
        tests = (n for n in walk(path.dynamics.drift.values()) if is_jump(n))
        self._outcomes = {
            n: (new("above"), new("below")) for n in tests if self._reads_the_surface(n)
        }
        self._sides = [
            {n: select(apply("ne", *both), both[side], n) for n, both in self._outcomes.items()}
            for side in (0, 1)
        ]
        (self.rate,) = derivative([surface.gap], {**drift, TIME: ONE})
        self._above, self._below = (substitute([self.rate], side)[0] for side in self._sides)

    @property
    def is_near(self) -> Expr:
        resolution = self.surface.rounding + shortest_step() * abs(self._below - self._above)
        return abs(self.surface.gap) <= _NEAR_IN_ROUNDING_ERRORS * resolution

    def look(self) -> None:
        """Decide whether the surface holds the path, and if so put the path exactly on it."""
        for n, outcomes in self._outcomes.items():
            self._program.assign(dict(zip(outcomes, self._on_each_side(n), strict=True)))
        noisy = fold("or", self._on_each_side(self.surface.has_noise), ZERO)
        self._program.assign({self.is_on: ~noisy & self.is_near & self._pushes_back})
        with self._program.when(self.is_on):
            self._program.assign(self.surface.state_at(ZERO))

    def mixed(self, drift: Sequence[Expr]) -> list[Expr]:
        share = self._share
        uppers, lowers = (substitute(drift, side) for side in self._sides)
        return [
            own if upper is lower else select(self.is_on, share * upper + (1 - share) * lower, own)
            for own, upper, lower in zip(drift, uppers, lowers, strict=True)
        ]

    def hold(self, substep: Substep) -> None:
        """Put the end of a trial back on the surface, unless the surface has let go by then."""
        uppers, lowers = (substitute([*self._drift.values()], side) for side in self._sides)
        jump = {x: a - b for x, a, b in zip(self._drift, uppers, lowers, strict=True) if a is not b}
        time = self.surface.gap / (self._above - self._below)
        time = select(abs(time) < INFINITY, time, 0)
        with self._program.when(self.is_on & substep.at_end(self._pushes_back)):
            ends = substep.all_at_end([x - time * rate for x, rate in jump.items()])
            self._program.assign({substep.end[x]: end for x, end in zip(jump, ends, strict=True)})
            move_onto(self._path, substep, self.surface, jump)

    def jumps(self, expression: Expr) -> Expr:
        """Return the condition that a value on the surface is not the mixture of its sides."""
        tests = [n for n in walk([expression]) if is_jump(n) and self._reads_the_surface(n)]
        if not tests:
            return ZERO
        sides = zip(*map(self._on_each_side, tests), strict=True)
        upper, lower = (
            substitute([expression], dict(zip(tests, side, strict=True)))[0] for side in sides
        )
        mixture = self._share * upper + (1 - self._share) * lower
        return apply("ne", upper, lower) & apply("ne", mixture, expression)

    @property
    def _share(self) -> Expr:
        """The weight α of the drift from above. Where the two sides agree, any weight serves."""
        share = apply("max", 0, apply("min", self._below / (self._below - self._above), 1))
        return select(apply("eq", self._below, self._above), 0.5, share)

    @property
    def _pushes_back(self) -> Expr:
        """The condition that one side pushes the path to the surface, and neither pulls it away.

        One side may be at rest, as a store that has run empty is.
        """
        return (self._above <= 0) & (self._below >= 0) & (self._above < self._below)

    def _on_each_side(self, expression: Expr) -> list[Expr]:
        return [substitute([expression], state)[0] for state in self.off]

    def _reads_the_surface(self, n: Expr) -> bool:
        return not self.surface.normal.keys().isdisjoint(walk([n]))
