"""The search for rare values that are large enough to move an expectation.

1. A few hundred stressed paths look for any value beyond the threshold of a ``SearchTarget``. For
   most questions there is none, and the search ends here.
2. If there is one, the stresses that led to it are refined, as in the cross-entropy method
   (Rubinstein, 1997): those with the largest weight times value are kept, and varied.
3. Paths under the refined stresses estimate the chance of each size of value by importance
   sampling.

In theory that estimate is unbiased. In practice a batch sees only the times and the sources that
its stresses act on, since any others would need a path to be lucky without help. If the value could
as well come about in any of k windows, the estimate is k times too low. So step 3 is repeated with
the stresses moved to other times and sources at random, and multiplied by k. The largest result is
taken, with a factor of safety, so the chances are meant to be too high and not exact.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mlmc_plugins.findings import SMALLEST_CHANCE, RareValue, SearchTarget, TailSearch
from mlmc_plugins.records import Array
from mlmc_plugins.search.probing import COMPLETE, DIVERGED, UNDEFINED, UNFINISHED
from mlmc_plugins.search.stresses import StressChooser, Stresses

SAFETY = 3.0
"""The factor on each chance that a search estimates."""

_OPTIMISM = 0.25
"""A stress of z standard deviations has a weight of about exp(-z² / 2). One that was chosen at
random may need twice the best z, and its weight is then the fourth power of the true chance. So
step 2 is taken if the value times the weight to this power matters."""
_OPTIMISM_WITHOUT_A_VALUE = 0.5
"""The same power for paths that diverge or do not end, whose chance is compared with 1e-12. A
fourth root would raise the alarm for nearly every stress."""
_FEWEST_EFFECTIVE_PATHS = 8
_CAUTION = 2 / 3
"""With fewer effective paths, the chance is taken to be at least the largest weight to this
power."""
_MOST_TAILS = 8
"""The most kinds of value that are refined, each by itself."""
_RATIO_OF_SIZES = 100.0
"""Values that differ by more than this factor may have different causes, and are of different
kinds. Otherwise the stresses for a mild cause could crowd out those for a grave one."""
_PATHS_A_ROUND, _MOST_ROUNDS, _KEPT_SHARE = 256, 16, 0.1
"""In step 2."""
_LEAST_GAIN, _PATIENCE = 0.5, 3
"""Step 2 ends when the logarithm of weight times value has not gained this much for so many
rounds."""
_STEPS_IN_USUAL_PATHS, _LEAST_STEPS = 256, 4096
"""A stressed path is left unfinished after so many times the usual steps, plus the second
number."""
_FOLLOWED_PATHS, _FOLLOWED_STEPS = 3, 2e7
"""If unfinished paths are likely enough to matter, so many of them get so many steps."""


class StressedPaths(NamedTuple):
    """What a batch of stressed paths came to."""

    deviations: Array
    """From each point's mean, as (points, paths). They are 0 for a path that is not complete."""
    log_weights: Array
    endings: Array


Run = Callable[[Array, int, float, bool, int], StressedPaths]
"""Takes the rows of stresses, a number for the batch, the most steps for a path, whether to use
finer steps, and the number of the batch's first path."""


class _Tail(NamedTuple):
    """One kind of rare value: those of a point on one side, or the paths that end in some way."""

    ending: int
    point: int = 0
    sign: float = 1.0
    least: float = 0.0
    most: float = math.inf
    """The range of the deviations' sizes."""


