"""The margins of an inner operator: by how little its delay was missed, or was beaten."""

from collections.abc import Iterator, Mapping

from hybrid_models.expressions.expr import ZERO, Array, Expr, apply, fold, select
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.monitors.monitors import Monitors
from mlmc_plugins.monitors.quantity import NEVER, Monitor, hit
from mlmc_plugins.simulation.path import Path

_SUBJECT = "the time bound of the property's inner operator"


class DelayMargins:
    def __init__(self, path: Path, monitors: Monitors, number: int, monitor: Monitor) -> None:
        assert monitor.inner is not None
        self._program, self._monitors, self._number = path.program, monitors, number
        self._is_met = hit(number) < NEVER
        self._short, self._beaten = map(path.program.variable, ("least shortfall", "beaten by"))
        # A spell that has lasted long enough is not followed further, so its gap speaks for it.
        edges = monitors.sojourns[monitor.inner.hold].edges.end.boundaries
        gaps = (select(b.ahead & ~b.has_noise, b.gap, INFINITY) for b in edges)
        self._room = fold("min", gaps, INFINITY) if monitor.inner.goal is None else None
        self.outputs = [self._is_met, self._short, self._beaten]

    def start(self) -> None:
        self._program.assign({self._short: INFINITY, self._beaten: INFINITY})

    def look(self, is_met_now: Expr) -> None:
        spare = self._monitors.spare[self._number]
        is_short = (spare < ZERO) & ~self._is_met
        room = spare if self._room is None else self._room
        self._program.assign(
            {
                self._short: select(is_short, apply("min", self._short, -spare), self._short),
                self._beaten: select(is_met_now, room, self._beaten),
            }
        )

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        is_met, short, beaten = (rows[row] for row in self.outputs)
        yield Margin(_SUBJECT, is_met, short / (1 - is_met))
        yield Margin(_SUBJECT, -is_met, beaten)
