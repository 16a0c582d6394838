"""When to sample levels finer than the estimate uses, because the corrections alone may mislead."""

import math

from mlmc_plugins.drivers.allocation import FINEST_LEVEL
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.hidden_bias import HiddenBias
from mlmc_plugins.drivers.level_statistics import NO_SPREAD
from mlmc_plugins.drivers.rounds import FIRST_PAIRS
from mlmc_plugins.ledger import SLIDING, STALLING, Stats

_CHEAP_SHARE = 1e-3
"""A look at a new level counts as cheap if it takes less than this share of ``max_cost``."""

_LEVELS_TO_HALVE = 3
"""A hidden bias that has not halved over so many levels is not expected to go away."""

_CONVINCING_PAIRS = 20
"""A hidden bias that rests on so many pairs is not put down to chance."""

_CONFIRMATION_SHARE = 0.01
"""One that rests on fewer is tested on more pairs, until they cost this share of ``max_cost``."""

_SHARE_OF_VALUE_VARIANCE = 0.05
"""Fine and coarse paths are close if Var[P_l - P_(l-1)] is below this share of Var[P_l]."""

_SHARE_OF_PEAK_VARIANCE = 0.4
"""They are coming closer if it is below this share of its largest value on any level."""

_UNCORRELATED_VARIANCE_RATIO = 1.5
"""Independent paths have Var[P_l - P_(l-1)] = 2 Var[P_l]. Above this ratio, pairs are so far apart
that a few more levels will not bring them together."""

_LOOK_AHEAD_LEVELS = 4
"""So many levels, counted from the estimate's finest, are looked at whatever they cost."""

LOOK_AHEAD_ERROR = 3.0
"""The standard error to which such a level is measured, in units of eps."""

_MOST_LOOK_AHEAD_PAIRS = 4000
"""This many pairs are enough to see the variance fall, for a few times the answer's own cost."""


def may_resolve(evidence: Evidence) -> bool:
    """Return whether a finer level is worth trying on a hidden bias.

    If the true process lies on the threshold, no level resolves it.
    """
    pairs, bias_bound = evidence.pairs, evidence.assessment.bias_bound
    top = max(pairs)
    earlier = top - _LEVELS_TO_HALVE
    if bias_bound.hidden(top).subject in (SLIDING, STALLING) and earlier in pairs:
        return False
    cost = FIRST_PAIRS * pairs[top].cost / pairs[top].term.count
    is_costly = cost > _CHEAP_SHARE * evidence.goal.max_cost
    has_persisted = earlier in pairs and bias_bound.has_hidden_bias(top - 1)
    return top < FINEST_LEVEL and not (is_costly and has_persisted and not _has_halved(evidence))


def _has_halved(evidence: Evidence) -> bool:
    """Return whether the finest level's hidden bias is under half of what it was some levels down.

    There, the corrections may have explained the margins that closed, so that none counted as
    hidden. So those margins serve for the comparison too.
    """
    top, hidden = max(evidence.pairs), evidence.assessment.bias_bound.hidden
    earlier = top - _LEVELS_TO_HALVE
    stats = evidence.pairs[earlier]
    margins = (stats.margins[i] for i in stats.margins_of(evidence.point))
    closing = max((counts.closing for counts in margins), default=0) / stats.term.count
    return hidden(top).bias < hidden(earlier).bias / 2 or hidden(top).share < closing / 2


def pairs_to_confirm(evidence: Evidence, top: Stats, hidden: HiddenBias) -> int:
    """Return how many more pairs to take on the finest level, before its hidden bias ends the run.

    A few margins may close, and none cross, by chance.
    """
    is_cheap = top.cost < _CONFIRMATION_SHARE * evidence.goal.max_cost
    is_slight = not hidden.oversteps and hidden.share * top.term.count < _CONVINCING_PAIRS
    return top.term.count if evidence.problem.random and is_slight and is_cheap else 0


def look_ahead(evidence: Evidence) -> int:
    """Return how many pairs to take on the next new level, before an accurate answer may stand.

    While fine and coarse paths come no closer, their errors may cancel on several levels and then
    cease to. In a chaotic model they never come closer, so the number of such looks is limited.
    """
    value, corrections = evidence.assessment.best_known, evidence.assessment.statistics.corrections
    top = max(corrections, default=0)
    if not 0 < top < FINEST_LEVEL:
        return 0
    term, peak = corrections[top], max(term.variance for term in corrections.values())
    if term.variance <= max(
        NO_SPREAD**2 * value.mean**2,
        _SHARE_OF_VALUE_VARIANCE * value.variance,
        _SHARE_OF_PEAK_VARIANCE * peak,
    ):
        return 0
    if evidence.problem.binary and term.variance - 2 * term.error <= evidence.eps:
        return 0  # The variance is the share of pairs that differ, and so few can hide nothing.
    wanted = term.count_for(LOOK_AHEAD_ERROR * max(evidence.eps, evidence.best_sum.rmse))
    count = min(
        max(math.ceil(wanted), evidence.problem.fewest(FIRST_PAIRS)), _MOST_LOOK_AHEAD_PAIRS
    )
    is_cheap = 2 * term.cost * count < _CHEAP_SHARE * evidence.goal.max_cost
    is_correlated = term.variance < _UNCORRELATED_VARIANCE_RATIO * value.variance
    is_required = top < evidence.best_sum.finest + _LOOK_AHEAD_LEVELS
    return count if is_required or (is_cheap and is_correlated) else 0
