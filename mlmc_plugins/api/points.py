"""The points at which ``cdf`` estimates a distribution function, when the user gives none."""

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
"""Gives the property of each point."""

_SCOUTS, _OUTSIDE = 1000, 0.005
_MORE = 10
_SETTLED = 0.05
"""The ends of the bulk have settled once halving the step moves them by this share of its width."""
_FIRST_LEVEL, _MOST_LEVELS = 2, 12


class Points(NamedTuple):
    asked: int
    at: Sequence[float]
    stepwise: bool
    """Whether they are the values of a count."""


def chosen_points(
    session: Session, asked: Property, count: int, texts: Texts, budget: Budget
) -> Points:
    """The checkpoint's, if it has this question. Otherwise they span the bulk of the values."""
    value, path = asked.body, session.options.get("checkpoint")
    for run in stored_runs(Path(path)) if path is not None else ():
        for points in _candidates(run, count, _cap(session, value)):
            if fingerprints.of_texts(texts(points.at)) == run["fingerprint"].get("text"):
                return points
    low, high, whole = _bulk(session, asked, budget)
    if whole and 0 < high - low < count - 3:
        return Points(count, np.arange(math.floor(low) - 1.0, math.ceil(high) + 1).tolist(), True)
    if high - low <= 1e-12 * abs(high):
        low, high = low - 0.1 * (abs(low) or 1), low + 0.11 * (abs(low) or 1)
    digits = 1 - math.floor(math.log10((high - low) / (count - 1)))
    start = round(math.floor(low * 10.0 ** (digits - 1)) / 10.0 ** (digits - 1), digits - 1)
    spacing = math.ceil((high - start) / (count - 1) * 10.0**digits)
    return _evenly(start, spacing, digits, count, _cap(session, value))


def _evenly(start: float, spacing: int, digits: int, count: int, cap: float) -> Points:
    """``spacing`` is in units of the last digit. Every point is below ``cap``."""
    at = {round(start + i * (spacing / 10.0**digits), digits) for i in range(count)}
    return Points(count, sorted({min(s, round(cap - 10.0**-digits, digits)) for s in at}), False)


def _cap(session: Session, value: Expr) -> float:
    """A time of exit says nothing at its own horizon."""
    exits = value.op == "call" and session.functional(value.value).declared("value_is") == "exit"
    return float(value.args[1].value) if exits else math.inf


def _bulk(session: Session, asked: Property, budget: Budget) -> tuple[float, float, bool]:
    """All but the outer half percent, on a level that resolves it, and whether all are whole."""
    sampler = session.tuned_sampler_or_error(session.quantity(asked, overrun=0.0), budget)
    sampler = Sampler(replace(sampler.job, seed=0))
    size, before = _SCOUTS if sampler.problem.random else 1, None
    for level in range(_FIRST_LEVEL, _FIRST_LEVEL + _MOST_LEVELS):
        try:
            values = _values(sampler, level, size, budget)
        except CutOff:
            if before is None:
                raise UsageError(
                    f"{budget.exhausted} ran out before points were found; allow more"
                ) from None
            break
        except PathFailure as breakdown:
            if (
                sampler.grid.steps(level) >= breakdown.patience
                or level + 1 == _FIRST_LEVEL + _MOST_LEVELS
            ):
                raise
            continue
        low, middle, high = np.quantile(values, [_OUTSIDE, 0.5, 1 - _OUTSIDE]).tolist()
        room = _SETTLED * (high - low or abs(middle) / 1000)
        if sampler.job.tuning.exact or (before is not None and abs(middle - before) <= room):
            break
        before = middle
    return low, high, not (values % 1).any()


def _values(sampler: Sampler, level: int, size: int, budget: Budget) -> Array:
    """Of paths that are settled, and meet any condition. If few do, more are tried."""
    for times in (1, _MORE, _MORE**2):
        values = sampler.outcomes(sampler.batch("lone", level, size * times), budget)[1]
        if len(values := values[~np.isnan(values)]) * _MORE >= size:
            break
    if not len(values):
        raise UsageError(
            "no path that was tried gave a value, so no points were found; give them with at"
        )
    return values


def _candidates(run: Mapping[str, Any], count: int, cap: float) -> Iterator[Points]:
    """Format 1 kept only the first point. The rest are among a few thousand round possibilities."""
    if kept := run.get("points"):
        yield from [Points(**kept)] * (kept["asked"] == count)
        return
    try:
        start = float(run["label"].rpartition("<=")[2].rstrip(" ]"))
    except ValueError:
        return
    yield from (Points(count, [start + i for i in range(n)], True) for n in range(1, count + 2))
    for digits in sorted(range(-30, 31), key=abs):
        if round(start, digits - 1) == start:
            yield from (_evenly(start, spacing, digits, count, cap) for spacing in range(10, 112))
