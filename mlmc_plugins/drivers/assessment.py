"""What the samples so far say about one point, at one width of smoothing."""

import functools
import math
from dataclasses import dataclass

from mlmc_plugins.drivers.bias import Tail
from mlmc_plugins.drivers.saturation import doubts
from mlmc_plugins.drivers.terms import NO_SPREAD, Term, ladder
from mlmc_plugins.ledger import Problem, Stats

_CLEAR = 2.5
_PRECISION = 1e-15
_ALIKE = 2.0
"""A ratio of variances that a first level's own bias, or a pilot's noise, seldom reaches."""


@dataclass(frozen=True)
class Reading:
    """One telescoping sum, and its errors."""

    base: int
    finest: int
    first: Term
    value: float
    smoothing: float
    step_bias: float
    """The bias that the corrections show."""
    hidden_bias: float
    """The bias that only the margins show."""
    rest: float
    """The standard error of the corrections."""
    evidence_error: float
    """The largest standard error among the levels that vouch for the bias."""

    @property
    def bias(self) -> float:
        return self.step_bias + self.hidden_bias

    @property
    def sampling(self) -> float:
        return math.hypot(self.first.error, self.rest)

    @property
    def rmse(self) -> float:
        return math.hypot(self.smoothing + self.bias, self.sampling)

    @property
    def trusted_to(self) -> float:
        """The smallest error that this reading can vouch for."""
        return (
            max(self.rmse, self.evidence_error)
            if self.first.count >= self.first.fewest
            else math.inf
        )


class Assessment:
    def __init__(
        self,
        problem: Problem,
        singles: dict[int, Stats],
        pairs: dict[int, Stats],
        trusted_above: int,
        point: int,
        width: float | None,
    ) -> None:
        self.point, self.width, self.trusted_above = point, width, trusted_above
        self._singles, self._pairs, self._is_random = singles, pairs, problem.random
        self._sum_of, self._has_one_width = problem.sum_of, problem.has_one_width
        self.ladder = ladder(problem, singles, pairs, width, point)
        self.best_known = max(self.ladder.bases.values(), key=lambda term: term.count)
        size = abs(self.best_known.mean)
        negligible = NO_SPREAD * size * 100 + 1e-6 * math.sqrt(self.best_known.seen)
        evidence = {k: term for k, term in self.ladder.corrections.items() if k > trusted_above}
        self.tail = Tail(evidence, doubts(problem, pairs, point), problem, negligible)

    @functools.cached_property
    def reading(self) -> Reading:
        """The choice of first and finest level that vouches for the most."""
        top = max([min(self._singles), *self._pairs])
        choices = [
            self._read(base, finest, bias)
            for finest in range(min(self.trusted_above + self.tail.window, top), top + 1)
            for bias in [self.tail.extrapolated(finest)]
            for base in self._singles
            if base <= finest
        ]
        choices = [r for r in choices if (r.base, r.finest) == self._sum_of] or choices
        return min(choices, key=lambda r: (r.trusted_to, r.rmse, r.sampling, -r.finest))

    def _read(self, base: int, finest: int, bias: float) -> Reading:
        first, corrections = self.ladder.bases[base], self.ladder.corrections
        terms = [corrections[k] for k in range(base + 1, finest + 1)]
        evidence = [corrections[k + 1] for k in range(self.trusted_above, finest)]
        value = first.mean + sum(term.mean for term in terms)
        if terms and not self._is_random:  # One path is its own mean, and a sum would round it.
            value = self._pairs[finest].fine.mean(
                self._pairs[finest].column(self.width, self.point)
            )
        elif terms:  # A level that blew up, and yet stayed finite, swamps the corrections after it.
            lost = _PRECISION * max(abs(term.mean) for term in terms)
            bias += lost if lost > NO_SPREAD * abs(value) else 0.0
        return Reading(
            base,
            finest,
            first,
            value=value,
            smoothing=self.smoothing_error(base, finest)[0],
            step_bias=bias,
            hidden_bias=self.tail.doubt(finest).bias,
            rest=math.hypot(*(term.error for term in terms)),
            evidence_error=max(
                (t.error if t.count >= t.fewest else math.inf for t in evidence), default=0
            ),
        )

    def smoothing_error(self, base: int, finest: int) -> tuple[float, float]:
        """A bound on what smoothing changes, and the part of it that is only noise.

        This compares with the plain indicator on the same samples, which sees atoms and kinks.
        The first level measures it precisely, and the others overrule that if they clearly differ.
        It stands for them only if the smoother acts on about as many of its paths as of theirs.
        """
        if self.width is None:
            return 0.0, 0.0
        gaps = [self._singles[base], *(self._pairs[k] for k in range(base + 1, finest + 1))]
        means = [s.term.mean(s.smoothing_error_column(self.width)) for s in gaps]
        variances = [
            s.term.variance(s.smoothing_error_column(self.width)) / s.term.count for s in gaps
        ]
        noise, change = math.sqrt(variances[0]), sum(means[1:])
        first, last = (
            s.fine.variance(s.smoothing_error_column(self.width)) for s in (gaps[0], gaps[-1])
        )
        if abs(change) > _CLEAR * math.sqrt(sum(variances[1:])) or last > _ALIKE * first:
            noise = math.sqrt(sum(variances))
            # Where there are other widths, it is cheaper to take one than to sample this away.
            return abs(sum(means)) + noise, noise if self._has_one_width else 0.0
        return abs(means[0]) + noise, noise
