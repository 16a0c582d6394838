"""The bias that the corrections cannot show, from the pairs' margins.

Carry each pair's margin on by ``EXTRAPOLATION`` times its last change. Noise closes as many margins
as it opens. An ordinary bias closes more, but then also carries ``1 / EXTRAPOLATION`` as many pairs
across, which the corrections show. Any clear excess is a bias that no correction has shown yet.
The first few pairs to cross make that test inconclusive, which does not settle a doubt. So on the
next level, all the margins that still close are in doubt.

Paths may also crowd so close to a threshold that the steps' errors toss them to either side alike.
Then margins agree better from level to level, and outcomes do not.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mlmc_plugins.drivers.intervals import quantile
from mlmc_plugins.ledger import EXTRAPOLATION, SLIDING, STALLING, MarginCounts, Problem, Stats

_FALSE_ALARMS = 0.003
"""The chance of one on a level. It costs only another level."""
_LEVELS_APART, _CLOSER, _SLOWEST_POWER = 2, 0.7, 0.25
"""If margins differ by less than this share of what they did so many levels before, outcomes should
differ less often too: as that share at a plain threshold, and as its square root at a graze."""
_UNSETTLED = 2.0
"""Noise leaves some margins nearly alike by chance. So many are in doubt for each that is not."""
_MOST_FOR_AN_EXPECTATION = 0.05
"""With a larger share of the paths in doubt, the values seen are no guide to what they hide."""


@dataclass(frozen=True, order=True)
class Doubt:
    bias: float = 0.0
    share: float = 0.0
    """Of the paths."""
    subject: str = ""
    oversteps: bool = False
    """Whether steps cross where the model may not. Otherwise a margin is still closing."""


def doubts(problem: Problem, pairs: Mapping[int, Stats], point: int) -> dict[int, Doubt]:
    """On each level, the gravest."""
    return {level: _gravest(problem, pairs, level, point) for level in pairs}


def _gravest(problem: Problem, pairs: Mapping[int, Stats], level: int, point: int) -> Doubt:
    stats, below, earlier = pairs[level], pairs.get(level - 1), pairs.get(level - _LEVELS_APART)
    # The levels of an earlier version's checkpoint may have other margins than a new one.
    below, earlier = (
        s if s and len(s.margins) == len(stats.margins) else None for s in (below, earlier)
    )
    own = [i for i, counts in enumerate(stats.margins) if counts.point in (None, point)]
    z, found, n = quantile(_FALSE_ALARMS / max(len(own), 1)), [Doubt()], stats.term.count
    for i in own:
        counts, unsettled = stats.margins[i], 0
        if _is_closing(counts, z, len(own)) if problem.random else counts.closing or counts.opening:
            unsettled = counts.closing + counts.opening
        elif below and _is_closing(below.margins[i], z, len(own)):
            unsettled = max(counts.closing - counts.opening, 0)
        if earlier and _is_crowded(counts, earlier.margins[i], n / earlier.term.count, z):
            unsettled += counts.crossed + counts.returned
        if share := min(unsettled / n, 1.0):
            bias = min(_UNSETTLED * share, 1.0) if problem.binary else math.inf
            found.append(Doubt(bias, share, counts.subject))
        if counts.unexplained:
            share = min(counts.unexplained / n, 1.0)
            # Its sampling error, if each path's chance is about the mean or else 0 or 1.
            bias = share + math.sqrt(share * min(counts.unexplained, 1.0) / n)
            found.append(
                Doubt(bias * stake(problem, stats, point, share), share, counts.subject, True)
            )
    return max(found)


def _is_closing(counts: MarginCounts, z: float, margins: int) -> bool:
    changed = counts.crossed + counts.returned
    if counts.is_kink and changed:  # The corrections follow any path that is past a kink.
        return False
    shown = EXTRAPOLATION * max(counts.crossed - counts.returned, 0)
    # With no excess, about as many close as open or are shown.
    variance = 2 * counts.opening + shown + EXTRAPOLATION**2 * changed
    # Where few do either, k in a row close with the chance 2^-k, in each of the margins.
    by_chance = max(math.log2(margins) - 1, 1)
    return counts.closing - counts.opening - shown > by_chance + z * math.sqrt(variance)


def _is_crowded(now: MarginCounts, before: MarginCounts, times_as_many: float, z: float) -> bool:
    if now.is_kink or not (now.changes and before.changes):
        return False
    closer = math.exp(min(now.log_changes / now.changes - before.log_changes / before.changes, 0))
    factor = times_as_many * closer**_SLOWEST_POWER
    differ, differed = now.crossed + now.returned, before.crossed + before.returned
    error = math.sqrt(factor * (differ + differed))  # If the one is as expected from the other.
    return closer < _CLOSER and differ - factor * differed > 1 + z * error


def stake(problem: Problem, stats: Stats, point: int, share: float) -> float:
    """How much one path's value may change with its outcome."""
    if problem.binary or problem.tuning.splitting:  # Trees have counted by value already.
        return 1.0
    if share > _MOST_FOR_AN_EXPECTATION:
        return math.inf
    return max(stats.fine.largest_deviation(point), abs(stats.fine.mean(point))) or 1.0


def explanation(doubt: Doubt, steps: int) -> tuple[str, str]:
    """The reason for a doubt, and its remedy."""
    where = f"on {100 * doubt.share:.3g}% of the paths with {steps} steps"
    if doubt.subject == SLIDING:
        return (
            f"{where}, the drift holds the state on a surface, where a comparison, a rounding or a "
            "table in a rate, a noise, a transition, a functional or another such surface has no "
            "one value",
            "to count a relay's share of the time, put that term in the drift of a new variable. "
            "To read it to the letter, move its threshold off the surface. Or use modes and "
            "transitions",
        )
    if doubt.subject == STALLING:
        return (
            f"{where}, a variable comes within rounding of an equilibrium, which then turns "
            "unstable",
            "write the model in the logarithm of its distance from that equilibrium",
        )
    if doubt.oversteps:
        return (
            f"{doubt.subject} is decided {where} at a place where the model's own drift and noise "
            "may not take a path, or only by rounding",
            "give the variable a wall there, or move the threshold off that boundary, or add a "
            "transition just before it to a mode in which the path stays there",
        )
    return (
        f"{doubt.subject} is still nearing a different outcome {where}",
        "if paths lie exactly on its threshold, move the threshold off, or add a transition just "
        "before it to a mode in which the path stays there. Otherwise allow a larger max_cost",
    )