class TailSearcher:
    def __init__(
        self, run: Run, chooser: StressChooser, stakes: Sequence[SearchTarget], usual_steps: float
    ) -> None:
        self._run, self._chooser, self._stakes = run, chooser, stakes
        self.most_steps = _STEPS_IN_USUAL_PATHS * usual_steps + _LEAST_STEPS
        self._batches, self._measured_so_far = 0, [0.0, 0.0]

    def search(self, count: int, most_systematic: int) -> TailSearch:
        """Step 1 takes ``count`` paths, and at most so many more that stress each source in
        turn."""
        stresses, paths = self._first_look(count, most_systematic)
        count = len(stresses)
        tails = [_Tail(UNFINISHED), _Tail(DIVERGED)]
        for point, sign in itertools.product(range(len(self._stakes)), (1, -1)):
            tails += _by_size(point, sign, self._stakes[point].threshold, paths.deviations[point])
        effects = {tail: self._possible_effect(tail, paths) for tail in tails}
        suspects = [each for each in tails if effects[each] > 1 or self._is_grave(each, paths)]
        suspects.sort(key=lambda each: -effects[each])
        found: list[RareValue] = []
        for tail in suspects[:_MOST_TAILS]:
            found += self._measured(tail, self._refined(tail, stresses, paths))
        for tail in suspects[_MOST_TAILS:]:  # These keep their optimistic chances.
            chances = np.exp(_OPTIMISM * paths.log_weights.clip(max=0)) / count
            found += self._sorted_by_size(tail, paths, chances)
        undefined = np.exp(paths.log_weights[paths.endings == UNDEFINED]).sum() / count
        return TailSearch(
            tuple(self._stakes),
            tuple(found),
            float(undefined),
            (self._measured_so_far[0], self._measured_so_far[1]),
        )

    def _first_look(self, count: int, most_systematic: int) -> tuple[Stresses, StressedPaths]:
        """The last quarter of the stresses follow the slope that the others have shown."""
        first = _joined(
            [self._chooser.systematic(most_systematic), self._chooser.at_random(count - count // 4)]
        )
        paths = self._paths(first, is_finer=False)
        scaled = paths.deviations / abs(paths.deviations).max(axis=1, keepdims=True).clip(1e-300)
        sides = [(row, sign) for row in scaled[:_MOST_TAILS] for sign in (1, -1)]
        parts = []
        for row, sign in sides:
            best = first.take(np.argsort(-sign * row)[: max(count // 4 // len(sides), 1)])
            parts.append(self._chooser.along(best, sign * row @ first.deviations))
        second = _joined(parts)
        both = zip(paths, self._paths(second, is_finer=False), strict=True)
        paths = StressedPaths(*map(np.hstack, both))
        return _joined([first, second]), paths

    def _possible_effect(self, tail: _Tail, paths: StressedPaths) -> float:
        """How many times the tolerance this kind of value may add, by the optimistic chances."""
        sizes, log_weights = self._sizes(tail, paths), paths.log_weights.clip(max=0)
        if tail.ending != COMPLETE:
            return (
                float((sizes * np.exp(_OPTIMISM_WITHOUT_A_VALUE * log_weights)).max())
                / SMALLEST_CHANCE
            )
        most = float((sizes * np.exp(_OPTIMISM * log_weights)).max())
        return most / max(self._stakes[tail.point].tolerance, 1e-300)

    def _is_grave(self, tail: _Tail, paths: StressedPaths) -> bool:
        """Values far beyond the threshold are refined whatever their weights, which a stress on
        many sources at once can make far smaller than their chance."""
        threshold = self._stakes[tail.point].threshold
        return (
            tail.ending == COMPLETE and self._sizes(tail, paths).max() > _RATIO_OF_SIZES * threshold
        )

    def _sizes(self, tail: _Tail, paths: StressedPaths) -> Array:
        """What each path counts for: its deviation if that is of this kind, and otherwise 0."""
        if tail.ending != COMPLETE:
            return np.asarray(paths.endings == tail.ending, np.float64)
        deviations = tail.sign * paths.deviations[tail.point]
        return np.where((deviations > tail.least) & (deviations <= tail.most), deviations, 0)

    def _refined(self, tail: _Tail, stresses: Stresses, paths: StressedPaths) -> Stresses:
        """A batch of stresses that are good at producing this kind of value."""
        kept, best, stalled = stresses, -math.inf, 0
        for _ in range(_MOST_ROUNDS):
            merits = paths.log_weights + np.log(self._sizes(tail, paths))
            order = np.argsort(-merits)[: round(_KEPT_SHARE * _PATHS_A_ROUND)]
            order = order[merits[order] > -math.inf]
            merit = float(np.median(merits[order])) if order.size else -math.inf
            stalled = 0 if merit > best + _LEAST_GAIN else stalled + 1
            if order.size:
                kept, best = stresses.take(np.resize(order, _PATHS_A_ROUND)), max(best, merit)
            if stalled >= _PATIENCE:
                break
            stresses = self._chooser.varied(kept)
            paths = self._paths(stresses, is_finer=True)
        return kept

    def _measured(self, tail: _Tail, kept: Stresses) -> list[RareValue]:
        """By the stresses as they are, or moved in time, or among the sources, or both: whichever
        gives the most."""
        stresses = self._chooser.varied(kept)
        moved, times = self._chooser.at_other_times(stresses)
        swapped, sources = self._chooser.on_other_sources(stresses)
        both, sources_too = self._chooser.on_other_sources(moved)
        trials = [(stresses, np.ones(len(kept)))]
        others = (moved, times), (swapped, sources), (both, times * sources_too)
        trials += [(each, copies) for each, copies in others if copies.max() > 1]
        results = []
        for each, copies in trials:
            paths = self._paths(each, is_finer=True)
            chances = SAFETY * copies * np.exp(paths.log_weights) / len(each)
            results.append(
                (chances @ self._sizes(tail, paths), self._batches, each, paths, chances)
            )
        if tail.ending == COMPLETE and tail.point == 0:
            # One heavy weight can make the sum many times too large, so the largest is left out.
            *_, paths, chances = results[0]
            parts = chances * self._sizes(tail, paths) / SAFETY
            self._measured_so_far[tail.sign > 0] += float(parts.sum() - parts.max())
        total, batch, stresses, paths, chances = max(results, key=lambda result: result[0])
        if tail.ending == COMPLETE and total > 0:
            chances = chances * self._allowance(
                chances, self._sizes(tail, paths), paths.log_weights
            )
        if tail.ending != COMPLETE and total < SMALLEST_CHANCE:
            return []
        if tail.ending == UNFINISHED:
            return [*self._followed(stresses, batch, chances * self._sizes(tail, paths))]
        return [*self._sorted_by_size(tail, paths, chances)]

    def _allowance(self, chances: Array, sizes: Array, log_weights: Array) -> float:
        """A further factor on the chances, if a few paths make up the estimate.

        The stresses are then far from the best, and the estimate may be too low by orders of
        magnitude. The measure is Kish's effective sample size, (Σ w)² / Σ w².
        """
        parts = chances * sizes / (chances * sizes).max()
        if parts.sum() ** 2 >= _FEWEST_EFFECTIVE_PATHS * (parts @ parts):
            return 1.0
        cautious = math.exp(_CAUTION * min(float(log_weights[sizes > 0].max()), 0))
        return max(cautious / float(chances[sizes > 0].sum()), 1.0)

    def _followed(self, stresses: Stresses, batch: int, chances: Array) -> Iterator[RareValue]:
        """The values of a few unfinished paths that get far more steps stand for those of all."""
        heaviest = np.argsort(-chances)[: min(_FOLLOWED_PATHS, np.count_nonzero(chances))]
        rows, found = self._chooser.rows(stresses), []
        for i in map(int, heaviest):
            path = self._run(rows[i : i + 1], batch, _FOLLOWED_STEPS, True, i)
            if path.endings[0] in (UNFINISHED, DIVERGED):
                yield from self._without_bound(int(path.endings[0]), float(chances.sum()))
                return
            found.append(path.deviations[:, 0])
        for point, deviation in enumerate(np.mean(found, axis=0).tolist()):
            yield RareValue(point, self._stakes[point].mean + deviation, float(chances.sum()))

    def _sorted_by_size(
        self, tail: _Tail, paths: StressedPaths, chances: Array
    ) -> Iterator[RareValue]:
        sizes = self._sizes(tail, paths)
        if tail.ending != COMPLETE:
            return self._without_bound(tail.ending, float(chances @ sizes))
        return rare_values(tail.point, self._stakes[tail.point], tail.sign * sizes, chances)

    def _without_bound(self, ending: int, chance: float) -> Iterator[RareValue]:
        for point in range(len(self._stakes)):
            yield RareValue(
                point, math.inf, chance, "diverges" if ending == DIVERGED else "unfinished"
            )

    def _paths(self, stresses: Stresses, is_finer: bool) -> StressedPaths:
        self._batches += 1
        return self._run(self._chooser.rows(stresses), self._batches, self.most_steps, is_finer, 0)


def _by_size(point: int, sign: int, threshold: float, deviations: Array) -> list[_Tail]:
    """The kinds of value that these deviations show on one side. The last has no upper limit."""
    sizes, limits = np.sort(sign * deviations), [threshold]
    while (larger := sizes[sizes > limits[-1]]).size:
        limits.append(_RATIO_OF_SIZES * float(larger[0]))
    limits[-1] = math.inf
    return [_Tail(COMPLETE, point, sign, *ends) for ends in itertools.pairwise(limits)]


def rare_values(
    point: int, stake: SearchTarget, deviations: Array, chances: Array
) -> Iterator[RareValue]:
    """One for each sign and each power of 2 among the deviations beyond the threshold."""
    counts = (abs(deviations) > stake.threshold) & (chances > 0)
    deviations, chances = deviations[counts], chances[counts]
    bins = 2 * np.frexp(deviations)[1] + (deviations > 0)
    for own in (bins == each for each in np.unique(bins)):
        mean = float(np.average(deviations[own], weights=chances[own]))
        yield RareValue(point, stake.mean + mean, float(chances[own].sum()))


def _joined(parts: Sequence[Stresses]) -> Stresses:
    return Stresses(
        *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
    )
