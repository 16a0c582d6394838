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
"""Each chance that a search estimates is multiplied by this, so that it errs on the high side."""

_OPTIMISM = 0.25
"""A stress of z standard deviations has a weight of about exp(-z² / 2). One that was chosen at
random may need twice the best z, and its weight is then the fourth power of the true chance. So
step 2 is taken if the value times the weight to this power matters."""
_OPTIMISM_WITHOUT_A_VALUE = 0.5
"""This power is used for paths that diverge or do not end, whose chance is compared with 1e-12. A
fourth root would raise the alarm for nearly every stress."""
_FEWEST_EFFECTIVE_PATHS = 8
"""An estimate in step 3 is trusted if its effective sample size is at least this."""
_CAUTION = 2 / 3
"""Otherwise the chance is taken to be at least the largest weight to this power."""
_MOST_TAILS = 8
"""Each kind of value is refined by itself, so at most this many kinds are."""
_RATIO_OF_SIZES = 100.0
"""Values that differ by more than this factor may have different causes, and are of different
kinds. Otherwise the stresses for a mild cause could crowd out those for a grave one."""

_PATHS_PER_ROUND = 256
"""Each round of step 2 runs this many paths."""
_KEPT_SHARE = 0.1
"""The stresses of this share of them are kept for the next round."""
_MOST_ROUNDS = 16
"""Step 2 ends after this many rounds in any case."""
_LEAST_GAIN = 0.5
"""A round makes progress if it adds this much to the logarithm of weight times value."""
_MOST_STALLS = 3
"""Step 2 ends after this many rounds in a row without progress."""

_STEPS_IN_USUAL_PATHS = 256
"""A stressed path may take this many times the steps of a usual one."""
_EXTRA_STEPS = 4096
"""It gets this many more, in case usual paths are very short. After that it is left unfinished."""
_FOLLOWED_PATHS = 3
"""If unfinished paths are likely enough to matter, this many of them are run again."""
_FOLLOWED_STEPS = 2e7
"""They then get this many steps each."""


class StressedPaths(NamedTuple):
    """What a batch of stressed paths came to."""

    deviations: Array
    """Each value less its point's mean, as (points, paths). It is 0 if the path is not complete."""
    log_weights: Array
    endings: Array
    """How each path ended. See ``search.probing``."""


Run = Callable[[Array, int, float, bool, int], StressedPaths]
"""It takes the rows of stresses, a number for the batch, the most steps for a path, whether to use
finer steps, and the number of the batch's first path."""


class _Tail(NamedTuple):
    """One kind of rare value: those of a point on one side, or the paths that end in some way."""

    ending: int
    point: int = 0
    sign: float = 1.0
    least: float = 0.0
    most: float = math.inf
    """The sizes of its deviations are above ``least``, and at most ``most``."""


class _Trial(NamedTuple):
    """One batch of step 3."""

    number: int
    stresses: Stresses
    paths: StressedPaths
    chances: Array
    """The probability that each path stands for, with the factor of safety."""


