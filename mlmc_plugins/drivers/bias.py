"""A bound on the bias of a level L, which is the sum of all the finer corrections' means.

The means m_l = E[P_l - P_(l-1)] are taken to fall geometrically, as 2^(-α l), so that

    |E[P - P_L]| ≤ |m_L| / (2^α - 1).

The rate α is the slowest that the samples allow. |m_L| is bounded from three neighbouring levels,
the *anchor*, so a mean that is small by accident, as at a change of sign, does no harm. The anchor
may lie well below L, where means stand clear of their noise. The levels above it can only raise the
bound.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from mlmc_plugins.drivers.hidden_bias import HiddenBias
from mlmc_plugins.drivers.level_statistics import LevelTerm
from mlmc_plugins.ledger import Problem

ANCHOR_LEVELS = 3
"""The number of neighbouring corrections from which the finest one is bounded."""

_CAUTIOUS_RATE = 0.5
"""This is the weak order at a boundary that the steps do not resolve. Until the means show better,
α is taken to be this, or the weak order less this if that is more."""

_RATES = np.arange(0.2, 2.01, 0.05)
"""The values of α that are fitted to the means."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 2.5
"""A mean stands clear of its noise at this many standard errors."""

_WELL_MEASURED = 0.05
"""A mean whose standard error is below this share of it is known about as well as it follows a
geometric law."""

_ROOM_FOR_NOISE = 0.95
"""If the expected mean exceeds this share of the size that is allowed, more samples cannot help."""

_MISFIT = 0.05
"""The finest clear mean may stray from a geometric law by this share of its size. The share doubles
with each coarser level."""

_PLAUSIBLE_MISFIT = 2
"""A rate is plausible if its χ² exceeds that of the best fit by at most this."""

_POSSIBLE_MISFIT = 6
"""A rate is ruled out if its χ² exceeds that of the best fit by more than this."""


def levels_needed(problem: Problem) -> int:
    """Return how many levels of corrections it takes to bound the bias."""
    return 0 if problem.tuning.exact else ANCHOR_LEVELS


def least_decay(levels: int) -> float:
    """Return the factor by which a mean shrinks over so many levels, at the cautious rate.

    A correction below the finest bears on the bias only through that, so it may be noisier by it.
    """
    return float(2 ** (_CAUTIOUS_RATE * levels))


def hiding_noise(term: LevelTerm) -> float:
    """Return the noise in which a correction's mean could hide. There is none if it is measured."""
    return 0.0 if term.error <= _WELL_MEASURED * abs(term.mean) else term.error


def count_to_show(term: LevelTerm, size: float) -> float:
    """Return the samples with which the ``hiding_noise`` of a correction is at most this size."""
    surely = abs(term.mean) - term.error if term.count else 0.0
    return term.count_for(max(size, _WELL_MEASURED * surely))


