"""The error that rounding may have made. Every level rounds alike, so no correction shows it."""

import math
from collections.abc import Iterator, Sequence

from hybrid_models.expressions.rounding import DOUBTFUL_RANGE
from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.hidden_bias import change_per_path
from mlmc_plugins.ledger import Problem, Stats

_STANDARD_ERRORS = 3.0
"""The finest level disagrees with the others if its count is off by so many standard errors."""
_REMEDY = (
    "write the model in terms of small differences: measure a large variable from a nearby origin, "
    "a value that nears a limit from that limit, and time from shortly before what matters"
)


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    best_sum = evidence.best_sum
    levels = [evidence.singles[best_sum.base]]
    levels += [evidence.pairs[k] for k in range(best_sum.base + 1, best_sum.finest + 1)]
    yield from _close_calls(evidence, levels)
    yield from _error_of_the_value(evidence, levels[-1])


def _close_calls(evidence: Evidence, levels: Sequence[Stats]) -> Iterator[ErrorTerm]:
    """Yield a term for each comparison that rounding may have decided on some paths.

    Such a path may have any other value.
    """
    for subject in sorted({subject for stats in levels for subject, _ in stats.close_calls}):
        counts = [sum(n for own, n in stats.close_calls if own == subject) for stats in levels]
        share, bound = _share(counts, [stats.term.count for stats in levels], evidence.problem)
        if not share:
            continue
        change = change_per_path(evidence.problem, levels[0], evidence.point, share)
        yield ErrorTerm(
            bound * change,
            f"{subject} is decided by rounding on {100 * share:.3g}% of the paths, where it rests "
            "on a difference that is too small beside the numbers or the times involved",
            _REMEDY,
            is_lasting=True,
        )


def _share(counts: Sequence[float], paths: Sequence[int], problem: Problem) -> tuple[float, float]:
    """Return the share of the paths that have a close call, and that plus its standard error.

    The levels are pooled unless the finest disagrees: coarse steps can bring a path close to a
    threshold, or keep it away, where the model does not.
    """
    count, total = sum(counts), sum(paths)
    expected = count / total * paths[-1]
    noise = _STANDARD_ERRORS * math.sqrt(expected + 1) if problem.random else 0.0
    if abs(counts[-1] - expected) > noise:
        count, total = counts[-1], paths[-1]
    share = min(count / total, 1.0)
    # The paths of a tree have small weights, so one close call may count for far less than 1.
    standard_error = math.sqrt(share * min(count, 1.0) / total)
    return share, min(share + standard_error, 1.0)


def _error_of_the_value(evidence: Evidence, finest: Stats) -> Iterator[ErrorTerm]:
    """Yield the samples' mean rounding error, unless their spread is wide enough to even it out."""
    goal, best_sum = evidence.goal, evidence.best_sum
    error = finest.rounding_error / finest.term.count
    if math.sqrt(best_sum.first.variance) >= DOUBTFUL_RANGE * error:
        return
    # A default eps is a share of the value, and means nothing for a value that ties with 0.
    is_zero = goal.eps is None and abs(best_sum.value) <= error
    yield ErrorTerm(
        0.0 if is_zero else error,
        f"rounding may have changed the property's value by {error:.2g}",
        _REMEDY,
        below=error,
        above=error,
        is_lasting=True,
    )
