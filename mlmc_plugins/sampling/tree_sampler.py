"""The level sampler for a rare event. Each of its samples is a tree of weighted paths."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mlmc_plugins.diagnostics.margin import Margin, counts_of
from mlmc_plugins.ledger import MarginCounts, Problem, Request, Stats
from mlmc_plugins.monitors.payoff import moments_of
from mlmc_plugins.paths.batches import Batch, PathSource
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.rare.forest import Forest, GrownTrees
from mlmc_plugins.rare.lookup import Index
from mlmc_plugins.rare.tilted_draws import Tilted
from mlmc_plugins.rare.tree import Trees
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.recording import Trace, record_trees
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.search.routes import Route
from mlmc_plugins.splitting import Proposal, Splitting

_TREES_AN_EXAMPLE, _FEWEST_TREES = 200, 1000
"""Most trees have no leaf with a payoff."""


def tree_recipe(job: Job, proposals: Sequence[Proposal], routes: tuple[Route, ...] = ()) -> Recipe:
    """Of the job's trees, which measure their distance to the routes given."""
    inputs = Tilted(routes, tuple((own.transition, len(own.rows)) for own in proposals))
    recipe = job.recipe
    return replace(recipe, scheme=replace(recipe.scheme, inputs=inputs), schedule=Trees(job.hint))


def deviations(values: Array, is_complement: bool, centre: float) -> Array:
    """What splitting follows, from a row of the property's values and perhaps one of its
    condition."""
    if is_complement:
        return np.asarray(1 - values[0])
    return np.asarray(values[0] - centre * (values[1] if len(values) > 1 else 1))


