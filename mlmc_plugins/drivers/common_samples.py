"""Common random numbers along a sweep.

Each point takes the very samples that the point before it took, and more only if it needs them. The
two estimates then have nearly the same error, so the curve through them is smooth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.ledger import Ledger, Problem, Request, Tuning

_LEAST_ERROR_RATIO = 0.85
"""Once the error has fallen below this share of what it first was, the sample counts are larger
than the sweep needs, and the next point chooses its own."""
_MOST_COST_RATIO = 1.2
"""It also does so once the cost has grown by this factor, perhaps through one unlucky point."""
_MOST_GRID_RATIO = 2.0
"""A point adopts the earlier time grid if its own is finer or coarser by at most this factor."""


@dataclass(frozen=True)
class SweepSamples:
    """The samples that one point of a sweep took, for the next point to repeat."""

    tuning: Tuning
    samples: tuple[Request, ...]
    """The requests, from the coarsest level up. A driver needs the pairs of every level up to its
    finest, and in this order they are there wherever the run is stopped."""
    levels: tuple[int, int]
    """The first and the finest level in its sum."""
    error: float
    """The error, in units of eps, of the point that first took about these samples."""
    cost: int
    """The cost of that point."""

    def adopted_by(self, own: Tuning) -> Tuning:
        """Return the next point's tuning, with this time grid if that suits it about as well."""
        ratio = self.tuning.coarsest / own.coarsest
        if own.span != self.tuning.span or not 1 / _MOST_GRID_RATIO <= ratio <= _MOST_GRID_RATIO:
            return own
        return replace(own, coarsest=self.tuning.coarsest, steps=own.steps * max(ratio, 1))

    def suits(self, own: Tuning) -> bool:
        """Return whether a point with this tuning has the same levels, and can share the
        samples."""
        return (own.coarsest, own.exact) == (self.tuning.coarsest, self.tuning.exact)


def samples_to_repeat(
    ledger: Ledger, estimate: Estimate, earlier: SweepSamples | None
) -> SweepSamples | None:
    """Return what the next point should repeat, or None if it had better start afresh."""
    tuning, levels = ledger.tuning, estimate.sum_of
    if not (tuning and levels and estimate.eps and estimate.status == "converged"):
        return None
    if tuning.splitting or ledger.failures or estimate.budget.verdict:
        return None
    error = (estimate.errors.rmse or 0) / estimate.eps
    first_error = max(error, earlier.error if earlier else 0)
    first_cost = earlier.cost if earlier else ledger.cost
    if ledger.cost > _MOST_COST_RATIO * first_cost or error < _LEAST_ERROR_RATIO * first_error:
        return None
    samples = [Request("pair", level, ledger.count("pair", level)) for level in ledger.pairs]
    samples.append(Request("single", levels[0], ledger.count("single", levels[0])))
    samples.sort(key=lambda request: request.level)
    return SweepSamples(tuning, tuple(samples), levels, first_error, first_cost)


class RepeatingDriver:
    """A driver that repeats an earlier point's samples, and then goes on as ``make``'s would."""

    def __init__(
        self, problem: Problem, earlier: SweepSamples, make: Callable[[Problem], Driver]
    ) -> None:
        self._earlier, self._driver = earlier, make(problem)
        self._with_the_same_levels = make(replace(problem, sum_of=earlier.levels))

    @property
    def forecast(self) -> float:
        return self._driver.forecast

    def plan(self, ledger: Ledger) -> list[Request]:
        if ledger.failures:
            return self._driver.plan(ledger)
        return self._missing(ledger) or self._driver.plan(ledger)

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        estimates = self._with_the_same_levels.conclude(ledger)
        return estimates if estimates[0].status == "converged" else self._driver.conclude(ledger)

    def _missing(self, ledger: Ledger) -> list[Request]:
        """Return the requests for the earlier point's samples that have not been taken yet."""
        requests = (
            replace(request, samples=request.samples - ledger.count(request.kind, request.level))
            for request in self._earlier.samples
        )
        return [request for request in requests if request.samples > 0]
