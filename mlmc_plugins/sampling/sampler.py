"""The level sampler: statistics of so many samples on a level."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions.expr import CONDITIONS, walk
from hybrid_models.model import Model
from mlmc_plugins.host.selected import Selected
from mlmc_plugins.ledger import Failure, Outcome, Problem, Request, Stats, Survey
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.breakdown import Breakdown
from mlmc_plugins.sampling.bundle import Bundle
from mlmc_plugins.sampling.engine import Engine
from mlmc_plugins.sampling.grid import Grid
from mlmc_plugins.sampling.layout import IMMORTAL
from mlmc_plugins.sampling.paths import CutOff, Observer, Run
from mlmc_plugins.sampling.payoff import Payoff, moments_of
from mlmc_plugins.sampling.quantity import Quantity
from mlmc_plugins.sampling.random import Stream
from mlmc_plugins.sampling.survey import Surveyor

REVISION = 1
"""Raise this with any change to the law of a sample, so that checkpoints never mix two laws."""

_KINDS = ("single", "pair", "survey")

# Freeing one large block makes glibc keep its memory between steps, instead of handing each
# batch's arrays back to the system and faulting them in again.
np.empty(2**21)


@dataclass(frozen=True)
class Job:
    """All that a worker needs to build the sampler."""

    model: Model
    quantity: Quantity
    stepper: Selected
    coupling: Selected
    smoother: Selected
    crossing: str
    coarsest: int
    seed: int


class Sampler:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.engine = Engine(job.model, job.quantity, job.stepper, job.crossing)
        self.grid = Grid(job.quantity.knots, job.coarsest, job.quantity.overrun)
        self.payoff = Payoff(self.engine.layout, job.smoother)
        self._surveyor = Surveyor(self.engine, self.payoff, self.grid)

    @functools.cached_property
    def problem(self) -> Problem:
        job, quantity, layout = self.job, self.job.quantity, self.engine.layout
        noisy = layout.dynamics.noisy
        looks_between = bool(noisy and (layout.faces or self.engine.tallies.peaks))
        order = 0.5 if looks_between and job.crossing != "bridge" else 1.0
        parts = walk([*quantity.payoffs, *(call.expression for call in quantity.calls)])
        kinked = any(n.op in CONDITIONS or n.op == "floor" for n in parts)
        return Problem(
            steps=self.grid.steps,
            points=len(quantity.payoffs),
            binary=quantity.binary,
            jumpy=kinked or bool(job.model.transitions),
            random=layout.random,
            order=min(order, job.stepper.declared("weak_order")),
            widest=0.0 if quantity.margin is None else quantity.overrun or float("inf"),
            transitions=tuple(transition.label for transition in job.model.transitions),
        )

    def lanes(self, level: int) -> int:
        """The most paths in a batch: enough to hide Python's overhead, few enough for the cache.

        Long steps bring many events each, which take more memory and need fewer paths.
        """
        lanes = min(self._most_lanes, max(2048 * self.grid.steps(level), 24576))
        return lanes - 8  # Rows a power of two long would compete for cache sets.

    @functools.cached_property
    def _most_lanes(self) -> int:
        d, m = len(self.job.model.variables), len(self.job.model.noises)
        rows = d + m + len(self.job.quantity.payoffs) // 8
        lanes = min(max(2**18 // max(rows, 2), 2048), 2**20 // max(rows, 1))
        if lanes * d * m > 2**21 and self.engine.builds_matrices():
            lanes = 2**21 // (d * m)
        return max(lanes, 64)

    def sample(
        self, request: Request, key: tuple[int, ...], deadline: float, allowance: float
    ) -> Outcome:
        """One batch. ``key`` tells it from all others of its kind and level."""
        stream = Stream(self.job.seed, _KINDS.index(request.kind), request.level, *key)
        run = Run(stream, deadline, allowance)
        result: Stats | Survey | Failure | None
        try:
            with np.errstate(all="ignore"):
                result = self._run(request, run)
        except Breakdown as breakdown:
            result = Failure(str(breakdown), breakdown.patience)
        except CutOff:
            result = None
        return Outcome(run.cost, result)

    def values(
        self, level: int, n: int, batch: int = 0, observer: Observer | None = None
    ) -> tuple[Array, int]:
        """The value of each of n paths, all taken to the horizon, and their cost."""
        run = Run(Stream(self.job.seed, len(_KINDS), level, batch), observer=observer)
        with np.errstate(all="ignore"):
            bundle = Bundle(self.engine, run, self.engine.start(n, run, IMMORTAL))
            bundle.run_alone(self.grid.stretches(level))
            return self.payoff.evaluate(bundle.outcomes[0])[0][0], run.cost

    def _run(self, request: Request, run: Run) -> Stats | Survey:
        level, widths = request.level, request.widths
        if request.kind == "survey":
            return self._surveyor.survey(level, request.samples, run)
        bundle = Bundle(self.engine, run, self.engine.start(request.samples, run))
        stretches = self.grid.stretches(level, overrun=bool(widths))
        if request.kind == "single":
            bundle.run_alone(stretches)
            moments = moments_of(self.payoff.columns(bundle.outcomes[0], widths))
            return Stats(
                widths, moments, moments, None, run.cost, run.cost, 0, tuple(sorted(run.fired))
            )
        below = self.grid.stretches(level - 1, overrun=bool(widths))
        for _ in bundle.run_coupled(stretches, below, self.job.coupling):
            pass
        columns = [self.payoff.columns(outcome, widths) for outcome in bundle.outcomes]
        fine, coarse = columns[: bundle.fine], columns[bundle.fine :]
        modes = bundle.outcomes[0][-1], bundle.outcomes[bundle.fine][-1]
        return Stats(
            widths,
            term=moments_of(_average(fine) - _average(coarse)),
            fine=moments_of(fine[0]),
            coarse=moments_of(coarse[0]),
            cost=run.cost,
            fine_cost=bundle.fine_cost,
            mismatches=int(np.count_nonzero(modes[0] != modes[1])),
            fired=tuple(sorted(run.fired)),
        )


def _average(members: list[Array]) -> Array:
    return members[0] if len(members) == 1 else np.asarray(np.mean(members, axis=0))
