"""The bias that the corrections do not yet show, judged from the margins of coupled pairs.

While the steps keep every path on the wrong side of a threshold, every correction of an indicator
is 0. The margin, which is the distance from the threshold, still changes from level to level. So
each pair's margin is extrapolated by ``EXTRAPOLATION`` times its last change. It is *closing* if
that would change the outcome, and *opening* if the same is true in reverse.

Noise closes as many margins as it opens. An ordinary bias closes more, but then also carries ``1 /
EXTRAPOLATION`` as many pairs across, which the corrections show. Any significant excess is a hidden
bias. The first few pairs to cross make that test inconclusive without resolving anything. So on the
next level, all the margins that still close count as unresolved.

Paths may also crowd so close to a threshold that the steps' errors toss them to either side alike.
Then margins agree better from level to level, and outcomes do not.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from mlmc_plugins.drivers.intervals import quantile
from mlmc_plugins.ledger import (
    EXTRAPOLATION,
    SLIDING,
    STALLING,
    UNRESOLVED_COUPLING,
    MarginCounts,
    Problem,
    Stats,
)

_FALSE_ALARMS = 0.003
"""The chance that noise alone looks like a hidden bias on one level. That costs only another
level."""

_LEVELS_APART = 2
"""The test for crowding compares a level with the one so many below it."""

_CLOSER_SHARE = 0.7
"""The test applies if margins now differ by less than this share of what they did there."""

_SLOWEST_POWER = 0.25
"""Outcomes should then differ less often too: in proportion to that share at a plain threshold, and
to its square root where paths graze it. The test asks only for this power."""

_UNRESOLVED_PER_SEEN = 2.0
"""Noise leaves some margins nearly alike by chance, so each unresolved pair counts so many
times."""

_MOST_FOR_AN_EXPECTATION = 0.05
"""If a larger share of the paths is unresolved, the values seen are no guide to what they hide."""


@dataclass(frozen=True, order=True)
class HiddenBias:
    """A bias that one comparison's margins point to. The larger bias sorts last."""

    bias: float = 0.0
    share: float = 0.0
    """The share of the paths whose outcome is unresolved."""
    subject: str = ""
    """The comparison, in words for a warning."""
    oversteps: bool = False
    """Whether steps cross where the model may not. Otherwise a margin is still closing."""


def hidden_biases(
    problem: Problem, pairs: Mapping[int, Stats], point: int
) -> dict[int, HiddenBias]:
    """Return the largest hidden bias of a point on each level."""
    return {level: _largest(problem, pairs, level, point) for level in pairs}


def _largest(problem: Problem, pairs: Mapping[int, Stats], level: int, point: int) -> HiddenBias:
    stats, below, earlier = pairs[level], pairs.get(level - 1), pairs.get(level - _LEVELS_APART)
    # The levels of an earlier version's checkpoint may have other margins than a new one.
    below, earlier = (
        s if s and len(s.margins) == len(stats.margins) else None for s in (below, earlier)
    )
    # A false alarm at any point costs them all a level, so the margins of all count as tests.
    own, tests = stats.margins_of(point), len(stats.margins)
    z, n = quantile(_FALSE_ALARMS / max(tests, 1)), stats.term.count
    found = [HiddenBias()]
    for i in own:
        counts, unresolved = stats.margins[i], 0
        if problem.random:
            is_closing = _is_closing(counts, z, tests)
        else:
            is_closing = bool(counts.closing or counts.opening)
        if is_closing:
            unresolved = counts.closing + counts.opening
        elif below and _is_closing(below.margins[i], z, tests):
            unresolved = max(counts.closing - counts.opening, 0)
        if earlier and _is_crowded(counts, earlier.margins[i], n / earlier.term.count, z):
            unresolved += counts.crossed + counts.returned
        if share := min(unresolved / n, 1.0):
            bias = min(_UNRESOLVED_PER_SEEN * share, 1.0) if problem.binary else math.inf
            found.append(HiddenBias(bias, share, counts.subject))
        if counts.unexplained:
            share = min(counts.unexplained / n, 1.0)
            # Its sampling error, if each path's chance is about the mean or else 0 or 1.
            bias = share + math.sqrt(share * min(counts.unexplained, 1.0) / n)
            bias *= change_per_path(problem, stats, point, share)
            found.append(HiddenBias(bias, share, counts.subject, oversteps=True))
    return max(found)


def _is_closing(counts: MarginCounts, z: float, margins: int) -> bool:
    """Return whether more margins close than noise and the corrections explain, by z errors.

    ``margins`` is the number of margins that are tested.
    """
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
    """Return whether outcomes differ more often than the closer margins explain, by z errors.

    ``times_as_many`` is the ratio of the two levels' numbers of pairs.
    """
    if now.is_kink or not (now.changes and before.changes):
        return False
    closer = math.exp(min(now.log_changes / now.changes - before.log_changes / before.changes, 0))
    factor = times_as_many * closer**_SLOWEST_POWER
    differ, differed = now.crossed + now.returned, before.crossed + before.returned
    error = math.sqrt(factor * (differ + differed))  # If the one is as expected from the other.
    return closer < _CLOSER_SHARE and differ - factor * differed > 1 + z * error


def change_per_path(problem: Problem, stats: Stats, point: int, share: float) -> float:
    """Return how much a path's value may change with its outcome, if ``share`` are unresolved."""
    if problem.binary or problem.tuning.splitting:  # Trees have counted by value already.
        return 1.0
    if share > _MOST_FOR_AN_EXPECTATION:
        return math.inf
    return max(stats.fine.largest_deviation(point), abs(stats.fine.mean(point))) or 1.0


def explanation(hidden: HiddenBias, steps: str) -> tuple[str, str]:
    """Return the reason for a hidden bias and its remedy, on a level with these steps."""
    where = f"on {100 * hidden.share:.3g}% of the paths with {steps}"
    if hidden.subject == SLIDING:
        return (
            f"{where}, the drift holds the state on a surface, where a comparison, a rounding or a "
            "table in a rate, a noise, a transition, a functional or another such surface has no "
            "one value",
            "to count a relay's share of the time, put that term in the drift of a new variable. "
            "To read it to the letter, move its threshold off the surface. Or use modes and "
            "transitions",
        )
    if hidden.subject == STALLING:
        return (
            f"{where}, a variable comes within rounding of an equilibrium, which then turns "
            "unstable",
            "write the model in the logarithm of its distance from that equilibrium",
        )
    if hidden.subject == UNRESOLVED_COUPLING:
        return (
            f"{where}, the units act on each other faster than they exchange their values",
            "give steps, which simulates all the units together",
        )
    if hidden.oversteps:
        return (
            f"{hidden.subject} is decided {where} at a place where the model's own drift and noise "
            "may not take a path, or only by rounding",
            "give the variable a wall there, or move the threshold off that boundary, or add a "
            "transition just before it to a mode in which the path stays there",
        )
    return (
        f"{hidden.subject} is still nearing a different outcome {where}",
        "if paths lie exactly on its threshold, move the threshold off, or add a transition just "
        "before it to a mode in which the path stays there. Otherwise allow a larger max_cost",
    )
