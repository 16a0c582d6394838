"""This module chooses the points at which ``cdf`` estimates, when the user gives none."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hybrid_models.expressions.expr import Expr
from hybrid_models.properties.property import Property
from mlmc_plugins.api import fingerprints
from mlmc_plugins.api.session import Session
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.checkpoint import stored_runs
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure

Texts = Callable[[Sequence[float]], list[str]]
"""Such a function writes the text of the property for each of the given points."""

_TRIAL_PATHS = 1000
"""The range is found from this many paths, which leaves about five in each excluded tail."""

_EXCLUDED_TAIL = 0.005
"""The points span the values between this quantile and its mirror image."""

_RETRY_FACTOR = 10
"""If less than one path in this many gives a value, this many times more paths are tried."""

_MEDIAN_TOLERANCE = 0.05
"""A level is fine enough once halving the step moves the median by only this share of the range."""

_LEVELS_TO_TRY = range(2, 14)
"""The coarsest levels only just resolve the model, so their range can be far from the true one."""

_SPARE_COUNT_POINTS = 3
"""A count gets whole points only if there are this many more than its range, to go past its
ends."""

_ROUNDING = 1e-12
"""A range that is below this share of its values is taken for a single value."""


class Points(NamedTuple):
    """The chosen points. A checkpoint stores these fields, so that it resumes with the same
    ones."""

    asked: int
    """The number of points that was asked for."""
    at: Sequence[float]
    stepwise: bool
    """This is true if the points are the successive values of a count."""


def chosen_points(
    session: Session, asked: Property, count: int, texts: Texts, budget: Budget
) -> Points:
    """Choose round points that span the central part of the distribution.

    If the checkpoint already has this question, its points are used again.
    """
    value, path = asked.body, session.options.get("checkpoint")
    for run in stored_runs(Path(path)) if path is not None else ():
        for points in _possible_stored_points(run, count, _upper_limit(session, value)):
            if fingerprints.of_texts(texts(points.at)) == run["fingerprint"].get("text"):
                return points
    low, high, is_count = _central_range(session, asked, budget)
    if is_count and 0 < high - low < count - _SPARE_COUNT_POINTS:
        return Points(count, np.arange(math.floor(low) - 1.0, math.ceil(high) + 1).tolist(), True)
    if high - low <= _ROUNDING * abs(high):
        # The range is lopsided, so that its middle point is not the value itself.
        low, high = low - 0.1 * (abs(low) or 1), low + 0.11 * (abs(low) or 1)
    # The spacing is rounded up to two significant digits, and the start is rounded down.
    digits = 1 - math.floor(math.log10((high - low) / (count - 1)))
    start = round(math.floor(low * 10.0 ** (digits - 1)) / 10.0 ** (digits - 1), digits - 1)
    spacing = math.ceil((high - start) / (count - 1) * 10.0**digits)
    return _evenly_spaced(start, spacing, digits, count, _upper_limit(session, value))


def _evenly_spaced(start: float, spacing: int, digits: int, count: int, limit: float) -> Points:
    """Return points below ``limit``, which are ``spacing`` units of the last decimal digit
    apart."""
    at = {round(start + i * (spacing / 10.0**digits), digits) for i in range(count)}
    return Points(count, sorted({min(s, round(limit - 10.0**-digits, digits)) for s in at}), False)


def _upper_limit(session: Session, value: Expr) -> float:
    """Return the value that all the points must stay below.

    An exit time equals its horizon on every path that has not left, so it says nothing there.
    """
    exits = value.op == "call" and session.functional(value.value).declared("value_is") == "exit"
    return float(value.args[1].value) if exits else math.inf


def _central_range(session: Session, asked: Property, budget: Budget) -> tuple[float, float, bool]:
    """Return the ends of the values' central range, and whether all the values are whole.

    The trial paths have a fixed seed, so the points do not depend on the run's seed.
    """
    sampler = session.tuned_sampler_or_error(session.quantity(asked, overrun=0.0), budget)
    sampler = Sampler(replace(sampler.job, seed=0))
    size, last_median = _TRIAL_PATHS if sampler.problem.random else 1, None
    for level in _LEVELS_TO_TRY:
        try:
            values = _values(sampler, level, size, budget)
        except CutOff:
            if last_median is None:
                raise UsageError(
                    f"{budget.exhausted} ran out while the points were being chosen; allow more, "
                    "or give the points with at"
                ) from None
            break
        except PathFailure as failure:
            if sampler.grid.steps(level) >= failure.patience or level == _LEVELS_TO_TRY[-1]:
                raise
            continue
        low, median, high = np.quantile(values, [_EXCLUDED_TAIL, 0.5, 1 - _EXCLUDED_TAIL]).tolist()
        tolerance = _MEDIAN_TOLERANCE * (high - low or abs(median) / 1000)
        if sampler.job.tuning.exact or (
            last_median is not None and abs(median - last_median) <= tolerance
        ):
            break
        last_median = median
    return low, high, not (values % 1).any()


def _values(sampler: Sampler, level: int, size: int, budget: Budget) -> Array:
    """Return the values of some trial paths, except those that are open or fail the condition."""
    for times in (1, _RETRY_FACTOR, _RETRY_FACTOR**2):
        values = sampler.outcomes(sampler.batch("lone", level, size * times), budget)[1]
        if len(values := values[~np.isnan(values)]) * _RETRY_FACTOR >= size:
            break
    if not len(values):
        raise UsageError(
            "no path that was tried gave a value, so no points could be chosen; give them with at"
        )
    return values


def _possible_stored_points(run: Mapping[str, Any], count: int, limit: float) -> Iterator[Points]:
    """Yield the sets of points that a stored run may have had, to be tested by its fingerprint.

    A checkpoint of format 1 kept only its first point, in its label. The others are then among a
    few thousand round possibilities.
    """
    if kept := run.get("points"):
        if kept["asked"] == count:
            yield Points(**kept)
        return
    try:
        start = float(run["label"].rpartition("<=")[2].rstrip(" ]"))
    except ValueError:
        return
    yield from (Points(count, [start + i for i in range(n)], True) for n in range(1, count + 2))
    for digits in sorted(range(-30, 31), key=abs):
        if round(start, digits - 1) == start:
            yield from (
                _evenly_spaced(start, spacing, digits, count, limit) for spacing in range(10, 112)
            )
