"""What to ask of the search for large rare values, and what its findings say about the samples.

If none of N samples has shown some values, their chance is below 3 / N. Those within a distance d
of the mean therefore move it by less than 3 d / N. That sets the threshold beyond which the search,
in the package ``search``, must look.
"""

from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.intervals import RULE_OF_THREE
from mlmc_plugins.drivers.level_statistics import FEWEST_IF_ALL_EQUAL
from mlmc_plugins.findings import RareValue, SearchTarget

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
"""Within those limits, it takes this share of the plain samples that the run would need."""

_OUTDATED = 4.0
"""A search is repeated if what it may neglect has since become so many times smaller."""

_NEGLIGIBLE_SHARE = 0.01
"""The samples' spread is negligible if more values like theirs could move the mean by at most this
share of the accuracy that is needed."""

_FEWEST_SIZES = 5
"""A search has followed a tail if it found values of so many sizes beyond the samples. By luck
alone it finds one or two."""

_PAST_THE_PEAK = 0.25
"""It has followed the tail far enough if the farthest of them adds at most this share of what the
most important one adds to the mean."""


def search_target(evidence: Evidence) -> SearchTarget:
    """Return which values the search should look for.

    The target is in the units of the sampler, which does not divide by a condition's chance.
    """
    if evidence.assessment.is_spread_negligible and not evidence.problem.is_long_run:
        return _target_beside_the_samples(evidence)
    tolerance = _tolerance(evidence)
    threshold = tolerance * _samples_foreseen(evidence) / RULE_OF_THREE
    return _target(evidence, max(threshold, _covered_distance(evidence)), tolerance)


def paths_for_a_search(evidence: Evidence) -> int:
    """Return how many stressed paths the search should start with."""
    samples = _samples_foreseen(evidence)
    wanted = _SHARE_OF_THE_SAMPLES * samples * evidence.best_sum.first.gain.at(samples)
    return round(min(max(wanted, _FEWEST_PATHS), _MOST_PATHS))


def has_searched_for(evidence: Evidence, target: SearchTarget) -> bool:
    """Return whether a search has been made that neglected little more than this target allows."""
    if evidence.search is None:
        return False
    earlier = evidence.search.stakes[evidence.point]
    return not (
        earlier.threshold > _OUTDATED * target.threshold
        or earlier.tolerance > _OUTDATED * target.tolerance
    )


def unseen_values(evidence: Evidence) -> list[RareValue]:
    """Return the values that the search found beyond the samples, the farthest first."""
    found = evidence.search.found if evidence.search else ()
    own = (rare for rare in found if rare.point == evidence.point)
    if evidence.problem.tuning.splitting:  # A tree's sum says nothing of its paths' values.
        mean, levels = (
            evidence.best_sum.value,
            [*evidence.singles.values(), *evidence.pairs.values()],
        )
        ends = [end for stats in levels for end in stats.extremes] or [mean]
        unseen = [rare for rare in own if rare.is_beyond(mean, min(ends), max(ends))]
    else:
        covered = _covered_distance(evidence)
        unseen = [rare for rare in own if abs(deviation_of(evidence, rare)) > covered]
    return sorted(unseen, key=lambda rare: -abs(deviation_of(evidence, rare)))


def deviation_of(evidence: Evidence, rare: RareValue) -> float:
    """Return how far a rare value lies above the mean, in the units of the driver's samples."""
    return (rare.value - evidence.best_sum.value) / evidence.problem.chance_of_condition


def is_spread_negligible(evidence: Evidence) -> bool:
    """Return whether a few samples dominate the variance, but are too small for that to matter.

    Far out in the tail of a value such as exp(-x²), the kurtosis grows as fast as the number of
    samples, so the variance is never measured. It need not be, on two conditions:

    1. More values like the samples' could not move the mean by much.
    2. The search, asked for everything beyond the samples, follows the tail past the values that
       add most to the mean. Its findings then bound the rest, as the term ``unseen_tail``.

    The samples alone cannot tell this case from the foot of a heavy tail. The second condition
    does: at a pole such as that of 1 / x², stressed paths get no further than plain ones. Until
    that search is made the answer is yes, which makes ``unseen_tail`` ask for it.

    Each sample of a long-run value has passed through all the usual states many times, so it would
    show a pole. There the first condition is enough.
    """
    problem, first = evidence.problem, evidence.best_sum.first
    if not problem.may_have_a_tail or problem.may_have_no_mean or problem.tuning.splitting:
        return False
    if problem.is_long_run:
        effect = RULE_OF_THREE * _covered_distance(evidence) / first.count
        return 0 < effect <= _NEGLIGIBLE_SHARE * evidence.accuracy_needed
    if first.fewest_samples <= max(first.count, FEWEST_IF_ALL_EQUAL):
        return False
    if _effect_of_covered_values(evidence) > _NEGLIGIBLE_SHARE * evidence.accuracy_needed:
        return False
    if not has_searched_for(evidence, _target_beside_the_samples(evidence)):
        return True
    effects = [rare.chance * abs(deviation_of(evidence, rare)) for rare in unseen_values(evidence)]
    return len(effects) >= _FEWEST_SIZES and effects[0] <= _PAST_THE_PEAK * max(effects)


def _target_beside_the_samples(evidence: Evidence) -> SearchTarget:
    """Return a target that makes the search follow the tail from where the samples end."""
    return _target(evidence, _covered_distance(evidence), _effect_of_covered_values(evidence))


def _target(evidence: Evidence, threshold: float, tolerance: float) -> SearchTarget:
    scale = evidence.problem.chance_of_condition
    return SearchTarget(evidence.best_sum.value, scale * threshold, scale * tolerance)


def _covered_distance(evidence: Evidence) -> float:
    """Return the distance d from the mean within which the samples account for every value."""
    levels = [*evidence.singles.values(), *evidence.pairs.values()]
    return _BEYOND_THE_SAMPLES * max(s.fine.largest_deviation(evidence.point) for s in levels)


def _effect_of_covered_values(evidence: Evidence) -> float:
    """Return 3 d / N, for the fewest samples with which an unmeasured variance is accepted."""
    count = max(evidence.best_sum.first.count, FEWEST_IF_ALL_EQUAL)
    return RULE_OF_THREE * _covered_distance(evidence) / count


def _tolerance(evidence: Evidence) -> float:
    """Return the change in the mean that the search may neglect."""
    goal = evidence.goal
    is_all_zero = not (evidence.best_sum.value or _covered_distance(evidence))
    if goal.eps is None and goal.rel_eps is None and is_all_zero:
        return 0.0  # Any other value would set the scale of the answer.
    return TOLERANCE * evidence.eps


def _samples_foreseen(evidence: Evidence) -> float:
    """Return about how many samples the first level will have when the run ends."""
    first = evidence.best_sum.first
    if evidence.goal.relation is not None or not evidence.eps:  # A verdict may come at any time.
        return first.count
    affordable = evidence.goal.max_cost / first.cost
    return max(first.count, min(first.count_for(evidence.eps), affordable))
