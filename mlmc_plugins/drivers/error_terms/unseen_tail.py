"""Rare, large values of an expectation that no sample has shown.

None of N samples has shown them, so their chance is below 3 / N. A value that is nearer to the mean
than N / 3 times a tolerance therefore moves it by less than that tolerance. For values beyond that
threshold, a search under stressed noise estimates the chance.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.goal import EPS_PER_SIZE
from mlmc_plugins.drivers.intervals import RULE_OF_THREE
from mlmc_plugins.drivers.level_statistics import most_sampled
from mlmc_plugins.findings import RareValue, SearchTarget
from mlmc_plugins.ledger import Request

TOLERANCE = 0.25
"""Unseen values may take this share of eps, or for a verdict, of its distance from the bound."""

_BEYOND_THE_SAMPLES = 2.0
"""A value is unseen if it lies so many times as far from the mean as any sample. The sampling error
allows for nearer ones."""

_FEWEST_PATHS = 96
"""A search has at least so many stressed paths."""

_MOST_PATHS = 4096
"""It starts with at most so many."""

_SHARE_OF_THE_SAMPLES = 0.005
"""Within those limits, it takes this share of the samples that the run will need."""

_OUTDATED = 4.0
"""A search is repeated if what it may neglect has since become so many times smaller."""

_GROWTH = 3
"""While unseen values matter, each round takes so many times the samples that there are."""

_WITHOUT_SPLITTING = (
    ". A larger max_cost may also do, if this property is asked alone and rare is not off"
)

_FOLLOWED_SHARE = 0.4
"""Trees must show this share of what the search measured in a tail. Both figures are rough."""

_SAMPLES_OF_A_TAIL = 25
"""Plain samples measure a tail once about so many of them lie in it."""


@dataclass(frozen=True, kw_only=True)
class UnseenTail(ErrorTerm):
    """The term, when it is too large to leave in the error bar."""

    plain_cost: float
    """About the path-steps that plain samples would need in order to measure it."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield a term for the values that the search found, or one that asks for the search."""
    problem = evidence.problem
    if not problem.may_have_a_tail:
        return
    search = evidence.search
    if not problem.tuning.splitting and (search is None or _is_outdated(evidence)):
        reason = "the search for large values that are too rare to be sampled has not been made"
        yield ErrorTerm(math.inf, reason, is_verified=False, needs_a_search=True)
    elif search and (unseen := _unseen(evidence, search.found)):
        yield _term(evidence, unseen)
    if problem.tuning.splitting:
        yield from _shortfalls_of_trees(evidence)


def tails_that_matter(evidence: Evidence) -> Iterator[tuple[float, float]]:
    """Yield what each tail adds to the mean by the search, and what the trees have shown of it.

    A tail that the search found to be within the tolerance is left out.
    """
    if evidence.search is None or not evidence.problem.may_have_a_tail:
        return
    trees = most_sampled(evidence.singles)
    for measured, total in zip(evidence.search.measured, trees.tail_sums, strict=True):
        if measured > TOLERANCE * evidence.eps * evidence.problem.chance_of_condition:
            yield measured, total / trees.term.count


