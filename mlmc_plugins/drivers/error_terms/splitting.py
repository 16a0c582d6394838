"""The signs that splitting has missed a part of a rare event.

A poor score usually gives an estimate that is far too low, with a small variance. None of these
signs says by how much, so each leaves the interval without a far end.
"""

import math
from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import LARGE_SHARE, ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.level_statistics import most_sampled, trees_per_contributor
from mlmc_plugins.splitting import Splitting

_FEWEST_CARRYING_TREES = 5
"""With fewer trees that carry the estimate, their variance means nothing. A run that converges has
five times as many."""

_DISAGREEMENT = 2.5
"""The pilot's estimates are rough, so they count against the samples only if they are so many times
larger."""

_ROUTE_SAFETY = 3.0
"""Subset simulation is seldom off by more than this factor."""

_STANDARD_ERRORS = 2.5
"""For such comparisons, the samples' mean is raised by so many standard errors."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    """Yield a term for any sign of a poor score, and one for each route that it does not follow."""
    if (splitting := evidence.problem.tuning.splitting) is None:
        return
    if sign := _sign_of_a_poor_score(evidence, splitting):
        reason = f"{sign}, so a route to the event may be missed"
        remedy = "give a score that rises towards the event, or allow a larger max_cost"
        yield _without_a_far_end(evidence, splitting, reason, remedy)
    if splitting.follows_one_unit:  # By Bonferroni, the sum S of their chances may be S² / 2 high.
        overlap = evidence.best_sum.value**2 / 2
        reason = "the units' chances are added up, though several may cause the event on one path"
        yield ErrorTerm(overlap, reason, "set rare to off", above=0.0, is_lasting=True)
    for label, contribution in splitting.missed_routes:
        reason = (
            f"a route through {label} adds about {contribution:.1g} to the answer, and splitting "
            "does not follow it"
        )
        remedy = "ask about that route and the others separately, or widen its band and scale"
        bound = _ROUTE_SAFETY * contribution / evidence.problem.chance_of_condition
        if bound <= LARGE_SHARE * evidence.eps:
            yield ErrorTerm(bound, reason, remedy, is_lasting=True)
        else:
            yield _without_a_far_end(evidence, splitting, reason, remedy)


def _without_a_far_end(
    evidence: Evidence, splitting: Splitting, reason: str, remedy: str
) -> ErrorTerm:
    """Return a term with no bound on the side of the centre on which the estimate lies."""
    excess = 1.0 if evidence.problem.is_probability else evidence.best_sum.value - splitting.centre
    below, above = 0.0 if excess > 0 else None, 0.0 if excess < 0 else None
    return ErrorTerm(math.inf, reason, remedy, below=below, above=above, is_verified=False)


def _sign_of_a_poor_score(evidence: Evidence, splitting: Splitting) -> str | None:
    """Return a clause that describes the first such sign, or None if there is none."""
    trees = most_sampled(evidence.singles).term
    if trees.largest_deviation() < evidence.problem.tuning.jump:
        return None  # The error bar already allows for a tree that is far larger than any seen.
    carrying = trees.count / trees_per_contributor(trees, evidence.problem, 0)
    are_too_few = carrying < _FEWEST_CARRYING_TREES and trees.variance() > 0
    if are_too_few or trees.mean() == splitting.centre:
        return f"about {carrying:.0f} of {trees.count:,} trees carry the estimate"
    if splitting.has_lost_a_route:
        return "the pilot came to the event in a way that its score does not follow"
    if 0 not in evidence.singles:  # The pilot's estimates are those of level 0.
        return None
    first, pilots = evidence.singles[0].term, sorted(map(abs, splitting.estimates))
    standard_error = math.sqrt(first.variance() / first.count)
    most = abs(first.mean() - splitting.centre) + _STANDARD_ERRORS * standard_error
    if (least := splitting.through_narrow_routes) > most:
        return f"a search of the narrow routes gave at least {least:.2g}, and the samples less"
    found = max(pilots[len(pilots) // 2], splitting.searched)
    if found > _DISAGREEMENT * most:
        return f"pilot runs gave about {found:.2g}, and the samples far less"
    shown = sum(evidence.singles[0].tail_sums) / first.count + _STANDARD_ERRORS * standard_error
    if splitting.beyond_usual > _DISAGREEMENT * shown:
        return (
            f"pilot runs found that rare values add about {splitting.beyond_usual:.2g}, and the "
            "samples far less"
        )
    return None