class BiasBound:
    """Bounds the bias of any level, from the corrections and the margins of one point."""

    def __init__(
        self,
        corrections: Mapping[int, LevelTerm],
        hidden: Mapping[int, HiddenBias],
        problem: Problem,
        negligible: float,
    ) -> None:
        """``corrections`` has consecutive levels. Means below ``negligible`` count as noise."""
        self._corrections, self._hidden = corrections, hidden
        self.levels_needed = levels_needed(problem)
        self._cautious_rate = max(_CAUTIOUS_RATE, problem.order - _CAUTIOUS_RATE)
        self._levels = sorted(corrections)
        self.clear = [
            level
            for level, term in corrections.items()
            if abs(term.mean) > _SIGNIFICANCE_IN_STANDARD_ERRORS * term.error + negligible
        ]
        """The levels whose means stand clear of their noise."""
        self.rate = min(problem.order, self._slowest_rate())
        # One clear mean shows no rate, and nor do two with a change of sign between them.
        if len(self.clear) < 2 or math.prod(corrections[k].mean for k in self.clear[-2:]) < 0:
            self.rate = min(self.rate, self._cautious_rate)
        self._ratio = 2**-self.rate

    def beyond(self, finest: int) -> float:
        """Return a bound on the whole bias of a level, including what only the margins show."""
        return self.extrapolated(finest) + self.hidden(finest).bias

    def extrapolated(self, finest: int) -> float:
        """Return |m_L| / (2^α - 1), or infinity if the corrections are too few or still growing."""
        if not self.levels_needed:
            return 0.0
        anchors = [a for a in self._levels[ANCHOR_LEVELS - 1 :] if a <= finest]
        if not anchors or self._is_growing():
            return math.inf
        last_mean = min(self._envelope(anchor, finest) for anchor in anchors)
        return last_mean * self._ratio / (1 - self._ratio)

    def evidence_for(
        self, finest: int, bias: float, corrections: Mapping[int, LevelTerm]
    ) -> dict[int, float] | None:
        """Return the cheapest counts of pairs that should bring ``extrapolated`` down to ``bias``.

        That is possible where the bound is mostly noise, and otherwise the result is None.
        ``corrections`` includes forecasts for the levels that have no samples. Only plans use this.
        The bound itself always comes from the samples.
        """
        # More samples below them would not lower what the significant finer levels show.
        of_finer_levels = self._significant_above(finest, finest)
        if self._is_growing() or of_finer_levels * self._ratio / (1 - self._ratio) > bias:
            return None
        first, sizes = self._levels[0], self._expected_sizes
        counts: dict[int, float] = {}
        for level in range(first, finest + 1):
            allowed = bias * (1 - self._ratio) / self._ratio ** (1 + finest - level)
            known = min(level, self._levels[-1])
            expected = sizes[known] * self._ratio ** (level - known)
            counts[level] = _count_for_a_bound(corrections[level], expected, allowed)
        best, least_cost = None, math.inf
        for anchor in range(finest, first + ANCHOR_LEVELS - 2, -1):
            own = {k: counts[k] for k in range(anchor - ANCHOR_LEVELS + 1, anchor + 1)}
            cost = sum((n - corrections[k].count) * corrections[k].cost for k, n in own.items())
            if cost < least_cost:
                best, least_cost = own, cost
            if counts[anchor] == math.inf:  # This level would object to any anchor below it.
                break
        return best

    @functools.cached_property
    def _expected_sizes(self) -> dict[int, float]:
        """The root mean square of each level's true mean, given its samples and the level below.

        A mean that is not clear gets a normal prior, with the size that the rate predicts for it.
        """
        sizes: dict[int, float] = {}
        for level in self._levels:
            term = self._corrections[level]
            if level in self.clear or not term.error:
                sizes[level] = abs(term.mean)
                continue
            prior = sizes.get(level - 1, math.inf) * self._ratio
            weight = 1 / (1 + (term.error / prior) * (term.error / prior)) if prior else 0.0
            sizes[level] = math.hypot(weight * term.mean, math.sqrt(weight) * term.error)
        return sizes

    def hidden(self, finest: int) -> HiddenBias:
        """Return the largest hidden bias on this level or a finer one.

        A level that has no samples yet is expected to have none.
        """
        finer = (found for level, found in self._hidden.items() if level >= finest)
        return max(finer, default=HiddenBias())

    @property
    def best_anchor(self) -> int:
        """The finest level of the anchor on which more samples would lower the bound the most.

        That is one above the finest clear mean. But if the next mean is significantly smaller than
        the rate allows for, the clear one holds the bound up, and the anchor should lie above it.
        """
        if not self.clear:
            return 0
        level = self.clear[-1]
        expected = abs(self._corrections[level].mean) * self._ratio
        term = self._corrections.get(level + 1)
        if term and abs(term.mean) + _SIGNIFICANCE_IN_STANDARD_ERRORS * term.error < expected:
            return level + ANCHOR_LEVELS
        return level + 1

    def has_hidden_bias(self, level: int) -> bool:
        return self._hidden.get(level, HiddenBias()).bias > 0

    def _envelope(self, anchor: int, finest: int) -> float:
        """Return a bound on |m_L|, from the anchor whose finest level is ``anchor``.

        A level of the anchor counts with its noise added, and a finer one only if its mean is
        clear.
        """
        own = ((k, self._corrections[k]) for k in range(anchor - ANCHOR_LEVELS + 1, anchor + 1))
        sizes = (math.hypot(t.mean, t.error) * self._ratio ** (finest - k) for k, t in own)
        return max(*sizes, self._significant_above(anchor, finest))

    def _significant_above(self, anchor: int, finest: int) -> float:
        """Return the |m_L| that any clear mean above the anchor implies."""
        above = (level for level in self.clear if level > anchor)
        sizes = (abs(self._corrections[k].mean) * self._ratio ** (finest - k) for k in above)
        return max(sizes, default=0.0)

    def _is_growing(self) -> bool:
        """Return whether the finest mean is significantly larger than the one before it."""
        top = self._levels[-1]
        last, before = self._corrections[top], self._corrections[top - 1]
        rise = abs(last.mean) - abs(before.mean)
        noise = math.hypot(last.error, before.error)
        return top in self.clear and rise > _SIGNIFICANCE_IN_STANDARD_ERRORS * noise

    def _slowest_rate(self) -> float:
        """Return the smallest plausible α, by weighted least squares of m_l = c 2^(-α l).

        It is raised to the cautious rate, as far as the fit does not rule that out.
        """
        if not self.clear:
            return self._cautious_rate
        levels = np.array([k for k in self._levels if k >= self.clear[-1] - ANCHOR_LEVELS])
        means = np.array([self._corrections[k].mean for k in levels])
        errors = np.array([self._corrections[k].error for k in levels])
        depth = self.clear[-1] - levels
        size = abs(self._corrections[self.clear[-1]].mean)
        typical = np.maximum(np.abs(means), size * 2.0**depth)
        scale = np.hypot(errors, _MISFIT * 2.0 ** depth.clip(0) * typical)
        shapes, data = 2 ** np.outer(_RATES, depth) * (size / scale), means / scale
        misfit = data @ data - (shapes @ data) ** 2 / (shapes * shapes).sum(axis=1)
        misfit -= misfit.min()
        plausible = _RATES[misfit <= _PLAUSIBLE_MISFIT]
        possible = _RATES[misfit <= _POSSIBLE_MISFIT]
        return float(max(plausible[0], min(self._cautious_rate, possible[-1])))


def _count_for_a_bound(term: LevelTerm, expected: float, allowed: float) -> float:
    """Return the samples with which √(mean² + error²) should be at most ``allowed``.

    If the true mean has the size ``expected`` and the error is s, that has the mean square
    expected² + 2 s². The samples so far must also be outweighed, if their mean is larger.
    """
    if term.count and math.hypot(term.mean, term.error) <= allowed:
        return term.count
    if expected >= _ROOM_FOR_NOISE * allowed:
        return math.inf
    share = expected / allowed
    error = allowed * math.sqrt((1 - share * share) / 2)
    largest_mean = allowed * math.sqrt((1 + share * share) / 2)
    to_outweigh = term.count * (abs(term.mean) - expected) / (largest_mean - expected)
    return max(term.count_for(error), to_outweigh, term.count)
