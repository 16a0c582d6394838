"""Whether a level's steps resolve the model, judged from the paths and not from the answer.

Level means cannot tell: steps that see nothing of a fast system agree with each other perfectly.
Every test here is a ratio, so units do not matter.
"""

import numpy as np

from hybrid_models.expressions.expr import walk
from mlmc_plugins.ledger import Survey
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.breakdown import NO_STEP_HELPS, OVERSHOOT, Breakdown, endless
from mlmc_plugins.sampling.bundle import Bundle
from mlmc_plugins.sampling.engine import Engine
from mlmc_plugins.sampling.grid import Grid
from mlmc_plugins.sampling.paths import Run
from mlmc_plugins.sampling.payoff import Payoff
from mlmc_plugins.sampling.survey_log import Gauges, Log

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


class Surveyor:
    def __init__(self, engine: Engine, payoff: Payoff, grid: Grid) -> None:
        self._engine, self._payoff, self._grid = engine, payoff, grid
        self._layout = engine.layout
        self._gauges = Gauges(self._layout, engine.tallies.streamed)
        self._tallied = set(walk(engine.tallies.streamed))

    def survey(self, level: int, n: int, run: Run) -> Survey:
        """A level that passes is tried again on more paths, if a transition has hardly fired."""
        log = Log(self._gauges, n, run)
        found = self._blamed(level, log, run)
        size = max(self._grid.steps(level), 16) * max(len(self._layout.x), 1)
        more = min(_MORE * n, _MORE_VALUES // size)
        unseen = self._layout.random and self._gauges.moving and (log.fired[1] < _SELDOM).any()
        if unseen and more > 2 * n and not (found.rough or found.shifted):
            return self._blamed(level, Log(self._gauges, more, run), run)
        return found

    def _blamed(self, level: int, log: Log, run: Run) -> Survey:
        try:
            return self._survey(level, log, run)
        except Breakdown as fault:
            if log.probes and self._roughness(log) is None:  # So the steps are not unstable.
                fault.patience = min(fault.patience, OVERSHOOT)
            raise

    def _survey(self, level: int, log: Log, run: Run) -> Survey:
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
            rough = self._roughness(log) or self._swelling(log)
            if rough is None:
                self._refuse_zeno(log, steps)
            if rough is None and log.fired[1].sum() > n * steps:
                rough = "there is more than one transition in a step"
            blunt = log.contacts.complaint() or self._haste(log)
            if moved := self._shift(log, bundle.outcomes, np.array([margin, coarse_margin])):
                blunt = f"halving the step moves {moved} by more than its spread"
        return Survey(rough, blunt, _spread(margin), tuple(values.mean(axis=1).tolist()))

    def _roughness(self, log: Log) -> str | None:
        if not log.probes:  # Every path was settled at time 0.
            return None
        layout, sums = self._layout, iter(log.sums / log.probes)
        for i in self._gauges.moving:
            error, move = next(sums), next(sums)
            allowed = max(_ERROR_PER_MOVE**2 * move, (_ERROR_PER_RANGE * log.range[i]) ** 2)
            if not error <= allowed < np.inf:
                return f"the equation of {layout.model.variables[i]} changes too much in a step"
        for i in layout.rates:
            if not next(sums) <= _CHANGE_PER_SIZE**2 * next(sums):
                return f"the rate of {layout.model.transitions[i].label} changes too much in a step"
        for _ in self._gauges.curves:
            error, change, square = next(sums), next(sums), next(sums)
            if not error <= _CHANGE_PER_SIZE**2 * max(square - change**2, square / 4):
                return "a boundary or a functional's expression bends too much in a step"
        return None

    def _swelling(self, log: Log) -> str | None:
        """Errors that are small in each step can still compound, as in an oscillator."""
        for states in log.states:
            for i in self._gauges.moving if states.shape[-1] >= _ENOUGH_FOR_A_SPREAD else ():
                ordered = np.sort(states[:, i])
                sixth = ordered.shape[1] // 6
                least, most = sorted(ordered[:, -1 - sixth] - ordered[:, sixth])
                if least and most > _SWELLING * least + _SHIFT_PER_RANGE * log.range[i]:
                    variable = self._layout.model.variables[i]
                    return f"halving the step changes the spread of {variable} too much"
        return None

    def _haste(self, log: Log) -> str | None:
        """Of a variable that a functional follows, the whole course within a stride is unseen."""
        layout = self._layout
        for source, means in log.episodes.finish().items():
            sums, errs = iter(means), False
            for i in self._gauges.moving:
                error, move = next(sums), next(sums)
                unseen = max(error, move) if layout.x[i] in self._tallied else error
                errs |= unseen > (_UNSEEN_PER_RANGE * log.range[i]) ** 2
            for _ in layout.rates:
                errs |= next(sums) > _UNSEEN_PER_SIZE**2 * next(sums)
            if errs:
                after = "the start" if source < 0 else layout.model.transitions[source].label
                return f"the next event after {after} comes too soon for a step to follow"
        return None

    def _refuse_zeno(self, log: Log, steps: int) -> None:
        """Past a crowding of events, a simulation fires about once a step, however short."""
        fine, coarse = log.fired / log.n
        for i in self._layout.guards if steps >= _ZENO_STEPS else ():
            if fine[i] > _ZENO_GROWTH * coarse[i] and coarse[i] > _ZENO_EVENTS:
                label = self._layout.model.transitions[i].label
                raise endless(label, self._layout.describe(*log.last[i]), NO_STEP_HELPS)

    def _shift(self, log: Log, outcomes: list[Array], margins: Array) -> str | None:
        layout = self._layout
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
