"""The error from rare, large values of an expectation that no sample has shown.

A search under stressed noise estimates their chances. ``drivers/tail_search.py`` says which values
it looks for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.goal import EPS_PER_SIZE
from mlmc_plugins.drivers.intervals import RULE_OF_THREE
from mlmc_plugins.drivers.level_statistics import most_sampled
from mlmc_plugins.drivers.tail_search import (
    TOLERANCE,
    deviation_of,
    has_searched_for,
    search_target,
    unseen_values,
)
from mlmc_plugins.findings import RareValue
from mlmc_plugins.ledger import Request

_GROWTH = 3
"""While unseen values matter, each round takes up to so many times the samples that there are."""

_LEAST_GROWTH = 0.5
"""It takes at least this share, since the forecast of how many are needed is rough."""

_WITHOUT_SPLITTING = (
    ". A larger max_cost may also do, if this property is asked alone and rare is not off"
)

_FOLLOWED_SHARE = 0.4
"""Trees must show this share of what the search measured in a tail. Both figures are rough."""

_SHARE_OF_ONE_TREE = 0.2
"""If a single tree gives more than this share of a tail, heavier ones are probably still to come.
The search is then no check on the trees, because its own figure is too low for the same reason.
Among 25 exponential parts, which would measure a tail, the largest is about 0.15 of their sum."""

_SAMPLES_OF_A_TAIL = 25
"""Plain samples measure a tail once about so many of them lie in it."""


@dataclass(frozen=True)
class SmallTail(ErrorTerm):
    """The term, when it is small enough to leave in the error bar."""

    reason: str = "a few values are too rare to be sampled"
    remedy: str = "ask for a smaller eps, so that they are sampled"
    is_lasting: bool = True


@dataclass(frozen=True, kw_only=True)
class UnseenTail(ErrorTerm):
    """The term, when it is too large to leave in the error bar."""

    plain_cost: float
    """About the path-steps that plain samples would need to measure it, or to rule it out."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield a term for the values that the search found, or one that asks for the search."""
    problem = evidence.problem
    if not problem.may_have_a_tail:
        return
    if (known := evidence.goal.known_tail) is not None:
        yield SmallTail(known)
    elif not (problem.tuning.splitting or has_searched_for(evidence, search_target(evidence))):
        reason = "the search for large values that are too rare to be sampled has not been made"
        yield ErrorTerm(math.inf, reason, is_verified=False, needs_a_search=True)
    elif unseen := unseen_values(evidence):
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
    trees = most_sampled(evidence.singles).term
    of_one_tree = trees.largest_deviation(evidence.point) / trees.count
    for measured, shown in tails_that_matter(evidence):
        if shown < _FOLLOWED_SHARE * measured or of_one_tree > _SHARE_OF_ONE_TREE * shown:
            yield ErrorTerm(
                math.inf,
                f"rare values add about {measured:.1g} or more to the mean, and the trees have "
                "not yet shown them",
                is_verified=False,
                requests=(Request("single", best_sum.base, _GROWTH * best_sum.first.count),),
            )


def _term(evidence: Evidence, unseen: Sequence[RareValue]) -> ErrorTerm:
    """Return the term Σ chance × deviation, with no bound if that exceeds the tolerance."""
    best_sum, problem = evidence.best_sum, evidence.problem
    changes = {}
    chance_left = dict.fromkeys([True, False], RULE_OF_THREE / best_sum.first.count)
    for rare in unseen:  # On each side, the farthest values take what chance the samples allow.
        deviation = deviation_of(evidence, rare)
        if chance := min(rare.chance, chance_left[deviation > 0]):
            changes[rare] = chance * deviation
            chance_left[deviation > 0] -= chance
    below = -sum(change for change in changes.values() if change < 0)
    above = sum(change for change in changes.values() if change > 0)
    largest = max(changes, key=lambda rare: abs(changes[rare]))
    allowed = TOLERANCE * evidence.accuracy_needed
    if max(below, above) <= allowed:
        return SmallTail(max(below, above), below=below, above=above)
    if largest.cause != "large":
        return _without_bound(largest)

    # The search's chances are rough, so the interval has no end on the side of a tail that matters.
    deviations = {rare: deviation_of(evidence, rare) for rare in changes}
    # A product overflows to infinity, where a power would raise an exception.
    variance = sum(rare.chance * d * d for rare, d in deviations.items())
    error = allowed / TOLERANCE or EPS_PER_SIZE * max(below, above)
    samples = max(_SAMPLES_OF_A_TAIL / largest.chance, variance / error / error)
    # More samples either measure the tail, or shrink the bound 3 / N until the term is small.
    # That bound has no effect until it is below the chance that the search found.
    count = max(best_sum.first.count, RULE_OF_THREE / largest.chance)
    to_rule_it_out = count * max(below, above) / (TOLERANCE * error)
    more_samples_help = min(samples, to_rule_it_out) * best_sum.first.cost < evidence.goal.max_cost
    if splitting := problem.tuning.splitting:  # More trees help only if the pilot's came that far.
        low, high = splitting.reached or (best_sum.value, best_sum.value)
        more_samples_help = not largest.is_beyond(best_sum.value, low, high)
    growth = min(
        max(min(samples, to_rule_it_out) / best_sum.first.count - 1, _LEAST_GROWTH), _GROWTH
    )
    more = Request("single", best_sum.base, math.ceil(growth * best_sum.first.count))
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
        plain_cost=min(samples, to_rule_it_out) * best_sum.first.cost,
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
