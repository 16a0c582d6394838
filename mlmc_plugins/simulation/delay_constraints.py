"""Keeps the replay of a noisy variable true to what the path is known to have done.

A free Brownian bridge between two records knows nothing of the walls that held its source, or of
the guards that the source did not cross. If x is stopped at 1, such a bridge passes 1.001 on many
paths, and finer levels hardly change that until √h is below 0.001. So the corrections do not show
the bias.

Where one of the ``constraints_on`` a delay is within reach, the Wiener processes that move it are
therefore replayed along their chord. That joins states which the source really had. It misses the
peaks between them, which is a bias of order √h that the corrections do show.

A reflected path is almost never on its wall at the end of a substep, so no chord would ever get
there. A push therefore adds a record on the wall, if anything watches for one.
"""

from collections.abc import Iterator

from hybrid_models.expressions.expr import TIME, ZERO, Expr, Substitution, apply, fold
from hybrid_models.model import Delay
from mlmc_plugins.compiler.random_bits import LARGEST_EXPONENTIAL
from mlmc_plugins.equations.boundaries import Boundary, Wall
from mlmc_plugins.equations.delays import constraints_on, is_watched
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection


class DelayConstraints:
    """Notes, for one lag, what has constrained the sources since their last record."""

    def __init__(self, path: Path, delay: Delay, watched: WatchedSurfaces) -> None:
        self._program, self._lag, new = path.program, delay.lag, path.program.variable
        self._surfaces = constraints_on(path.dynamics, watched, delay)
        self.along_chord = {k: new("along the chord") for k in self._surfaces}
        """By Wiener process, whether the way to the record that comes next is to be a chord."""
        surfaces = {b for own in self._surfaces.values() for b in own}
        walls = watched.walls if is_watched(path.dynamics, watched, delay) else []
        self._has_touched = {w: new("has touched") for w in walls if w.boundary in surfaces}

    def forget(self) -> None:
        """Start afresh, after a record."""
        flags = [*self.along_chord.values(), *self._has_touched.values()]
        self._program.assign(dict.fromkeys(flags, 0))

    def look(self, substep: Substep, interval: Expr) -> None:
        """Note the surfaces within reach. No two records are more than ``interval`` apart."""
        length = apply("min", interval, self._lag)
        for k, flag in self.along_chord.items():
            near = (_is_within_reach(substep, b, length) for b in self._surfaces[k])
            self._program.assign({flag: flag | fold("or", near, ZERO)})

    def touches(self, reflection: Reflection) -> Iterator[tuple[Wall, Expr]]:
        """Yield each wall, with whether this substep is the first since a record to touch it.

        One touch is enough. With more, the records would multiply with each lag that passes.
        """
        for wall, has_touched in self._has_touched.items():
            is_first = self._program.let(reflection.has_pushed(wall) & ~has_touched)
            own = (self.along_chord.get(k) for k in wall.boundary.noise_coefficients)
            flags = [has_touched, *(flag for flag in own if flag is not None)]
            self._program.assign({flag: flag | is_first for flag in flags})
            yield wall, is_first


def state_on(wall: Wall, substep: Substep, share: float) -> dict[Expr, Expr]:
    """Return the chord's state after this share of the substep, moved onto the wall by the noise.

    A variable that only the wall moves, such as a running peak, has had its whole push by then.
    """
    b, dynamics = wall.boundary, wall.boundary.dynamics
    state = {x: x + share * (end - x) for x, end in substep.end.items()}
    state[TIME] = TIME + share * substep.dt
    if wall.x not in dynamics.noisy:
        state[wall.x] = substep.end[wall.x]
    length = Substitution(state)(b.gap) / b.variance
    state |= {x: state[x] - length * g for x, g in dynamics.shock(b.noise_coefficients).items()}
    return state | {wall.x: Substitution(state)(wall.bound)}


def _is_within_reach(substep: Substep, b: Boundary, length: Expr) -> Expr:
    """Return whether a bridge of this length h, between ends like the substep's, can cross.

    From a distance d at both ends, it does so with the chance exp(-2 d² / (σ² h)). That is beyond
    any draw once the exponent is below ``-LARGEST_EXPONENTIAL``.
    """
    start, end = b.gap, substep.at_end(b.gap)
    variance = apply("max", b.variance, substep.at_end(b.variance))
    distance = apply("min", abs(start), abs(end))
    is_near = 2 * distance * distance < LARGEST_EXPONENTIAL * variance * length
    return b.matters & (is_near | (start * end < 0))
