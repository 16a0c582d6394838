"""The cheapest levels and sample counts for an error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.bias import WINDOW, Tail
from mlmc_plugins.drivers.terms import Ladder, Term

DEEPEST = 21
LARGEST_BIAS = 0.85
"""As a share of the target."""
_OVERHEAD = 500
"""What it takes to run the levels up to one at all, in samples of that level."""
_EVIDENCE_SHARE = 0.15
"""Of the cost, spent on the levels that anchor the bias."""


@dataclass(frozen=True)
class Plan:
    base: int
    finest: int
    base_count: float
    counts: dict[int, float]
    """The pairs wanted on each level, in all."""
    evidence: dict[int, float]
    """Those of them that are wanted for the sake of the bias."""
    cost: float
    """Still to be paid."""


def cheapest(
    ladder: Ladder, tail: Tail, trusted_above: int, target: float, smoothing: float
) -> Plan | None:
    """None if no level is fine enough."""
    if not tail.window:
        variance = target**2 - smoothing**2
        return (
            _plan(ladder, trusted_above, trusted_above, target, variance) if variance > 0 else None
        )
    ladder = _extended(ladder)
    best: tuple[float, Plan] | None = None
    for finest in range(trusted_above + WINDOW, DEEPEST + 1):
        bias = tail.beyond(finest) + smoothing
        if bias > LARGEST_BIAS * target:
            continue
        plan = _plan(ladder, trusted_above, finest, target, target**2 - bias**2)
        effort = plan.cost + _OVERHEAD * ladder.corrections[finest].cost
        if best is not None and effort >= best[0]:
            break
        best = effort, plan
    return best and _with_anchors(best[1], ladder, tail, trusted_above)


def _plan(ladder: Ladder, trusted_above: int, finest: int, target: float, variance: float) -> Plan:
    corrections = ladder.corrections
    # Each level must be known well enough to object, should it be as large as the target.
    witnesses = {k: corrections[k] for k in range(trusted_above + 1, finest + 1)}
    evidence = {k: max(term.count_for(target), term.fewest) for k, term in witnesses.items()}
    plans = []
    for base in _likely_bases(ladder, finest):
        levels = range(base + 1, finest + 1)
        terms = [ladder.bases[base], *(corrections[k] for k in levels)]
        floors = [terms[0].fewest, *(evidence.get(k, 0) for k in levels)]
        base_count, *others = _counts(terms, floors, variance)
        counts = evidence | dict(zip(levels, others, strict=True))
        cost = _price(terms[0], base_count) + sum(_price(corrections[k], counts[k]) for k in counts)
        plans.append(Plan(base, finest, base_count, counts, evidence, cost))
    return min(plans, key=lambda plan: plan.cost)


def _likely_bases(ladder: Ladder, finest: int) -> set[int]:
    """The best first level for a fresh start, and the one with the most work already in it."""
    levels = [k for k in ladder.bases if k <= finest]

    def effort(base: int) -> float:
        terms = [ladder.bases[base], *(ladder.corrections[k + 1] for k in range(base, finest))]
        return sum(math.sqrt((t.seen + 1e-3 * t.unseen) * t.cost) for t in terms)

    invested = max(levels, key=lambda k: ladder.bases[k].count * ladder.bases[k].cost)
    return {min(sorted(levels), key=effort), invested}


def _counts(terms: Sequence[Term], floors: Sequence[float], variance: float) -> list[float]:
    """Counts that give this variance, each where one more sample buys as much as any other."""
    least = [max(floor, term.count, 1) for term, floor in zip(terms, floors, strict=True)]
    if sum(t.variance_with(n) for t, n in zip(terms, least, strict=True)) <= variance:
        return least
    shapes = [(math.sqrt(t.seen / t.cost), 2 * t.unseen / t.cost) for t in terms]

    def at(effort: float) -> list[float]:
        return [
            max(n, effort * a, math.cbrt(effort * effort * b))
            for n, (a, b) in zip(least, shapes, strict=True)
        ]

    def short(effort: float) -> bool:
        return sum(t.variance_with(n) for t, n in zip(terms, at(effort), strict=True)) > variance

    high = sum(math.sqrt((t.seen + 1e-6 * t.unseen) * t.cost) for t in terms) / variance
    while short(high):
        high *= 4
    low = high / 4
    while not short(low):
        low, high = low / 4, low
    for _ in range(7):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if short(middle) else (low, middle)
    return at(high)


def _with_anchors(plan: Plan, ladder: Ladder, tail: Tail, trusted_above: int) -> Plan:
    """Spend evenly on the levels whose means are, or may soon be, clear of their noise."""
    top = min(max([trusted_above + WINDOW, *(k + 1 for k in tail.clear)]), plan.finest)
    levels = range(max(trusted_above + 1, top - WINDOW), top + 1)
    base = ladder.bases[plan.base]
    whole = plan.base_count * base.cost + _cost(ladder.corrections, plan.counts)
    evidence = dict(plan.evidence)
    for level in levels:
        term = ladder.corrections[level]
        wanted = _EVIDENCE_SHARE * whole / len(levels) / term.cost
        # Beyond this precision, the geometric law is the larger doubt.
        enough = term.count_for(0.03 * term.mean) if level in tail.clear else math.inf
        evidence[level] = max(evidence[level], min(wanted, enough))
    counts = {k: max(n, evidence.get(k, 0)) for k, n in plan.counts.items()}
    cost = _price(base, plan.base_count)
    cost += sum(_price(ladder.corrections[k], n) for k, n in counts.items())
    return replace(plan, counts=counts, evidence=evidence, cost=cost)


def _extended(ladder: Ladder) -> Ladder:
    """With a forecast for each level that has no samples yet."""
    bases, corrections = dict(ladder.bases), dict(ladder.corrections)
    top = max(corrections)
    early, late = corrections[top - 2].seen, corrections[top].seen
    decay = min(max(math.sqrt(late / early), 0.25), 1.0) if early and late else 0.5
    for level in range(top, DEEPEST):
        base, term = bases[level], corrections[level]
        bases[level + 1] = replace(base, count=0, cost=2 * base.cost)
        unseen = term.unseen * (1 if term.unseen > 100 * term.seen else decay)
        corrections[level + 1] = Term(0.0, term.seen * decay, unseen, 0, 2 * term.cost)
    return Ladder(bases, corrections)


def _price(term: Term, count: float) -> float:
    return max(count - term.count, 0) * term.cost


def _cost(terms: Mapping[int, Term], counts: Mapping[int, float]) -> float:
    return sum(terms[k].cost * n for k, n in counts.items())
