"""Monitors: each records the first time, within its window, at which its goal holds."""

from collections.abc import Sequence

from hybrid_models.expressions.expr import ONE, TIME, Expr, select
from mlmc_plugins.sampling.moving.boundaries import Condition
from mlmc_plugins.sampling.moving.breakdown import OVERSHOOT
from mlmc_plugins.sampling.moving.dynamics import Dynamics
from mlmc_plugins.sampling.moving.path import KEEP_IN_RANGE, Path
from mlmc_plugins.sampling.moving.transitions import Truth
from mlmc_plugins.sampling.watching.quantity import NEVER, Monitor, Quantity, hit


def goals_of(dynamics: Dynamics, quantity: Quantity) -> list[Condition]:
    """Each is active in a substep that starts within its window, until it has been met."""
    goals = []
    for i, monitor in enumerate(quantity.monitors):
        time_left = monitor.end > TIME if monitor.end < quantity.knots[-1] else ONE
        goals.append(Condition(dynamics, monitor.goal, _waiting(i, monitor) & time_left))
    return goals


class Monitors:
    def __init__(self, path: Path, quantity: Quantity, goals: Sequence[Condition]) -> None:
        self._path, self._monitors, self._goals = path, quantity.monitors, goals
        self.hits = [path.program.declare(hit(i)) for i in range(len(goals))]

    def start(self) -> None:
        self._path.program.assign(dict.fromkeys(self.hits, NEVER))

    def look(self, past: Truth) -> list[Expr]:
        """At an event: whether each goal is met now. The last instant of a window counts."""
        program, met = self._path.program, []
        for i, (monitor, goal) in enumerate(zip(self._monitors, self._goals, strict=True)):
            looking = _waiting(i, monitor) & (monitor.end >= TIME)
            explain = (
                f"the condition of the property compares a NaN, at {{}}. {KEEP_IN_RANGE}".format
            )
            self._path.fail(looking & goal.undefined, explain, OVERSHOOT)
            met.append(program.let(looking & goal.given(past)))
            program.assign({hit(i): select(met[i], TIME, hit(i))})
        return met


def _waiting(number: int, monitor: Monitor) -> Expr:
    return (hit(number) >= NEVER) & (monitor.start <= TIME if monitor.start else ONE)
