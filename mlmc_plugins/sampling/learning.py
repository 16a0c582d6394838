"""Learning how to split the paths of a rare event.

First the routes to the event are searched by subset simulation. Then the pilot learns a rule for
splitting. Last, the pilot's trees are checked against what the searches found.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.findings import MissedRoute
from mlmc_plugins.ledger import Tuning
from mlmc_plugins.paths.batches import Batch, BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.rare.forest import Forest
from mlmc_plugins.rare.layouts import first_layout
from mlmc_plugins.rare.passes import Layout, Pass, PassRunner
from mlmc_plugins.rare.pilot import Borrowed, Pilot
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.route_search import RouteSearcher
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tree_sampler import (
    deviations,
    job_of_a_tree,
    routes_to_search,
    shares_the_coupled_program,
    tree_recipe,
    units_in,
)
from mlmc_plugins.search.distances import distances_of
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.effects import count_draws
from mlmc_plugins.splitting import PilotProgress, Proposal

_SMALLEST_ROUTE_CHANCE = 1e-30
"""Subset simulation follows a route down to this chance."""
_SHARE_THAT_MATTERS = 1e-3
"""A route is kept if it contributes at least this share of what the largest one does."""
_REPEATS = 8
"""A narrow route is searched this many times. Splitting may follow only a part of it, and one
search may find only one of its bands."""
_STEPS_FOR_REPEATS = 3e7
"""No search is repeated once the searches have taken this many path-steps."""
_STANDARD_ERRORS = 3.0
"""The true value is taken to be above the repeats' mean less this many standard errors."""
_MOST_PROPOSALS = 6
"""Each proposal adds to the program of every path, and takes a share of the tilted draws. So
subset simulation gives at most this many, and so does tempering."""
_FOLLOWED_SHARE = 0.1
"""Splitting follows a route if its pilot finds this share of what subset simulation did. Both
estimates are rough, and a route that is missed falls short by orders of magnitude."""
_CELLS_OF_A_SEARCH = 32
"""Subset simulation sees a distance only at the ends of steps, so it takes at least this many."""
_SPARE_STEPS_PER_CELL = 4
"""With no time bound, a path gets this many more steps for each grid cell before it is given up."""


def learn_splitting(
    job: Job,
    progress: PilotProgress,
    budget: Budget,
    far_below: float = 0.0,
    save: Callable[[PilotProgress], None] = lambda progress: None,
    neighbour: Job | None = None,
) -> Tuning | None:
    """Return a tuning with splitting for a plain job, or None if no path to the event is found.

    The work goes on from ``progress``, and ``save`` is called as it advances. A value under
    ``far_below`` is too small to matter, and so needs no good score. ``neighbour`` is the same
    question at other values of the parameters or on shorter paths, whose score is tried first. May
    raise ``PathFailure``, ``CutOff`` or ``TooBrief``.
    """
    job = job_of_a_tree(job, progress)
    if job.quantity.is_long_run:  # One instalment does not show whether its path's value is usual.
        progress = replace(progress, usual=())
    plain, horizon = Sampler(job), job.grid.breakpoints[-1]
    with np.errstate(all="ignore"):
        if progress.routes is None:
            progress = with_routes(job, progress, budget)
            save(progress)
        recipe = tree_recipe(job, progress.proposals, progress.is_complement)
        if not shares_the_coupled_program(job):
            recipe = replace(recipe, coupling=None)
        forest = Forest(recipe, units_in(job))
        read = functools.partial(_payoffs_and_outcomes, plain, progress)
        runner = PassRunner(forest, functools.partial(_batch, job), read, budget, progress, save)
        borrowed = None
        if progress.layout is None:
            layout = first_layout(runner, job.tuning, horizon)
            borrowed = _borrowed(neighbour, job, progress, layout) if neighbour else None
        else:
            cells, cells_per_stage, firings, climb = progress.layout
            layout = Layout(cells, int(cells_per_stage), int(firings), climb)
        random = np.random.default_rng([job.seed, progress.batches])
        if (learnt := Pilot(runner, horizon, random).learn(layout, far_below, borrowed)) is None:
            return None
        last = learnt.last_pass
        if instalments := last.grown.leaves.instalments:
            whole, reached = last, instalments.after
        else:
            reached, _ = _payoffs_and_outcomes(plain, replace(progress, usual=()), last.grown.ends)
            whole = replace(last, payoffs=reached)
        missed = tuple(_missed_routes(plain, progress, whole))
    values, estimates = progress.centre + reached, learnt.splitting.estimates
    of_usual_values = beyond_usual = 0.0
    if progress.usual:
        of_usual_values = whole.estimate - last.estimate
        beyond_usual = max(statistics.median(map(abs, estimates)), learnt.splitting.searched)
    splitting = replace(
        learnt.splitting,
        estimates=tuple(of_usual_values + each for each in estimates),
        beyond_usual=beyond_usual,
        reached=(float(values.min()), float(values.max())) if values.size else (),
        is_complement=progress.is_complement,
        follows_one_unit=progress.follows_one_unit,
        centre=progress.centre,
        has_searched_routes=True,
        through_narrow_routes=progress.through_narrow_routes,
        missed_routes=missed,
    )
    tuning = replace(_with_cells(job.tuning, learnt.cells), splitting=splitting, lowest=0)
    if not job.quantity.is_conditional:
        tuning = replace(tuning, guess=(progress.centre + splitting.estimates[-1],))
    return replace(tuning, steps=learnt.substeps, events=0.0)


