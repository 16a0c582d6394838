"""What remains of a step for each path, and how its noise is divided at an event.

The coarse path of a pair knows its step's *middle*, where the fine path has a grid point. It uses
that only to draw, from the exact law, what a fine path of its own level would draw afresh: how
far the noise strays, when it first touches a face, and where it stands at a jump. So the two
paths of a pair meet their events together, and yet the coarse one has exactly the law of the fine
path below. Once an outcome has depended on the middle in any other way, the middle is forgotten.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlmc_plugins.compiler.jit import loop
from mlmc_plugins.compiler.kernel import repeated
from mlmc_plugins.records import Array, Noise
from mlmc_plugins.sampling.noise import draw_area, draw_swings
from mlmc_plugins.sampling.paths import Index
from mlmc_plugins.sampling.random import Stream


class Middle(NamedTuple):
    """Each is (m, n)."""

    split: Array
    """The share of the leg that lies before it; 1 where there is no middle."""
    bulge: Array
    """How far the Wiener process is above its chord there."""
    late: Array
    """The swing after it. The leg's own swing is then the one before it."""


@dataclass(slots=True)
class Landing:
    """Where and when paths meet their first event in a leg."""

    x: Array
    dt: Array
    dW: Array
    """The part of the increment that was used."""
    armed: Array
    """For each face, at least 0 if the path came from outside it."""
    met: Array
    """The face that the path was placed on, or -1."""
    lead: Array | None = None
    """Rows: the heading that led to the face, or 0; its swing from here on; whether its middle
    is still unused."""


@dataclass(slots=True)
class Leg:
    t: Array
    dt: Array
    dW: Array
    area: Array | None
    swings: tuple[Array, ...]
    """The swing and the spare, or nothing if the crossing rule has no use for them."""
    middle: Middle | None

    @classmethod
    def of_step(cls, start: float, end: float, noise: Noise, with_middle: bool) -> Leg:
        dW = np.ascontiguousarray(noise.dW, dtype=np.float64)
        t, dt = repeated(start, dW.shape[1]), repeated(end - start, dW.shape[1])
        middle = None
        if with_middle and noise._halves is not None:
            first, second = noise._halves
            split = first.dt / (first.dt + second.dt)
            bulge = first.dW - split * dW
            late = second._swings[0] if second._swings else bulge
            middle = Middle(np.full(dW.shape, split), np.ascontiguousarray(bulge), late)
        return cls(t, dt, dW, noise.area, noise._swings or (), middle)

    def take(self, index: Index) -> Leg:
        return Leg(
            self.t[index],
            self.dt[index],
            self.dW.take(index, 1),
            None if self.area is None else self.area.take(index, 2),
            tuple([swing.take(index, 1) for swing in self.swings]),
            self.middle and Middle(*[rows.take(index, 1) for rows in self.middle]),
        )

    def until(self, dt: Array, index: Index, normal: Array, stream: Stream) -> Leg:
        """This leg, cut to the length ``dt`` on the paths in ``index``."""
        share, length = dt[index] / self.dt[index], self.dt[index]
        start, width, low = 0.0, 1.0, 0.0
        high, middle = self.dW.take(index, 1), self.middle
        if middle is not None:
            split = middle.split.take(index, 1)
            centre = split * high + middle.bulge.take(index, 1)
            after = share > split
            start, width = np.where(after, (split, 1 - split), (0 * split, split))
            low, high = np.where(after, (centre, high), (0 * centre, centre))
        part = (share - start) / width
        used = low + part * (high - low) + normal * np.sqrt(part * (1 - part) * width * length)
        dW, area = self.dW.copy(), None if self.area is None else self.area.copy()
        dW[:, index] = used
        if area is not None:
            area[..., index] = draw_area(stream, used, dt[index])
        if middle is not None:
            middle = Middle(middle.split.copy(), middle.bulge.copy(), middle.late)
            middle.split[:, index] = np.where(after, split / share, 1)
            middle.bulge[:, index] = np.where(after, centre - split / share * used, 0)
        return Leg(self.t, dt, dW, area, self.swings, middle)

    def after(
        self, index: Index, landing: Landing, going: Index, t: Array, dt: Array, stream: Stream
    ) -> Leg:
        """The rest of this leg on the paths in ``index``, which are ``going`` in the landing."""
        m, n = len(self.dW), len(index)
        swings = draw_swings(stream, m, n) if self.swings else ()
        dW, middle = np.empty((m, n)), np.empty((2, m, n) if self.middle else (2, 0, 0))
        split, bulge = self.middle[:2] if self.middle else middle
        _divide(
            index,
            going,
            self.dt[index],
            self.dW,
            split,
            bulge,
            landing.dt,
            landing.dW,
            landing.met,
            np.zeros((3, len(landing.dt))) if landing.lead is None else landing.lead,
            dW,
            swings[0] if swings else np.empty((0, 0)),
            middle,
        )
        area = None if self.area is None else draw_area(stream, dW, dt)
        if self.middle is None or not middle[1].any():
            return Leg(t, dt, dW, area, swings, None)
        return Leg(
            t, dt, dW, area, swings, Middle(middle[0], middle[1], self.middle.late.take(index, 1))
        )


@loop
def _divide(
    index: Index,
    going: Index,
    dt: Array,
    dW: Array,
    split: Array,
    bulge: Array,
    used_dt: Array,
    used_dW: Array,
    met: Array,
    lead: Array,
    rest: Array,
    swing: Array,
    middle: Array,
) -> None:
    for k in range(len(dW)):
        for out in range(len(index)):
            i, j = index[out], going[out]
            rest[k, out] = dW[k, i] - used_dW[k, j]
            led = abs(lead[0, j]) == k + 1
            if led and len(swing):
                swing[k, out] = lead[1, j]
            if len(split):
                gone = used_dt[j] / dt[out]
                middle[0, k, out], middle[1, k, out] = 1.0, 0.0
                if gone < split[k, i] < 1 and (met[j] < 0 or (led and lead[2, j] > 0)):
                    share = (split[k, i] - gone) / (1 - gone)
                    centre = split[k, i] * dW[k, i] + bulge[k, i] - used_dW[k, j]
                    middle[0, k, out], middle[1, k, out] = share, centre - share * rest[k, out]
