"""A weighted ensemble (Huber and Kim, 1996) that is spread over the tails of all the features.

After each stage the branches are put into bins, by how far out they lie in each feature. They are
then split and dropped so that every bin has about as many. That needs no score, and it follows all
the ways out of the ordinary at once.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.rare.lookup import Index, with_frame_features
from mlmc_plugins.rare.rarity import informative, tail_weights
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Frame


@dataclass(frozen=True)
class Ensemble:
    frame: Frame
    size: int
    """The ensemble starts with this many branches of weight 1, and keeps about as many."""
    smallest_chance: float
    """No tail is followed beyond this probability."""
    random: np.random.Generator
    only: int | None = None
    """If this is given, only the feature in this place is followed."""

    bin_width = 1.2
    """This is in log odds. Narrower bins have fewer branches each, and wider ones are harder to
    cross in one stage."""

    paired_features = 4
    """Each of this many leading features is also binned jointly with each of the others. A count of
    spikes, for instance, rises only by way of a voltage that is not rare itself."""

    central_bins = 3
    """The second feature of such a pair has this many bins on each side of its median."""

    left_alone_within = 2.0
    """A branch that deserves one copy to within this factor is neither split nor dropped."""

    def __call__(self, features: Array, weights: Array) -> tuple[Index, Array, Array]:
        """Return the branches that go on, with repeats, and a weight factor and a key for each."""
        chances = weights / self.size
        # Forced draws multiply a weight by as little as 1e-80 each, so it can leave the range of
        # floats. Such a branch stands for no probability, and could make up a bin with none.
        is_usable = (chances > 0) & np.isfinite(chances)
        copies = np.zeros(len(chances))
        if is_usable.any():
            copies[is_usable] = self._mean_copies(features[:, is_usable], chances[is_usable])
        # Systematic resampling rounds the fractions up or down with one random number.
        marks = np.floor(np.cumsum(np.append(self.random.random(), copies % 1)))
        counts = (np.floor(copies) + np.diff(marks)).astype(np.intp)
        chosen = np.repeat(np.arange(len(copies)), counts)
        keys = self.random.integers(2**64, size=len(chosen), dtype=np.uint64).view(np.float64)
        return chosen, 1 / copies[chosen], keys

    def _mean_copies(self, features: Array, chances: Array) -> Array:
        """Return the expected number of copies of each branch. Above 1 it is a whole number."""
        copies = self.size * self._shares(with_frame_features(self.frame, features), chances)
        copies *= min(chances.sum() / self.smallest_chance, 1)
        copies[(copies > 1 / self.left_alone_within) & (copies < self.left_alone_within)] = 1
        return np.where(copies > 1, np.round(copies), copies)

    def _shares(self, features: Array, chances: Array) -> Array:
        """Return each branch's share of the ensemble, averaged over all the ways of binning."""
        followed = informative(features)[1:] if self.only is None else [self.only]
        if not followed:
            return np.asarray(chances / chances.sum())
        alone = [self._bins(features[f], chances) for f in followed]
        joint = [
            first * (2 * self.central_bins + 1) + second.clip(-self.central_bins, self.central_bins)
            for first, second in itertools.permutations(alone[: self.paired_features], 2)
        ]
        shares = [
            np.mean([_equal_shares(bins, chances) for bins in binnings], axis=0)
            for binnings in (alone, joint)
            if binnings
        ]
        return np.asarray(np.mean(shares, axis=0))

    def _bins(self, values: Array, chances: Array) -> Index:
        """Bin each value by the log odds of lying below it."""
        below, above = (side.clip(self.smallest_chance) for side in tail_weights(values, chances))
        return np.asarray(np.rint(np.log(below / above) / self.bin_width).astype(np.intp))


def _equal_shares(bins: Index, chances: Array) -> Array:
    """Give each occupied bin the same share, and divide it among its branches by their chances."""
    places = bins - bins.min()
    totals = np.bincount(places, chances)
    return np.asarray(chances / totals[places] / np.count_nonzero(totals))
