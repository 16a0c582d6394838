"""The level sampler for a rare event. Each of its samples is a tree of weighted paths."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.expr import walk
from mlmc_plugins.diagnostics.margin import Margin, counts_of
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import MarginCounts, Problem, Request, Stats
from mlmc_plugins.monitors.payoff import moments_of
from mlmc_plugins.paths.batches import Batch, Paths, PathSource
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.populations.random_unit import OneUnit, one_unit_of
from mlmc_plugins.rare.forest import Forest, GrownTrees
from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.rare.tilted_draws import Tilted
from mlmc_plugins.rare.tree import Trees
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.recording import Trace, record_trees
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.search.routes import Route, routes_of
from mlmc_plugins.splitting import PilotProgress, Proposal, Splitting

_TREES_PER_EXAMPLE = 200
"""This many trees are grown for each example that is wanted, since most have no leaf that pays."""
_FEWEST_TREES = 1000
"""Examples are picked from at least this many trees, so that they are typical."""
_STEPS_BEFORE_DROPPING_THE_COUPLING = 3e7
"""Single-level trees grow a sixth faster in a program without the coupling, and come out the same.
After this many path-steps, that is likely to repay compiling it."""


def tree_recipe(job: Job, proposals: Sequence[Proposal], is_complement: bool) -> Recipe:
    """Return the recipe of the job's trees, with the coupling in it.

    They measure their distance to the routes that are searched. Only the pilot reads that, but the
    samples can then share its compiled program.
    """
    sizes = tuple((own.transition, len(own.rows)) for own in proposals)
    recipe, inputs = job.recipe, Tilted(routes_to_search(job, is_complement), sizes)
    quantity = job.quantity
    payoff = quantity.in_values(quantity.payoffs)[0] if quantity.is_long_run else None
    schedule = Trees(job.hint, payoff)
    return replace(recipe, scheme=replace(recipe.scheme, inputs=inputs), schedule=schedule)


def one_unit_in(job: Job) -> OneUnit | None:
    """Return the question for one unit, if the job asks whether any of many meets its goal."""
    # A hint, and the features of uncompiled functions, name the whole model's variables.
    if job.hint is not None or job.tuning.features or not job.stepper.declared("separable"):
        return None
    return one_unit_of(job.model, job.quantity) if job.quantity.binary else None


def of_one_unit(job: Job, is_complement: bool) -> Job | None:
    """Return the job of one random unit, if the rare event is that any unit meets its goal."""
    if (one := one_unit_in(job)) is None:
        return None
    if deviations(Sampler(job).payoff.unchecked(np.array([[np.inf]])), is_complement, 0.0).any():
        return None  # It is rare that no unit meets its goal.
    tuning = replace(job.tuning, events=job.tuning.events / len(one.choice.values))
    return replace(job, model=one.model, quantity=one.quantity, tuning=tuning, unit=one.choice)


def job_of_a_tree(job: Job, learnt: Splitting | PilotProgress) -> Job:
    """Return the job whose paths are split. A path can be cloned only as a whole."""
    job = job.without_exchanges
    if not learnt.follows_one_unit:
        return job
    if (found := of_one_unit(job, learnt.is_complement)) is None:
        raise UsageError("the checkpoint was made without a score; leave that out, or name another")
    return found


def units_in(job: Job) -> int:
    """Return the number of units for which one of the job's paths stands."""
    return len(job.unit.values) if job.unit else 1


def shares_the_coupled_program(job: Job) -> bool:
    """Say whether lone paths save a compilation by running in the program of the pairs.

    They do not if there will be no pairs, or if the coupling would make them call Python.
    """
    return bool(job.coupling.declared("traceable")) and not job.tuning.exact


def routes_to_search(job: Job, is_complement: bool) -> tuple[Route, ...]:
    """List the routes to the event, or none if there is just one, which only noise and jumps lead
    to. Splitting needs no help with that."""
    routes = routes_of(dynamics_of(job.model), job.quantity, is_complement)
    resets = (value for t in job.model.transitions for value in t.reset.values())
    has_draws = any(n.op == "draw" for n in walk([*job.model.initial.values(), *resets]))
    alternatives = sum(route.is_of_the_property for route in routes)
    return routes if has_draws or alternatives > 1 or any(r.is_narrow for r in routes) else ()


