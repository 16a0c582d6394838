"""Whether a level's steps resolve the model, judged from the paths and not from the answer.

Level means cannot tell: steps that see nothing of a fast system agree with each other perfectly.
Every test here is a ratio, so units do not matter.
"""

import functools
import math

import numpy as np

from hybrid_models.derivative import derivative
from hybrid_models.expr import TIME, ZERO, Expr, apply, name, select, substitute, total, walk
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.ledger import Survey
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.breakdown import NO_STEP_HELPS, OVERSHOOT, Breakdown, endless
from mlmc_plugins.sampling.bundle import Bundle
from mlmc_plugins.sampling.contacts import Contacts
from mlmc_plugins.sampling.dynamics import DT
from mlmc_plugins.sampling.engine import Engine
from mlmc_plugins.sampling.episodes import Episodes
from mlmc_plugins.sampling.grid import Grid
from mlmc_plugins.sampling.layout import LANE_ROW, LIVE_ROW
from mlmc_plugins.sampling.paths import Paths, Run
from mlmc_plugins.sampling.payoff import Payoff
from mlmc_plugins.sampling.quantity import NEVER

_ERROR_PER_MOVE = 0.4
"""The most that the change of a coefficient within a step may add to a variable's move."""
_ERROR_PER_RANGE = 0.01
"""An error this small beside the variable's whole range passes anyway."""
_CHANGE_PER_SIZE = 0.5
"""For a rate, and for the curvature of a boundary or a functional's expression."""
_UNSEEN_PER_RANGE, _UNSEEN_PER_SIZE = 0.003, 0.02
"""The limits within brief episodes are far tighter, as no correction makes up for their errors."""
_SHIFT_PER_SPREAD, _SHIFT_PER_RANGE, _SHIFT_PER_MARGIN = 0.5, 0.005, 0.1
_SWELLING, _ENOUGH_FOR_A_SPREAD = 1.6, 64
_CHECKPOINTS = 4
_SELDOM, _MORE, _MORE_VALUES = 8, 32, 2**21
"""With fewer firings than the first: so many times the paths, within so many variable-steps."""
_ZENO_STEPS, _ZENO_GROWTH, _ZENO_EVENTS = 512, 1.6, 16
_PROBES, _PROBES_IN_A_STEP = 16384, 64
"""At least so many, so that a short pulse is found however few the steps."""


