"""The level sampler, which returns the statistics of a number of samples on one level.

With P_l the payoff of a path on level l, a single-level sample is P_l, and a coupled pair gives the
correction P_l − P_(l−1). These are the terms of the multilevel sum (Giles, 2008).
"""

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
from mlmc_plugins.ledger import Failure, Kind, Ledger, Outcome, Problem, Request, Stats
from mlmc_plugins.monitors.payoff import Payoff
from mlmc_plugins.paths.batches import Batch, BatchResult, Paths, PathSource
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.paths.recipe import Recipe
from mlmc_plugins.populations.coupled import CoupledPopulation
from mlmc_plugins.populations.paths import Population
from mlmc_plugins.randomness.coupled import Member
from mlmc_plugins.randomness.keys import root_key
from mlmc_plugins.randomness.quasi_layout import QuasiLayout
from mlmc_plugins.records import Array
from mlmc_plugins.sampling import quasi
from mlmc_plugins.sampling.job import Job, has_a_random_start, is_stochastic
from mlmc_plugins.sampling.recording import Trace, record
from mlmc_plugins.sampling.tail_search import StressedBatch, TailSearchRun
from mlmc_plugins.search.distances import distances_of
from mlmc_plugins.search.probing import COMPLETE, UNFINISHED
from mlmc_plugins.simulation.crossing import RULES
from mlmc_plugins.simulation.failure import PathFailure

REVISION = 8
"""Raise this with any change to the law of a sample, so that checkpoints never mix two laws."""

_BATCH_KINDS = ("single", "pair", "lone", "search")
"""A kind's position enters its batches' keys, so that different kinds are independent. Pilots and
pictures use ``lone`` paths, which belong to no estimate."""
_VALUES_IN_A_BATCH = 2**19
"""A batch has at most about this many payoffs, so that they stay in the processor's cache."""
_FEWEST_SAMPLES_IN_A_BATCH = 256
"""With fewer samples, the overhead of a batch would cost more than missing the cache does."""
_PAIR_COST = 1.5
"""A coupled pair costs this many fine paths, since the coarse path takes half as many steps."""

_root_key = functools.lru_cache(maxsize=64)(root_key)


