"""The error of an estimate, as a list of terms.

This is the one place where an interval, a status, a verdict and the warnings about accuracy are
decided. The terms themselves come from the package ``error_terms``.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from mlmc_plugins.drivers import intervals
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.ledger import Request
from mlmc_plugins.results.result import Errors, Status, Verdict

MORE_WORK = "allow a larger max_cost or max_seconds"
"""The remedy for every term that more samples or finer levels reduce."""

LARGE_SHARE = 0.5
"""A term is large if it takes more than this share of eps. A warning then names it."""

_RISK_BESIDE_A_LARGE_TERM = 0.01
"""The truth may lie at the very end of the range that a large, lasting term allows, as it does if
open paths never settle. The sampling interval then takes only this share of the usual risk. That
nearly doubles its part, which is small beside the lasting term."""

Source = Literal["smoothing", "bias", "sampling"]


@dataclass(frozen=True)
class ErrorTerm:
    """One reason why the estimate may differ from the true value."""

    bound: float
    """How large the difference may be, in the units of the estimate. It may be infinite."""
    reason: str
    """A clause that tells the user where the error comes from."""
    remedy: str = MORE_WORK
    """A clause that tells the user what to change."""
    source: Source = "bias"
    """The entry of a result's ``errors`` in which the term is counted."""
    below: float | None = None
    """How far below the estimate the truth may lie, if that is less than ``bound``."""
    above: float | None = None
    """How far above the estimate the truth may lie, if that is less than ``bound``."""
    is_verified: bool = True
    """False if the samples are too few to vouch for the bound. The run then cannot converge."""
    is_lasting: bool = False
    """True if no amount of sampling reduces the term, so the other terms must leave room for it."""
    requests: tuple[Request, ...] = ()
    """Samples that would reduce the term. The driver takes them once it needs no others."""
    needs_a_search: bool = False
    """True if the term stands only until the search for large rare values has been made."""

    def extent(self, risk: float) -> tuple[float, float]:
        """Return how far the term extends the interval downwards and upwards.

        ``risk`` is the chance with which the interval may miss. Only a random error needs it.
        """
        return (
            self.bound if self.below is None else self.below,
            self.bound if self.above is None else self.above,
        )


@dataclass(frozen=True)
class ErrorBudget:
    """An estimate with all of its error terms.

    The root-mean-square error is √((smoothing + bias)² + sampling²). The run has converged if that
    is at most eps and every term is verified. The interval adds the extent of every term in full.
    """

    estimate: float | None
    """The telescoping sum, which may stray outside [0, 1] for a probability."""
    terms: tuple[ErrorTerm, ...]
    goal: Goal
    eps: float | None
    is_probability: bool
    look: int = 0
    """How many rounds of sampling there have been. A verdict's looks share its risk."""
    covers_the_bias: bool = True
    """False for the methods ``fixed`` and ``paper``, whose status is at best ``unverified``."""
    is_complement: bool = False
    """Whether the samples, the terms and the goal are those of 1 less the property's value."""
    is_interrupted: bool = False
    more_work: str = MORE_WORK
    """What to say in place of ``MORE_WORK``, if the driver can forecast how much is needed."""

    def plus(self, terms: Iterable[ErrorTerm]) -> "ErrorBudget":
        """Return the same budget with further terms."""
        return replace(self, terms=(*self.terms, *terms))

    @property
    def value(self) -> float | None:
        """The estimate as the user sees it."""
        if self.estimate is None:
            return None
        value = self._clipped(self.estimate)
        return 1 - value if self.is_complement else value

    @property
    def is_verified(self) -> bool:
        """Whether the samples vouch for the bound of every term."""
        return all(term.is_verified for term in self.terms)

    @functools.cached_property
    def errors(self) -> Errors:
        """The sum of the verified terms from each source, or None if that is not known."""

        def total(source: Source) -> float | None:
            bounds = [t.bound for t in self.terms if t.source == source and t.is_verified]
            return sum(bounds) if bounds and sum(bounds) < math.inf else None

        return Errors(total("smoothing"), total("bias"), total("sampling"))

    @property
    def interval(self) -> tuple[float, float]:
        low, high = self._interval
        if not self.is_complement:
            return low, high
        # The subtraction rounds, so each end is moved outwards by one floating-point number.
        return max(math.nextafter(1 - high, 0), 0), min(math.nextafter(1 - low, 1), 1)

    @functools.cached_property
    def status(self) -> Status:
        if self.is_interrupted:
            return "interrupted"
        return self._status

    @property
    def verdict(self) -> Verdict | None:
        if self.goal.relation is not None and self._status == "budget":
            return "undecided"
        return self.goal.verdict(*self._interval)

    @property
    def warnings(self) -> list[str]:
        """Why the run has not met its goal: a sentence for each remedy, the gravest first."""
        if self._status != "budget":
            return []
        largest = max(term.bound for term in self.terms)
        limit = min(LARGE_SHARE * (self.eps or 0), largest / 2)
        culprits = [t for t in self.terms if t.bound > limit or not t.is_verified]
        particular = [term for term in culprits if term.remedy != MORE_WORK]
        if any(not term.is_verified or term.bound > (self.eps or 0) for term in particular):
            culprits = particular  # More work alone would not be enough.
        reasons: dict[str, list[str]] = {}
        for term in sorted(culprits, key=lambda term: -term.bound):
            remedy = self.more_work if term.remedy == MORE_WORK else term.remedy
            reasons.setdefault(remedy, []).append(term.reason)
        return [f"{', and '.join(each)}; {remedy}" for remedy, each in reasons.items()]

    @functools.cached_property
    def _status(self) -> Status:
        if not self.is_verified:
            return "budget"
        if not self.covers_the_bias:
            return "unverified"
        rmse = self.errors.rmse
        if rmse is not None and self.eps is not None and rmse <= self.eps:
            return "converged"
        if self.goal.relation is not None and self.goal.verdict(*self._interval) != "undecided":
            return "decided"
        return "budget"

    @functools.cached_property
    def _interval(self) -> tuple[float, float]:
        if self.estimate is None:
            return self._clipped(-math.inf), self._clipped(math.inf)
        extents = [term.extent(self._risk) for term in self.terms]
        down, up = sum(down for down, _ in extents), sum(up for _, up in extents)
        low, high = self.estimate - down, self.estimate + up
        if self.is_probability:
            # An estimate that strays outside [0, 1] keeps its interval's width.
            low, high = min(low, 1 - down), max(high, up)
        return self._clipped(low), self._clipped(high)

    @property
    def _risk(self) -> float:
        """The chance with which the sampling interval may miss."""
        risk = 1 - self.goal.confidence
        if self.goal.relation is not None:
            risk = intervals.risk_at_look(self.goal.confidence, self.look)
        if lasting_error(self.terms) > LARGE_SHARE * (self.eps or 0):
            risk *= _RISK_BESIDE_A_LARGE_TERM
        return risk

    def _clipped(self, value: float) -> float:
        return min(max(value, 0.0), 1.0) if self.is_probability else value


def lasting_error(terms: Iterable[ErrorTerm]) -> float:
    """Return the part of the error that no amount of sampling reduces."""
    return sum(term.bound for term in terms if term.is_lasting)
