"""The greatest value of an expression within a substep, under the crossing rule ``bridge``.

The *maximand* is an expression whose running maximum a functional wants, or the depth beyond a
wall. With noise, its maximum is that of a Brownian bridge. It takes the same draw as any boundary
with the same noise direction, so ``maximum(x) >= 1`` and the guard ``x >= 1`` cannot disagree.
Without noise, the maximum is that of the cubic through the substep's ends.
"""

from hybrid_models.expressions.expr import (
    ZERO,
    Expr,
    apply,
    select,
)
from hybrid_models.expressions.ranges import ceiling
from mlmc_plugins.equations.boundaries import INFINITY, Boundary
from mlmc_plugins.equations.gap_jumps import attained, flat_jumps
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.simulation.crossing import brownian_bridge
from mlmc_plugins.simulation.crossing.curve import Curve
from mlmc_plugins.simulation.crossing.draws import BridgeDraws
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep


class BridgeMaxima:
    """Keeps each maximand's draw for the present substep, and turns it into a height and a time."""

    def __init__(
        self,
        path: Path,
        brownian: BrownianPath,
        scheme: Scheme,
        watched: WatchedSurfaces,
        curve: Curve,
    ) -> None:
        self._path, self._brownian, self._curve = path, brownian, curve
        self._first_order = scheme.first_order_events
        self._draws = BridgeDraws(path.program, brownian)
        self._boundaries = {e: Boundary(path.dynamics, -e) for e in watched.maxima}
        self._boundaries |= {-wall.boundary.gap: wall.boundary for wall in watched.walls}
        self._own_draws = {e: path.program.variable("maximum's draw") for e in self._boundaries}
        """The maximum's draw of each maximand, which is negative until there is one."""

    def forget_draws(self) -> None:
        self._path.program.assign(dict.fromkeys(self._own_draws.values(), NONE))

    def noise_direction(self, substep: Substep, maximand: Expr) -> Expr:
        return self._curve.approach(substep, self._boundaries[maximand]).noise_direction

    def highest(self, substep: Substep, maximand: Expr, has_crossed: Expr) -> Expr:
        """Return the greatest value, kept within the range that the maximand's form allows.

        ``has_crossed`` is the condition that the substep ends at the first crossing of a boundary.
        """
        program, boundary = self._path.program, self._boundaries[maximand]
        higher = apply("max", maximand, substep.at_end(maximand))
        top, noisy = program.local("top", higher), self._curve.is_noisy(substep, boundary)
        most = ceiling(maximand, self._path.dynamics.moving)
        with program.when(noisy):
            if boundary.noise_coefficients:
                program.assign({top: higher + self._excess(substep, maximand, has_crossed)})
            if boundary.noise_coefficients and flat_jumps(boundary):
                # A level branch has no tangent to follow, so the substep's other end gives it.
                held = -attained(boundary, -top)
                held = select(boundary.has_noise, held, substep.at_end(held))
                program.assign({top: select(top > most, top, apply("max", higher, held))})
        with program.when(ZERO if self._first_order else ~noisy):
            program.assign({top: -self._curve.course(substep, boundary).lowest})
        return top if most is INFINITY else select(top > most, apply("max", higher, most), top)

    def share_before_highest(self, substep: Substep, maximand: Expr, top: Expr) -> Expr:
        """Return the share of the substep that passes before the maximum ``top`` is reached."""
        boundary, rise, fall = (
            self._boundaries[maximand],
            top - maximand,
            top - substep.at_end(maximand),
        )
        turn = self._curve.course(substep, boundary).lowest_share
        drawn = turn
        if boundary.noise_coefficients:
            approach = self._curve.approach(substep, boundary)
            key = self._brownian.key.child(Purpose.TIME_OF_MAXIMUM, approach.noise_direction)
            draws = key.normals(1)[0], *(key.child(Purpose.MORE, k).uniform() for k in (0, 1))
            heights = rise / approach.sigma, fall / approach.sigma
            drawn = brownian_bridge.share_before_maximum(*heights, substep.dt, *draws)
        share = select(boundary.has_noise, drawn, turn)
        return select((rise > 0) & (fall > 0), share, substep.at_end(maximand) > maximand)

    def share(self, substep: Substep, noise_direction: Expr, draw: Expr) -> None:
        """Give a draw to each maximand that has this noise direction and no draw yet."""
        for maximand, own in self._own_draws.items():
            alike = apply("eq", self.noise_direction(substep, maximand), noise_direction)
            self._path.program.assign({own: select(alike & (own < 0), draw, own)})

    def _excess(self, substep: Substep, maximand: Expr, has_crossed: Expr) -> Expr:
        """Return how far the bridge rises above the higher end of the substep."""
        program, draw = self._path.program, self._own_draws[maximand]
        approach, rise = (
            self._curve.approach(substep, self._boundaries[maximand]),
            substep.at_end(maximand) - maximand,
        )
        with program.when(draw < 0):
            fresh = self._draws.exponential(
                self._brownian.key.child(Purpose.MAXIMUM_BEFORE_CROSSING), approach.noise_direction
            )
            with program.when(has_crossed):
                self.share(substep, approach.noise_direction, fresh)
            with program.when(draw < 0):
                own = self._draws.maximum_draw(
                    substep,
                    approach.noise_direction,
                    approach.unit_vector,
                    approach.rise,
                    substep.sees_middle,
                )
                self.share(substep, approach.noise_direction, own)
        variance = approach.boundary.variance
        if not self._curve.follows_noise:
            return brownian_bridge.excess(rise, variance * substep.dt * draw)
        # The variance that counts is the one half way from the mean of the ends to the maximum.
        variance = 0.5 * (variance + substep.at_end(variance))
        guess = brownian_bridge.excess(rise, variance * substep.dt * draw)
        change = -approach.variance_slope * (0.25 * abs(rise) + 0.5 * guess)
        if change is ZERO:
            return guess
        variance += select(abs(change) < variance, change, 0)
        return brownian_bridge.excess(rise, variance * substep.dt * draw)