def deviations(values: Array, is_complement: bool, centre: float) -> Array:
    """Return the payoffs that splitting follows, which are 0 or small on all but the rare paths.

    ``values`` has a row for the property, and for a conditional question one for the condition.
    """
    if is_complement:
        return np.asarray(1 - values[0])
    return np.asarray(values[0] - centre * (values[1] if len(values) > 1 else 1))


class TreeSampler(Sampler):
    @functools.cached_property
    def _single_level(self) -> Forest:
        return Forest(replace(self._recipe, coupling=None), units_in(self._job_of_a_tree))

    @functools.cached_property
    def _coupled(self) -> Forest:
        return Forest(self._recipe, units_in(self._job_of_a_tree))

    def source_for(self, request: Request) -> PathSource:
        return self._forest(request).paths

    @property
    def most_samples(self) -> int:
        return Paths.most_paths

    @functools.cached_property
    def problem(self) -> Problem:
        plain = Sampler(self.job).problem
        return replace(plain, binary=False, is_probability=plain.binary, widest=0.0)

    def _weighted_payoffs(self, grown: GrownTrees) -> Array:
        """Return what each leaf adds to its path's deviation, times its weight."""
        before, after = self._deviations(grown)
        return (after - before) * grown.leaves.weights

    def _deviations(self, grown: GrownTrees) -> tuple[Array, Array]:
        """Return each path's deviation before its leaf, and with it."""
        splitting = self._splitting
        values = self.payoff.evaluate(grown.ends.values)[0]
        if instalments := grown.leaves.instalments:
            return instalments.before, instalments.after
        after = deviations(values, splitting.is_complement, splitting.centre)
        return np.zeros_like(after), after

    def examples(self, level: int, count: int, budget: Budget) -> list[tuple[Trace, Array]]:
        """Return up to ``count`` paths from different trees, each with its functionals' values.

        Each is picked with a chance in proportion to its part in the answer, so they are typical of
        the event.
        """
        splitting, random = self._splitting, np.random.default_rng(self.job.seed)
        batch = self.batch("lone", level, max(_TREES_PER_EXAMPLE * count, _FEWEST_TREES), 0)
        grown = self._forest(Request("single", level, batch.size)).grow(splitting, batch, budget)
        sums = np.bincount(grown.leaves.roots, self._weighted_payoffs(grown), batch.size)
        count = min(count, int(np.count_nonzero(sums)))
        if not count:
            return []
        roots = random.choice(batch.size, count, replace=False, p=sums / sums.sum()).tolist()
        uncoupled = replace(self._recipe, coupling=None)
        grown, path_to = record_trees(uncoupled, splitting, batch, roots, budget)
        parts = (self._weighted_payoffs(grown) * (grown.leaves.roots == k) for k in range(count))
        leaves = [random.choice(len(own), p=own / own.sum()) for own in parts if own.any()]
        return [(path_to(leaf), grown.ends.values[:, leaf]) for leaf in leaves]

    @property
    def _splitting(self) -> Splitting:
        assert self.job.tuning.splitting is not None
        return self.job.tuning.splitting

    @functools.cached_property
    def _job_of_a_tree(self) -> Job:
        return job_of_a_tree(self.job, self._splitting)

    @property
    def _recipe(self) -> Recipe:
        splitting = self._splitting
        return tree_recipe(self._job_of_a_tree, splitting.proposals, splitting.is_complement)

    def _forest(self, request: Request) -> Forest:
        is_early = request.first * self.price(request) < _STEPS_BEFORE_DROPPING_THE_COUPLING
        if request.kind == "pair" or (is_early and shares_the_coupled_program(self.job)):
            return self._coupled
        return self._single_level

    def _values_of_trees(self, grown: GrownTrees, members: int, trees: int) -> Array:
        """Add up the weighted leaves of each tree, as (members, columns of ``Stats``, trees)."""
        leaves = grown.leaves
        if self.job.quantity.is_conditional:
            evaluated = self.payoff.evaluate(grown.ends.values)
            centre, columns = 0.0, self.payoff.columns(*evaluated, ()) * leaves.weights
        else:
            centre, columns = self._splitting.centre, self._weighted_payoffs(grown)[None]
        places = leaves.members * trees + leaves.roots
        sums = np.array([np.bincount(places, column, members * trees) for column in columns])
        return centre + sums.reshape(len(sums), members, -1).swapaxes(0, 1)

    def _statistics(self, request: Request, batch: Batch, budget: Budget) -> Stats:
        forest, splitting = self._forest(request), self._splitting
        members, is_pair = forest.tree.members, request.kind == "pair"
        if is_pair:
            batch = replace(batch, member=members.all[0])
        grown = forest.grow(splitting, batch, budget)
        leaves, ends = grown.leaves, grown.ends
        of_trees = self._values_of_trees(grown, len(members.all) if is_pair else 1, batch.size)
        fine, coarse = np.split(of_trees, [members.first_coarse])

        # The diagnostics are about single paths, and count those of the first fine member.
        is_first = leaves.members == 0
        before, after = self._deviations(grown)
        values = splitting.centre + after
        low, high = (end - splitting.centre for end in splitting.usual or (-np.inf, np.inf))
        below = abs(after) * (after < low) - abs(before) * (before < low)
        above = abs(after) * (after > high) - abs(before) * (before > high)
        weights = leaves.weights * is_first
        still_open = self.payoff.of_open_paths(ends.values, ends.endings, weights)
        if still_open and splitting.is_complement:
            still_open = still_open._replace(below=still_open.above, above=still_open.below)

        of_first = moments_of(fine[0])
        return Stats(
            widths=(),
            term=moments_of(fine.mean(axis=0) - coarse.mean(axis=0)) if is_pair else of_first,
            fine=of_first,
            coarse=moments_of(coarse[0]) if is_pair else None,
            cost=budget.cost,
            fine_cost=round(budget.cost / (len(fine) + 0.5 * len(coarse))),
            mismatches=0,
            fired=tuple(np.flatnonzero(ends.firings).tolist()),
            margins=self._margin_counts(grown, len(fine)) if is_pair else (),
            open=still_open,
            tail_sums=(float(weights @ below), float(weights @ above)),
            extremes=(float(values.min()), float(values.max())) if values.size else (),
            close_calls=ends.rounding.counts(leaves.final_weights * is_first),
        )

    def _margin_counts(self, grown: GrownTrees, first_coarse: int) -> tuple[MarginCounts, ...]:
        """Count the margins of each tree's heaviest coupled pair, which stands for a plain one.

        A pair is a fine and a coarse leaf that end in the same stage. Outcomes that no margin
        explains are counted on all the fine leaves, by their weighted payoffs.
        """
        leaves = grown.leaves
        fine, coarse = (np.flatnonzero(leaves.members == m) for m in (0, first_coarse))
        _, a, b = np.intersect1d(leaves.stages[fine], leaves.stages[coarse], return_indices=True)
        order = np.argsort(-leaves.final_weights[fine[a]], kind="stable")
        heaviest = order[np.unique(leaves.roots[fine[a[order]]], return_index=True)[1]]
        counts = counts_of(
            self._margins_of(grown, fine[a[heaviest]]),
            self._margins_of(grown, coarse[b[heaviest]]),
        )
        sizes = abs(self._weighted_payoffs(grown)[fine])
        unexplained = (float(np.sum(sizes * m.unexplained)) for m in self._margins_of(grown, fine))
        return tuple(
            own._replace(unexplained=size) for own, size in zip(counts, unexplained, strict=True)
        )

    def _margins_of(self, grown: GrownTrees, which: Index) -> Iterator[Margin]:
        margins, rows = self._coupled.tree.path_program.margins, grown.leaves.margins[:, which]
        values = grown.ends.values[:, which]
        return self.margins(
            grown.ends._replace(
                values=values, margins=margins.read(rows), overshoots=margins.overshoots(rows)
            )
        )
