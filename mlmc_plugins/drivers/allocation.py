"""The levels and sample counts that reach a target error at the least cost.

A finest level L leaves the variance target² - bias(L)² for sampling. With variances V_l and costs
C_l, the cheapest counts for that variance are N_l ∝ √(V_l / C_l) (Giles, 2008). Here each count
also has a floor: the samples that exist already, and those that the bound on the bias needs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.bias import ANCHOR_LEVELS, BiasBound, count_to_show, least_decay
from mlmc_plugins.drivers.level_statistics import LevelStatistics, LevelTerm

FINEST_LEVEL = 21
"""No finer level is ever sampled. Its paths have about two million times the steps of level 0."""

LARGEST_BIAS = 0.85
"""The bias and the smoothing error may take this share of the target. Near 1, the sample counts
would grow without bound."""

_BIAS_SHARES = 0.7, 0.5, 0.35
"""Plans try to bring the bias down to these shares of the target. Below the last, what that would
save in sampling is under an eighth."""

_OVERHEAD = 500
"""Opening the levels up to one costs about as much as so many of its samples."""

_EVIDENCE_SHARE = 0.05
"""This share of a plan's cost goes to the corrections that anchor the bound on the bias."""

_ANCHOR_PRECISION = 0.03
"""An anchor's mean is measured to no better than this share of itself. Beyond that, the assumption
of a geometric law is the larger error."""

_OUTLIER_WEIGHT_IN_BASE = 1e-3
"""When first levels are compared, an outlier counts as one sample in a thousand."""

_TOLERANCE = 0.02
"""A plan's variance may be below what is allowed by this share."""

_DAMPING = 0.85
"""Outliers and quasi-random points make the variance fall faster than ``_counts`` assumes, so the
factor of each of its updates is raised to this power."""

_MOST_UPDATES = 200
"""``_counts`` needs about four updates. This limit matters only if its numbers overflow."""

_USUAL_VARIANCE_DECAY = 0.5
"""If the samples show no trend, V_l is forecast to shrink by this factor with each level."""

_FASTEST_VARIANCE_DECAY = 0.25
"""It is never forecast to shrink faster than this, as it does with strong order 1."""

_RARE_OUTLIER_RATIO = 100
"""An outlier whose square is so many times V_l comes from pairs that part. Those become rarer on
finer levels, but no smaller."""


@dataclass(frozen=True)
class Plan:
    """The levels of a telescoping sum, and the total number of samples that each should have."""

    base: int
    finest: int
    base_count: float
    """The single-level samples wanted on the level ``base``."""
    counts: dict[int, float]
    """The pairs wanted on each level."""
    evidence: dict[int, float]
    """The pairs that the bound on the bias needs on each level. They are part of ``counts``."""
    cost: float
    """The path-steps that are still to be spent."""
    anchor: int = 0
    """The finest of the levels whose means are or may soon be clear of their noise."""


def cheapest(
    statistics: LevelStatistics,
    bias_bound: BiasBound,
    trusted_above: int,
    target: float,
    smoothing: float,
) -> Plan | None:
    """Return the cheapest plan for a root-mean-square error, or None if no level is fine enough.

    ``smoothing`` is the smoothing error to allow for.
    """
    if not bias_bound.levels_needed:
        variance = target**2 - smoothing**2
        if variance <= 0:
            return None
        return _plan(statistics, trusted_above, {}, variance)
    statistics = _with_forecasts(statistics)
    best: tuple[float, Plan] | None = None
    for finest in range(trusted_above + ANCHOR_LEVELS, FINEST_LEVEL + 1):
        plan = _with_the_best_bias(statistics, bias_bound, trusted_above, finest, target, smoothing)
        if plan is None:
            continue
        effort = plan.cost + _OVERHEAD * statistics.corrections[finest].cost
        if best is not None and effort >= best[0]:
            break
        best = effort, plan
    return best and _with_anchor_samples(best[1], statistics, bias_bound, trusted_above)


