"""The search for the event: a weighted ensemble (Huber and Kim, 1996), spread over the tails.

After each leg, branches are split and dropped so that every degree of rarity of every feature has
about as many. That needs no score, and it follows all the ways out of the ordinary at once.
"""

import itertools

import numpy as np

from mlmc_plugins.rare.lookup import Index, with_frame_features
from mlmc_plugins.rare.rarity import informative, tails
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import Frame

_BIN = 1.2
"""In e-folds."""
_PAIRED, _NEAR_BINS = 4, 3
"""Each of the first few features is also binned together with the middle of each other one. A count
of spikes, say, rises only by way of a voltage that is not rare itself."""
_ALONE = 2.0
"""A branch that deserves within this factor of one copy is left as it is."""


class Ensemble:
    def __init__(
        self,
        frame: Frame,
        size: int,
        lightest: float,
        random: np.random.Generator,
        only: int | None,
    ) -> None:
        """No tail is followed past the weight ``lightest``. ``only`` picks out one feature."""
        self._only = only
        self._frame, self._size, self._lightest, self._random = frame, size, lightest, random

    def __call__(self, features: Array, weights: Array) -> tuple[Index, Array, Array]:
        """The branches that go on, some of them often; the factor on each one's weight; and
        keys."""
        weights = weights / self._size
        features = with_frame_features(self._frame, features)
        followed = informative(features)[1:] if self._only is None else [self._only]
        bins = [self._bins(features[f], weights) for f in followed]
        middles = (own.clip(-_NEAR_BINS, _NEAR_BINS) for own in bins[:_PAIRED])
        pairs = itertools.permutations(zip(bins, middles, strict=False), 2)
        joint = [a * (2 * _NEAR_BINS + 1) + b for (a, _), (_, b) in pairs]
        shares = [
            np.mean([_even(b, weights) for b in each], axis=0) for each in (bins, joint) if each
        ]
        wanted = self._size * (np.mean(shares, axis=0) if shares else weights / weights.sum())
        wanted *= min(weights.sum() / self._lightest, 1)
        wanted[(wanted > 1 / _ALONE) & (wanted < _ALONE)] = 1
        wanted = np.where(wanted > 1, np.round(wanted), wanted)
        marks = np.floor(np.cumsum(np.append(self._random.random(), wanted % 1)))
        chosen = np.repeat(
            np.arange(len(wanted)), (np.floor(wanted) + np.diff(marks)).astype(np.intp)
        )
        keys = self._random.integers(2**64, size=len(chosen), dtype=np.uint64).view(np.float64)
        return chosen, 1 / wanted[chosen], keys

    def _bins(self, values: Array, weights: Array) -> Index:
        """By the log odds of lying below each value."""
        below, above = (side.clip(self._lightest) for side in tails(values, weights, 1))
        return np.asarray(np.rint(np.log(below / above) / _BIN).astype(np.intp))


def _even(bins: Index, weights: Array) -> Array:
    """Each bin gets the same share, which goes by weight within it."""
    totals = np.bincount(places := bins - bins.min(), weights)
    return np.asarray(weights / totals[places] / np.count_nonzero(totals))
