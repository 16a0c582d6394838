"""How much of a plan one round carries out.

A plan rests on estimated variances and biases, so only a part of it is sampled at a time. The next
round plans again with what this one has shown.
"""

import math

from mlmc_plugins.drivers.allocation import Plan
from mlmc_plugins.drivers.progress import PointProgress
from mlmc_plugins.ledger import Request

FIRST_PAIRS = 248
"""A new level starts with so many pairs, and no later request is smaller."""

FIRST_SINGLES = 2040
"""The coarsest level starts with so many single-level samples."""

_GROWTH = 3.0
"""A round may cost this multiple of all the rounds before it."""

_SMALLEST_ALLOWANCE = 3e5
"""A round may always cost so many path-steps, since shorter ones would be mostly overhead."""

_SMALL_BATCH = 1500
"""A batch of so few paths takes about as long as any smaller one, so it is never divided."""

_SMALL_BATCH_EXCESS = 1.25
"""Such a batch is made larger by this factor, which may save another round."""

_MOST_NEW_LEVELS = 2
"""A round opens at most so many levels, because their cost and variance are only forecasts."""

_NEW_LEVEL_SHARE = 1 / 8
"""A new level gets this share of its planned pairs, up to ``_MOST_NEW_PAIRS``."""

_MOST_NEW_PAIRS = 8 * FIRST_PAIRS

_EVIDENCE_FIRST = 0.5
"""If the evidence about the bias costs this share of all the work so far, it is taken before the
rest of a large plan."""

_NEGLECTED_SHARE = 1 / 16
"""Meanwhile the first level is sampled only if it has had less than this share of the work. It then
gets four times as much, so that a run which is stopped has a useful estimate."""

_SINGLES_PER_NEW_SINGLE = 50
"""A request adds at least one sample for so many that a level has, so that rounds are few."""

_PAIRS_PER_NEW_PAIR = 20
"""The same limit applies to pairs with this number."""


def next_round(
    plan: Plan, spent: int, point: PointProgress, widths: tuple[float, ...]
) -> list[Request]:
    """Return the requests for the next part of a plan.

    Evidence about the bias comes first, as it may change the plan. ``spent`` is the cost so far.
    """
    singles, pairs, base_now = point.singles, point.pairs, point.best_sum.base
    fewest, small = point.problem.fewest(FIRST_PAIRS), point.problem.fewest(_SMALL_BATCH)

    def part(count: float, share: float) -> float:
        """Return how many of ``count`` samples to take now."""
        return _SMALL_BATCH_EXCESS * count if count < small else count * min(share, 1)

    def new_levels() -> list[Request]:
        """Request the first pairs of the planned levels that have none."""
        levels = range(top + 1, min(plan.finest, top + _MOST_NEW_LEVELS) + 1)
        counts = (min(part(plan.counts[k], _NEW_LEVEL_SHARE), _MOST_NEW_PAIRS) for k in levels)
        both = zip(levels, counts, strict=True)
        return [Request("pair", k, round(max(count, fewest)), widths) for k, count in both]

    allowance = max(_GROWTH * spent, _SMALLEST_ALLOWANCE)
    fits_in_one_round = plan.cost < allowance
    have = {level: stats.term.count for level, stats in pairs.items()}
    urgent = {k: max(n - have[k], 0) for k, n in plan.evidence.items() if k in have}
    urgent_cost = sum(n * pairs[k].cost / have[k] for k, n in urgent.items())
    # While the bias is poorly known the plan is far too large, so evidence only doubles the cost.
    for_evidence = allowance if fits_in_one_round else max(spent, _SMALLEST_ALLOWANCE)
    more_pairs = {k: part(n, for_evidence / (urgent_cost or 1)) for k, n in urgent.items()}

    requests = []
    top = max(pairs, default=plan.base)
    if urgent_cost < _EVIDENCE_FIRST * spent or fits_in_one_round:
        requests = new_levels()
        share = min(1, allowance / (plan.cost or 1))
        if requests:  # What the new levels show may change the plan.
            share /= 2
        for level in plan.counts.keys() & have.keys():
            planned = part(plan.counts[level] - have[level], share)
            more_pairs[level] = max(more_pairs.get(level, 0), planned)
        had = singles[plan.base].term.count if plan.base in singles else 0
        if plan.base <= top and plan.base_count > had:
            planned = part(plan.base_count - had, share)
            count = max(planned, had / _SINGLES_PER_NEW_SINGLE, fewest)
            requests.append(Request("single", plan.base, math.ceil(count), widths))
    elif plan.anchor > top:
        # The finest mean is clear already. Only a finer level can lower the bound on the bias much.
        requests = new_levels()[:1]
    elif 0 < (first := singles[base_now]).cost < _NEGLECTED_SHARE * spent:
        count = first.term.count * spent * (4 * _NEGLECTED_SHARE) / first.cost
        requests.append(Request("single", base_now, math.ceil(count), widths))

    for level, wanted in sorted(more_pairs.items()):
        if wanted > 0:
            count = max(wanted, have[level] / _PAIRS_PER_NEW_PAIR, fewest)
            requests.append(Request("pair", level, math.ceil(count), widths))
    return requests
