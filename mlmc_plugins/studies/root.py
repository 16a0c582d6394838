"""The answer of ``solve``, with every error term that decides its status."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from mlmc_plugins.drivers.error_budget import ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.studies.axis import Axis
from mlmc_plugins.studies.evaluations import Evaluations
from mlmc_plugins.studies.scan import Scan, unverified
from mlmc_plugins.studies.secant import Secant

Holds = Literal["above", "below", "everywhere", "nowhere"]

_MOST_LISTED = 4
"""A warning lists at most so many crossings."""


class Crossing(NamedTuple):
    """An estimate of one value at which the verdict changes."""

    holds: Holds
    budget: ErrorBudget
    """The errors of this value. They leave out that another crossing may have been missed."""
    places: tuple[float, ...]
    """The places whose estimates it was read from."""

    @property
    def rmse(self) -> float:
        rmse = self.budget.errors.rmse
        return math.inf if rmse is None else rmse


class Root(NamedTuple):
    """The lowest value at which the verdict changes, or the finding that there is none."""

    holds: Holds | None
    budget: ErrorBudget
    """The budget of the crossing, or if there is none, that of the function's value anywhere."""
    remarks: tuple[str, ...] = ()

    @property
    def has_a_crossing(self) -> bool:
        return self.holds in ("above", "below")


def root_at(
    crossing: Crossing, brackets: Sequence[Secant], scan: Scan, evaluations: Evaluations, axis: Axis
) -> Root:
    """Return a crossing as the answer. ``brackets`` are all those that the scan found.

    A crossing that the scan missed could be the lowest, so any blind spot extends the
    interval down to the start of the range.
    """
    terms = []
    to_the_start = max(crossing.budget.interval[0] - axis.value(scan.low), 0.0)
    for term in scan.blind_spots:
        reason = f"the verdict may first change at a lower value, as {term.reason}"
        terms.append(replace(term, reason=reason, below=to_the_start, above=0.0))
        to_the_start = 0.0  # The reaches of the terms add up.
    start = brackets[0].a.at if brackets else math.inf
    relied_on = {at for at in evaluations.unverified if at <= start or at in crossing.places}
    terms += _unfinished(relied_on, axis)
    return Root(crossing.holds, crossing.budget.plus(terms), _remarks_on(brackets, axis))


def root_without_a_crossing(scan: Scan, evaluations: Evaluations, goal: Goal, axis: Axis) -> Root:
    """Return the verdict on the whole range, whose interval holds those of all the points."""
    ends = [end for interval in evaluations.intervals.values() for end in interval] or [0.0]
    nearest = min(ends, key=lambda end: abs(end - goal.bound))
    below, above = nearest - min(ends), max(ends) - nearest
    spread = ErrorTerm(0.0, "the value differs from point to point", below=below, above=above)
    terms = (spread, *scan.blind_spots, *_unfinished(evaluations.unverified, axis))
    budget = ErrorBudget(nearest, terms, goal, None, is_probability=False)
    if budget.verdict != "undecided":
        return Root("everywhere" if budget.verdict == "holds" else "nowhere", budget)
    if len(evaluations.points) < 2:
        return Root(None, budget)
    first, last = (axis.text(evaluations.points[k].at) for k in (0, -1))
    where = f"{len(evaluations.points)} points from {first} to {last}"
    return Root(None, budget, (f"the verdict does not clearly change over {where}",))


def _unfinished(places: set[float], axis: Axis) -> list[ErrorTerm]:
    """Return a term if the answer relies on any estimate whose own errors are not verified."""
    if not places:
        return []
    return [unverified(f"the run at {axis.text(min(places))} was not finished")]


def _remarks_on(brackets: Sequence[Secant], axis: Axis) -> tuple[str, ...]:
    if len(brackets) < 2:
        return ()
    spans = (f"from {axis.text(a.at)} to {axis.text(b.at)}" for a, b in brackets)
    shown = " and ".join(itertools.islice(spans, _MOST_LISTED))
    if len(brackets) > _MOST_LISTED:
        shown += " and so on"
    return (f"the verdict changes {len(brackets)} times, {shown}; this is the first",)
