"""The one error term that is random, and whose share of the interval depends on the confidence."""

import math
from dataclasses import dataclass

from mlmc_plugins.drivers import intervals
from mlmc_plugins.drivers.error_budget import ErrorTerm


@dataclass(frozen=True, kw_only=True)
class _SamplingError(ErrorTerm):
    """A term whose bound is a standard error, so that its extent is a quantile times that."""

    share_of_events: tuple[float, int] | None
    """The mean and the number of the first level's samples, if each of them is 0 or 1."""
    of_the_corrections: float
    """The standard error of the sum of the corrections."""

    def extent(self, risk: float) -> tuple[float, float]:
        z = intervals.quantile(risk)
        exact = self.share_of_events and intervals.binomial_extent(*self.share_of_events, risk)
        if not exact:
            return z * self.bound, z * self.bound
        rest = z * self.of_the_corrections
        return math.hypot(exact[0], rest), math.hypot(exact[1], rest)


def sampling_error(
    mean: float, count: int, error: float, of_the_corrections: float, is_binomial: bool
) -> ErrorTerm:
    """Return the sampling error √(Σ V_l / N_l) of a telescoping sum, as an error term.

    ``mean``, ``count`` and ``error`` describe the first level, and ``error`` is its standard error.
    If that level's samples are 0 or 1, its part of the interval is the exact binomial one. For
    quasi-random samples, ``count`` is that of as many plain ones as would be as accurate (Korn and
    Graubard, 1998).
    """
    bound = math.hypot(error, of_the_corrections)
    return _SamplingError(
        bound,
        f"the sampling error is still {bound:.2g}",
        source="sampling",
        share_of_events=(mean, count) if is_binomial else None,
        of_the_corrections=of_the_corrections,
    )
