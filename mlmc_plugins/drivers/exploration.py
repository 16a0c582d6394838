"""Looks at levels finer than the answer uses, for when the corrections alone may mislead."""

import math

from mlmc_plugins.drivers.allocation import DEEPEST
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.saturation import Doubt
from mlmc_plugins.drivers.staging import PILOT
from mlmc_plugins.drivers.terms import NO_SPREAD
from mlmc_plugins.ledger import SLIDING, STALLING, Stats

_PATIENCE, _LASTING = 1e-3, 3
"""A doubt is given up on if it has not halved over so many levels, and a look at the last of them
takes this share of the budget."""
_BEYOND_CHANCE, _CONFIRMING = 20, 0.01
"""A doubt is believed once it rests on so many pairs, or has taken this share of the budget."""
_OF_A_VALUE, _OF_THE_PEAK = 0.05, 0.4
"""Pairs are apart while their variance is above these shares of a value's and of any level's."""
_STRANGERS = 1.5
"""Independent paths have twice a value's variance. Above this, pairs are nowhere near meeting."""
_LOOK_AHEAD, LOOK_AHEAD_ERROR, _MOST_LOOKED_AT = 4, 3.0, 4000
"""The levels that are looked at whatever they cost, the standard error in eps, and the most pairs
on each. That is enough to see a plateau end, for a few times the answer's own cost."""


def may_settle(evidence: Evidence, pairs: dict[int, Stats]) -> bool:
    """Whether to try a finer level on margins that are in doubt. Some never settle."""
    top, tail = max(pairs), evidence.assessment.tail
    if tail.doubt(top).subject in (SLIDING, STALLING) and top - _LASTING in pairs:
        return False
    costly = PILOT * pairs[top].cost / pairs[top].term.count > _PATIENCE * evidence.goal.max_cost
    lasting = top - _LASTING in pairs and tail.is_in_doubt(top - 1)
    falling = lasting and tail.doubt(top).bias < 0.5 * tail.doubt(top - _LASTING).bias
    return top < DEEPEST and not (costly and lasting and not falling)


def confirmation(evidence: Evidence, top: Stats, doubt: Doubt) -> int:
    """How many more pairs to take on the finest level, before a doubt there ends the run.

    A few margins may close, and none cross, by chance.
    """
    is_cheap = top.cost < _CONFIRMING * evidence.goal.max_cost
    is_slight = not doubt.oversteps and doubt.share * top.term.count < _BEYOND_CHANCE
    return top.term.count if evidence.problem.random and is_slight and is_cheap else 0


def look_ahead(evidence: Evidence) -> int:
    """How many pairs to take on the next new level, before an answer that is good enough stands.

    While fine and coarse paths come no closer, their errors may cancel on several levels and then
    cease to. In a chaotic model they never come closer, so the search has an end.
    """
    option, corrections = evidence.assessment, evidence.assessment.ladder.corrections
    top = max(corrections, default=0)
    if not 0 < top < DEEPEST:
        return 0
    term, peak = corrections[top], max(term.seen for term in corrections.values())
    if term.seen <= NO_SPREAD**2 * option.best_known.mean**2:
        return 0
    if term.seen <= max(_OF_A_VALUE * option.best_known.seen, _OF_THE_PEAK * peak):
        return 0
    if evidence.problem.binary and term.seen - 2 * term.error <= evidence.eps:
        return 0  # The variance is the share of pairs that differ, and so few can hide nothing.
    wanted = term.count_for(LOOK_AHEAD_ERROR * max(evidence.eps, evidence.reading.rmse))
    count = min(max(math.ceil(wanted), PILOT), _MOST_LOOKED_AT)
    is_cheap = 2 * term.cost * count < _PATIENCE * evidence.goal.max_cost
    is_cheap &= term.seen < _STRANGERS * option.best_known.seen
    return count if is_cheap or top < evidence.reading.finest + _LOOK_AHEAD else 0
