"""Running the search for large rare values on a sampler's own paths."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, const, name, walk
from hybrid_models.expressions.ranges import Range, ranges
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.equations.start import typical_start
from mlmc_plugins.errors import ComponentError, SimulationError
from mlmc_plugins.findings import SMALLEST_CHANCE, RareValue, TailSearch
from mlmc_plugins.ledger import Request
from mlmc_plugins.paths.batches import Batch
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.outliers import largest_jump
from mlmc_plugins.sampling.route_search import RouteSearcher
from mlmc_plugins.search.probing import COMPLETE, DIVERGED, UNDEFINED
from mlmc_plugins.search.routes import Route
from mlmc_plugins.search.stresses import PlainPaths, StressChooser
from mlmc_plugins.search.tails import SAFETY, StressedPaths, TailSearcher, rare_values
from mlmc_plugins.simulation.inputs import GivenInputs

if TYPE_CHECKING:
    from mlmc_plugins.sampling.sampler import Sampler

_PLAIN_PATHS = 32
"""This many plain paths are run first, to see how long paths last and how often transitions
fire."""
_FEWEST_CELLS = 8
"""A stress on the noise is constant within a grid cell, so a search has at least this many."""
_MOST_CELLS = 128
"""A stress on transitions begins with a grid cell. If their rates differ, a cell is as short as the
fastest one's wait, up to this number of cells."""
_CHEAP_STEPS = 2e4
"""This many path-steps take no longer than starting a batch does. So if paths are short, more are
run than were asked for."""
_MOST_CHEAP_PATHS = 512
"""That raises their number to at most this."""
_SYSTEMATIC_PER_RANDOM = 4
"""There may be this many stresses on each source in turn, for each random one."""
_MOST_STRENGTHS = 1e6
"""A table of stresses has at most this many entries, which bounds the memory of a large model."""
_ENOUGH_MEETINGS = 3
"""A band that this many plain paths have met is wide enough for samples to show its effect."""


class StressedBatch(NamedTuple):
    """What a sampler reports of stressed paths. The first three have an entry for each path."""

    values: Array
    """It has a row for each payoff."""
    log_weights: Array
    endings: Array
    meetings: Array
    """How many of the paths met each of the job's bands. It is empty for a population of units."""
    firings: Array
    """How often each transition fired, on all the paths together."""