class Sampler:
    """Samples the levels of one job. Nothing is compiled until a sample is asked for."""

    def __init__(self, job: Job, is_whole: bool = False) -> None:
        """With ``is_whole``, a population's paths are the very ones that ``record`` runs."""
        self.job = job = job.without_exchanges if is_whole else job
        self._is_whole = is_whole
        self.grid = job.grid

    @functools.cached_property
    def coupled_paths(self) -> PathSource:
        """The program with the coupling in it, which can run any member of a sample."""
        return self._source(self.job.recipe)

    @functools.cached_property
    def paths(self) -> PathSource:
        """The program for single-level samples, which are a little quicker without the coupling.

        The coupled program is used instead if the coupling shapes these samples too, or if a second
        compilation would not pay.
        """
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
        if plan is None or self._is_whole:
            return Paths(recipe)
        if plan.interaction is None:
            return Population(recipe, plan)
        return CoupledPopulation(recipe, plan, self.job.tuning.instants)

    @functools.cached_property
    def without_exchanges(self) -> Sampler:
        """The sampler that runs coupled units together, as a search needs."""
        return Sampler(self.job, is_whole=True) if self.job.tuning.exchanges else self

    @functools.cached_property
    def payoff(self) -> Payoff:
        return Payoff(self.job.quantity, self.job.model, self.job.smoother, self.job.tuning)

    @functools.cached_property
    def problem(self) -> Problem:
        """All that a driver is told about the question."""
        job, quantity, model = self.job, self.job.quantity, self.job.model
        parts = walk([*quantity.payoffs, *(e for call in quantity.calls for e in call.expressions)])
        widest = quantity.overrun or job.tuning.spread or math.inf
        return Problem(
            steps=self._steps,
            tuning=job.tuning,
            points=len(quantity.payoffs),
            binary=quantity.binary,
            is_open_ended=quantity.is_open_ended,
            is_long_run=quantity.is_long_run,
            ends_at_the_start=quantity.ends_at_the_start,
            certain_points=frozenset()
            if has_a_random_start(model) or quantity.is_conditional
            else quantity.points_at_the_start,
            jumpy=any(n.op in CONDITIONS or is_jump(n) for n in parts) or bool(model.transitions),
            random=is_stochastic(model)
            and (has_a_random_start(model) or not quantity.ends_at_the_start),
            order=self._weak_order(),
            widest=0.0 if quantity.signed_distance is None else widest,
        )

    def _weak_order(self) -> float:
        """Return the best weak order that the stepper, the pilot and the crossing rule allow.

        The crossing rule counts only if something depends on a noisy path between grid points.
        """
        job, quantity, model = self.job, self.job.quantity, self.job.model
        order: float = min(job.stepper.declared("weak_order"), job.tuning.best_order)
        needs = {need for call in quantity.calls for need in call.functional.declared("needs")}
        looks_between_grid_points = (
            needs & {"high", "low", "at_high", "spells"}
            or model.walls
            or quantity.monitors
            or any(t.when is not None for t in model.transitions)
        )
        if dynamics_of(model).noisy and looks_between_grid_points:
            return min(RULES[job.crossing].order, order)
        return order

    def _steps(self, level: int) -> int:
        """Return a level's number of steps, which is far below its cells if paths end early."""
        if self.job.tuning.uniform:
            return self.grid.steps(level)
        usual = 1 << (max(math.ceil(math.log2(self.job.tuning.steps)), 0) + level)
        return min(self.grid.steps(level), usual)

    @property
    def most_samples(self) -> int:
        """The most plain samples in one batch."""
        fitting = _VALUES_IN_A_BATCH // len(self.job.quantity.payoffs)
        return min(self.paths.most_paths, max(fitting, _FEWEST_SAMPLES_IN_A_BATCH))

    def most_samples_for(self, request: Request) -> int:
        if request.is_quasi_random and (layout := self.quasi_layout(request.kind, request.level)):
            return min(self.most_samples, quasi.most_in_a_batch(layout, self.paths.calls_python))
        return self.most_samples

    def quasi_layout(self, kind: Kind, level: int) -> QuasiLayout | None:
        """Return which draws of a level's paths are quasi-random, or None if none can be."""
        job = self.job
        if job.quasi == "off" or job.tuning.splitting or job.plan is not None:
            return None
        assert isinstance(self.paths, Paths)
        inputs = self.paths.path_program.path.quasi
        if not (inputs.starts or inputs.processes):
            return None
        return quasi.layout_of(job, inputs, level, is_pair=kind == "pair")

    def adapted(self, request: Request, ledger: Ledger) -> Request:
        """Return a driver's request as it will be sampled: with quasi-random points if they pay."""
        layout = request.kind != "search" and self.quasi_layout(request.kind, request.level)
        return quasi.as_quasi_random(request, ledger, self.job, layout) if layout else request

    def price(self, request: Request) -> float:
        """Forecast the path-steps in one sample."""
        tuning = self.job.tuning
        one_path = tuning.events + tuning.steps * 2.0**request.level
        return max(one_path * (_PAIR_COST if request.kind == "pair" else 1), 1.0)

    def sample(self, request: Request, deadline: float, allowance: float) -> Outcome:
        """Run one batch, and return its cost and its result.

        The result is a ``Failure`` if a path failed, and None if the budget ran out.
        """
        budget = Budget(deadline, allowance)
        batch = self.batch(
            request.kind, request.level, request.samples, bool(self.job.tuning.splitting)
        )
        batch = replace(batch, first=request.first, overrun=bool(request.widths))
        if request.is_quasi_random and (layout := self.quasi_layout(request.kind, request.level)):
            batch = quasi.with_draws(batch, layout, quasi.coordinates_of(batch, layout))
        result: Stats | TailSearch | Failure | None
        try:
            with np.errstate(all="ignore"):
                if request.kind == "search":
                    result = TailSearchRun(self.without_exchanges, request, budget).run()
                else:
                    result = self._statistics(request, batch, budget)
        except PathFailure as failure:
            if batch.overrun and self.grid.overrun:  # The model may end at the horizon.
                plain = self.sample(replace(request, widths=()), deadline, allowance - budget.cost)
                return Outcome(budget.cost + plain.cost, plain.result)
            result = Failure(str(failure), failure.patience)
        except CutOff:
            result = None
        if isinstance(result, Stats):
            # A path that is settled at time 0 takes no step. If it were free, no budget would end.
            return Outcome(max(budget.cost, request.samples), result)
        return Outcome(budget.cost, result)

    def batch(self, kind: str, level: int, size: int, *key: int) -> Batch:
        """Return a batch whose key depends on the seed, the kind, the level and ``key``."""
        bits = _root_key(self.job.seed, _BATCH_KINDS.index(kind), level, *key)
        return Batch(bits, size, self.grid, level, most_steps=self.job.tuning.most_steps)

    def outcomes(self, batch: Batch, budget: Budget) -> tuple[Array, Array]:
        """Run a batch, and return its ``BatchResult.values`` and each path's first payoff.

        The payoff is NaN on a path that was given up, or that fails the question's condition.
        """
        with np.errstate(all="ignore"):
            result = self.paths.run(batch, budget)
            plain = self.payoff.evaluate(result.values)[0]
        counts = plain[-1] > 0 if self.job.quantity.is_conditional else np.full(batch.size, True)
        if result.endings is not None:
            counts &= result.endings.is_open == 0
        return result.values, np.where(counts, plain[0], np.nan)

    def stressed(self, batch: Batch, budget: Budget) -> StressedBatch:
        """Run a batch for the search for large rare values, whose ``inputs`` are stresses."""
        result, job = self.paths.run(batch, budget), self.job
        endings, log_weights = result.of_inputs[:2]
        if result.endings is not None:
            is_open = (result.endings.is_open > 0) & (endings == COMPLETE)
            endings = np.where(is_open, UNFINISHED, endings)
        outcome = dict(zip(self.payoff.rows, result.values, strict=True))
        bands = job.bands if job.plan is None else ()
        is_met = distances_of(bands, job.model, outcome, result.of_inputs[2:]) <= 0
        values = self.payoff.unchecked(result.values)
        return StressedBatch(values, log_weights, endings, is_met.sum(axis=1), result.firings)

    def record(self, batch: Batch, chosen: Sequence[int], budget: Budget) -> list[Trace]:
        """Run the chosen paths of a batch again, and return all their states."""
        return record(replace(self.job.recipe, coupling=None), batch, chosen, budget)

    def members(
        self, request: Request, batch: Batch, budget: Budget
    ) -> tuple[list[BatchResult], list[BatchResult]]:
        """Run the fine members of the samples, and the coarse ones if they are coupled pairs."""
        paths = self.source_for(request)

        def run(members: Sequence[Member], level: int) -> list[BatchResult]:
            return [paths.run(replace(batch, member=m, level=level), budget) for m in members]

        if request.kind == "single":
            return run(paths.noise.first, request.level), []
        return run(paths.noise.fine, request.level), run(paths.noise.coarse, request.level - 1)

    def _statistics(self, request: Request, batch: Batch, budget: Budget) -> Stats:
        """Run the samples and summarise them.

        All but the term of the multilevel sum is measured on the first fine and coarse members.
        """
        fine, coarse = self.members(request, batch, budget)
        of_fine, of_coarse = ([result.values for result in side] for side in (fine, coarse))
        moments = self.payoff.moments(of_fine, of_coarse, request.widths, batch.quasi_numbers)
        fired = np.flatnonzero(sum(result.firings for result in (*fine, *coarse)))
        return Stats(
            request.widths,
            **moments._asdict(),
            cost=budget.cost,
            fine_cost=fine[0].substeps,
            mismatches=int(np.count_nonzero(fine[0].modes != coarse[0].modes)) if coarse else 0,
            fired=tuple(fired.tolist()),
            margins=counts_of(self.margins(fine[0]), self.margins(coarse[0])) if coarse else (),
            unfinished=self.payoff.unfinished(fine[0].values),
            open=self.payoff.of_open_paths(fine[0].values, fine[0].endings),
            close_calls=fine[0].rounding.counts(),
            rounding_error=float(fine[0].rounding.of_payoff.sum()),
        )

    def margins(self, result: BatchResult) -> Iterator[Margin]:
        """Yield the margins that the paths recorded, and then those of the payoff."""
        yield from result.margins
        yield from self._payoff_margins.read(result.values, result.overshoots)

    @functools.cached_property
    def _payoff_margins(self) -> PayoffMargins:
        return PayoffMargins(self.job.quantity, self.job.model)