class TreeSampler(Sampler):
    @functools.cached_property
    def singles(self) -> Forest:
        return Forest(self._lone_recipe)

    @functools.cached_property
    def _pairs(self) -> Forest:
        return Forest(tree_recipe(self.job, self._splitting.proposals))

    def source_for(self, request: Request) -> PathSource:
        return self._forest(request).paths

    @property
    def most_samples(self) -> int:
        return self.singles.paths.most_paths

    @functools.cached_property
    def problem(self) -> Problem:
        plain = Sampler(self.job).problem
        return replace(plain, binary=False, is_probability=plain.binary, widest=0.0)

    def payoffs(self, growth: GrownTrees) -> Array:
        """Of each leaf, with its weight."""
        splitting = self._splitting
        values = self.payoff.evaluate(growth.ends.values)[0]
        return deviations(values, splitting.is_complement, splitting.centre) * growth.leaves.weights

    def examples(self, level: int, count: int, budget: Budget) -> list[tuple[Trace, Array]]:
        """Paths from so many different trees, with their outcomes. Each is picked by its part in
        the answer, so they are typical of the event. There may be fewer."""
        splitting, random = self._splitting, np.random.default_rng(self.job.seed)
        batch = self.batch("lone", level, max(_TREES_AN_EXAMPLE * count, _FEWEST_TREES), 0)
        growth = self.singles.grow(splitting, batch, budget)
        sums = np.bincount(growth.leaves.roots, self.payoffs(growth), batch.size)
        if not (count := min(count, int(np.count_nonzero(sums)))):
            return []
        roots = random.choice(batch.size, count, replace=False, p=sums / sums.sum()).tolist()
        growth, path_to = record_trees(self._lone_recipe, splitting, batch, roots, budget)
        parts = (self.payoffs(growth) * (growth.leaves.roots == k) for k in range(count))
        leaves = [random.choice(len(own), p=own / own.sum()) for own in parts if own.any()]
        return [(path_to(leaf), growth.ends.values[:, leaf]) for leaf in leaves]

    @property
    def _splitting(self) -> Splitting:
        assert self.job.tuning.splitting is not None
        return self.job.tuning.splitting

    @property
    def _lone_recipe(self) -> Recipe:
        return replace(tree_recipe(self.job, self._splitting.proposals), coupling=None)

    def _forest(self, request: Request) -> Forest:
        return self.singles if request.kind == "single" else self._pairs

    def _columns(self, growth: GrownTrees) -> Array:
        """Those of ``Stats``, for each leaf with its weight, and without the centre."""
        if self.job.quantity.is_conditional:
            return self.payoff.columns(growth.ends.values, ()) * growth.leaves.weights
        return self.payoffs(growth)[None]

    def _statistics(self, request: Request, batch: Batch, budget: Budget) -> Stats:
        forest, splitting = self._forest(request), self._splitting
        growth, members = forest.grow(splitting, batch, budget), forest.tree.members.all
        leaves, ends = growth.leaves, growth.ends
        places = leaves.members * batch.size + leaves.roots
        sums = np.array(
            [np.bincount(places, c, len(members) * batch.size) for c in self._columns(growth)]
        )
        centre = 0.0 if self.job.quantity.is_conditional else splitting.centre
        values = splitting.centre + self.payoffs(growth) / leaves.weights.clip(1e-300)
        low, high = splitting.usual or (-np.inf, np.inf)
        sizes = abs(self.payoffs(growth)) * (leaves.members == 0)
        sums = centre + sums.reshape(len(sums), len(members), -1).swapaxes(0, 1)
        fine, coarse = np.split(sums, [len(members) - len(forest.paths.noise.coarse)])
        still_open = self.payoff.of_open_paths(
            ends.values, ends.endings, leaves.weights * (leaves.members == 0)
        )
        if still_open and splitting.is_complement:
            still_open = still_open._replace(below=still_open.above, above=still_open.below)
        lone, is_pair = moments_of(fine[0]), len(coarse) > 0
        return Stats(
            widths=(),
            term=moments_of(fine.mean(axis=0) - coarse.mean(axis=0)) if is_pair else lone,
            fine=lone,
            coarse=moments_of(coarse[0]) if is_pair else None,
            cost=budget.cost,
            fine_cost=round(budget.cost / (len(fine) + 0.5 * len(coarse))),
            mismatches=0,
            fired=tuple(np.flatnonzero(ends.firings).tolist()),
            margins=self._margin_counts(growth, len(fine)) if is_pair else (),
            open=still_open,
            tail_sums=(float(sizes @ (values < low)), float(sizes @ (values > high))),
            extremes=(float(values.min()), float(values.max())) if values.size else (),
            close_calls=ends.rounding.counts(leaves.weights * (leaves.members == 0)),
        )

    def _margin_counts(self, growth: GrownTrees, first_coarse: int) -> tuple[MarginCounts, ...]:
        """Each tree's heaviest pair stands for a plain one. Unexplained outcomes count by
        weight."""
        leaves = growth.leaves
        fine, coarse = (np.flatnonzero(leaves.members == m) for m in (0, first_coarse))
        _, a, b = np.intersect1d(leaves.stages[fine], leaves.stages[coarse], return_indices=True)
        order = np.argsort(-leaves.weights[fine[a]], kind="stable")
        heaviest = order[np.unique(leaves.roots[fine[a[order]]], return_index=True)[1]]
        counts = counts_of(
            self._margins_of(growth, fine[a[heaviest]]),
            self._margins_of(growth, coarse[b[heaviest]]),
        )
        stakes = abs(self.payoffs(growth)[fine])
        doubts = (float(np.sum(stakes * m.unexplained)) for m in self._margins_of(growth, fine))
        return tuple(
            own._replace(unexplained=doubt) for own, doubt in zip(counts, doubts, strict=True)
        )

    def _margins_of(self, growth: GrownTrees, which: Index) -> Iterator[Margin]:
        margins, rows = self._pairs.tree.path_program.margins, growth.leaves.margins[:, which]
        values = growth.ends.values[:, which]
        return self.margins(
            growth.ends._replace(
                values=values, margins=margins.read(rows), overshoots=margins.overshoots(rows)
            )
        )
