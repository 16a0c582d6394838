"""What a crossing rule does, and the paper's two rules, which look at grid points only."""

import functools
from typing import Protocol

from hybrid_models.expressions.expr import (
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    select,
    substitute,
    total,
)
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.conditions import Face
from mlmc_plugins.sampling.dynamics import DT
from mlmc_plugins.sampling.layout import LIVE, Layout
from mlmc_plugins.sampling.leg import Landing, Leg
from mlmc_plugins.sampling.paths import Flags, Paths, Run

NEWTON_STEPS = 5


class Crossing(Protocol):
    uses_swings: bool

    def scan(self, paths: Paths, end: Array, leg: Leg) -> tuple[Flags, Array]:
        """Which paths may have an event; and rows of the peaks' swings, then their headings.

        See ``Layout.scanner`` for a fused stepper.
        """

    def land(self, paths: Paths, end: Array, leg: Leg, run: Run) -> Landing:
        """Place the events of paths that ``scan`` picked out."""


def troubled(layout: Layout) -> Expr:
    """Whether the end of a step is not finite, or leaves a condition undefined."""
    faults = layout.at_end([c.undefined for c in layout.conditions])
    active = (c.active & fault for c, fault in zip(layout.conditions, faults, strict=True))
    return fold("or", [apply("isnan", total(x - x for x in layout.x_end)), *active], ZERO)


class AtGridPoints:
    """``project`` (Algorithm 1) moves a path that overshot a guard back onto it, along the normal.

    ``sampled`` leaves it where it is, as a digital controller would.
    """

    uses_swings = False

    def __init__(self, layout: Layout, peaks: int, project: bool) -> None:
        self._layout, self._peaks, self._project = layout, peaks, project
        faces = layout.faces
        starts, ends = [f.distance for f in faces], layout.at_end([f.distance for f in faces])
        self._came = {f: (a > 0) & (b <= 0) for f, a, b in zip(faces, starts, ends, strict=True)}
        inside = dict(zip(faces, layout.at_end([f.holds for f in faces]), strict=True))
        reached = {face: inside[face] | self._came[face] for face in faces}
        self._fires = {c: c.active & c.given(reached) for c in layout.conditions}

    def scan(self, paths: Paths, end: Array, leg: Leg) -> tuple[Flags, Array]:
        return self._scan.pick(paths.x, paths.book, leg.t, end, leg.dt)

    def land(self, paths: Paths, end: Array, leg: Leg, run: Run) -> Landing:
        rows = self._land(paths.x, paths.book, leg.t, end, leg.dt)
        return Landing(rows[: len(end)], leg.dt, leg.dW, rows[len(end) : -1], rows[-1])

    @functools.cached_property
    def _scan(self) -> Kernel:
        layout = self._layout
        closed = {f: f.raw <= 0 if f.diffuses else f.reached for f in layout.faces}
        near = dict(zip(closed, layout.at_end([*closed.values()]), strict=True))
        alerts = [troubled(layout), *(c.active & c.given(near) for c in layout.conditions)]
        alert = fold("or", alerts, ZERO) & (LIVE > 0)
        return layout.scanner([ZERO] * 2 * self._peaks, alert)

    @functools.cached_property
    def _land(self) -> Kernel:
        layout, met = self._layout, const(-1)
        state = dict(zip(layout.x, layout.x_end, strict=True))
        for guard in layout.guards.values() if self._project else ():
            for face in guard.faces:
                now = {x: state.get(x, TIME + DT) for x in face.gradient}
                (distance,) = substitute([face.raw], now)
                beyond = self._fires[guard] & self._came[face] & (distance < 0)
                moved = _projection(face, now)
                state |= {x: select(beyond, new, state[x]) for x, new in moved.items()}
                # Rounding can leave a path just short of a curved face, so name it.
                met = select(beyond, -1 if face.flat else layout.faces.index(face), met)
        armed = [select(self._came[face], 0, -1) for face in layout.faces]
        return layout.kernel([*state.values(), *armed, met], layout.x_end, [DT])


def _projection(face: Face, point: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """The face's variables after a move from ``point`` to the face along its normal."""
    if face.level is not None:
        x, value = face.level
        return {x: substitute([value], point)[0]}
    variables = [x for x in face.gradient if x is not TIME]
    for _ in range(1 if face.flat else NEWTON_STEPS):
        distance, *normal = substitute([face.raw, *(face.gradient[x] for x in variables)], point)
        length = total(n * n for n in normal)
        step = select(length > 0, distance / length, 0)
        point = point | {x: point[x] - step * n for x, n in zip(variables, normal, strict=True)}
    return {x: point[x] for x in variables}