def _shortfalls_of_trees(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield a term for each tail that trees reach only in its far and light parts."""
    best_sum = evidence.best_sum
    for measured, shown in tails_that_matter(evidence):
        if shown < _FOLLOWED_SHARE * measured:
            yield ErrorTerm(
                math.inf,
                f"rare values add about {measured:.1g} or more to the mean, and the trees have "
                "not yet shown them",
                is_verified=False,
                requests=(Request("single", best_sum.base, _GROWTH * best_sum.first.count),),
            )


def search_target(evidence: Evidence) -> SearchTarget:
    """Return which values the search should look for.

    The target is in the units of the sampler, which does not divide by a condition's chance.
    """
    tolerance = _tolerance(evidence)
    threshold = tolerance * _samples_foreseen(evidence) / RULE_OF_THREE
    threshold = max(threshold, _BEYOND_THE_SAMPLES * _largest_deviation(evidence))
    scale = evidence.problem.chance_of_condition
    return SearchTarget(evidence.best_sum.value, scale * threshold, scale * tolerance)


def paths_for_a_search(evidence: Evidence) -> int:
    """Return how many stressed paths the search should start with."""
    wanted = _SHARE_OF_THE_SAMPLES * _samples_foreseen(evidence)
    return round(min(max(wanted, _FEWEST_PATHS), _MOST_PATHS))


def _is_outdated(evidence: Evidence) -> bool:
    """Return whether the search has neglected values that now matter."""
    assert evidence.search is not None
    then, now = evidence.search.stakes[evidence.point], search_target(evidence)
    return then.threshold > _OUTDATED * now.threshold or then.tolerance > _OUTDATED * now.tolerance


def _tolerance(evidence: Evidence) -> float:
    """Return the change in the mean that the search may neglect."""
    best_sum, goal = evidence.best_sum, evidence.goal
    if (
        goal.eps is None
        and goal.rel_eps is None
        and not (best_sum.value or _largest_deviation(evidence))
    ):
        return 0.0  # Every sample is 0, so any other value would set the scale of the answer.
    return TOLERANCE * evidence.eps


def _samples_foreseen(evidence: Evidence) -> float:
    """Return about how many samples the first level will have when the run ends."""
    first = evidence.best_sum.first
    if evidence.goal.relation is not None or not evidence.eps:  # A verdict may come at any time.
        return first.count
    affordable = evidence.goal.max_cost / first.cost
    return max(first.count, min(first.variance / evidence.eps / evidence.eps, affordable))


def _largest_deviation(evidence: Evidence) -> float:
    """Return how far from the mean the farthest sample lies."""
    levels = [*evidence.singles.values(), *evidence.pairs.values()]
    return max(stats.fine.largest_deviation(evidence.point) for stats in levels)


def _deviation(evidence: Evidence, rare: RareValue) -> float:
    return (rare.value - evidence.best_sum.value) / evidence.problem.chance_of_condition


def _unseen(evidence: Evidence, found: Sequence[RareValue]) -> list[RareValue]:
    """Return the values that were found and lie beyond the samples, the farthest first."""
    own = (rare for rare in found if rare.point == evidence.point)
    if evidence.problem.tuning.splitting:  # A tree's sum says nothing of its paths' values.
        levels = [*evidence.singles.values(), *evidence.pairs.values()]
        ends = [end for stats in levels for end in stats.extremes] or [evidence.best_sum.value]
        unseen = [
            rare for rare in own if rare.is_beyond(evidence.best_sum.value, min(ends), max(ends))
        ]
    else:
        seen = _BEYOND_THE_SAMPLES * _largest_deviation(evidence)
        unseen = [rare for rare in own if abs(_deviation(evidence, rare)) > seen]
    return sorted(unseen, key=lambda rare: -abs(_deviation(evidence, rare)))


def _term(evidence: Evidence, unseen: Sequence[RareValue]) -> ErrorTerm:
    """Return the term Σ chance × deviation, with no bound if that exceeds the tolerance."""
    best_sum, problem = evidence.best_sum, evidence.problem
    changes = {}
    chance_left = dict.fromkeys([True, False], RULE_OF_THREE / best_sum.first.count)
    for rare in unseen:  # On each side, the farthest values take what chance the samples allow.
        deviation = _deviation(evidence, rare)
        if chance := min(rare.chance, chance_left[deviation > 0]):
            changes[rare] = chance * deviation
            chance_left[deviation > 0] -= chance
    below = -sum(change for change in changes.values() if change < 0)
    above = sum(change for change in changes.values() if change > 0)
    largest = max(changes, key=lambda rare: abs(changes[rare]))
    allowed = TOLERANCE * evidence.accuracy_needed
    if max(below, above) <= allowed:
        reason = "a few values are too rare to be sampled"
        remedy = "ask for a smaller eps, so that they are sampled"
        return ErrorTerm(
            max(below, above), reason, remedy, below=below, above=above, is_lasting=True
        )
    if largest.cause != "large":
        return _without_bound(largest)

    # The search's chances are rough, so the interval has no end on the side of a tail that matters.
    variance = sum(rare.chance * _deviation(evidence, rare) ** 2 for rare in changes)
    error = allowed / TOLERANCE or EPS_PER_SIZE * max(below, above)
    samples = max(_SAMPLES_OF_A_TAIL / largest.chance, variance / error / error)
    # More samples either measure the tail, or shrink the bound 3 / N until the term is small.
    to_rule_it_out = best_sum.first.count * max(below, above) / (TOLERANCE * error)
    more_samples_help = min(samples, to_rule_it_out) * best_sum.first.cost < evidence.goal.max_cost
    if splitting := problem.tuning.splitting:  # More trees help only if the pilot's came that far.
        low, high = splitting.reached or (best_sum.value, best_sum.value)
        more_samples_help = not largest.is_beyond(best_sum.value, low, high)
    more = Request("single", best_sum.base, _GROWTH * best_sum.first.count)
    return UnseenTail(
        math.inf,
        f"values near {largest.value:.2g} may have a chance of {largest.chance:.1g}, which is "
        "too rare for the samples to show but enough to move the mean",
        "cap the value with min(…), or ask for the probability of a large value"
        + ("" if problem.tuning.splitting else _WITHOUT_SPLITTING),
        below=below if below <= allowed else None,
        above=above if above <= allowed else None,
        is_verified=False,
        is_lasting=not (more_samples_help or problem.tuning.splitting),
        requests=(more,) if more_samples_help else (),
        plain_cost=samples * best_sum.first.cost,
    )


def _without_bound(rare: RareValue) -> ErrorTerm:
    """Return the term for paths that diverge or do not end."""
    fate, remedy = {
        "diverges": (
            "grows without bound",
            "stop such paths with a transition or a wall, or ask for a probability",
        ),
        "unfinished": (
            "goes on for far more steps than can be followed",
            "give the question a shorter time bound, or ask for a probability",
        ),
    }[rare.cause]
    reason = (
        f"with a chance of about {rare.chance:.1g} a path {fate}, so the mean may be far larger"
    )
    return ErrorTerm(math.inf, reason, remedy, is_verified=False, is_lasting=True)