def _borrowed(
    neighbour: Job, job: Job, progress: PilotProgress, coarsest: Layout
) -> Borrowed | None:
    """Return the neighbour's score, if it has one for the same features and stages short enough."""
    lent = neighbour.tuning.splitting
    if lent is None or lent.is_complement != progress.is_complement:
        return None
    cells = neighbour.tuning.coarsest
    if job.quantity.is_long_run:  # The score suits paths of any length, if stages last as long.
        cells *= job.quantity.horizon / neighbour.quantity.horizon
    layout = Layout(cells, lent.cells, lent.firings, lent.climb)
    is_same = neighbour.model is job.model and neighbour.quantity.payoffs == job.quantity.payoffs
    is_of_shorter_paths = job.quantity.is_long_run and is_same
    neighbour = job_of_a_tree(neighbour, lent)
    has_the_same_features = (neighbour.recipe, neighbour.hint) == (job.recipe, job.hint)
    suits = (is_of_shorter_paths or has_the_same_features) and layout.is_as_fine_as(coarsest)
    return Borrowed(layout, lent, is_of_shorter_paths) if suits else None


def with_routes(job: Job, progress: PilotProgress, budget: Budget) -> PilotProgress:
    """Search the routes and the draws, and learn proposals for those that lead to the event."""
    routes = routes_to_search(job, progress.is_complement)
    sites = [job.model.initial, *(transition.reset for transition in job.model.transitions)]
    if not routes and all(count_draws(values.values()) < 2 for values in sites):
        return replace(progress, routes=())
    cells = job.tuning.coarsest * 2**job.tuning.lowest
    if dynamics_of(job.model).noisy:
        cells = max(cells, _CELLS_OF_A_SEARCH)
    searcher = RouteSearcher(
        job.recipe, routes, Sampler(job).payoff, lambda size: _batch(job, cells, size, 0), budget
    )
    random = np.random.default_rng(job.seed)
    progress = _with_subsets(job, searcher, routes, progress, budget, random)
    tempered = sorted(
        searcher.temper(lambda values: units_in(job) * _followed(values, progress)[None], random),
        key=lambda each: -each.contribution,
    )
    proposals = [new for each in tempered for new in searcher.proposals(each.population)]
    return replace(
        progress,
        proposals=(*progress.proposals, *proposals[:_MOST_PROPOSALS]),
        through_several_draws=tempered[0].contribution if tempered else 0.0,
    )