class Surveyor:
    def __init__(self, engine: Engine, payoff: Payoff, grid: Grid) -> None:
        self._engine, self._payoff, self._grid = engine, payoff, grid
        self.layout = layout = engine.layout
        self._moving = [i for i, x in enumerate(layout.x) if x in layout.dynamics.moving]
        self._curves = [f.raw for f in layout.faces if not f.flat] + engine.tallies.streamed
        self._tallied = set(walk(engine.tallies.streamed))

    def survey(self, level: int, n: int, run: Run) -> Survey:
        """A level that passes is tried again on more paths, if a transition has hardly fired."""
        log = _Log(self, n, run)
        found = self._blamed(level, log, run)
        size = max(self._grid.steps(level), 16) * max(len(self.layout.x), 1)
        more = min(_MORE * n, _MORE_VALUES // size)
        unseen = self.layout.random and self._moving and (log.fired[1] < _SELDOM).any()
        if unseen and more > 2 * n and not (found.rough or found.shifted):
            return self._blamed(level, _Log(self, more, run), run)
        return found

    def _blamed(self, level: int, log: "_Log", run: Run) -> Survey:
        try:
            return self._survey(level, log, run)
        except Breakdown as fault:
            if log.probes and self._roughness(log) is None:  # So the steps are not unstable.
                fault.patience = min(fault.patience, OVERSHOOT)
            raise

    def _survey(self, level: int, log: "_Log", run: Run) -> Survey:
        n, run.member, run.on_landing = log.n, 0, None
        bundle = Bundle(self._engine, run, self._engine.start(n, run), shed=False)
        log.begin(bundle.members[0])
        steps = self._grid.steps(level)
        stretches = self._grid.stretches(level + 1), self._grid.stretches(level)
        with np.errstate(all="ignore"):
            for i, (start, end) in enumerate(bundle.run_coupled(*stretches, None)):
                log.probe(bundle.members[-1], start, end - start)
                if i and i % max(steps // _CHECKPOINTS, 1) == 0:
                    log.compare(*bundle.members)
            log.probe(bundle.members[-1], start, end - start)  # What the last step's events led to.
            log.compare(*bundle.members)
            (values, margin), (_, coarse_margin) = map(self._payoff.evaluate, bundle.outcomes)
            rough = self._roughness(log)
            rough = rough or self._swelling(log)
            if rough is None:
                self._refuse_zeno(log, steps)
            if rough is None and log.fired[1].sum() > n * steps:
                rough = "there is more than one transition in a step"
            blunt = log.contacts.complaint() or self._haste(log)
            if moved := self._shift(log, bundle.outcomes, np.array([margin, coarse_margin])):
                blunt = f"halving the step moves {moved} by more than its spread"
        return Survey(rough, blunt, _spread(margin), tuple(values.mean(axis=1).tolist()))

    def _roughness(self, log: "_Log") -> str | None:
        if not log.probes:  # Every path was settled at time 0.
            return None
        layout, sums = self.layout, iter(log.sums / log.probes)
        for i in self._moving:
            error, move = next(sums), next(sums)
            allowed = max(_ERROR_PER_MOVE**2 * move, (_ERROR_PER_RANGE * log.range[i]) ** 2)
            if not error <= allowed < np.inf:
                return f"the equation of {layout.model.variables[i]} changes too much in a step"
        for i in layout.rates:
            if not next(sums) <= _CHANGE_PER_SIZE**2 * next(sums):
                return f"the rate of {layout.model.transitions[i].label} changes too much in a step"
        for _ in self._curves:
            error, change, square = next(sums), next(sums), next(sums)
            if not error <= _CHANGE_PER_SIZE**2 * max(square - change**2, square / 4):
                return "a boundary or a functional's expression bends too much in a step"
        return None

    def _swelling(self, log: "_Log") -> str | None:
        """Errors that are small in each step can still compound, as in an oscillator."""
        for states in log.states:
            for i in self._moving if states.shape[-1] >= _ENOUGH_FOR_A_SPREAD else ():
                ordered = np.sort(states[:, i])
                sixth = ordered.shape[1] // 6
                least, most = sorted(ordered[:, -1 - sixth] - ordered[:, sixth])
                if least and most > _SWELLING * least + _SHIFT_PER_RANGE * log.range[i]:
                    variable = self.layout.model.variables[i]
                    return f"halving the step changes the spread of {variable} too much"
        return None

    def _haste(self, log: "_Log") -> str | None:
        """Of a variable that a functional follows, the whole course within a stride is unseen."""
        layout = self.layout
        for source, means in log.episodes.finish().items():
            sums, errs = iter(means), False
            for i in self._moving:
                error, move = next(sums), next(sums)
                unseen = max(error, move) if layout.x[i] in self._tallied else error
                errs |= unseen > (_UNSEEN_PER_RANGE * log.range[i]) ** 2
            for _ in layout.rates:
                errs |= next(sums) > _UNSEEN_PER_SIZE**2 * next(sums)
            if errs:
                after = "the start" if source < 0 else layout.model.transitions[source].label
                return f"the next event after {after} comes too soon for a step to follow"
        return None

    def _refuse_zeno(self, log: "_Log", steps: int) -> None:
        """Past a crowding of events, a simulation fires about once a step, however short."""
        fine, coarse = log.fired / log.n
        for i in self.layout.guards if steps >= _ZENO_STEPS else ():
            if fine[i] > _ZENO_GROWTH * coarse[i] and coarse[i] > _ZENO_EVENTS:
                label = self.layout.model.transitions[i].label
                raise endless(label, self.layout.describe(*log.last[i]), NO_STEP_HELPS)

    def _shift(self, log: "_Log", outcomes: list[Array], margins: Array) -> str | None:
        layout = self.layout
        for states in log.states:
            for i, variable in enumerate(layout.model.variables):
                if _shifts(states[:, i], _SHIFT_PER_RANGE * log.range[i]):
                    return variable
        horizon, first = layout.quantity.knots[-1], len(layout.quantity.calls)
        for i, watch in enumerate(layout.quantity.watches):
            early = np.array([min(watch.end, horizon) - o[first + i] for o in outcomes]).clip(0)
            allowed = min(_SHIFT_PER_RANGE * horizon, _SHIFT_PER_MARGIN * early.mean())
            if _shifts(early, allowed + 10 * layout.instant):
                return "the time at which the property is settled"
        gaps = list(log.closest.clip(0).transpose(1, 0, 2))
        for gap in [*gaps, *([] if layout.quantity.overrun else [margins])]:
            if np.isfinite(gap).all() and _shifts(gap, _SHIFT_PER_MARGIN * abs(gap.mean())):
                return "the distance from the property's threshold"
        return None

    @functools.cached_property
    def distances(self) -> Kernel:
        """From each face of the property, while it is watched."""
        layout = self.layout
        pairs = zip(layout.watches, layout.watching, strict=True)
        return layout.kernel([select(on, f.distance, NEVER) for w, on in pairs for f in w.faces])

    @functools.cached_property
    def probe(self) -> Kernel:
        """What ``_roughness`` reads, at a random moment of an Euler step."""
        layout, dynamics, share = self.layout, self.layout.dynamics, name("@share")
        part = share * DT
        moves = dynamics.shock({k: z * apply("sqrt", part) for k, z in enumerate(dynamics.dW)})
        moves |= {x: moves.get(x, ZERO) + f * part for x, f in dynamics.ito_drift.items()}
        moves[TIME] = part
        there = {x: x + move for x, move in moves.items()}

        def change(e: Expr) -> Expr:
            return substitute([e], there)[0] - e

        outputs = []
        for x in (layout.x[i] for i in self._moving):
            drift = dynamics.ito_drift.get(x, ZERO)
            row = [column[x] for column in dynamics.columns if x in column]
            outputs.append((change(drift) * DT) ** 2 + total(change(g) ** 2 for g in row) * DT)
            outputs.append((drift * DT) ** 2 + total(g**2 for g in row) * DT)
        for rate in layout.rates.values():
            outputs += [change(rate) ** 2, rate**2]
        origins = [name(f"@origin{i}") for i in range(len(self._curves))]
        for curve, origin in zip(self._curves, origins, strict=True):
            bend = change(curve) - derivative([curve], moves)[0]
            value = curve + change(curve) - origin
            outputs += [bend**2, value, value**2]
        # A probe can stray where the model is undefined. Paths that do are caught elsewhere.
        outputs = [select(apply("isnan", o), 0, o) for o in outputs]
        return layout.kernel(outputs, [DT], [share], dynamics.dW, origins)

    @functools.cached_property
    def curves(self) -> Kernel:
        return self.layout.kernel(self._curves)


class _Log:
    """What one survey sees. Where there are two rows, they are the fine and the coarse path."""

    def __init__(self, surveyor: Surveyor, n: int, run: Run) -> None:
        layout = surveyor.layout
        self._surveyor, self._run, self.n = surveyor, run, n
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
        self.episodes = Episodes(self._surveyor.layout, start, self._gauge)
        self._run.on_landing = self._observe_landing

    def probe(self, paths: Paths, t: float, dt: float) -> None:
        self.episodes.step = dt
        live = (paths.book[LIVE_ROW] > 0).nonzero()[0]
        if not live.size:
            return
        probes = max(_PROBES * dt / self._surveyor.layout.quantity.knots[-1], _PROBES_IN_A_STEP)
        paths = paths.take(live.repeat(math.ceil(probes / self.n)))
        n = len(paths)
        self.sums = self.sums + self._gauge(paths, np.full(n, t), np.full(n, dt)).sum(axis=1)
        self.probes += n

    def _gauge(self, paths: Paths, t: Array, dt: Array) -> Array:
        self._widen(paths.x)
        n, stream = len(paths), self._run.stream
        if self._origin is None:
            self._origin = np.nan_to_num(self._surveyor.curves(paths.x, paths.book, t)[:, :1])
        share = np.exp(-stream.exponential(1, n))
        normal = stream.normal(len(self._surveyor.layout.dynamics.dW), n)
        step = dt, share, normal, self._origin.repeat(n, axis=1)
        return self._surveyor.probe(paths.x, paths.book, t, *step)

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
            distances = self._surveyor.distances(paths.x, paths.book, t)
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


def _shifts(pair: Array, allowed: float) -> bool:
    """Whether the fine and coarse means differ by more than the spread accounts for."""
    fine, coarse = pair
    slack = _SHIFT_PER_SPREAD * max(fine.std(), coarse.std()) + 1e-12 * abs(fine.mean())
    return bool(abs((fine - coarse).mean()) > slack + allowed)


def _spread(margin: Array) -> float:
    finite = np.sort(margin[np.isfinite(margin)])
    if not finite.size:
        return 0.0
    middle = finite[finite.size * 5 // 6] - finite[finite.size // 6]
    return float(middle / 2 or finite.std() or abs(finite[0]))
