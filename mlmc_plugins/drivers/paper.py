"""Algorithm 6 of the paper (docs/paper.md) as published, mended only where it would not run.

A mean of 0 is left out of the fit of α, because it has no logarithm. With no fit, or a rate that is
not positive, the bias test fails unless the means are all 0, and the run ends at ``LEVEL_CAP``.
Numbers in parentheses are those of the paper's equations.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.fixed import terms_of, top_up, unverified
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.ledger import Ledger, Problem, Request, Stats

LEVEL_CAP = 12
"""No finer level is added, even if the bias test still fails."""

FIRST_DELTA = 2.0**-2
"""The widest smoothing width. The algorithm starts by comparing it with half of it."""

_WIDTHS = tuple(FIRST_DELTA / 2**k for k in range(14))
"""All these widths are tallied on the same paths, so halving δ needs no new samples."""

_FIRST_SAMPLES = 100
"""A new level starts with so many samples, as in the paper."""


@dataclass(frozen=True)
class Paper:
    """The driver of ``--method paper``."""

    forecast = 0.0

    problem: Problem
    eps: float
    split: tuple[float, float, float]
    """The paper's a1, a2 and a3: the shares of the smoothing error, bias and sampling error."""
    goal: Goal
    order: int
    """The smoother's order, so that C_r = 2^order. It is 0 without smoothing."""

    def plan(self, ledger: Ledger) -> list[Request]:
        """Test the variance, the bias and the smoothing error in turn, and mend the first to
        fail."""
        terms, unit = terms_of(ledger), self.eps / sum(self.split)
        widths = _WIDTHS if self.order else ()
        if requests := top_up(ledger, [_FIRST_SAMPLES] * max(len(terms), 3), widths):
            return requests
        while True:
            delta = self._delta(ledger)
            variances = [_variance(stats, delta) for stats in terms]
            allowed = (self.split[2] * unit) ** 2
            if sum(v / s.term.count for v, s in zip(variances, terms, strict=True)) > allowed:
                return top_up(ledger, _replications(variances, allowed), widths)
            if _bias(terms, delta) > self.split[1] * unit and len(terms) <= LEVEL_CAP:
                return [Request("pair", len(terms), _FIRST_SAMPLES, widths)]
            if (
                delta in (None, _WIDTHS[-1])
                or self._smoothing(terms, delta) <= self.split[0] * unit
            ):
                return []
            ledger.halvings += 1

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        complete = not self.plan(ledger)
        terms, delta = terms_of(ledger), self._delta(ledger)
        note = (
            "--method paper is Algorithm 6 as published: its estimate of its own error can be far "
            "too small, and the interval covers sampling alone"
        )
        found = unverified(self.problem, ledger, 0, delta, self.goal, complete, note)
        if len(terms) < 3:
            return [found]
        bias, remarks = _bias(terms, delta), found.remarks
        if complete and bias > self.split[1] * self.eps / sum(self.split):
            remarks += (f"it stopped at its level cap, {LEVEL_CAP}, with its bias test unmet",)
        # These are reported, but the interval covers sampling alone.
        smoothing = self._smoothing(terms, delta)
        estimated = [
            ErrorTerm(smoothing, "the indicator is smoothed", source="smoothing", below=0, above=0),
            ErrorTerm(bias, "the time step has a bias", below=0, above=0),
        ]
        budget = replace(found.budget.plus(estimated), eps=self.eps)
        return [replace(found, budget=budget, remarks=remarks)]

    def _delta(self, ledger: Ledger) -> float | None:
        return _WIDTHS[1 + ledger.halvings] if self.order else None

    def _smoothing(self, terms: list[Stats], delta: float | None) -> float:
        """Return the change from 2δ to δ on the finest level, over C_r - 1, as in (27) and (36)."""
        if delta is None:
            return 0.0
        finest = terms[-1]
        narrow, wide = (finest.fine.mean(finest.column(w)) for w in (delta, 2 * delta))
        return float(abs(narrow - wide) / (2**self.order - 1))


def _variance(stats: Stats, delta: float | None) -> float:
    """Return the sample variance with the divisor N, as the paper has it."""
    return stats.term.variance(stats.column(delta)) * (1 - 1 / stats.term.count)


def _replications(variances: list[float], allowed: float) -> list[int]:
    """Return the counts N_l ∝ √(V_l / C_l) for a variance, with C_l = 2^l + 1, as in (28)–(31)."""
    costs = [2**level + 1 for level in range(len(variances))]
    effort = sum(math.sqrt(v * c) for v, c in zip(variances, costs, strict=True)) / allowed
    return [
        math.floor(math.sqrt(v / c) * effort) + 1 for v, c in zip(variances, costs, strict=True)
    ]


def _bias(terms: list[Stats], delta: float | None) -> float:
    """Return B_L / (2^α - 1), with α fitted by least squares, as in (32)–(35)."""
    means = {k: abs(s.term.mean(s.column(delta))) for k, s in enumerate(terms) if k}
    logs = {level: math.log2(mean) for level, mean in means.items() if mean}
    finest = len(terms) - 1
    last = [level for level in means if level >= finest - 2]
    if not any(means[level] for level in last):
        return 0.0
    alpha = -float(np.polyfit(list(logs), list(logs.values()), 1)[0]) if len(logs) > 1 else 0.0
    if alpha <= 1e-9:
        return math.inf
    return float(max(means[k] / 2 ** (alpha * (finest - k)) for k in last) / (2**alpha - 1))
