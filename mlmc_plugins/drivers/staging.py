"""How much of a plan one round takes. The next round plans again, with what this one showed."""

import math

from mlmc_plugins.drivers.allocation import Plan
from mlmc_plugins.ledger import Request, Stats

PILOT, BASE_PILOT = 248, 2040
_GROWTH, _FIRST_ROUND = 3.0, 3e5
"""A round costs at most this multiple of all before it, or this many path-steps."""
_FEW = 1500
"""A batch of so few paths takes about as long as any smaller one, so it is never split."""


def stage(
    plan: Plan,
    spent: int,
    base_now: int,
    singles: dict[int, Stats],
    pairs: dict[int, Stats],
    widths: tuple[float, ...],
) -> list[Request]:
    """Evidence about the bias comes first, as it may change the plan."""
    allowance, top = max(_GROWTH * spent, _FIRST_ROUND), max(pairs, default=plan.base)
    have = {k: s.term.count for k, s in pairs.items()}
    urgent = {k: max(n - have[k], 0) for k, n in plan.evidence.items() if k in have}
    urgent_cost = sum(n * pairs[k].cost / have[k] for k, n in urgent.items())
    # While the bias is in doubt the plan is far too large, so evidence only doubles the cost.
    for_evidence = allowance if plan.cost < allowance else max(spent, _FIRST_ROUND)
    extra = {k: _part(n, for_evidence / (urgent_cost or 1)) for k, n in urgent.items()}
    requests = []
    if urgent_cost < 0.5 * spent or plan.cost < allowance:
        for level in range(top + 1, min(plan.finest, top + 2) + 1):
            count = max(min(_part(plan.counts[level], 1 / 8), 8 * PILOT), PILOT)
            requests.append(Request("pair", level, round(count), widths))
        share = min(1, allowance / (plan.cost or 1)) / (2 if requests else 1)
        for level in plan.counts.keys() & have.keys():
            extra[level] = max(extra.get(level, 0), _part(plan.counts[level] - have[level], share))
        had = singles[plan.base].term.count if plan.base in singles else 0
        if plan.base <= top and plan.base_count > had:
            count = max(_part(plan.base_count - had, share), had / 50, PILOT)
            requests.append(Request("single", plan.base, math.ceil(count), widths))
    elif 0 < (first := singles[base_now]).cost < spent / 16:  # Keep the best estimate useful.
        count = first.term.count * spent / 4 / first.cost
        requests.append(Request("single", base_now, math.ceil(count), widths))
    return requests + [
        Request("pair", level, math.ceil(max(count, have[level] / 20, PILOT)), widths)
        for level, count in sorted(extra.items())
        if count > 0
    ]


def _part(count: float, share: float) -> float:
    return 1.25 * count if count < _FEW else count * min(share, 1)