def _with_the_best_bias(
    statistics: LevelStatistics,
    bias_bound: BiasBound,
    trusted_above: int,
    finest: int,
    target: float,
    smoothing: float,
) -> Plan | None:
    """Return the cheapest plan with this finest level, or None if its bias is too large.

    More pairs may lower the bound on the bias, which leaves more of the target for sampling.
    """
    corrections = statistics.corrections
    # Each correction needs enough pairs to reveal a bias as large as the target.
    floors = {
        k: max(
            count_to_show(corrections[k], target * least_decay(finest - k)),
            corrections[k].fewest_samples,
        )
        for k in range(trusted_above + 1, finest + 1)
    }
    present, others = bias_bound.extrapolated(finest), bias_bound.hidden(finest).bias + smoothing
    best = None
    if present + others <= LARGEST_BIAS * target:
        best = _plan(statistics, finest, floors, target**2 - (present + others) ** 2)
    for share in _BIAS_SHARES:
        if not others < share * target < present + others:
            continue
        if (more := bias_bound.evidence_for(finest, share * target - others, corrections)) is None:
            break
        evidence = {k: max(count, more.get(k, 0)) for k, count in floors.items()}
        plan = _plan(statistics, finest, evidence, target**2 * (1 - share**2))
        if best is not None and plan.cost >= best.cost:
            break
        best = plan
    return best


def _plan(
    statistics: LevelStatistics, finest: int, evidence: dict[int, float], variance: float
) -> Plan:
    """Return the cheapest plan that has this finest level and this variance of its estimate."""
    corrections = statistics.corrections
    plans = []
    for base in _likely_bases(statistics, finest):
        levels = range(base + 1, finest + 1)
        terms = [statistics.bases[base], *(corrections[k] for k in levels)]
        floors = [terms[0].fewest_samples, *(evidence.get(k, 0) for k in levels)]
        base_count, *others = _counts(terms, floors, variance)
        counts = evidence | dict(zip(levels, others, strict=True))
        cost = _price(terms[0], base_count) + sum(_price(corrections[k], counts[k]) for k in counts)
        plans.append(Plan(base, finest, base_count, counts, evidence, cost))
    return min(plans, key=lambda plan: plan.cost)


def _likely_bases(statistics: LevelStatistics, finest: int) -> set[int]:
    """Return the best first level for a fresh start, and the one with the most work in it.

    A fresh start costs in proportion to (Σ √(V_l C_l))².
    """
    levels = [k for k in statistics.bases if k <= finest]

    def effort(base: int) -> float:
        terms = [
            statistics.bases[base],
            *(statistics.corrections[k + 1] for k in range(base, finest)),
        ]
        return sum(
            math.sqrt(
                (t.variance / t.gain.factor + _OUTLIER_WEIGHT_IN_BASE * t.outlier_squared) * t.cost
            )
            for t in terms
        )

    invested = max(levels, key=lambda k: statistics.bases[k].count * statistics.bases[k].cost)
    return {min(sorted(levels), key=effort), invested}


