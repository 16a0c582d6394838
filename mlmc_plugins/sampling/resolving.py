"""Tunes a question whose model has Python functions that could not be compiled.

A few pilot paths show where to search those functions for *features*: pulses, thin layers and
jumps. The steps are then tuned again, so as to resolve what was found. That may take the paths to
new states, which are searched in turn.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.expr import walk
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.start import typical_start
from mlmc_plugins.ledger import Feature
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.recording import FIRST_VARIABLE, record_until_settled
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.uncompiled.axes import Axis, Visits
from mlmc_plugins.uncompiled.functions import UncompiledFunctions
from mlmc_plugins.uncompiled.search import FeatureSearch

_PILOT_PATHS = 8
"""This many paths show where to search. More would cover a wider range, and take longer."""
_PILOT_LEVELS = (0, 2, 4)
"""If the paths of one of these levels fail, those of the next are recorded instead."""
_MOST_ADDED_STEPS = 2**12
"""The most steps that features may add to a path of level 0. Each step waits for Python several
times, so an answer would take hours with many more."""
_MOST_SEARCHES = 5
"""If the last of this many searches still finds something new, the function is left unresolved."""
_RANGE_GROWTH = 0.5
"""The search is repeated if the paths leave the visited range by more than this share of it."""
_SCANNED_SPANS = 4
"""With no time bound, time is scanned evenly over this many times the span in which paths settle.
"""
_MOST_VARIABLES_OF_A_POPULATION = 64
"""A larger population is not searched, as that would compile it whole. The only Python code that it
can have is a ufunc, and step control limits how far a ufunc's argument moves."""
_STEP_ALLOWANCE = 4
"""A pilot path may also take this many times the steps that the first tuning expects of it."""
_WIDTH_TOLERANCE = 2
"""A known feature covers a new one only if it allows a step no more than this many times as
long."""
_PLACE_TOLERANCE = 4
"""It must also extend to within this many of the new one's widths of both its ends."""


def with_features_resolved(job: Job, tune: Callable[[Job], Job], budget: Budget) -> Job:
    """Return the job, tuned again by ``tune`` if its Python functions have features.

    If they cannot be resolved, the job's ``tuning.unresolved_feature`` says why. May raise
    ``CutOff``.
    """
    if all(n.op != "external" for n in walk(job.model.expressions)):
        return job
    if job.difference is None:
        searched = [UncompiledFunctions(job.model, job.quantity)]
    else:  # A pulse may move with the parameter, and all the variants share their steps.
        searched = [
            UncompiledFunctions(each.model, each.quantity) for each in job.difference.variants
        ]
    if not searched[0].expressions:
        return job
    if job.plan is not None and len(job.model.all_variables) > _MOST_VARIABLES_OF_A_POPULATION:
        return job
    is_random = Sampler(job).problem.random
    paths, without_features = _PILOT_PATHS if is_random else 1, job
    most_steps = _MOST_ADDED_STEPS + _STEP_ALLOWANCE * math.ceil(
        job.tuning.steps + job.tuning.events
    )
    visits = _visits(job, paths, most_steps, budget)
    for _ in range(_MOST_SEARCHES):
        time = _time_axis(job, searched[0].held.scalars)
        findings = [FeatureSearch(each, visits, time, is_random, budget).run() for each in searched]
        if any(each.has_jumping_noise for each in findings) and not job.tuning.has_jumping_noise:
            # A stepper that takes the slope of the noise throws paths far off, so start again.
            job = without_features = tune(
                replace(job, tuning=replace(job.tuning, has_jumping_noise=True))
            )
            visits = _visits(job, paths, most_steps, budget)
            continue
        if unresolved := next((each.unresolved for each in findings if each.unresolved), None):
            return _given_up(without_features, unresolved)
        found = sorted(set().union(*(each.features for each in findings)))
        if all(_is_covered(feature, job.tuning.features) for feature in found):
            return job if job is without_features else tune(job)
        features = {*job.tuning.features, *found}
        narrowest = min(each.narrowest for each in findings)[1]
        narrowest = narrowest or f"{searched[0].label(0)} changes abruptly"
        job = replace(job, tuning=replace(job.tuning, features=tuple(sorted(features))))
        before, later = visits, _visits_if_affordable(job, visits, paths, most_steps, budget)
        if later is None:
            reason = (
                f"{narrowest}, and resolving it would take over {_MOST_ADDED_STEPS:,} steps a path"
            )
            return _given_up(without_features, reason)
        visits = later
        if not _goes_further(visits, before):
            return tune(job)
    label = searched[0].label(0)
    return _given_up(
        without_features, f"each pulse found in {label} takes the paths on to more of them"
    )


