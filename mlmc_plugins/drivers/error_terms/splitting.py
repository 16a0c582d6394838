"""The signs that splitting has missed a part of a rare event.

A poor score usually gives an estimate that is far too low, with a small variance. None of these
signs says by how much, so each leaves the interval without a far end.
"""

import math
from collections.abc import Iterator

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.terms import most_sampled, trees_for_one
from mlmc_plugins.splitting import Splitting

_FEWEST_CARRYING_TREES = 5
"""With fewer trees that carry the estimate, their variance means nothing. A run that converges has
five times as many."""

_DISAGREEMENT = 2.5
"""The pilot's estimates are rough, so they count against the samples only if they are so many times
larger."""

_STANDARD_ERRORS = 3.0
"""For that comparison, the samples' mean is raised by so many standard errors."""


def terms(evidence: Evidence) -> Iterator[ErrorTerm]:
    splitting = evidence.problem.tuning.splitting
    if splitting is not None and (sign := _sign_of_a_poor_score(evidence, splitting)):
        is_positive = evidence.reading.value >= 0
        yield ErrorTerm(
            math.inf,
            f"{sign}, so a route to the event may be missed",
            "give a score that rises towards the event, or allow a larger max_cost",
            below=0.0 if is_positive else None,
            above=None if is_positive else 0.0,
            is_verified=False,
        )


def _sign_of_a_poor_score(evidence: Evidence, splitting: Splitting) -> str | None:
    trees = most_sampled(evidence.singles).term
    if trees.reach() < evidence.problem.tuning.jump:
        return None  # The error bar already allows for a tree that is far larger than any seen.
    carrying = trees.count / trees_for_one(trees)
    if (carrying < _FEWEST_CARRYING_TREES and trees.variance() > 0) or not trees.mean():
        return f"about {carrying:.0f} of {trees.count:,} trees carry the estimate"
    if splitting.has_lost_a_route:
        return "the pilot came to the event in a way that its score does not follow"
    if 0 not in evidence.singles:  # The pilot's estimates are those of level 0.
        return None
    first, pilots = evidence.singles[0].term, sorted(map(abs, splitting.estimates))
    most = abs(first.mean()) + _STANDARD_ERRORS * math.sqrt(first.variance() / first.count)
    found = max(pilots[len(pilots) // 2], splitting.searched)
    if found > _DISAGREEMENT * most:
        return f"pilot runs gave about {found:.2g}, and the samples far less"
    return None