class TailSearchRun:
    """One search, for a request of the kind ``search``."""

    def __init__(self, sampler: Sampler, request: Request, budget: Budget) -> None:
        self._sampler = sampler
        self._request = request
        self._budget = budget
        self._means = np.array([target.mean for target in request.stakes])[:, None]
        self._random = np.random.default_rng([sampler.job.seed, request.first])
        self._fired = set(request.fired)
        self._meetings = np.zeros(len(sampler.job.bands))
        dynamics = dynamics_of(sampler.job.model)
        self._rates = greatest_rates(dynamics)
        cells = sampler.grid.coarsest
        if dynamics.noisy:
            cells = max(cells, _FEWEST_CELLS)
        if dynamics.noisy and sampler.job.stepper.declared("solves_linear"):
            # A state may forget a push within one step, so a stress must be able to single one out.
            cells = max(cells, sampler.job.tuning.steps + sampler.job.tuning.events)
        known = np.unique(self._rates[(self._rates > 0) & np.isfinite(self._rates)])
        if len(known) > 1:
            cells = max(cells, min(sampler.grid.breakpoints[-1] * float(known[-1]), _MOST_CELLS))
        self._grid = replace(sampler.grid, coarsest=cells)

    def run(self) -> TailSearch:
        """Run the stressed paths, and then search the bands that plain paths have hardly met.

        May raise ``CutOff``, or ``PathFailure`` if a plain path fails.
        """
        sampler, targets = self._sampler, self._request.stakes
        plain = sampler.paths.run(self._batch(_PLAIN_PATHS, 0), self._budget)
        if not plain.substeps and not any(s.transition is None for s in sampler.paths.sources):
            return TailSearch(targets)  # The paths take no steps, and their start is not random.
        grid, horizon = self._grid, sampler.job.quantity.horizon
        duration = min(plain.duration / _PLAIN_PATHS, horizon) or grid.breakpoints[-1] or 1.0
        usual = PlainPaths(
            sources=sampler.paths.sources,
            firings=plain.firings / _PLAIN_PATHS,
            rates=self._rates,
            duration=duration,
            cell=(grid.breakpoints[-1] or 1.0) / grid.coarsest,
            breakpoints=sampler.job.quantity.breakpoints,
            horizon=max(horizon, duration),
        )
        chooser = StressChooser(usual, self._random)
        usual_steps = max(plain.substeps / _PLAIN_PATHS, 1)
        searcher = TailSearcher(self._stressed, chooser, targets, usual_steps)
        count = max(self._request.samples, min(_CHEAP_STEPS / usual_steps, _MOST_CHEAP_PATHS))
        room = _MOST_STRENGTHS / len(usual.sources)
        found = searcher.search(
            int(min(count, room)), int(min(_SYSTEMATIC_PER_RANDOM * count, room))
        )
        if self._unexplored_bands():  # Count how often paths without a stress meet them.
            unstressed = chooser.rows(chooser.none(int(count)))
            self._stressed(unstressed, 0, searcher.most_steps, is_finer=False, first=0)
        return replace(found, found=(*found.found, *self._search_bands(self._unexplored_bands())))

    def _stressed(
        self, rows: Array, number: int, most_steps: float, is_finer: bool, first: int
    ) -> StressedPaths:
        """Run a batch of stressed paths, as ``search.tails.Run`` describes.

        A user's Python code may raise an error in a stressed state. The batch is then halved until
        that path is found, and it counts as undefined.
        """
        settings = np.array([1.0, rows.shape[1], most_steps, math.inf])
        batch = self._batch(len(rows), number, is_finer)
        batch = replace(
            batch,
            first=first,
            inputs=GivenInputs(settings, np.ascontiguousarray(rows)),
            most_steps=math.inf,
        )
        try:
            values, log_weights, endings, meetings, firings = self._sampler.stressed(
                batch, self._budget
            )
        except (ModelError, ComponentError, SimulationError):
            if len(rows) == 1:
                nothing = np.zeros_like(self._means)
                return StressedPaths(nothing, np.array([-np.inf]), np.array([float(UNDEFINED)]))
            half = len(rows) // 2
            early = self._stressed(rows[:half], number, most_steps, is_finer, first)
            late = self._stressed(rows[half:], number, most_steps, is_finer, first + half)
            return StressedPaths(*map(np.hstack, zip(early, late, strict=True)))
        self._fired.update(np.flatnonzero(firings).tolist())
        if number == 0:  # That batch has no stresses.
            self._meetings[: len(meetings)] += meetings
        deviations = self._deviations(values)
        faults = np.where(np.isnan(deviations).any(axis=0), UNDEFINED, DIVERGED)
        is_faulty = (endings == COMPLETE) & ~np.isfinite(deviations).all(axis=0)
        endings = np.where(is_faulty, faults, endings)
        return StressedPaths(
            np.where(endings == COMPLETE, deviations, 0),
            np.where(np.isnan(log_weights), -np.inf, log_weights),
            endings,
        )

    def _deviations(self, values: Array) -> Array:
        """A path on which the condition of a conditional question fails does not deviate."""
        if self._sampler.job.quantity.is_conditional:
            return np.asarray(values[:-1] - self._means * values[-1])
        return np.asarray(values - self._means)

    def _unexplored_bands(self) -> tuple[Route, ...]:
        """List the bands whose effect the samples may not show.

        They need a search of their own, because a stress pushes a path through a narrow band and
        seldom into it.
        """
        job = self._sampler.job
        if not job.bands or job.difference is not None:
            return ()
        if job.plan is None:
            both = zip(job.bands, self._meetings, strict=True)
            return tuple(
                band
                for band, meetings in both
                if meetings < _ENOUGH_MEETINGS and not self._has_fired_in_samples(band)
            )
        # The units of a population measure no distances. For them it is enough that every
        # transition has fired, and that no comparison adds as much to the value as would matter.
        transitions = enumerate(job.model.transitions)
        all_have_fired = self._fired.issuperset(i for i, each in transitions if not each.fault)
        threshold = min(target.threshold for target in self._request.stakes)
        if all_have_fired and largest_jump(job.model, job.quantity) <= threshold:
            return ()
        return job.bands

    def _has_fired_in_samples(self, band: Route) -> bool:
        """Say whether this is the only band of a guard that the samples have seen fire."""
        job = self._sampler.job
        has_fired = any(
            transition.label == band.label and transition.when is not None
            for number, transition in enumerate(job.model.transitions)
            if number in self._request.fired
        )
        is_alone = sum(other.label == band.label for other in job.bands) == 1
        return has_fired and is_alone and not band.at_draws

    def _search_bands(self, bands: tuple[Route, ...]) -> Iterator[RareValue]:
        """Yield the large values that subset simulation finds in these bands."""
        if not bands:
            return
        job, targets = self._sampler.job, self._request.stakes
        searcher = RouteSearcher(
            job.recipe, bands, self._sampler.payoff, lambda n: self._batch(n, 0), self._budget
        )
        searches = searcher.search(SMALLEST_CHANCE / SAFETY, self._deviations, self._random)
        for search in searches:
            payoffs = search.population.payoffs
            chances = np.full(payoffs.shape[1], SAFETY * search.chance / payoffs.shape[1])
            for point, (target, deviations) in enumerate(zip(targets, payoffs, strict=True)):
                yield from rare_values(point, target, deviations, chances)

    def _batch(self, size: int, number: int, is_finer: bool = False) -> Batch:
        """Finer steps make sure that a large value is not an artefact of the coarsest ones."""
        level = self._request.level + (is_finer and not self._sampler.job.tuning.exact)
        batch = self._sampler.batch("search", level, size, self._request.first, number)
        return replace(batch, grid=self._grid)


def greatest_rates(dynamics: Dynamics) -> Array:
    """Bound each transition's rate in any mode, by interval arithmetic.

    Each variable is taken to stay within its own size of its start, or within 1 if that is more.
    """
    rates = [ZERO if t.rate is None else t.rate for t in dynamics.model.transitions]
    if all(rate is ZERO for rate in rates):
        return np.zeros(len(rates))
    box = {n: Range(ZERO, ONE) for n in walk(rates) if n.op == "mode" or n is TIME}
    for x, start in zip(dynamics.x, typical_start(dynamics), strict=True):
        box[x] = Range(const(start - max(abs(start), 1)), const(start + max(abs(start), 1)))
    found = ranges(rates, box)
    highs = [found.get(rate, Range(rate, rate)).high for rate in rates]
    given: dict[Expr, Array | float] = {n: 0.0 for n in walk(highs) if n.op == "external"}
    given |= {name(key): value for key, value in dynamics.model.parameters.items()}
    return np.array(evaluate(highs, given), np.float64)
