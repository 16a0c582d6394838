"""Sliding and sticking: a drift that pushes a path back to a surface from both sides.

The path then stays on the surface, with the mixture of the two drifts that keeps it there
(Filippov, 1988). A compiled stepper is given that mixture. Any other stepper's step is some mixture
of the two, so moving its end along their difference, onto the surface, gives the right one to first
order.
"""

from collections.abc import Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, fold, select, substitute, walk
from mlmc_plugins.sampling.moving.boundaries import INSTANT, Boundary
from mlmc_plugins.sampling.moving.crossing.projection import move_onto
from mlmc_plugins.sampling.moving.discontinuities import jumps_on
from mlmc_plugins.sampling.moving.path import Path
from mlmc_plugins.sampling.moving.substep import Substep

_HOPS = 16
"""A path that pauses at a discontinuity is within so many roundings or instants of it."""
_HAIR = 1e-100
"""Takes a state off a surface at 0, where there is no rounding."""


class Sliding:
    def __init__(self, path: Path, surfaces: list[Boundary]) -> None:
        self._path = path
        self.along = {surface: path.program.variable("sliding") for surface in surfaces}
        """Whether the present substep slides along each."""

    @property
    def anywhere(self) -> Expr:
        return fold("or", self.along.values(), ZERO)

    @property
    def is_held(self) -> Expr:
        """Whether a substep from here would slide."""
        return fold("or", map(_attracts, self.along), ZERO)

    def begin(self) -> None:
        program = self._path.program
        for surface, flag in self.along.items():
            program.assign({flag: _attracts(surface)})
            with program.when(flag):
                program.assign(surface.state_at(ZERO))

    def mixed(self, drift: Sequence[Expr]) -> list[Expr]:
        """The drift of the present substep."""
        mixture = list(drift)
        for surface, flag in self.along.items():
            above, below = _rates(surface)
            share = apply("max", 0, apply("min", below / (below - above), 1))
            for i in (i for i, entry in enumerate(drift) if jumps_on(surface, entry)):
                upper, lower = (substitute([mixture[i]], side)[0] for side in _sides(surface))
                mixture[i] = select(flag, share * upper + (1 - share) * lower, mixture[i])
        return mixture

    def hold(self, substep: Substep) -> None:
        """After each trial. A surface that has let go by the trial's end does not hold it."""
        drift = self._path.dynamics.drift
        for surface, flag in self.along.items():
            above, below = (substitute([*drift.values()], side) for side in _sides(surface))
            jump = {x: a - b for x, a, b in zip(drift, above, below, strict=True)}
            with self._path.program.when(flag & substep.at_end(_pushes_back(surface))):
                move_onto(self._path, substep, surface, jump)


def _sides(surface: Boundary) -> list[dict[Expr, Expr]]:
    """What to substitute for the drift just above the surface, and just below it."""
    above: dict[Expr, Expr] = {}
    for n in (n for n in walk(surface.dynamics.drift.values()) if n.op in ("lt", "le")):
        if surface.gap in (n.args[0] - n.args[1], n.args[1] - n.args[0]):
            above[n] = ZERO if surface.gap is n.args[0] - n.args[1] else ONE
    sides = [above, {n: ~truth for n, truth in above.items()}]
    if not surface.flat:
        return sides
    # A flat one may also be spelt in other ways, which a hair's move reaches.
    hair = _HOPS * surface.rounding + _HAIR
    return [sides[0] | surface.state_at(hair), sides[1] | surface.state_at(-hair)]


def _rates(surface: Boundary) -> list[Expr]:
    return [substitute([surface.rate], side)[0] for side in _sides(surface)]


def _pushes_back(surface: Boundary) -> Expr:
    """From one side at least, and the other does not pull away: a store that has run empty."""
    above, below = _rates(surface)
    return (above <= 0) & (below >= 0) & (above < below)


def _attracts(surface: Boundary) -> Expr:
    above, below = _rates(surface)
    is_near = abs(surface.gap) <= _HOPS * (surface.rounding + INSTANT * (below - above))
    return ~surface.has_noise & is_near & _pushes_back(surface)
