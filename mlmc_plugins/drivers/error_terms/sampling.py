"""The sampling error, and whether there are enough samples to believe their variance."""

import math
from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.error_terms.unseen_tail import tails_that_matter
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.intervals import RULE_OF_THREE
from mlmc_plugins.drivers.level_statistics import most_sampled
from mlmc_plugins.drivers.sampling_error import sampling_error
from mlmc_plugins.moments import M3

_RELATIVE_ROUNDING = 1e-13
"""Sums of many samples in double precision are good to about this share of their size."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield the sampling error, and an unverified term if the first level has too few samples."""
    problem, best_sum = evidence.problem, evidence.best_sum
    first = best_sum.first
    is_binomial = problem.binary and problem.random
    # The allowance for outliers bounds the gain, even if all the scramblings have the same mean.
    as_many_plain = first.count
    if is_binomial and first.gain.factor != 1:
        least = first.count * min(first.gain.factor, 1)
        as_many_plain = round(max(first.variance / first.error**2, least))
    yield sampling_error(
        first.mean, as_many_plain, first.error, best_sum.error_of_corrections, is_binomial
    )
    if not problem.binary:
        rounding = _RELATIVE_ROUNDING * abs(best_sum.value)
        yield ErrorTerm(0.0, "the sums are rounded", below=rounding, above=rounding)
    if first.count >= first.fewest_samples:
        return
    if problem.tuning.splitting and any(tails_that_matter(evidence)):
        reason = "a few trees carry all that has been seen of the rare values"
        yield ErrorTerm(math.inf, reason, is_verified=False)
    elif problem.may_have_no_mean and first.variance > 0:
        is_upper_tail = most_sampled(evidence.singles).term.table[M3, evidence.point] > 0
        yield ErrorTerm(
            math.inf,
            f"the longest few of {first.count:,} paths still carry most of the spread, so the mean "
            "may be infinite",
            "ask for a probability, or give a time bound",
            below=0.0 if is_upper_tail else None,
            above=None if is_upper_tail else 0.0,
            is_verified=False,
        )
    else:
        yield ErrorTerm(
            RULE_OF_THREE * math.sqrt(first.outlier_squared) / first.count,
            f"{first.count:,} samples are too few to measure their variance",
            is_verified=False,
        )
