"""How far one point of a question has come, and what accuracy the next samples should aim at."""

import functools
import math
from dataclasses import dataclass, replace

from mlmc_plugins.drivers.assessment import Assessment, Reading
from mlmc_plugins.drivers.error_budget import LARGE_SHARE, ErrorBudget, lasting_error
from mlmc_plugins.drivers.error_terms import error_terms
from mlmc_plugins.drivers.evidence import Evidence
from mlmc_plugins.drivers.goal import EPS_PER_DEVIATION, EPS_PER_SIZE, Goal
from mlmc_plugins.drivers.terms import NO_SPREAD, most_sampled
from mlmc_plugins.findings import SMALLEST_CHANCE, TailSearch
from mlmc_plugins.ledger import Problem, Stats

SMOOTHING_SHARE = 0.3
"""The largest share of the error that smoothing may take."""

_SHARE_OF_A_LASTING_ERROR = 0.02
"""Beside a large error that sampling cannot reduce, the others need only be this share of it, or of
the estimate if that error is infinite."""

_SIGNIFICANCE_IN_STANDARD_ERRORS = 3.0

_MOST_SMOOTHING_ERROR = 0.8
"""A smoothing error above this share of eps leaves too little room for the other errors."""

_HEAVY_TAIL_SAMPLES = 2e6
_HEAVY_TAIL_COST = 0.01
"""If a few samples still dominate after so many, or after this share of the budget, the mean is
probably infinite, and sampling stops."""


@dataclass(frozen=True)
class PointProgress:
    problem: Problem
    goal: Goal
    singles: dict[int, Stats]
    pairs: dict[int, Stats]
    search: TailSearch | None
    options: list[Assessment]
    """One for each smoothing width: first none, if that is allowed, and then from the widest."""
    look: int
    """How many rounds of sampling there have been."""

    @functools.cached_property
    def eps(self) -> float:
        """The accuracy that the user asked for, or else the default."""
        goal, option = self.goal, self.options[0]
        size = abs(option.reading.value)
        if goal.eps is not None:
            return goal.eps
        if goal.rel_eps is not None:
            return goal.rel_eps * size
        if goal.probability:
            return goal.default_probability_eps
        deviation = math.sqrt(option.best_known.seen)
        if deviation <= NO_SPREAD * size:
            # With nothing but zeros there is no scale, so a random model takes 1, and an exact 0
            # needs no tolerance.
            return EPS_PER_DEVIATION * (
                size or self._size_of_the_tail or float(self.problem.random)
            )
        # By Hölder's inequality, the mean distance from the mean is at least σ / √kurtosis.
        kurtosis = most_sampled(self.singles).term.kurtosis(option.point) or 1.0
        mean_size = max(size, deviation / math.sqrt(kurtosis))
        return min(EPS_PER_DEVIATION * deviation, EPS_PER_SIZE * mean_size)

    @functools.cached_property
    def aim(self) -> float:
        """The error to plan for. It leaves room for the terms that sampling cannot reduce."""
        lasting = lasting_error(self._first_budget.terms)
        if lasting <= LARGE_SHARE * self.eps:
            return self.eps - lasting
        if lasting == math.inf:
            size = abs(self.options[0].reading.value) or 1
            return max(self.eps, _SHARE_OF_A_LASTING_ERROR * size)
        return max(LARGE_SHARE * self.eps, _SHARE_OF_A_LASTING_ERROR * lasting)

    @functools.cached_property
    def chosen(self) -> Assessment:
        """The option without smoothing if that is accurate enough, and otherwise the best."""
        if enough := [o for o in self.options if o.reading.trusted_to <= self.aim]:
            return min(enough, key=lambda o: (o.width is not None, o.reading.rmse))
        safe = [o for o in self.options if o.reading.smoothing <= SMOOTHING_SHARE * o.reading.rmse]
        return min(safe or self.options, key=lambda o: (o.reading.trusted_to, o.reading.rmse))

    @property
    def reading(self) -> Reading:
        return self.chosen.reading

    @property
    def evidence(self) -> Evidence:
        return self._evidence_of(self.chosen)

    @functools.cached_property
    def budget(self) -> ErrorBudget:
        return self._first_budget if self.chosen is self.options[0] else self._budget(self.chosen)

    @functools.cached_property
    def shortfall(self) -> float:
        """How many times too large the error is, or 0 if more samples would be of no use."""
        reading = self.reading
        reached = reading.trusted_to
        if self.has_an_atom():
            if self.problem.has_one_width:
                return 0.0
            if reached < math.inf:
                reached = max(math.hypot(reading.bias, reading.sampling), reading.evidence_error)
        if reached <= self.aim or self._is_decided or self._has_heavy_tail:
            return 0.0
        return reached / self.aim if self.aim else math.inf

    def has_an_atom(self) -> bool:
        """Whether the smoothing error is too large at every width, and is not just noise."""
        if self.problem.has_one_width:  # A narrower one costs little, so this is given up sooner.
            (option,) = self.options
            error, noise = option.smoothing_error(option.reading.base, option.reading.finest)
            if error - _SIGNIFICANCE_IN_STANDARD_ERRORS * noise > LARGE_SHARE * self.eps:
                return True
            if error < _SIGNIFICANCE_IN_STANDARD_ERRORS * noise:
                return False  # It comes from a few outliers, which a narrower width would hide.
        readings = [option.reading for option in self.options]
        most = _MOST_SMOOTHING_ERROR * self.eps
        dwarfs_the_noise = all(r.smoothing > max(most, 4 * r.sampling) for r in readings)
        return dwarfs_the_noise or all(r.smoothing > most >= 2 * r.sampling for r in readings)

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
        reading = self.reading
        if self.goal.relation is None or reading.trusted_to == math.inf:
            return False
        if reading.evidence_error > self.eps:
            return self.budget.status == "decided"
        verified = tuple(term for term in self.budget.terms if term.is_verified)
        return replace(self.budget, terms=verified).status == "decided"

    @property
    def _has_heavy_tail(self) -> bool:
        first = self.reading.first
        is_long = (
            first.count > _HEAVY_TAIL_SAMPLES
            or first.count * first.cost > _HEAVY_TAIL_COST * self.goal.max_cost
        )
        is_dominated = first.count < first.fewest and first.seen > 0
        return self.problem.may_have_no_mean and is_dominated and is_long

    @functools.cached_property
    def _first_budget(self) -> ErrorBudget:
        return self._budget(self.options[0])

    def _budget(self, option: Assessment) -> ErrorBudget:
        return ErrorBudget(
            option.reading.value,
            error_terms(self._evidence_of(option)),
            self.goal,
            self.eps,
            self.problem.lies_in_unit_interval,
            self.look,
        )

    def _evidence_of(self, option: Assessment) -> Evidence:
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