def _is_covered(feature: Feature, known: Sequence[Feature]) -> bool:
    """Return whether a known feature is this one, which two searches measure a little apart."""
    return any(
        (other.variable, other.mode) == (feature.variable, feature.mode)
        and other.width <= _WIDTH_TOLERANCE * feature.width
        and other.low - _PLACE_TOLERANCE * feature.width <= feature.low
        and feature.high <= other.high + _PLACE_TOLERANCE * feature.width
        and (other.width > 0) == (feature.width > 0)
        for other in known
    )


def _given_up(job: Job, reason: str) -> Job:
    return replace(job, tuning=replace(job.tuning, unresolved_feature=reason))


def _visits_if_affordable(
    job: Job, before: Visits, paths: int, most_steps: int, budget: Budget
) -> Visits | None:
    """Return the states of paths that resolve the job's features, or None if that is too slow."""
    # A pulse that moves must be allowed for everywhere, and the cost of that is plain at once.
    ranges = dict(zip(("t", *job.model.all_variables), before.states, strict=True))
    for feature in job.tuning.features:
        low, high = ranges[feature.variable].min(), ranges[feature.variable].max()
        if feature.low < low and high < feature.high and high - low > most_steps * feature.width:
            return None
    # A path with no time bound must not be given up for the steps that the features add.
    job = replace(
        job, tuning=replace(job.tuning, most_steps=job.tuning.most_steps + most_steps / 2)
    )
    own = Budget(budget.deadline, min(budget.allowance - budget.cost, paths * most_steps))
    try:
        return _visits(job, paths, most_steps, own)
    except CutOff:
        if own.cost < paths * most_steps:
            raise
        return None
    finally:
        budget.cost += own.cost


def _visits(job: Job, paths: int, most_steps: int, budget: Budget) -> Visits:
    """Return the states of a few paths, or only the start if they fail on every level tried."""
    job = replace(job, seed=0, difference=None)
    for level in _PILOT_LEVELS:
        with contextlib.suppress(PathFailure):
            batch = Sampler(job).batch("lone", level, paths)
            rows, _ = record_until_settled(job.recipe, batch, most_steps, budget)
            path, t, mode, fired = rows.T[:FIRST_VARIABLE]
            states = np.vstack([t, rows.T[FIRST_VARIABLE:]])
            is_step = (np.diff(path) == 0) & (fired[1:] < 0)
            longest = abs(np.diff(states))[:, is_step].max(axis=1, initial=0)
            return Visits(states, mode, longest * 2**level)
    start = np.array([0, *typical_start(dynamics_of(job.model))])
    return Visits(start[:, None], np.full(1, -1.0), 0 * start)


def _time_axis(job: Job, held: Array) -> Axis:
    """Return the axis of time, from the grid and not from the pilot's paths.

    Other paths may last longer than the pilot's, and may take steps as long as a whole grid cell.
    """
    grid = job.grid
    end = grid.breakpoints[-1]
    if not grid.is_open_ended:
        cell = end / math.ceil(grid.coarsest)
        return Axis(0.0, end, 0.0, end + grid.overrun, cell, barriers=(0.0, end + grid.overrun))
    # Paths that miss a pulse may never settle, and the model's numbers are then the only guide.
    sizes = abs(np.append(held[held != 0], 1))
    end, last = min(end, max(sizes.max(), 1 / sizes.min())), grid.spans(0)[-1].end
    return Axis(0.0, _SCANNED_SPANS * float(end), 0.0, last, last, barriers=(0.0,))


def _goes_further(visits: Visits, before: Visits) -> bool:
    """Return whether the paths now come to other modes, or well outside the earlier range."""
    low, high = before.states[1:].min(axis=1), before.states[1:].max(axis=1)
    padding, states = _RANGE_GROWTH * (high - low), visits.states[1:].T
    is_outside = (states < low - padding) | (states > high + padding)
    return bool(is_outside.any() or not np.isin(visits.modes, before.modes).all())
