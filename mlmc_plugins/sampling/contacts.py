"""Whether paths meet boundaries that a bridge may take for lone and flat.

Steps much longer than a corridor's width, a boundary's radius or a box's side all make the same
mistake, so the level means do not show it.
"""

import functools

import numpy as np

from hybrid_models.expressions.expr import ZERO, Expr, apply, select, substitute, total
from mlmc_plugins.compiler.kernel import Kernel, repeated
from mlmc_plugins.records import Array
from mlmc_plugins.sampling import passage
from mlmc_plugins.sampling.conditions import Condition
from mlmc_plugins.sampling.dynamics import DT
from mlmc_plugins.sampling.layout import LIVE, Layout
from mlmc_plugins.sampling.paths import Flags, Index, Paths
from mlmc_plugins.sampling.touches import Bearing

_MOST_DOUBT, _FEWEST = 1 / 3, 2
"""A touch's doubt is from 0 to 1. A face's may average the first, or sum to the second."""
_MOST_CORNERED = 0.75
"""The share of a set's entries that may lie within a quarter of a step's noise of a corner."""
_COMPLAINTS = "a step can reach two boundaries at once", "a boundary curves too much for a step"


class Contacts:
    """The doubts about the touches of each face, summed over one survey."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._bearings = {face: Bearing(layout, -face.raw) for face in layout.faces}
        bearings = self._bearings.values()
        entries = [(i, k) for i, bearing in enumerate(bearings) for k in bearing.loadings]
        self._face, self._noise = np.array(entries, np.intp).reshape(-1, 2).T
        self._lone = np.array([len(bearing.loadings) == 1 for bearing in bearings])
        self._curved = np.array([not face.flat for face in layout.faces])
        self._touches = np.zeros(len(layout.faces))
        self._doubts = np.zeros((2, len(layout.faces)))
        rows = [row for condition in layout.conditions for row in self._entries(condition)]
        self._corners = layout.kernel(rows, [DT]) if rows else None
        self._entered = np.zeros(len(rows))
        # If the property only asks whether one set is reached, it is all one which face is first.
        self._alike = np.zeros(len(layout.faces), bool)
        if len(layout.watches) == 1 and not layout.quantity.calls:
            self._alike[len(layout.faces) - len(layout.watches[0].faces) :] = True

    def see_landing(self, paths: Paths, t: Array, dW: Array, geometry: Array, met: Array) -> None:
        if not self._face.size:
            return
        geometry = geometry[:, : len(self._touches)]
        touched = (geometry[passage.TOUCH] >= 0) & (geometry[passage.ARMED] > 0)
        touched &= geometry[passage.VARIANCE] > 0
        faces, lanes = np.nonzero(touched & (np.arange(len(touched))[:, None] == met))
        self._touches += np.bincount(faces, minlength=len(touched))
        headings = geometry[passage.WAY][:, lanes]
        shares_swing = headings == headings[faces, np.arange(len(faces))]
        harmless = shares_swing & self._lone[:, None] & self._lone[faces]
        rivals = touched[:, lanes] & ~harmless & ~(self._alike[:, None] & self._alike[faces])
        if not (rivals.any() or self._curved[faces].any()):
            return
        rows = self._kernel(paths.x, paths.book, t, dW)[:, lanes]
        loadings, turns = rows[: len(self._face)], rows[len(self._face) :]
        rivalry = self._rivalry(loadings, shares_swing, faces)
        np.add.at(self._doubts[0], faces, np.where(rivals, rivalry, 0).max(axis=0))
        np.add.at(self._doubts[1], faces, np.fmin(turns[faces, np.arange(len(faces))], 1))

    def see_state(self, paths: Paths, t: Array, step: float) -> None:
        if self._corners:
            self._entered += self._corners(paths.x, paths.book, t, repeated(step, len(t))).sum(1)

    def complaint(self) -> str | None:
        entries, cornered = self._entered.reshape(-1, 2).T
        if (cornered > np.maximum(_MOST_CORNERED * entries, _FEWEST)).any():
            return "a set is too small for a step"
        broken = self._doubts > np.maximum(_MOST_DOUBT * self._touches, _FEWEST)
        return _COMPLAINTS[broken.any(axis=1).argmax()] if broken.any() else None

    def _entries(self, condition: Condition) -> list[Expr]:
        """Whether it holds, and whether near a corner; or nothing if it has none."""
        near: dict[object, Expr] = {}
        for face in condition.faces:
            if (bearing := self._bearings[face]).loadings:
                close = face.reached & (16 * face.raw**2 < bearing.variance * DT)
                near[bearing.axis] = near.get(bearing.axis, ZERO) | close
        if len(near) < 2:
            return []
        holds = condition.given({face: face.reached for face in condition.faces})
        holds &= condition.active & (LIVE > 0)
        return [holds, holds & (total(near.values()) > 1)]

    def _rivalry(self, loadings: Array, shares_swing: Flags, met: Index) -> Array:
        """How far each face is from being parallel to the met one, or else unrelated to it."""
        normal = np.zeros((len(self._layout.dynamics.dW), len(met)))
        np.add.at(normal, self._noise, np.where(self._face[:, None] == met, loadings, 0))
        overlap, size = np.zeros((2, *shares_swing.shape))
        np.add.at(overlap, self._face, loadings * normal[self._noise])
        np.add.at(size, self._face, loadings**2)
        cosine = overlap / np.sqrt(size * (normal**2).sum(axis=0))
        sine: Array = np.sqrt(1 - cosine.clip(0, 1) ** 2)
        return np.where(shares_swing, sine, abs(cosine))

    @functools.cached_property
    def _kernel(self) -> Kernel:
        """The loadings, and then each face's turn."""
        pairs = self._bearings.items()
        loadings = [a for _, bearing in pairs for a in bearing.loadings.values()]
        turns = [ZERO if face.flat else self._turn(bearing) for face, bearing in pairs]
        return self._layout.kernel([*loadings, *turns], self._layout.dynamics.dW)

    def _turn(self, bearing: Bearing) -> Expr:
        """The square of the relative change that a leg's noise makes to a face's normal."""
        dynamics, before = self._layout.dynamics, [*bearing.loadings.values()]
        moves = dynamics.shock(dict(enumerate(dynamics.dW)))
        after = substitute(before, {x: x + move for x, move in moves.items()})
        turn = total((a - b) ** 2 for a, b in zip(after, before, strict=True)) / bearing.variance
        return select(apply("isnan", turn), 0, turn)
