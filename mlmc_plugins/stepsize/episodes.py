"""Forecasts of each *episode*, the time from one transition or discontinuity to the next.

One that was a single substep on every level would have an error that no correction shows.
"""

import contextlib
from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, fold, select, total
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.simulation.discontinuities import Discontinuity, bending_back
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.stepsize.enclosure import enclosure

_LONGEST = 4.0
"""How many episodes a step of level 0 may last. Finer levels always follow, so it is lax."""
_PIECES = 1.0
"""The same for the time between two discontinuities, where a whole pulse may lie."""
_HALVINGS = 24
"""Of a cell. No step is halved more often for an episode."""


class Episodes:
    def __init__(
        self,
        path: Path,
        scheme: Scheme,
        watched: WatchedSurfaces,
        discontinuities: Sequence[Discontinuity],
    ) -> None:
        self._path, self._scheme, self._watched = path, scheme, watched
        self._discontinuities = discontinuities
        self._forecast = path.program.variable("forecast")
        """The length that is forecast for the present episode, less the time at which it began."""
        self._is_unchecked = path.program.variable("forecast is unchecked")

    def is_short_beside(self, length: Expr) -> Expr:
        """Steps grow with the time that has passed, in case the forecast was too short."""
        return _LONGEST * (self._forecast + TIME) < length if self._matter else ZERO

    @contextlib.contextmanager
    def crossing_discontinuities(self, substep: Substep) -> Iterator[None]:
        """Around the move to a substep's end."""
        program, crosses = self._path.program, ZERO
        for d in self._discontinuities:
            gap = d.surface.gap
            crosses |= d.is_crossed(gap, substep.at_end(gap)) & ~d.surface.has_noise
        crosses = program.let(crosses)
        yield
        with program.when(crosses):
            self.begin()

    def begin(self) -> None:
        """Forecast how long the new one will last."""
        program, dynamics, watched = self._path.program, self._path.dynamics, self._watched
        boundaries = self._ends
        speeds = [*map(_closing_speed, boundaries)]
        for b in (b for b in boundaries if b.has_noise is not ONE):
            speeds.append(program.local("bending speed", 0))
            with program.when(b.matters & ~b.has_noise):
                program.assign({speeds[-1]: _bending_speed(b)})
        speeds += [_LONGEST / _PIECES * d.closing_speed for d in self._discontinuities]
        speeds.append(total(watched.rates))
        if self._scheme.stability == "stable" or (
            self._scheme.stability == "solves" and watched.is_needed
        ):
            speeds += feedback.decays(dynamics).values()  # A stable step gets a transient wrong.
        speed = fold("max", [s for s in speeds if s is not ZERO], ZERO)
        program.assign({self._forecast: 1 / speed - TIME, self._is_unchecked: 1})

    @property
    def _ends(self) -> list[Boundary]:
        watched = self._watched
        ends = watched.conditions if watched.followed or watched.sojourns else watched.guards
        return [b for condition in ends for b in condition.boundaries]

    @property
    def _matter(self) -> bool:
        scheme, watched = self._scheme, self._watched
        return not (scheme.uniform or scheme.exact) and bool(
            self._path.dynamics.model.transitions
            or self._discontinuities
            or (watched.goals and watched.followed)
            or watched.sojourns
            or scheme.stability != "explicit"
        )

    def check_forecast(self, longest: Expr) -> None:
        """Halve a new one while a drift or a noise yet to grow may close a gap in half of it."""
        program, dynamics = self._path.program, self._path.dynamics
        ends = [b for b in self._ends if b.has_noise is not ONE]
        ends = [b for b in ends if dynamics.moves(b.rate) or dynamics.moves(b.variance)]
        with program.when(self._is_unchecked if ends and self._matter else ZERO):
            half = program.local("half", 0.5 * apply("min", self._forecast + TIME, longest))
            gaps = enclosure(dynamics, [b.gap for b in ends], half)
            closes = fold("or", (b.matters & b.ahead & (gaps[b.gap].low < 0) for b in ends), ZERO)
            with program.repeat_while(closes & (half > 2.0**-_HALVINGS * longest)):
                program.assign({self._forecast: half - TIME, half: 0.5 * half})
            program.assign({self._is_unchecked: 0})


def _closing_speed(b: Boundary) -> Expr:
    """One over the time that the drift or the noise would take to close the gap."""
    speed = (b.gap * apply("max", -b.rate, 0) + b.variance) / (b.gap * b.gap)
    return select(b.matters & b.ahead & (speed < INFINITY), speed, 0)


def _bending_speed(b: Boundary) -> Expr:
    """The same for a path that the drift brings back, as it does a ball that has just bounced."""
    gap, bend = apply("max", b.gap, b.tolerance), b.dynamics.rate_of_change(b.rate)
    speed = bending_back(gap, b.rate, bend)
    return select((b.gap >= -b.tolerance) & (speed < INFINITY), speed, 0)