def _with_subsets(
    job: Job,
    searcher: RouteSearcher,
    routes: Sequence[Route],
    progress: PilotProgress,
    budget: Budget,
    random: np.random.Generator,
) -> PilotProgress:
    """Search each route by subset simulation."""
    if not routes:
        return replace(progress, routes=())
    search = functools.partial(
        searcher.search,
        _SMALLEST_ROUTE_CHANCE,
        lambda values: units_in(job) * _followed(values, replace(progress, usual=()))[None],
        random,
    )
    before = budget.cost
    found = sorted(search(), key=lambda each: -each.contribution)
    kept = [
        each for each in found if each.contribution > _SHARE_THAT_MATTERS * found[0].contribution
    ]
    numbers = [each.route for each in kept]
    narrow = [number for number in numbers if routes[number].is_narrow]
    repeats = [[each for each in kept if each.route in narrow]]
    while narrow and len(repeats) < _REPEATS and budget.cost - before < _STEPS_FOR_REPEATS:
        repeats.append(search(narrow))
    proposals: list[Proposal] = []
    for each in itertools.chain(kept, *repeats[1:]):
        fitted = searcher.proposals(each.population)
        proposals += [new for new in fitted if not any(old.covers(new) for old in proposals)]
    shares = [sum(each.share_of_the_answer(numbers) for each in repeat) for repeat in repeats]
    return replace(
        progress,
        routes=tuple((each.route, each.contribution) for each in kept),
        proposals=tuple(proposals[:_MOST_PROPOSALS]),
        through_narrow_routes=_lower_limit(shares) if job.quantity.binary else 0.0,
    )


def _lower_limit(estimates: Sequence[float]) -> float:
    """Return a value that their true mean is very likely above, or 0 if there are too few."""
    if len(estimates) < _REPEATS / 2:
        return 0.0
    error = statistics.stdev(estimates) / math.sqrt(len(estimates))
    return max(statistics.fmean(estimates) - _STANDARD_ERRORS * error, 0.0)


def _missed_routes(plain: Sampler, progress: PilotProgress, last: Pass) -> Iterator[MissedRoute]:
    """Yield the routes through which the pilot's last pass found far less than their search did."""
    routes = routes_to_search(plain.job, progress.is_complement)
    ends, weights = last.grown.ends, last.grown.leaves.weights / last.grown.trees
    outcome = dict(zip(plain.payoff.rows, ends.values, strict=True))
    distances = distances_of(routes, plain.job.model, outcome, ends.of_inputs)
    followed = (distances <= 0) @ (weights * abs(last.payoffs))
    for number, contribution in progress.routes or ():
        if followed[number] < _FOLLOWED_SHARE * contribution:
            yield MissedRoute(routes[number].label, contribution)


def _payoffs_and_outcomes(
    plain: Sampler, progress: PilotProgress, ends: BatchResult
) -> tuple[Array, Array]:
    """Return each leaf's payoff, and the number that the moving frame should forecast."""
    values, outcomes = plain.payoff.evaluate(ends.values)
    if plain.job.quantity.signed_distance is None and plain.job.quantity.calls:
        outcomes = ends.values[0]
    return _followed(values, progress), outcomes


def _followed(values: Array, progress: PilotProgress) -> Array:
    """Return the payoffs that the pilot follows. They are 0 for the values that it leaves out."""
    payoffs = deviations(values, progress.is_complement, progress.centre)
    if progress.usual:
        low, high = (end - progress.centre for end in progress.usual)
        payoffs = np.where((low <= payoffs) & (payoffs <= high), 0.0, payoffs)
    return payoffs


def _with_cells(tuning: Tuning, cells: float) -> Tuning:
    """Give level 0 this many grid cells, and scale the limit on a path's steps to match."""
    most_steps = (
        (tuning.most_steps + _SPARE_STEPS_PER_CELL * tuning.coarsest) * cells / tuning.coarsest
    )
    return replace(tuning, coarsest=cells, most_steps=most_steps if tuning.span else 0.0)


def _batch(job: Job, cells: float, size: int, number: int) -> Batch:
    sampler = Sampler(replace(job, tuning=_with_cells(job.tuning, cells)))
    return sampler.batch("lone", 0, size, number)
