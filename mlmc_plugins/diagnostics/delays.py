"""The margins of the inner operator of a nested formula, such as ``G<=2`` within an ``F``."""

from collections.abc import Iterator, Mapping

from hybrid_models.expressions.expr import ZERO, Array, Expr, apply, fold, select
from mlmc_plugins.diagnostics.margin import Margin
from mlmc_plugins.diagnostics.subjects import INNER_TIME_BOUND
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.monitors.monitors import Monitors
from mlmc_plugins.monitors.quantity import NEVER, Monitor, hit
from mlmc_plugins.simulation.path import Path


class DelayMargins:
    """Records by how little the inner operator's time bound was missed, or else was met."""

    def __init__(self, path: Path, monitors: Monitors, number: int, monitor: Monitor) -> None:
        assert monitor.inner is not None
        self._program, self._monitors, self._number = path.program, monitors, number
        self._is_met = hit(number) < NEVER
        self._shortfall, self._surplus = map(path.program.variable, ("least shortfall", "surplus"))
        # A sojourn that has lasted long enough is not followed further, so the time to spare is
        # not known. The gap to the boundary that would end the sojourn stands in for it.
        edges = monitors.sojourns[monitor.inner.hold].edges.end.boundaries
        gaps = (select(b.ahead & ~b.has_noise, b.gap, INFINITY) for b in edges)
        self._room = fold("min", gaps, INFINITY) if monitor.inner.goal is None else None
        self.outputs = [self._is_met, self._shortfall, self._surplus]

    def start(self) -> None:
        self._program.assign({self._shortfall: INFINITY, self._surplus: INFINITY})

    def look(self, is_met_now: Expr) -> None:
        """Update the records at an event, after the monitors have been updated."""
        spare = self._monitors.spare[self._number]
        is_short = (spare < ZERO) & ~self._is_met
        room = spare if self._room is None else self._room
        self._program.assign(
            {
                self._shortfall: select(
                    is_short, apply("min", self._shortfall, -spare), self._shortfall
                ),
                self._surplus: select(is_met_now, room, self._surplus),
            }
        )

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        is_met, shortfall, surplus = (rows[row] for row in self.outputs)
        yield Margin(INNER_TIME_BOUND, is_met, shortfall / (1 - is_met))
        yield Margin(INNER_TIME_BOUND, -is_met, surplus)
