"""What a survey measures on its paths. ``survey`` judges it."""

import functools
import math

import numpy as np

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, name, select, substitute, total
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.contacts import Contacts
from mlmc_plugins.sampling.dynamics import DT
from mlmc_plugins.sampling.episodes import Episodes
from mlmc_plugins.sampling.layout import LANE_ROW, LIVE_ROW, Layout
from mlmc_plugins.sampling.paths import Paths, Run
from mlmc_plugins.sampling.quantity import NEVER

_PROBES, _PROBES_IN_A_STEP = 16384, 64
"""At least so many, so that a short pulse is found however few the steps."""


class Gauges:
    """The kernels, which all the surveys of a run share."""

    def __init__(self, layout: Layout, streamed: list[Expr]) -> None:
        self.layout = layout
        self.moving = [i for i, x in enumerate(layout.x) if x in layout.dynamics.moving]
        self.curves = [f.raw for f in layout.faces if not f.flat] + streamed

    @functools.cached_property
    def distances(self) -> Kernel:
        """From each face of the property, while it is watched."""
        layout = self.layout
        pairs = zip(layout.watches, layout.watching, strict=True)
        return layout.kernel([select(on, f.distance, NEVER) for w, on in pairs for f in w.faces])

    @functools.cached_property
    def probe(self) -> Kernel:
        """At a random moment of an Euler step, squares: of each moving variable's error and move;
        of each rate's change and size; and of each curve's bend, with its value and that squared.
        """
        layout, dynamics, share = self.layout, self.layout.dynamics, name("@share")
        part = share * DT
        moves = dynamics.shock({k: z * apply("sqrt", part) for k, z in enumerate(dynamics.dW)})
        moves |= {x: moves.get(x, ZERO) + f * part for x, f in dynamics.ito_drift.items()}
        moves[TIME] = part
        there = {x: x + move for x, move in moves.items()}

        def change(e: Expr) -> Expr:
            return substitute([e], there)[0] - e

        outputs = []
        for x in (layout.x[i] for i in self.moving):
            drift = dynamics.ito_drift.get(x, ZERO)
            row = [column[x] for column in dynamics.columns if x in column]
            outputs.append((change(drift) * DT) ** 2 + total(change(g) ** 2 for g in row) * DT)
            outputs.append((drift * DT) ** 2 + total(g**2 for g in row) * DT)
        for rate in layout.rates.values():
            outputs += [change(rate) ** 2, rate**2]
        origins = [name(f"@origin{i}") for i in range(len(self.curves))]
        for curve, origin in zip(self.curves, origins, strict=True):
            bend = change(curve) - derivative([curve], moves)[0]
            value = curve + change(curve) - origin
            outputs += [bend**2, value, value**2]
        # A probe can stray where the model is undefined. Paths that do are caught elsewhere.
        outputs = [select(apply("isnan", o), 0, o) for o in outputs]
        return layout.kernel(outputs, [DT], [share], dynamics.dW, origins)

    @functools.cached_property
    def curve_values(self) -> Kernel:
        return self.layout.kernel(self.curves)


class Log:
    """What one survey sees. Where there are two rows, they are the fine and the coarse path."""

    def __init__(self, gauges: Gauges, n: int, run: Run) -> None:
        layout = gauges.layout
        self._gauges, self._run, self.n = gauges, run, n
        self.sums: Array = np.zeros(1)
        self.probes = 0
        self.states: list[Array] = []
        self.fired = np.zeros((2, len(layout.model.transitions)))
        self.last: dict[int, tuple[Array, Array, float]] = {}
        self.closest = np.full((2, sum(len(w.faces) for w in layout.watches), n), np.inf)
        self._low, self._high = np.full((2, len(layout.x)), [[np.inf], [-np.inf]])
        self._origin: Array | None = None
        self.contacts = Contacts(layout)
        self.episodes: Episodes
        run.observer = self._observe

    @property
    def range(self) -> Array:
        return np.asarray(self._high - self._low).clip(0)

    def begin(self, start: Paths) -> None:
        """From here on there is a coarse path too."""
        self.closest[1], self.fired[1] = self.closest[0], self.fired[0]
        self.episodes = Episodes(self._gauges.layout, start, self._gauge)
        self._run.on_landing = self._observe_landing

    def probe(self, paths: Paths, t: float, dt: float) -> None:
        self.episodes.step = dt
        live = (paths.book[LIVE_ROW] > 0).nonzero()[0]
        if not live.size:
            return
        probes = max(_PROBES * dt / self._gauges.layout.quantity.knots[-1], _PROBES_IN_A_STEP)
        paths = paths.take(live.repeat(math.ceil(probes / self.n)))
        n = len(paths)
        self.sums = self.sums + self._gauge(paths, np.full(n, t), np.full(n, dt)).sum(axis=1)
        self.probes += n

    def _gauge(self, paths: Paths, t: Array, dt: Array) -> Array:
        self._widen(paths.x)
        n, stream = len(paths), self._run.stream
        if self._origin is None:
            self._origin = np.nan_to_num(self._gauges.curve_values(paths.x, paths.book, t)[:, :1])
        share = np.exp(-stream.exponential(1, n))
        normal = stream.normal(len(self._gauges.layout.dynamics.dW), n)
        step = dt, share, normal, self._origin.repeat(n, axis=1)
        return self._gauges.probe(paths.x, paths.book, t, *step)

    def compare(self, fine: Paths, coarse: Paths) -> None:
        live = (fine.book[LIVE_ROW] * coarse.book[LIVE_ROW]).nonzero()[0]
        if live.size >= min(self.n, 16):
            self.states.append(np.array([fine.x[:, live], coarse.x[:, live]]))
            self._widen(self.states[-1][1])

    def _widen(self, x: Array) -> None:
        self._low = np.minimum(self._low, x.min(axis=1))
        self._high = np.maximum(self._high, x.max(axis=1))

    def _observe(self, paths: Paths, t: Array, which: Array | None) -> None:
        member = self._run.member
        if member:
            self.episodes.see(paths, t, which)
            if which is None:
                self.contacts.see_state(paths, t, self.episodes.step)
        if self.closest.size:
            lanes = paths.book[LANE_ROW].astype(np.intp)
            distances = self._gauges.distances(paths.x, paths.book, t)
            closest = self.closest[member]
            closest[:, lanes] = np.fmin(closest[:, lanes], distances)
        if which is not None:
            fired = which[which >= 0].astype(np.intp)
            self.fired[member] += np.bincount(fired, minlength=self.fired.shape[1])
            i = which.argmax()
            self.last[int(which[i])] = paths.x[:, i].copy(), paths.book[:, i].copy(), t[i]

    def _observe_landing(self, paths: Paths, *landing: Array) -> None:
        if self._run.member:
            self.contacts.see_landing(paths, *landing)
