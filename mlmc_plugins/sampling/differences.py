"""The level sampler for a derivative: each sample is run at several values of one parameter.

All of them have the sample's key. Its value is a difference quotient D(h). The same paths give
D(2h), so the error that the width h makes is measured, and it is counted as a smoother's would be.
"""

import functools
import itertools
from dataclasses import replace

import numpy as np

from mlmc_plugins.diagnostics.margin import counts_of
from mlmc_plugins.ledger import Ledger, OpenPaths, Problem, Request, Stats
from mlmc_plugins.monitors.payoff import moments_of
from mlmc_plugins.paths.batches import Batch, BatchResult
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.outliers import largest_jump, largest_reset
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tail_search import StressedBatch

CENTRAL = {-2: (0, -1 / 4), -1: (-1 / 2, 0), 1: (1 / 2, 0), 2: (0, 1 / 4)}
FORWARD = {0: (-3 / 2, -3 / 4), 1: (2, 0), 2: (-1 / 2, 1), 4: (0, -1 / 4)}
"""By the offset, in widths: the coefficients in h D(h) and in h D(2h). Both have order 2."""
_OF_THE_CHANGE = 0.5
"""The error of D(h) is a third of D(2h) - D(h) if the value is smooth, and more near a kink."""


class DifferenceSampler(Sampler):
    def __init__(self, job: Job) -> None:
        assert job.difference is not None
        super().__init__(job)
        self._width, variants, self._spread = job.difference
        self._samplers = [
            Sampler(replace(job, model=v.model, quantity=v.quantity, difference=None))
            for v in variants
        ]
        self._narrow, self._wide = np.array([variant.coefficients for variant in variants]).T

    @functools.cached_property
    def problem(self) -> Problem:
        plain = Sampler(self.job).problem
        # In a narrow quotient an event that comes or goes is seldom seen, and counts for much.
        change = (
            1.0
            if plain.binary
            else max(
                largest_jump(self.job.model, self.job.quantity),
                self._spread * plain.jumpy,
                largest_reset(self.job.model, self.job.quantity),
            )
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
        """The quotient of paths under one stress. Their weights differ little, and the largest is
        taken."""
        runs = [
            sampler.stressed(
                replace(batch, grid=replace(sampler.grid, coarsest=batch.grid.coarsest)), budget
            )
            for sampler in self._samplers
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
            [self._columns(ends) for ends in zip(*side, strict=True)]
            for side in zip(*runs, strict=True)
        )
        everything = [ends for run in runs for side in run for ends in side]
        nearest = [
            (s, run)
            for s, run, c in zip(self._samplers, runs, self._narrow, strict=True)
            if c and coarse
        ]
        margins = (counts_of(s.margins(a[0]), s.margins(b[0])) for s, (a, b) in nearest)
        return Stats(
            widths=(self._width,),
            term=moments_of(np.mean(fine, axis=0) - (np.mean(coarse, axis=0) if coarse else 0)),
            fine=moments_of(fine[0]),
            coarse=moments_of(coarse[0]) if coarse else None,
            cost=budget.cost,
            fine_cost=sum(own[0].substeps for own, _ in runs),
            mismatches=0,
            fired=tuple(np.flatnonzero(sum(ends.firings for ends in everything)).tolist()),
            margins=tuple(itertools.chain(*margins)),
            open=self._open([own[0] for own, _ in runs]),
            close_calls=tuple(count for own, _ in runs for count in own[0].rounding.counts()),
        )

    def _columns(self, of_each: tuple[BatchResult, ...]) -> Array:
        """As for a smoother: D(h) with its likely error taken off; D(h); and their difference."""
        values = np.array(
            [
                s.payoff.evaluate(e.values)[0][0]
                for s, e in zip(self._samplers, of_each, strict=True)
            ]
        )
        changes = values - values[0]  # So that equal values give exactly 0.
        narrow, wide = (np.einsum("i,ij->j", own, changes) for own in (self._narrow, self._wide))
        gap = _OF_THE_CHANGE * (narrow - wide)
        return np.array([narrow + gap, narrow, gap])

    def _open(self, of_each: list[BatchResult]) -> OpenPaths | None:
        found = []
        for sampler, ends, factor in zip(self._samplers, of_each, self._narrow, strict=True):
            if factor and (own := sampler.payoff.of_open_paths(ends.values, ends.endings)):
                reach = (float(abs(factor)) * max(*own.below, *own.above),)
                found.append(own._replace(below=reach, above=reach))
        return functools.reduce(OpenPaths.merged, found) if found else None


def largest_change(ledger: Ledger, width: float) -> float:
    """About the most that one sample's value has changed from one end of D(h) to the other."""
    levels = [*ledger.singles.values(), *ledger.pairs.values()]
    return 2 * width * max(stats.fine.largest_deviation(stats.column(width)) for stats in levels)