def _counts(terms: Sequence[LevelTerm], floors: Sequence[float], variance: float) -> list[float]:
    """Return the cheapest counts, at or above their floors, that give this variance.

    A term's variance is V / N + outlier² / N². With a Lagrange multiplier μ², the first part alone
    is cheapest at N = μ √(V / C), or fewer with a gain, and the second at N = ∛(2 μ² outlier² / C).
    Each count is the larger of the two. The variance of the terms that are above their floors falls
    about as 1 / μ, so μ, the ``effort``, is found by scaling it until that variance fits.
    """
    least = [max(floor, term.count, 1) for term, floor in zip(terms, floors, strict=True)]
    if sum(t.variance_with(n) for t, n in zip(terms, least, strict=True)) <= variance:
        return least
    # Any positive start will do, so a little of the outliers stands in where V_l is 0.
    effort = sum(math.sqrt((t.variance + 1e-6 * t.outlier_squared) * t.cost) for t in terms)
    effort, low, high = effort / variance, 0.0, math.inf
    best = [math.inf] * len(terms)
    for _ in range(_MOST_UPDATES):
        counts, fixed, free = [], 0.0, 0.0
        for term, floor in zip(terms, least, strict=True):
            counts.append(count := max(_count_at(term, effort), floor))
            if count > floor:
                free += term.variance_with(count)
            else:
                fixed += term.variance_with(count)
        if fixed + free > variance:
            low = effort
        else:
            high, best = effort, counts
            if fixed + free > (1 - _TOLERANCE) * variance:
                break
        if high <= (1 + _TOLERANCE) * low:
            break
        room = (1 - _TOLERANCE / 2) * variance - fixed
        effort *= math.pow(free / room, _DAMPING) if free and room > 0 else 4
        if not low < effort < high:
            effort = math.sqrt(low) * math.sqrt(high) if low else high / 4
    return best


def _count_at(term: LevelTerm, effort: float) -> float:
    """Return the count at which one more sample is just worth its cost."""
    plain = effort * math.sqrt(term.variance / term.cost)
    for_outliers = math.cbrt(effort * effort * 2 * term.outlier_squared / term.cost)
    return max(term.gain.cheapest_count(plain), for_outliers)


def _with_anchor_samples(
    plan: Plan, statistics: LevelStatistics, bias_bound: BiasBound, trusted_above: int
) -> Plan:
    """Add pairs, at equal cost, on the levels whose means are or may soon be clear of their
    noise."""
    top = min(max(trusted_above + ANCHOR_LEVELS, bias_bound.best_anchor), plan.finest)
    levels = range(max(trusted_above + 1, top - ANCHOR_LEVELS), top + 1)
    base = statistics.bases[plan.base]
    whole = plan.base_count * base.cost + _cost(statistics.corrections, plan.counts)
    evidence = dict(plan.evidence)
    for level in levels:
        term = statistics.corrections[level]
        wanted = _EVIDENCE_SHARE * whole / len(levels) / term.cost
        enough = (
            term.count_for(_ANCHOR_PRECISION * term.mean) if level in bias_bound.clear else math.inf
        )
        evidence[level] = max(evidence[level], min(wanted, enough))
    counts = {k: max(n, evidence.get(k, 0)) for k, n in plan.counts.items()}
    cost = _price(base, plan.base_count)
    cost += sum(_price(statistics.corrections[k], n) for k, n in counts.items())
    return replace(plan, counts=counts, evidence=evidence, cost=cost, anchor=top)


def _with_forecasts(statistics: LevelStatistics) -> LevelStatistics:
    """Add a forecast for each level that has no samples yet."""
    bases, corrections = dict(statistics.bases), dict(statistics.corrections)
    top = max(corrections)
    early, late = corrections[top - 2].variance, corrections[top].variance
    decay = _USUAL_VARIANCE_DECAY
    if early and late:
        decay = min(max(math.sqrt(late / early), _FASTEST_VARIANCE_DECAY), 1.0)
    for level in range(top, FINEST_LEVEL):
        base, term = bases[level], corrections[level]
        bases[level + 1] = replace(base, count=0, cost=2 * base.cost)
        outlier_squared = term.outlier_squared
        if outlier_squared <= _RARE_OUTLIER_RATIO * term.variance:
            outlier_squared *= decay
        corrections[level + 1] = LevelTerm(
            0.0, term.variance * decay, outlier_squared, 0, 2 * term.cost
        )
    return LevelStatistics(bases, corrections)


def _price(term: LevelTerm, count: float) -> float:
    """Return the cost of bringing a term up to ``count`` samples."""
    return max(count - term.count, 0) * term.cost


def _cost(terms: Mapping[int, LevelTerm], counts: Mapping[int, float]) -> float:
    return sum(terms[k].cost * n for k, n in counts.items())
