"""The error from paths that were given up before their value was known.

Only a question with no time bound has such *open* paths. Each adds the most that it could yet
change the payoff, times a bound on the chance of that if the package ``escape`` has proved one.
"""

import math
from collections.abc import Iterator, Sequence

from mlmc_plugins.drivers.error_budget import MORE_WORK, ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.ledger import Stats

_STANDARD_ERRORS = 2.0
"""The number of open paths is random, and is allowed to be off by so many standard errors."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    levels = [*evidence.singles.values(), *evidence.pairs.values()]
    return of_levels(levels, evidence.point, evidence.eps)


def of_levels(levels: Sequence[Stats], point: int, eps: float = 0.0) -> Iterator[ErrorTerm]:
    """Yield a term for the most that the open paths of these levels could add or take away."""
    found = [(stats.open, stats.term.count) for stats in levels if stats.open]
    if not found:
        return
    paths = sum(stats.term.count for stats in levels)
    share = sum(own.abandoned for own, _ in found) / paths
    # Beside a few paths that add much, many that add next to nothing do not steady the sum.
    counts = [(own, own.abandoned if share else own.paths, n) for own, n in found]
    below = _mean_change([(own.below[point], count, n) for own, count, n in counts], paths)
    above = _mean_change([(own.above[point], count, n) for own, count, n in counts], paths)
    effect = "has no bound" if max(below, above) == math.inf else "is in the interval"
    if share:
        reason = (
            f"{100 * share:.3g}% of the paths were still open when they were given up, at "
            f"t = {min(own.time for own, _ in found):.3g} or later, and what they could yet "
            f"contribute {effect}. They may never settle, or only very late"
        )
        remedy = "give the question a time bound, or allow a larger max_cost"
    else:
        reason = f"paths that escaped may yet return, and what they could contribute {effect}"
        # A relative error of an estimate that is still 0 gives no eps to compare with.
        remedy = "start a new run with a smaller eps" if eps else MORE_WORK
    yield ErrorTerm(max(below, above), reason, remedy, below=below, above=above, is_lasting=True)


def _mean_change(levels: Sequence[tuple[float, int, int]], paths: int) -> float:
    """Return how far the open paths could move the mean.

    The levels are pooled, unless one clearly has more of them. Each level gives the sum of its open
    paths' possible changes, their number, and its number of samples.
    """
    count = sum(open_paths for _, open_paths, _ in levels)
    pooled = (
        sum(total for total, _, _ in levels) / paths * (1 + _STANDARD_ERRORS / math.sqrt(count))
    )
    separately = (
        total / samples * (1 - _STANDARD_ERRORS / math.sqrt(open_paths))
        for total, open_paths, samples in levels
        if open_paths > _STANDARD_ERRORS**2
    )
    return max([pooled, *separately])
