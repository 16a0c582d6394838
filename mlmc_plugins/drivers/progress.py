"""How far one point of a question has come, and what accuracy the next samples should aim at."""

import functools
import math
from dataclasses import dataclass, field, replace

from mlmc_plugins.drivers.allocation import Plan
from mlmc_plugins.drivers.assessment import Assessment, TelescopingSum
from mlmc_plugins.drivers.error_budget import LARGE_SHARE, ErrorBudget, lasting_error
from mlmc_plugins.drivers.error_terms import error_terms
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.goal import EPS_PER_DEVIATION, EPS_PER_SIZE, Goal
from mlmc_plugins.drivers.level_statistics import NO_SPREAD, most_sampled
from mlmc_plugins.findings import SMALLEST_CHANCE, TailSearch
from mlmc_plugins.ledger import Problem, Stats

SMOOTHING_SHARE = 0.3
"""The largest share of the error that smoothing may take."""

_SHARE_OF_A_LASTING_ERROR = 0.02
"""Beside a large error that sampling cannot reduce, the others need only be this share of it, or of
the estimate if that error is infinite."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 3.0
"""A smoothing error is more than noise at this many of its own standard errors."""

_MOST_SMOOTHING_ERROR = 0.8
"""A smoothing error above this share of eps leaves too little room for the other errors."""

_ATOM_IN_STANDARD_ERRORS = 4
"""A smoothing error of so many sampling errors is not expected to shrink with more samples."""

_HEAVY_TAIL_SAMPLES = 2e6
"""With no time bound, if a few samples still dominate after so many, the mean is probably infinite
and sampling stops."""

_HEAVY_TAIL_COST = 0.01
"""It also stops once such samples have taken this share of the budget."""


@dataclass(frozen=True)
class PointProgress:
    """One point's best estimate after a round, and how far that is from the goal."""

    problem: Problem
    goal: Goal
    singles: dict[int, Stats]
    pairs: dict[int, Stats]
    search: TailSearch | None
    options: list[Assessment]
    """An assessment for each smoothing width, from the widest. If the plain value may be used, it
    comes first."""
    look: int
    """How many rounds of sampling there have been."""
    plans: dict[float, tuple[Plan, float | None] | None] = field(default_factory=dict, init=False)
    """The plans that have been made from this state, by their target."""

    @functools.cached_property
    def eps(self) -> float:
        """The accuracy that the user asked for, or else the default."""
        goal, option = self.goal, self.options[0]
        size = abs(option.best_sum.value)
        if goal.eps is not None:
            return goal.eps
        if goal.rel_eps is not None:
            return goal.rel_eps * size
        if goal.probability:
            return goal.default_probability_eps
        deviation = math.sqrt(option.best_known.variance)
        if deviation <= NO_SPREAD * size:
            # With nothing but zeros there is no scale, so a random model takes 1, and an exact 0
            # needs no tolerance.
            return EPS_PER_DEVIATION * (
                size or self._size_of_the_tail or float(self.problem.random)
            )
        # By Hölder's inequality, the mean distance from the mean is at least σ / √kurtosis.
        kurtosis = most_sampled(self.singles).term.kurtosis(option.point) or 1.0
        mean_size = max(size, deviation / math.sqrt(kurtosis))
        if self.problem.is_long_run:  # The deviation depends on the length of the paths.
            return EPS_PER_SIZE * mean_size
        return min(EPS_PER_DEVIATION * deviation, EPS_PER_SIZE * mean_size)

    @functools.cached_property
    def aim(self) -> float:
        """The error to plan for. It leaves room for the terms that sampling cannot reduce."""
        lasting = lasting_error(self._first_budget.terms)
        if lasting <= LARGE_SHARE * self.eps:
            if self.problem.tuning.exact and len(self.options) == 1 and lasting:
                return self.eps * math.sqrt(1 - (lasting / self.eps) ** 2)  # It is the only bias.
            return self.eps - lasting
        if lasting == math.inf:
            size = abs(self.options[0].best_sum.value) or 1
            return max(self.eps, _SHARE_OF_A_LASTING_ERROR * size)
        return max(LARGE_SHARE * self.eps, _SHARE_OF_A_LASTING_ERROR * lasting)

    @functools.cached_property
    def chosen(self) -> Assessment:
        """The option without smoothing if that is accurate enough, and otherwise the best."""
        if enough := [o for o in self.options if o.best_sum.verified_error <= self.aim]:
            return min(enough, key=lambda o: (o.width is not None, o.best_sum.rmse))
        safe = [
            o for o in self.options if o.best_sum.smoothing <= SMOOTHING_SHARE * o.best_sum.rmse
        ]
        return min(safe or self.options, key=lambda o: (o.best_sum.verified_error, o.best_sum.rmse))

    @property
    def best_sum(self) -> TelescopingSum:
        return self.chosen.best_sum

    @property
    def evidence(self) -> Evidence:
        return self.evidence_of(self.chosen)

    @functools.cached_property
    def budget(self) -> ErrorBudget:
        return self._first_budget if self.chosen is self.options[0] else self._budget(self.chosen)

    @functools.cached_property
    def shortfall(self) -> float:
        """The factor by which the error is too large, or 0 if more samples would be of no use."""
        best_sum = self.best_sum
        reached = best_sum.verified_error
        if self.has_an_atom():
            if self.problem.has_one_width:
                return 0.0
            if reached < math.inf:
                reached = max(
                    math.hypot(best_sum.bias, best_sum.sampling), best_sum.correction_noise
                )
        if reached <= self.aim or self._is_decided or self._has_heavy_tail:
            return 0.0
        return reached / self.aim if self.aim else math.inf

    def has_an_atom(self) -> bool:
        """Return whether the smoothing error is too large at every width, and is not just noise.

        That happens if the quantity equals the threshold with a positive chance, an *atom* of its
        law.
        """
        if self.problem.has_one_width:  # A narrower one costs little, so this is given up sooner.
            (option,) = self.options
            error, noise = option.smoothing_error(option.best_sum.base, option.best_sum.finest)
            if error - _SIGNIFICANCE_IN_STANDARD_ERRORS * noise > LARGE_SHARE * self.eps:
                return True
            if error < _SIGNIFICANCE_IN_STANDARD_ERRORS * noise:
                return False  # It comes from a few outliers, which a narrower width would hide.
        sums = [option.best_sum for option in self.options]
        most = _MOST_SMOOTHING_ERROR * self.eps
        dwarfs_the_noise = all(
            r.smoothing > max(most, _ATOM_IN_STANDARD_ERRORS * r.sampling) for r in sums
        )
        return dwarfs_the_noise or all(r.smoothing > most >= 2 * r.sampling for r in sums)

    @property
    def _size_of_the_tail(self) -> float:
        """What the rare values that a search has found add to the mean."""
        found = self.search.found if self.search else ()
        own = [
            rare for rare in found if rare.point == self.options[0].point and rare.cause == "large"
        ]
        if sum(rare.chance for rare in own) < SMALLEST_CHANCE:
            return 0.0
        return sum(abs(rare.value) * rare.chance for rare in own)

    @property
    def _is_decided(self) -> bool:
        """Whether a verdict is clear, apart from checks that the driver makes once it is."""
        best_sum = self.best_sum
        if self.goal.relation is None or best_sum.verified_error == math.inf:
            return False
        if best_sum.correction_noise > self.eps:
            return self.budget.status == "decided"
        verified = tuple(term for term in self.budget.terms if term.is_verified)
        return replace(self.budget, terms=verified).status == "decided"

    @property
    def _has_heavy_tail(self) -> bool:
        """Whether so long a run is still dominated by a few samples that the mean may be
        infinite."""
        first = self.best_sum.first
        is_long = (
            first.count > _HEAVY_TAIL_SAMPLES
            or first.count * first.cost > _HEAVY_TAIL_COST * self.goal.max_cost
        )
        is_dominated = first.count < first.fewest_samples and first.variance > 0
        return self.problem.may_have_no_mean and is_dominated and is_long

    @functools.cached_property
    def _first_budget(self) -> ErrorBudget:
        return self._budget(self.options[0])

    def _budget(self, option: Assessment) -> ErrorBudget:
        return ErrorBudget(
            option.best_sum.value,
            error_terms(self.evidence_of(option)),
            self.goal,
            self.eps,
            self.problem.lies_in_unit_interval,
            self.look,
        )

    def evidence_of(self, option: Assessment) -> Evidence:
        return Evidence(
            self.problem,
            self.goal,
            self.eps,
            self.singles,
            self.pairs,
            self.search,
            option,
            self.has_an_atom,
        )
