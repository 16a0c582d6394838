"""The fine and coarse paths of one batch, taken through the grid side by side."""

import functools
from collections.abc import Iterator

import numpy as np

from mlmc_plugins.host.selected import Selected
from mlmc_plugins.records import Array, Coupled, Noise, Source
from mlmc_plugins.sampling.engine import Engine
from mlmc_plugins.sampling.grid import Stretch
from mlmc_plugins.sampling.layout import LANE_ROW, LIVE_ROW, MODE_ROW
from mlmc_plugins.sampling.paths import Index, Paths, Run

_SHED_BELOW = 7 / 8
_LOOKS_PER_BATCH = 24


class Bundle:
    """Lane i of every member is part of sample i. The fine members come first."""

    def __init__(self, engine: Engine, run: Run, paths: Paths, shed: bool = True) -> None:
        self._engine, self._run, self._n = engine, run, len(paths)
        self._quantity = engine.layout.quantity
        self._sheds = shed and self._quantity.finished.op != "const"
        self._t = 0.0
        self.members = [paths]
        self.fine = 0
        """How many members are fine, once the coupling has said."""
        self.fine_cost = 0
        self.outcomes = [self._blank()]
        """For each member: the calls' values, the watches' hit times, and the last mode."""

    def run_alone(self, stretches: list[Stretch]) -> None:
        for stretch in stretches:
            for start, end in stretch.steps():
                if not self._goes_on():
                    break
                self._share(start, end)
            self._arrive(stretch.end)
        self._collect_all()

    def run_coupled(
        self, fine: list[Stretch], coarse: list[Stretch], coupling: Selected | None
    ) -> Iterator[tuple[float, float]]:
        """Yields each coarse step before taking it. No coupling means plain sharing."""
        for halves, stretch in zip(fine, coarse, strict=True):
            for start, end in stretch.steps():
                if self.fine and not self._goes_on():
                    break
                yield start, end
                if halves.count == stretch.count:
                    self._share(start, end)
                else:
                    self._couple(start, end, coupling)
            self._arrive(stretch.end)
        self._collect_all()

    def _share(self, start: float, end: float) -> None:
        noise = self._engine.draw(self._run, end - start, len(self.members[0]))
        for member in range(len(self.members)):
            self._advance(member, start, end, noise)

    def _couple(self, start: float, end: float, coupling: Selected | None) -> None:
        n, half = len(self.members[0]), (end - start) / 2
        source = Source(functools.partial(self._engine.draw, self._run, half, n))
        if coupling is None:
            first, second = source.draw(), source.draw()
            coupled = Coupled([(first, second)], [first.then(second)])
        else:
            coupled = self._checked(coupling, source, n)
        if not self.fine:
            self.fine = len(coupled.fine)
            for _ in range(self.fine + len(coupled.coarse) - 1):
                self.members.append(self.members[0].take(np.arange(n)))
                self.outcomes.append(self._blank())
        for member, (first, second) in enumerate(coupled.fine):
            self._advance(member, start, start + half, first)
            self._advance(member, start + half, end, second)
        for member, noise in enumerate(coupled.coarse, self.fine):
            self._advance(member, start, end, noise)

    def _advance(self, member: int, start: float, end: float, noise: Noise) -> None:
        run, before = self._run, self._run.cost
        run.member = member
        self._engine.advance(self.members[member], start, end, noise, run)
        self._t = end
        if member == 0:
            self.fine_cost += run.cost - before

    def _checked(self, coupling: Selected, source: Source, n: int) -> Coupled:
        try:
            coupled = coupling.component.couple(source)
        except Exception as error:
            raise coupling.blame(error) from error
        if not (isinstance(coupled, Coupled) and coupled.fine and coupled.coarse):
            raise coupling.blame("must return Coupled(fine=[(first, second)], coarse=[whole])")
        counts = len(coupled.fine), len(coupled.coarse)
        if self.fine and counts != (self.fine, len(self.members) - self.fine):
            raise coupling.blame("must give the same number of paths at every step")
        try:
            noises = [x for first, second in coupled.fine for x in (first, second)]
            sound = all(self._engine.accepts(x, n) for x in (*noises, *coupled.coarse))
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise coupling.blame(
                "must give two Noise records for each fine path and one for each coarse path, "
                "made from source.draw() with `then` or dataclasses.replace, and of its shape"
            )
        return coupled

    def _arrive(self, knot: float) -> None:
        self._t = knot
        opens = any(watch.start == knot for watch in self._quantity.watches)
        for member, paths in enumerate(self.members):
            self._run.member = member
            if opens and len(paths):
                self._engine.look(paths, knot, self._run)
            for i, call in enumerate(self._quantity.calls):
                if call.horizon == knot and len(paths):
                    value = self._engine.tallies.finish(paths, i, knot)
                    self.outcomes[member][i, self._lanes(paths)] = value

    def _goes_on(self) -> bool:
        """Drop the samples that are settled, once there are enough to repay the copying."""
        n = len(self.members[0])
        if self._run.settled * _LOOKS_PER_BATCH < n or not n:
            return n > 0
        self._run.settled = 0
        live = functools.reduce(np.maximum, [paths.book[LIVE_ROW] for paths in self.members])
        left = live.sum()
        if left == 0 or (self._sheds and left < _SHED_BELOW * n):
            keep, drop = (live > 0).nonzero()[0], (live == 0).nonzero()[0]
            for member, paths in enumerate(self.members):
                self._collect(member, paths.take(drop))
                self.members[member] = paths.take(keep)
        return bool(left)

    def _collect_all(self) -> None:
        for member, paths in enumerate(self.members):
            if len(paths):
                self._collect(member, paths)

    def _collect(self, member: int, paths: Paths) -> None:
        outcome, lanes, calls = self.outcomes[member], self._lanes(paths), self._quantity.calls
        for i, call in enumerate(calls):
            if call.horizon > self._t:
                outcome[i, lanes] = self._engine.tallies.finish(paths, i, self._t)
        outcome[len(calls) : -1, lanes] = paths.book[self._engine.layout.hit_rows]
        outcome[-1, lanes] = paths.book[MODE_ROW]

    def _lanes(self, paths: Paths) -> slice | Index:
        return slice(None) if len(paths) == self._n else paths.book[LANE_ROW].astype(np.intp)

    def _blank(self) -> Array:
        return np.empty((len(self._quantity.calls) + len(self._quantity.watches) + 1, self._n))
