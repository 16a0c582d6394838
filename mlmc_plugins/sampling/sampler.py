"""The level sampler: statistics of so many samples on a level."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.expr import CONDITIONS, walk
from mlmc_plugins.diagnostics.margin import Margin, counts_of
from mlmc_plugins.diagnostics.payoff import PayoffMargins
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.findings import TailSearch
from mlmc_plugins.ledger import Failure, Outcome, Problem, Request, Stats
from mlmc_plugins.monitors.payoff import Payoff, moments_of
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths, PathSource
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.populations.paths import Population
from mlmc_plugins.randomness.coupled import Member
from mlmc_plugins.randomness.keys import fresh_keys
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job, is_stochastic
from mlmc_plugins.sampling.recording import Trace, record
from mlmc_plugins.sampling.tail_search import StressedBatch, TailSearchRun
from mlmc_plugins.search.distances import distances_of
from mlmc_plugins.search.probing import COMPLETE, UNFINISHED
from mlmc_plugins.simulation.crossing import RULES
from mlmc_plugins.simulation.failure import PathFailure

REVISION = 5
"""Raise this with any change to the law of a sample, so that checkpoints never mix two laws."""

_KINDS = ("single", "pair", "lone", "search")
_VALUES_IN_A_BATCH = 2**19
"""So that a batch's columns stay in the processor's cache."""


class Sampler:
    """Nothing is compiled until a sample is asked for."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.grid = job.grid

    @functools.cached_property
    def coupled_paths(self) -> PathSource:
        return self._source(self.job.recipe)

    @functools.cached_property
    def paths(self) -> PathSource:
        """For lone paths, which are a little quicker with no coupling in their program."""
        coupling = self.job.coupling
        saves_compiling = coupling.declared("traceable") and not self.job.tuning.uniform
        if saves_compiling or coupling.implements("first_level"):
            return self.coupled_paths
        return self._source(replace(self.job.recipe, coupling=None))

    def prepare(self) -> None:
        """Compile now, and not at the first sample."""
        self.source_for(Request("single", 0, 1))

    def source_for(self, request: Request) -> PathSource:
        return self.coupled_paths if request.kind == "pair" else self.paths

    def _source(self, recipe: Recipe) -> PathSource:
        plan = self.job.plan
        return Paths(recipe) if plan is None else Population(recipe, plan)

    @functools.cached_property
    def payoff(self) -> Payoff:
        return Payoff(self.job.quantity, self.job.model, self.job.smoother, self.job.tuning)

    @functools.cached_property
    def problem(self) -> Problem:
        job, quantity, model = self.job, self.job.quantity, self.job.model
        noisy = bool(dynamics_of(model).noisy)
        peaks = any(
            {"high", "low", "at_high", "spells"} & call.functional.declared("needs")
            for call in quantity.calls
        )
        looks_between = (
            peaks
            or model.walls
            or quantity.monitors
            or any(t.when is not None for t in model.transitions)
        )
        parts = walk([*quantity.payoffs, *(e for call in quantity.calls for e in call.expressions)])
        return Problem(
            steps=self._steps,
            tuning=job.tuning,
            points=len(quantity.payoffs),
            binary=quantity.binary,
            is_open_ended=quantity.is_open_ended,
            jumpy=any(n.op in CONDITIONS or is_jump(n) for n in parts) or bool(model.transitions),
            random=is_stochastic(model),
            order=min(
                RULES[job.crossing].order if noisy and looks_between else math.inf,
                job.stepper.declared("weak_order"),
                job.tuning.best_order,
            ),
            widest=0.0
            if quantity.margin is None
            else quantity.overrun or job.tuning.spread or math.inf,
        )

    def _steps(self, level: int) -> int:
        """Paths that end long before the horizon take far fewer steps than there are cells."""
        usual = 2 ** max(math.ceil(math.log2(self.job.tuning.steps)), 0) << level
        return (
            self.grid.steps(level)
            if self.job.tuning.uniform
            else min(self.grid.steps(level), usual)
        )

    @property
    def most_samples(self) -> int:
        """In one batch."""
        return min(
            self.paths.most_paths, max(_VALUES_IN_A_BATCH // len(self.job.quantity.payoffs), 256)
        )

    def price(self, request: Request) -> float:
        """A forecast of the path-steps in one sample."""
        tuning = self.job.tuning
        one_path = tuning.events + tuning.steps * 2.0**request.level
        return max(one_path * (1.5 if request.kind == "pair" else 1), 1.0)

    def sample(self, request: Request, deadline: float, allowance: float) -> Outcome:
        """One batch."""
        budget = Budget(deadline, allowance)
        batch = self.batch(
            request.kind, request.level, request.samples, bool(self.job.tuning.splitting)
        )
        batch = replace(batch, first=request.first, overrun=bool(request.widths))
        result: Stats | TailSearch | Failure | None
        try:
            with np.errstate(all="ignore"):
                if request.kind == "search":
                    result = TailSearchRun(self, request, budget).run()
                else:
                    result = self._statistics(request, batch, budget)
        except PathFailure as breakdown:
            if batch.overrun and self.grid.overrun:  # The model may end at the horizon.
                plain = self.sample(replace(request, widths=()), deadline, allowance - budget.cost)
                return Outcome(budget.cost + plain.cost, plain.result)
            result = Failure(str(breakdown), breakdown.patience)
        except CutOff:
            result = None
        # A path that is settled at time 0 takes no step, but must not be free, or no budget ends.
        return Outcome(max(budget.cost, request.samples * isinstance(result, Stats)), result)

    def batch(self, kind: str, level: int, size: int, *key: int) -> Batch:
        bits = fresh_keys(1, self.job.seed, _KINDS.index(kind), level, *key)
        return Batch(bits, size, self.grid, level, most_steps=self.job.tuning.most_steps)

    def outcomes(self, batch: Batch, budget: Budget) -> tuple[Array, Array]:
        """Each path's outcome; and its value at the first point, or NaN if it does not count."""
        with np.errstate(all="ignore"):
            ends = self.paths.run(batch, budget)
            plain = self.payoff.evaluate(ends.values)[0]
        counts = plain[-1] > 0 if self.job.quantity.is_conditional else np.full(batch.size, True)
        if ends.endings is not None:
            counts &= ends.endings.is_open == 0
        return ends.values, np.where(counts, plain[0], np.nan)

    def stressed(self, batch: Batch, budget: Budget) -> StressedBatch:
        """Run a batch whose ``inputs`` are stresses."""
        ends, job = self.paths.run(batch, budget), self.job
        endings, log_weights = ends.of_inputs[:2]
        if ends.endings is not None:
            is_open = (ends.endings.is_open > 0) & (endings == COMPLETE)
            endings = np.where(is_open, UNFINISHED, endings)
        outcome = dict(zip(self.payoff.rows, ends.values, strict=True))
        bands = job.bands if job.plan is None else ()
        is_met = distances_of(bands, job.model, outcome, ends.of_inputs[2:]) <= 0
        values = self.payoff.unchecked(ends.values)
        return StressedBatch(values, log_weights, endings, is_met.sum(axis=1), ends.firings)

    def record(self, batch: Batch, chosen: Sequence[int], budget: Budget) -> list[Trace]:
        return record(replace(self.job.recipe, coupling=None), batch, chosen, budget)

    def members(
        self, request: Request, batch: Batch, budget: Budget
    ) -> tuple[list[BatchResult], list[BatchResult]]:
        """The fine paths of the samples, and the coarse ones if they are pairs."""
        paths = self.source_for(request)

        def run(members: Sequence[Member], level: int) -> list[BatchResult]:
            return [paths.run(replace(batch, member=m, level=level), budget) for m in members]

        if request.kind == "single":
            return run(paths.noise.first, request.level), []
        return run(paths.noise.fine, request.level), run(paths.noise.coarse, request.level - 1)

    def _statistics(self, request: Request, batch: Batch, budget: Budget) -> Stats:
        (fine, coarse), widths = self.members(request, batch, budget), request.widths
        fine_values = [self.payoff.columns(ends.values, widths) for ends in fine]
        fired = tuple(np.flatnonzero(sum(ends.firings for ends in (*fine, *coarse))).tolist())
        lone = moments_of(fine_values[0])
        singles = Stats(
            widths,
            term=lone if len(fine) == 1 or coarse else moments_of(_average(fine_values)),
            fine=lone,
            coarse=None,
            cost=budget.cost,
            fine_cost=fine[0].substeps,
            mismatches=0,
            fired=fired,
            unfinished=self.payoff.unfinished(fine[0].values),
            open=self.payoff.of_open_paths(fine[0].values, fine[0].endings),
            close_calls=fine[0].rounding.counts(),
            rounding_error=float(fine[0].rounding.of_payoff.sum()),
        )
        if not coarse:
            return singles
        coarse_values = [self.payoff.columns(ends.values, widths) for ends in coarse]
        return replace(
            singles,
            term=moments_of(_average(fine_values) - _average(coarse_values)),
            coarse=moments_of(coarse_values[0]),
            mismatches=int(np.count_nonzero(fine[0].modes != coarse[0].modes)),
            margins=counts_of(self.margins(fine[0]), self.margins(coarse[0])),
        )

    def margins(self, ends: BatchResult) -> Iterator[Margin]:
        yield from ends.margins
        yield from self._payoff_margins.read(ends.values, ends.overshoots)

    @functools.cached_property
    def _payoff_margins(self) -> PayoffMargins:
        return PayoffMargins(self.job.quantity, self.job.model)


def _average(members: list[Array]) -> Array:
    return members[0] if len(members) == 1 else np.asarray(np.mean(members, axis=0))
