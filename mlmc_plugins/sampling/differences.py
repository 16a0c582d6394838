"""The level sampler for a derivative, which runs each sample at several values of one parameter.

All the runs use the sample's key, so their noise is the same. The sample's value is a difference
quotient D(h). The same paths also give D(2h), so the error due to the width h is measured. The
driver treats it as it would a smoother's error.
"""

import functools
import itertools
from dataclasses import replace

import numpy as np

from mlmc_plugins.diagnostics.margin import counts_of
from mlmc_plugins.ledger import Ledger, OpenPaths, Problem, Request, Stats
from mlmc_plugins.monitors.payoff import LevelMoments
from mlmc_plugins.paths.batches import Batch, BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.outliers import largest_jump, largest_reset
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tail_search import StressedBatch

CENTRAL = {-2: (0, -1 / 4), -1: (-1 / 2, 0), 1: (1 / 2, 0), 2: (0, 1 / 4)}
"""D(h) = (f(h) − f(−h)) / (2h). Each offset, in units of h, has its factors in h D(h) and h D(2h).
"""
FORWARD = {0: (-3 / 2, -3 / 4), 1: (2, 0), 2: (-1 / 2, 1), 4: (0, -1 / 4)}
"""D(h) = (−3 f(0) + 4 f(h) − f(2h)) / (2h), in the same form. Both quotients have order 2."""
_ERROR_SHARE = 0.5
"""The error of D(h) is taken to be this share of D(2h) − D(h). For a smooth value the share is a
third, and near a kink it is more."""


class DifferenceSampler(Sampler):
    """Samples a difference quotient, with a plain sampler for each value of the parameter."""

    def __init__(self, job: Job) -> None:
        assert job.difference is not None
        super().__init__(job)
        self._width, variants, self._spread, renews_hazards = job.difference
        jobs = [replace(job, model=v.model, quantity=v.quantity, difference=None) for v in variants]
        self._samplers = [Sampler(replace(own, renews_hazards=renews_hazards)) for own in jobs]
        self._searchers = [*map(Sampler, jobs)] if renews_hazards else self._samplers
        """A stress acts on a transition's first few hazards, which a renewal would discard."""
        self._narrow, self._wide = np.array([variant.coefficients for variant in variants]).T

    @functools.cached_property
    def problem(self) -> Problem:
        """The plain question's problem, with the largest quotient that one event could cause."""
        plain = Sampler(self.job).problem
        # In a narrow quotient an event that comes or goes is seldom seen, and counts for much.
        change = 1.0
        if not plain.binary:
            change = max(
                largest_jump(self.job.model, self.job.quantity),
                self._spread if plain.jumpy else 0.0,
                largest_reset(self.job.model, self.job.quantity),
            )
        jump = change * abs(self._narrow).max()
        return replace(
            plain,
            tuning=replace(plain.tuning, jump=float(jump), guess=None),
            binary=False,
            widest=self._width,
            has_one_width=True,
            is_bounded=plain.binary,
        )

    def price(self, request: Request) -> float:
        return len(self._samplers) * super().price(request)

    def stressed(self, batch: Batch, budget: Budget) -> StressedBatch:
        """Return the quotient of paths under one stress.

        Their weights differ little, and the largest is taken.
        """
        runs = [
            sampler.stressed(
                replace(batch, grid=replace(sampler.grid, coarsest=batch.grid.coarsest)), budget
            )
            for sampler in self._searchers
        ]
        values = np.array([run.values - runs[0].values for run in runs])
        return runs[0]._replace(
            values=np.tensordot(self._narrow, values, axes=1),
            log_weights=np.max([run.log_weights for run in runs], axis=0),
            endings=np.max([run.endings for run in runs], axis=0),
        )

    def _statistics(self, request: Request, batch: Batch, budget: Budget) -> Stats:
        runs = [
            s.members(request, replace(batch, grid=s.grid, overrun=False), budget)
            for s in self._samplers
        ]
        fine, coarse = (
            [self._columns(result) for result in zip(*side, strict=True)]
            for side in zip(*runs, strict=True)
        )
        everything = [result for run in runs for side in run for result in side]
        nearest = [
            (s, run)
            for s, run, c in zip(self._samplers, runs, self._narrow, strict=True)
            if c and coarse
        ]
        margins = (counts_of(s.margins(a[0]), s.margins(b[0])) for s, (a, b) in nearest)
        return Stats(
            widths=(self._width,),
            **LevelMoments.of(fine, coarse, batch.quasi_numbers)._asdict(),
            cost=budget.cost,
            fine_cost=sum(own[0].substeps for own, _ in runs),
            mismatches=0,
            fired=tuple(np.flatnonzero(sum(result.firings for result in everything)).tolist()),
            margins=tuple(itertools.chain(*margins)),
            open=self._open_paths([own[0] for own, _ in runs]),
            close_calls=tuple(count for own, _ in runs for count in own[0].rounding.counts()),
        )

    def _columns(self, results: tuple[BatchResult, ...]) -> Array:
        """Return three rows, as a smoother does: corrected D(h), plain D(h), and the change."""
        values = np.array(
            [
                s.payoff.evaluate(e.values)[0][0]
                for s, e in zip(self._samplers, results, strict=True)
            ]
        )
        changes = values - values[0]  # So that equal values give exactly 0.
        narrow, wide = (np.einsum("i,ij->j", own, changes) for own in (self._narrow, self._wide))
        error = _ERROR_SHARE * (narrow - wide)
        return np.array([narrow + error, narrow, error])

    def _open_paths(self, results: list[BatchResult]) -> OpenPaths | None:
        """Bound what the paths that were given up could add to the quotient, either way."""
        found = []
        for sampler, result, factor in zip(self._samplers, results, self._narrow, strict=True):
            if factor and (own := sampler.payoff.of_open_paths(result.values, result.endings)):
                most_change = (float(abs(factor)) * max(*own.below, *own.above),)
                found.append(own._replace(below=most_change, above=most_change))
        return functools.reduce(OpenPaths.merged, found) if found else None


def largest_change(ledger: Ledger, width: float) -> float:
    """Estimate the most that one sample's value has changed between the two ends of D(h)."""
    levels = [*ledger.singles.values(), *ledger.pairs.values()]
    return 2 * width * max(stats.fine.largest_deviation(stats.column(width)) for stats in levels)