class TailSearcher:
    def __init__(
        self, run: Run, chooser: StressChooser, targets: Sequence[SearchTarget], usual_steps: float
    ) -> None:
        self._run = run
        self._chooser = chooser
        self._targets = targets
        self.most_steps = _STEPS_IN_USUAL_PATHS * usual_steps + _EXTRA_STEPS
        self._batches = 0
        self._measured_so_far = [0.0, 0.0]
        """These add up to ``TailSearch.measured``."""

    def search(self, count: int, most_systematic: int) -> TailSearch:
        """Take the three steps.

        The first has ``count`` random stresses, and up to ``most_systematic`` more that take each
        source in turn. As many again may push several draws at once.
        """
        stresses, paths = self._first_look(count, most_systematic)
        count = len(stresses)
        tails = [_Tail(UNFINISHED), _Tail(DIVERGED)]
        for point, sign in itertools.product(range(len(self._targets)), (1, -1)):
            tails += _tails_by_size(
                point, sign, self._targets[point].threshold, paths.deviations[point]
            )
        effects = {tail: self._possible_effect(tail, paths) for tail in tails}
        suspects = [each for each in tails if effects[each] > 1 or self._is_far_beyond(each, paths)]
        suspects.sort(key=lambda each: -effects[each])
        found: list[RareValue] = []
        for tail in suspects[:_MOST_TAILS]:
            found += self._measure(tail, self._refine(tail, stresses, paths))
        for tail in suspects[_MOST_TAILS:]:  # These keep their optimistic chances.
            chances = np.exp(_OPTIMISM * paths.log_weights.clip(max=0)) / count
            found += self._rare_values(tail, paths, chances)
        undefined = np.exp(paths.log_weights[paths.endings == UNDEFINED]).sum() / count
        return TailSearch(
            tuple(self._targets),
            tuple(found),
            float(undefined),
            (self._measured_so_far[0], self._measured_so_far[1]),
        )

    def _first_look(self, count: int, most_systematic: int) -> tuple[Stresses, StressedPaths]:
        """Take step 1. The last quarter of the stresses follow the slope that the others show."""
        first = Stresses.joined(
            [
                self._chooser.systematic(most_systematic),
                self._chooser.at_random(count - count // 4),
                self._chooser.on_draws_together(most_systematic),
            ]
        )
        paths = self._paths(first, is_finer=False)
        scaled = paths.deviations / abs(paths.deviations).max(axis=1, keepdims=True).clip(1e-300)
        sides = [(row, sign) for row in scaled[:_MOST_TAILS] for sign in (1, -1)]
        parts = []
        for row, sign in sides:
            best = first.take(np.argsort(-sign * row)[: max(count // 4 // len(sides), 1)])
            parts.append(self._chooser.along(best, sign * row @ first.deviations))
        second = Stresses.joined(parts)
        both = zip(paths, self._paths(second, is_finer=False), strict=True)
        paths = StressedPaths(*map(np.hstack, both))
        return Stresses.joined([first, second]), paths

    def _possible_effect(self, tail: _Tail, paths: StressedPaths) -> float:
        """Return how many times the tolerance this kind of value may add, by the optimistic
        chances."""
        sizes, log_weights = self._sizes(tail, paths), paths.log_weights.clip(max=0)
        if tail.ending != COMPLETE:
            return (
                float((sizes * np.exp(_OPTIMISM_WITHOUT_A_VALUE * log_weights)).max())
                / SMALLEST_CHANCE
            )
        most = float((sizes * np.exp(_OPTIMISM * log_weights)).max())
        return most / max(self._targets[tail.point].tolerance, 1e-300)

    def _is_far_beyond(self, tail: _Tail, paths: StressedPaths) -> bool:
        """Values far beyond the threshold are refined whatever their weights, which a stress on
        many sources at once can make far smaller than their chance."""
        threshold = self._targets[tail.point].threshold
        return (
            tail.ending == COMPLETE and self._sizes(tail, paths).max() > _RATIO_OF_SIZES * threshold
        )

    def _sizes(self, tail: _Tail, paths: StressedPaths) -> Array:
        """Return what each path counts for: its deviation if that is of this kind, or else 0."""
        if tail.ending != COMPLETE:
            return np.asarray(paths.endings == tail.ending, np.float64)
        deviations = tail.sign * paths.deviations[tail.point]
        return np.where((deviations > tail.least) & (deviations <= tail.most), deviations, 0)

    def _refine(self, tail: _Tail, stresses: Stresses, paths: StressedPaths) -> Stresses:
        """Take step 2, and return a batch of stresses that are good at giving this kind of
        value."""
        kept, best, stalled = stresses, -math.inf, 0
        for _ in range(_MOST_ROUNDS):
            merits = paths.log_weights + np.log(self._sizes(tail, paths))
            order = np.argsort(-merits)[: round(_KEPT_SHARE * _PATHS_PER_ROUND)]
            order = order[merits[order] > -math.inf]
            merit = float(np.median(merits[order])) if order.size else -math.inf
            stalled = 0 if merit > best + _LEAST_GAIN else stalled + 1
            if order.size:
                kept, best = stresses.take(np.resize(order, _PATHS_PER_ROUND)), max(best, merit)
            if stalled >= _MOST_STALLS:
                break
            stresses = self._chooser.varied(kept)
            paths = self._paths(stresses, is_finer=True)
        return kept

    def _measure(self, tail: _Tail, kept: Stresses) -> list[RareValue]:
        """Take step 3, and return the values of this kind with their chances."""
        trials = self._trials(kept)
        if tail.ending == COMPLETE and tail.point == 0:
            # One heavy weight can make the sum many times too large, so the largest is left out.
            parts = trials[0].chances * self._sizes(tail, trials[0].paths) / SAFETY
            self._measured_so_far[tail.sign > 0] += float(parts.sum() - parts.max())
        best = max(trials, key=lambda trial: trial.chances @ self._sizes(tail, trial.paths))
        sizes, chances = self._sizes(tail, best.paths), best.chances
        if tail.ending == COMPLETE:
            if chances @ sizes > 0:
                chances = chances * self._factor_for_few_paths(
                    chances, sizes, best.paths.log_weights
                )
        elif chances @ sizes < SMALLEST_CHANCE:
            return []
        elif tail.ending == UNFINISHED:
            return [*self._follow_unfinished(best.stresses, best.number, chances * sizes)]
        return [*self._rare_values(tail, best.paths, chances)]

    def _trials(self, kept: Stresses) -> list[_Trial]:
        """Run the stresses as they are, and then moved in time, among the sources, and in both."""
        stresses = self._chooser.varied(kept)
        moved, times = self._chooser.at_other_times(stresses)
        swapped, sources = self._chooser.on_other_sources(stresses)
        both, sources_too = self._chooser.on_other_sources(moved)
        variants = [(stresses, np.ones(len(kept)))]
        others = (moved, times), (swapped, sources), (both, times * sources_too)
        variants += [(each, copies) for each, copies in others if copies.max() > 1]
        trials = []
        for each, copies in variants:
            paths = self._paths(each, is_finer=True)
            chances = SAFETY * copies * np.exp(paths.log_weights) / len(each)
            trials.append(_Trial(self._batches, each, paths, chances))
        return trials

    @staticmethod
    def _factor_for_few_paths(chances: Array, sizes: Array, log_weights: Array) -> float:
        """Return a further factor on the chances, which is above 1 if few paths make up their sum.

        The stresses are then far from the best, and the estimate may be too low by orders of
        magnitude. The measure is Kish's effective sample size, (Σ w)² / Σ w².
        """
        parts = chances * sizes / (chances * sizes).max()
        if parts.sum() ** 2 >= _FEWEST_EFFECTIVE_PATHS * (parts @ parts):
            return 1.0
        cautious = math.exp(_CAUTION * min(float(log_weights[sizes > 0].max()), 0))
        return max(cautious / float(chances[sizes > 0].sum()), 1.0)

    def _follow_unfinished(
        self, stresses: Stresses, batch: int, chances: Array
    ) -> Iterator[RareValue]:
        """Give a few unfinished paths far more steps, and let their values stand for all of
        them."""
        heaviest = np.argsort(-chances)[: min(_FOLLOWED_PATHS, np.count_nonzero(chances))]
        rows, found = self._chooser.rows(stresses), []
        for i in map(int, heaviest):
            path = self._run(rows[i : i + 1], batch, _FOLLOWED_STEPS, True, i)
            if path.endings[0] in (UNFINISHED, DIVERGED):
                yield from self._without_bound(int(path.endings[0]), float(chances.sum()))
                return
            found.append(path.deviations[:, 0])
        for point, deviation in enumerate(np.mean(found, axis=0).tolist()):
            yield RareValue(point, self._targets[point].mean + deviation, float(chances.sum()))

    def _rare_values(
        self, tail: _Tail, paths: StressedPaths, chances: Array
    ) -> Iterator[RareValue]:
        sizes = self._sizes(tail, paths)
        if tail.ending != COMPLETE:
            return self._without_bound(tail.ending, float(chances @ sizes))
        return rare_values(tail.point, self._targets[tail.point], tail.sign * sizes, chances)

    def _without_bound(self, ending: int, chance: float) -> Iterator[RareValue]:
        for point in range(len(self._targets)):
            yield RareValue(
                point, math.inf, chance, "diverges" if ending == DIVERGED else "unfinished"
            )

    def _paths(self, stresses: Stresses, is_finer: bool) -> StressedPaths:
        self._batches += 1
        return self._run(self._chooser.rows(stresses), self._batches, self.most_steps, is_finer, 0)


def _tails_by_size(point: int, sign: int, threshold: float, deviations: Array) -> list[_Tail]:
    """List the kinds of value that these deviations show on one side. The last has no upper
    limit."""
    sizes, limits = np.sort(sign * deviations), [threshold]
    while (larger := sizes[sizes > limits[-1]]).size:
        limits.append(_RATIO_OF_SIZES * float(larger[0]))
    limits[-1] = math.inf
    return [_Tail(COMPLETE, point, sign, *ends) for ends in itertools.pairwise(limits)]


def rare_values(
    point: int, target: SearchTarget, deviations: Array, chances: Array
) -> Iterator[RareValue]:
    """Group the deviations beyond the threshold by their sign and power of 2, and yield each
    group."""
    counts = (abs(deviations) > target.threshold) & (chances > 0)
    deviations, chances = deviations[counts], chances[counts]
    bins = 2 * np.frexp(deviations)[1] + (deviations > 0)
    for own in (bins == each for each in np.unique(bins)):
        mean = float(np.average(deviations[own], weights=chances[own]))
        yield RareValue(point, target.mean + mean, float(chances[own].sum()))
