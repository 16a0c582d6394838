"""The default crossing rule: find the first touch within a step, and put the path on the face."""

import functools
from collections.abc import Iterable, Mapping

import numpy as np

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    select,
    substitute,
    total,
)
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.records import Array
from mlmc_plugins.sampling import passage
from mlmc_plugins.sampling.conditions import seams
from mlmc_plugins.sampling.crossing import NEWTON_STEPS, troubled
from mlmc_plugins.sampling.dynamics import DT, symbols
from mlmc_plugins.sampling.layout import LIVE, Layout
from mlmc_plugins.sampling.leg import Landing, Leg
from mlmc_plugins.sampling.paths import Flags, Paths, Run
from mlmc_plugins.sampling.tallies import Tallies
from mlmc_plugins.sampling.touches import Touches

MET, SHARE = name("@met"), name("@share")
_SECANT_STEPS, _BISECTION_STEPS = 10, 45


class Bridge:
    def __init__(self, layout: Layout, tallies: Tallies) -> None:
        self._layout = layout
        dynamics = layout.dynamics
        coefficients = [*dynamics.ito_drift.values(), *layout.rates.values()]
        coefficients += [entry for column in dynamics.columns for entry in column.values()]
        pauses = seams(dynamics, coefficients, tallies.streamed)
        self._plain = Touches(layout, pauses, tallies.peaks, with_middle=False)
        self._refined = functools.cache(
            functools.partial(Touches, layout, pauses, tallies.peaks, with_middle=True)
        )
        self._approaches = self._plain.approaches
        bearings = [*self._plain.peaks, *(a.bearing for a in self._approaches)]
        self.uses_swings = any(bearing.loadings for bearing in bearings)
        self._scan, self._geometry = functools.cache(self._scanner), functools.cache(self._gauge)
        # The last entries are for paths that meet nothing.
        self._curved = np.array([not a.face.flat for a in self._approaches] + [False])
        self._square = np.array(
            [a.face.flat and len(a.bearing.loadings) == 1 for a in self._approaches] + [True]
        )
        self._any_curved, self._all_square = bool(self._curved.any()), bool(self._square.all())

    def scan(self, paths: Paths, end: Array, leg: Leg) -> tuple[Flags, Array]:
        middle = leg.middle if leg.middle and leg.swings else ()
        return self._scan(bool(middle)).pick(
            paths.x, paths.book, leg.t, end, leg.dt, *leg.swings, *middle
        )

    def land(self, paths: Paths, end: Array, leg: Leg, run: Run) -> Landing:
        (m, n), d = leg.dW.shape, len(end)
        step = paths.x, paths.book, leg.t, end, leg.dt
        middle = leg.middle if leg.middle and leg.swings else ()
        rows = self._geometry(bool(middle))(*step, *leg.swings, *middle)
        rows = rows.reshape(7 if middle else 6, len(self._approaches), n)
        found = passage.earliest(rows, paths.book, leg, run.stream)
        if self._any_curved:
            self._follow_curves(paths, end, leg, rows, found)
        met, share, armed = found[passage.MET], found[passage.SHARE], rows[passage.ARMED]
        if run.on_landing:
            run.on_landing(paths, leg.t, leg.dW, rows, met)
        if middle and not self._all_square:
            # Only a flat face across one process says exactly where that process stands.
            found[passage.UNUSED] *= self._square[met.astype(np.intp)]
        placed = self._place(*step, leg.dW, run.stream.normal(m, n), met, share, armed)
        armed, lead = armed[: len(self._layout.faces)], found[passage.HEADING :]
        return Landing(placed[:d], placed[d], placed[d + 1 :], armed, met, lead)

    def _follow_curves(self, paths: Paths, end: Array, leg: Leg, rows: Array, found: Array) -> None:
        """Without noise a path follows its chord: find where that meets a curved face."""
        met, share = found[passage.MET].astype(np.intp), found[passage.SHARE]
        quiet = (found[passage.HEADING] == 0) & (share > 0) & (share < 1)
        index = np.flatnonzero(self._curved[met] & quiet)
        if not index.size:
            return
        part = paths.take(index)
        step = part.x, part.book, leg.t[index], end.take(index, 1), leg.dt[index]
        outer, inner = rows[: passage.VARIANCE, met[index], index]
        low, high = np.zeros(index.size), np.ones(index.size)
        for attempt in range(_SECANT_STEPS + _BISECTION_STEPS):
            weight = outer / (outer - inner) if attempt < _SECANT_STEPS else 0.5
            guess = np.where(inner == 0, high, low + (high - low) * weight)
            (distance,) = self._along_chord(*step, found[passage.MET, index], guess)
            short = distance > 0
            # Anderson and Björck's scaling keeps the far end of the bracket moving too.
            with np.errstate(all="ignore"):
                scale = 1 - distance / np.where(short, outer, inner)
            scale = np.where(scale > 0, scale, 0.5)
            low, outer = np.where(short, (guess, distance), (low, outer * scale))
            high, inner = np.where(short, (high, inner * scale), (guess, distance))
            if not inner.any():
                break
        share[index] = high

    def _scanner(self, with_middle: bool) -> Kernel:
        touches = self._refined() if with_middle else self._plain
        alerts = [troubled(self._layout), *map(touches.touched, touches.approaches)]
        outputs = [touches.swing(peak) for peak in touches.peaks]
        outputs += [peak.heading for peak in touches.peaks]
        alert = fold("or", alerts, ZERO) & (LIVE > 0)
        return self._layout.scanner(outputs, alert, *self._blocks(touches))

    def _gauge(self, with_middle: bool) -> Kernel:
        """The geometry that ``passage`` works from."""
        touches = self._refined() if with_middle else self._plain
        ends = self._layout.at_end([a.face.distance for a in touches.approaches])
        by_face = [
            (
                a.face.distance,
                end,
                a.bearing.variance,
                a.bearing.heading,
                select(touches.touched(a), touches.swing(a.bearing), -1),
                select(a.outside, 1, select(a.at_once, 0, -1)),
                touches.bulge(a),
            )
            for a, end in zip(touches.approaches, ends, strict=True)
        ]
        rows = range(7 if with_middle else 6)
        outputs = [face[row] for row in rows for face in by_face]
        return self._layout.kernel(outputs, self._layout.x_end, [DT], *self._blocks(touches))

    def _blocks(self, touches: Touches) -> list[list[Expr]]:
        return touches.blocks if self.uses_swings else []

    @functools.cached_property
    def _along_chord(self) -> Kernel:
        curved = {i: a.face.distance for i, a in enumerate(self._approaches) if not a.face.flat}
        outputs = substitute([_of_met(curved)], self._chord())
        return self._layout.kernel(outputs, self._layout.x_end, [DT], [MET], [SHARE])

    def _chord(self) -> dict[Expr, Expr]:
        layout = self._layout
        point = {
            x: select(SHARE < 1, x + SHARE * (end - x), end)
            for x, end in zip(layout.x, layout.x_end, strict=True)
            if x in layout.dynamics.moving
        }
        return point | {TIME: TIME + SHARE * DT}

    @functools.cached_property
    def _place(self) -> Kernel:
        """The state at the touch, the time taken, and the noise used."""
        layout, dynamics = self._layout, self._layout.dynamics
        normals = symbols("normal", len(dynamics.dW))
        armed = symbols("armed", len(self._approaches))
        width = apply("sqrt", SHARE * (1 - SHARE) * DT)
        wander = {k: z * width for k, z in enumerate(normals)}
        point = self._chord()
        point |= {x: point[x] + move for x, move in dynamics.shock(wander).items()}

        # Given the touch, the noise is pinned along the normal and free across it.
        normal = {
            k: _of_met({i: a.bearing.loadings.get(k, ZERO) for i, a in enumerate(self._approaches)})
            for k in range(len(normals))
        }
        direction = dynamics.shock(normal)
        push = select(SHARE > 0, self._push(point, direction), 0)
        point |= {x: point[x] + push * rate for x, rate in direction.items()}
        used = [SHARE * dW + wander[k] + push * normal[k] for k, dW in enumerate(dynamics.dW)]

        # Land exactly, and stop at any other face that the free noise overshot.
        for i, a in enumerate(self._approaches):
            if a.face.level is not None:
                x, value = a.face.level
                value, distance = substitute([value, a.face.raw], _part(point, a.face.gradient))
                overshot = (a.bearing.variance > 0) & (distance < 0)
                lands = (armed[i] > 0) & (apply("eq", MET, i) | overshot)
                point[x] = select(lands, value, point[x])
        outputs = [*(point.get(x, x) for x in layout.x), SHARE * DT, *used]
        blocks = [layout.x_end, [DT], dynamics.dW, normals, [MET], [SHARE], armed]
        return layout.kernel(outputs, *blocks)

    def _push(self, point: Mapping[Expr, Expr], direction: Mapping[Expr, Expr]) -> Expr:
        """How far to go from the point in the direction to reach the face that was met."""
        pushes = {}
        for i, a in enumerate(self._approaches):
            if a.bearing.loadings:
                start = _part(point, a.face.gradient)
                push = _newton(a.face.raw, start, direction, a.face.flat)
                pushes[i] = select(a.bearing.variance > 0, push, 0)
        return _of_met(pushes)


def _newton(
    distance: Expr, start: Mapping[Expr, Expr], direction: Mapping[Expr, Expr], flat: bool
) -> Expr:
    amount = name("@push")
    line = {x: value + amount * direction.get(x, ZERO) for x, value in start.items()}
    (gap,) = substitute([distance], line)
    (slope,) = derivative([gap], {amount: ONE})
    push = ZERO
    for _ in range(1 if flat else NEWTON_STEPS):
        push -= substitute([gap / slope], {amount: push})[0]
    if flat:
        return push
    before, after = (substitute([abs(gap)], {amount: at})[0] for at in (ZERO, push))
    return select(after <= 0.01 * before, push, 0)


def _part(point: Mapping[Expr, Expr], keys: Iterable[Expr]) -> dict[Expr, Expr]:
    return {key: point[key] for key in keys}


def _of_met(by_face: Mapping[int, Expr]) -> Expr:
    return total(select(apply("eq", MET, i), value, 0) for i, value in by_face.items())
