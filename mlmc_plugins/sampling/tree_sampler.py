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

_TREES_PER_EXAMPLE = 200
"""This many trees are grown for each example that is wanted, since most have no leaf that pays."""
_FEWEST_TREES = 1000
"""Examples are picked from at least this many trees, so that they are typical."""


def tree_recipe(job: Job, proposals: Sequence[Proposal], routes: tuple[Route, ...] = ()) -> Recipe:
    """Return the recipe of the job's trees, which measure their distance to the routes given."""
    inputs = Tilted(routes, tuple((own.transition, len(own.rows)) for own in proposals))
    recipe = job.recipe
    return replace(recipe, scheme=replace(recipe.scheme, inputs=inputs), schedule=Trees(job.hint))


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
        return Forest(self._uncoupled_recipe)

    @functools.cached_property
    def _coupled(self) -> Forest:
        return Forest(tree_recipe(self.job, self._splitting.proposals))

    def source_for(self, request: Request) -> PathSource:
        return self._forest(request).paths

    @property
    def most_samples(self) -> int:
        return self._single_level.paths.most_paths

    @functools.cached_property
    def problem(self) -> Problem:
        plain = Sampler(self.job).problem
        return replace(plain, binary=False, is_probability=plain.binary, widest=0.0)

    def _weighted_payoffs(self, grown: GrownTrees) -> Array:
        """Return each leaf's deviation times its weight."""
        splitting = self._splitting
        values = self.payoff.evaluate(grown.ends.values)[0]
        return deviations(values, splitting.is_complement, splitting.centre) * grown.leaves.weights

    def examples(self, level: int, count: int, budget: Budget) -> list[tuple[Trace, Array]]:
        """Return up to ``count`` paths from different trees, each with its functionals' values.

        Each is picked with a chance in proportion to its part in the answer, so they are typical of
        the event.
        """
        splitting, random = self._splitting, np.random.default_rng(self.job.seed)
        batch = self.batch("lone", level, max(_TREES_PER_EXAMPLE * count, _FEWEST_TREES), 0)
        grown = self._single_level.grow(splitting, batch, budget)
        sums = np.bincount(grown.leaves.roots, self._weighted_payoffs(grown), batch.size)
        count = min(count, int(np.count_nonzero(sums)))
        if not count:
            return []
        roots = random.choice(batch.size, count, replace=False, p=sums / sums.sum()).tolist()
        grown, path_to = record_trees(self._uncoupled_recipe, splitting, batch, roots, budget)
        parts = (self._weighted_payoffs(grown) * (grown.leaves.roots == k) for k in range(count))
        leaves = [random.choice(len(own), p=own / own.sum()) for own in parts if own.any()]
        return [(path_to(leaf), grown.ends.values[:, leaf]) for leaf in leaves]

    @property
    def _splitting(self) -> Splitting:
        assert self.job.tuning.splitting is not None
        return self.job.tuning.splitting

    @property
    def _uncoupled_recipe(self) -> Recipe:
        return replace(tree_recipe(self.job, self._splitting.proposals), coupling=None)

    def _forest(self, request: Request) -> Forest:
        return self._single_level if request.kind == "single" else self._coupled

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
        grown, members = forest.grow(splitting, batch, budget), forest.tree.members
        leaves, ends = grown.leaves, grown.ends
        of_trees = self._values_of_trees(grown, len(members.all), batch.size)
        fine, coarse = np.split(of_trees, [members.first_coarse])
        is_pair = len(coarse) > 0

        # The diagnostics are about single paths, and count those of the first fine member.
        is_first = leaves.members == 0
        weighted = self._weighted_payoffs(grown)
        values = splitting.centre + weighted / leaves.weights.clip(1e-300)
        sizes = abs(weighted) * is_first
        low, high = splitting.usual or (-np.inf, np.inf)
        still_open = self.payoff.of_open_paths(ends.values, ends.endings, leaves.weights * is_first)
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
            tail_sums=(float(sizes @ (values < low)), float(sizes @ (values > high))),
            extremes=(float(values.min()), float(values.max())) if values.size else (),
            close_calls=ends.rounding.counts(leaves.weights * is_first),
        )

    def _margin_counts(self, grown: GrownTrees, first_coarse: int) -> tuple[MarginCounts, ...]:
        """Count the margins of each tree's heaviest coupled pair, which stands for a plain one.

        A pair is a fine and a coarse leaf that end in the same stage. Outcomes that no margin
        explains are counted on all the fine leaves, by their weighted payoffs.
        """
        leaves = grown.leaves
        fine, coarse = (np.flatnonzero(leaves.members == m) for m in (0, first_coarse))
        _, a, b = np.intersect1d(leaves.stages[fine], leaves.stages[coarse], return_indices=True)
        order = np.argsort(-leaves.weights[fine[a]], kind="stable")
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
