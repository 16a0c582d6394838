"""Time between events: a step must be short beside the time from one event to the next.

Events cut a step short by themselves. But a brief stay in a mode that was a single step on every
level would have an error that no correction shows. So after each event, the time to the next one is
forecast.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, select, total
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.simulation.discontinuities import bending_back
from mlmc_plugins.stepsize.criterion import LENGTH, MANY_HALVINGS, Criterion, Limit
from mlmc_plugins.stepsize.reach import Reach


@dataclass
class TimeBetweenEvents(Criterion):
    name = "time between events"
    remedy = "leave a wider gap between the thresholds, or average fast switching into the drift"
    most_stays: float = 4.0
    """A step may last this many times the forecast. Between discontinuities, where a pulse may lie,
    it may last only one."""

    def __post_init__(self) -> None:
        setting, watched = self.setting, self.setting.watched
        self._forecast = setting.path.program.variable("forecast less the time of the event")
        self._is_new = setting.path.program.variable("forecast is new")
        conditions = watched.conditions if watched.followed or watched.sojourns else watched.guards
        self._ends = [b for condition in conditions for b in condition.boundaries]
        has_events = setting.dynamics.model.transitions or setting.discontinuities or self._ends
        self._applies = bool(has_events) or setting.scheme.stability != "explicit"

    def limits(self) -> Iterator[Limit]:
        """Steps grow with the time since the event, in case the forecast was too short."""
        if self._applies:
            yield Limit(self.most_stays * (self._forecast + TIME) < LENGTH, "the switching")

    def after_event(self) -> None:
        """The forecast is one over the greatest speed at which anything approaches."""
        setting, program = self.setting, self.setting.path.program
        short = setting.dynamics.with_drift_calls
        speeds = [*map(_closing_speed, self._ends), total(setting.watched.rates)]
        speeds += [self.most_stays * each.closing_speed for each in setting.discontinuities]
        for b in (b for b in self._ends if b.has_noise is not ONE):
            speeds.append(program.local("bending speed", 0))
            with program.when(b.matters & ~b.has_noise):
                program.assign({speeds[-1]: short(_bending_speed(b))})
        stability = setting.scheme.stability
        if stability == "stable" or (stability == "solves" and setting.watched.is_needed):
            speeds += feedback.decays(setting.dynamics).values()  # It gets a transient wrong.
        speed = fold("max", [speed for speed in speeds if speed is not ZERO], ZERO)
        program.assign({self._forecast: 1 / short(speed) - TIME, self._is_new: 1})

    def before_step(self, cell: Expr) -> None:
        """Halve a new forecast while a drift or noise that has yet to grow may close a gap."""
        program, dynamics = self.setting.path.program, self.setting.dynamics
        ends = [b for b in self._ends if b.has_noise is not ONE]
        ends = [b for b in ends if dynamics.moves(b.rate) or dynamics.moves(b.variance)]
        if not ends:
            return
        with program.when(self._is_new):
            half = program.local("half", 0.5 * apply("min", self._forecast + TIME, cell))
            reach = Reach(dynamics, half, is_damped=True)
            closes = fold(
                "or", (b.matters & b.ahead & (reach.enclose(b.gap).low < 0) for b in ends), ZERO
            )
            closes = feedback.with_calls(dynamics)(closes)
            with program.repeat_while(closes & (half > 2.0**-MANY_HALVINGS * cell)):
                program.assign({self._forecast: half - TIME, half: 0.5 * half})
            program.assign({self._is_new: 0})


def _closing_speed(b: Boundary) -> Expr:
    """Return one over the time in which drift or noise would close a gap: -μ / d + σ² / d²."""
    speed = (b.gap * apply("max", -b.rate, 0) + b.variance) / (b.gap * b.gap)
    return select(b.matters & b.ahead & (speed < INFINITY), speed, 0)


def _bending_speed(b: Boundary) -> Expr:
    """Return the same for a path that the drift brings back, like a ball that has just bounced."""
    speed = bending_back(
        apply("max", b.gap, b.tolerance), b.rate, b.dynamics.rate_of_change(b.rate)
    )
    return select((b.gap >= -b.tolerance) & (speed < INFINITY), speed, 0)
