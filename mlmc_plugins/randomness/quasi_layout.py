"""Which of a path's draws are quasi-random, and how a point's coordinates are shared among them.

Sobol' points are most even in their first coordinates, so those should decide most of the value.
The coordinates are given out in this order:

1. The first moves the path in the *direction* in which a pilot saw the value change most.
2. Then come the draws in the start values.
3. The rest build the Brownian path by Lévy's construction, also called the Brownian bridge: its end
   first, then its middle, then the middles of both halves, and so on.

Each step is an orthogonal map, so independent standard normal coordinates give independent standard
normal draws, and the path's law is unchanged.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions.expr import Array, apply, name
from mlmc_plugins.compiler.kernel import Kernel

_ABOVE_ZERO = 2.0**-53
"""A uniform draw stays this far within the unit interval, as one from a key does."""


@dataclass(frozen=True)
class QuasiLayout:
    """The quasi-random draws of one path."""

    starts: int
    """The number of draws in the start values."""
    processes: int
    cells: int
    """So many grid cells, from the first, have a quasi-random draw for each of the processes."""
    direction: tuple[float, ...] = ()
    """The direction for the first coordinate, as a weight for each coordinate of 2 and 3 above."""

    @property
    def dimensions(self) -> int:
        return self.starts + self.processes * sum(self._intervals[:-1], start=min(self.cells, 1))

    def draws(self, coordinates: Array) -> Array:
        """Return the table that ``QuasiInputs`` reads, given a column of coordinates for each path.

        It has a row with a normal value for each start draw, and then a row for each with the
        uniform value of the same quantile. Then comes a row for each cell and process.
        """
        coordinates = self._along_the_direction(coordinates)
        starts, paths = coordinates[: self.starts], coordinates.shape[1]
        table = np.empty((2 * self.starts + self.cells * self.processes, paths))
        if self.starts:
            uniforms = _uniform_kernel()(starts.ravel()).reshape(starts.shape)
            table[: 2 * self.starts] = np.vstack([starts, uniforms])
        if self.cells:
            shape = -1, self.processes, paths
            bridge = coordinates[self.starts :].reshape(shape)
            self._fill_in_the_path(bridge, table[2 * self.starts :].reshape(shape))
        return table

    @property
    def _intervals(self) -> list[int]:
        """The number of intervals before each halving, and after the last.

        The first interval has a power of 2 of cells. Parts of it beyond ``cells`` are left out.
        """
        halvings = max(self.cells - 1, 0).bit_length()
        return [math.ceil(self.cells / 2**k) for k in range(halvings, -1, -1)]

    def _along_the_direction(self, coordinates: Array) -> Array:
        """Apply, in place, Householder's reflection that takes the first axis to the direction u.

        It is z − 2 v (v · z) / (v · v), with v = u + e₁, where u has the sign that avoids
        cancellation. The other axes move little, unless the direction is near to them.
        """
        v = np.array(self.direction[: len(coordinates)])
        if np.count_nonzero(v[1:]):
            v /= math.copysign(math.hypot(*v), v[0])
            v[0] += 1
            moved = np.flatnonzero(v)
            along = sum(v[k] * coordinates[k] for k in moved) / v[0]
            for k in moved:
                coordinates[k] -= v[k] * along
        return coordinates

    def _fill_in_the_path(self, bridge: Array, cells: Array) -> None:
        """Halve the intervals down to cells, and leave their standardised increments in ``cells``.

        An interval with the standardised increment x and a new coordinate z has halves with the
        increments (x + z) / √2 and (x − z) / √2.
        """
        whole, used = bridge[:1], 1
        for count in self._intervals[1:]:
            new = bridge[used : used + len(whole)]
            halves = cells if count == self.cells else np.empty((count, *cells.shape[1:]))
            np.add(whole, new, out=halves[::2])
            np.subtract(whole[: count // 2], new[: count // 2], out=halves[1::2])
            halves *= math.sqrt(0.5)
            whole, used = halves, used + len(whole)
        if whole is not cells:
            cells[:] = whole


@functools.cache
def _uniform_kernel() -> Kernel:
    """Return the normal distribution function Φ."""
    z = name("@normal")
    uniform = 0.5 + 0.5 * apply("erf", z * math.sqrt(0.5))
    return Kernel([apply("confine", uniform, _ABOVE_ZERO, 1 - _ABOVE_ZERO)], [[z]], {})
