"""The driver for given levels and sample counts, which does not estimate its bias.

This is Algorithm 5 of the paper (docs/paper.md). With one level it is Algorithm 3, plain Monte
Carlo.
"""

import math
from collections.abc import Sequence

from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.error_budget import ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.level_statistics import summary
from mlmc_plugins.drivers.sampling_error import sampling_error
from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import Kind, Ledger, Problem, Request, Stats


class Fixed:
    """The driver of ``--method fixed``, which takes ``samples[l]`` samples on level l."""

    forecast = 0.0

    def __init__(
        self, problem: Problem, samples: Sequence[int], delta: float | None, goal: Goal
    ) -> None:
        self._problem, self._samples = problem, samples
        self._delta, self._goal = delta, goal

    def plan(self, ledger: Ledger) -> list[Request]:
        return top_up(ledger, self._samples, () if self._delta is None else (self._delta,))

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        complete = not self.plan(ledger)
        note = "--method fixed does not estimate its bias: the interval covers sampling alone"
        return [
            unverified(self._problem, ledger, i, self._delta, self._goal, complete, note)
            for i in range(self._problem.points)
        ]


def terms_of(ledger: Ledger) -> list[Stats]:
    """Return the statistics of level 0, and of the pairs above it as far as no level is missing."""
    terms = [ledger.singles[0]] if 0 in ledger.singles else []
    while terms and len(terms) in ledger.pairs:
        terms.append(ledger.pairs[len(terms)])
    return terms


def top_up(ledger: Ledger, counts: Sequence[int], widths: tuple[float, ...]) -> list[Request]:
    """Return the requests that bring each level up to its count. Any failed path is an error."""
    for failure in ledger.failures.values():
        hint = " (or the steps may be too long)" if failure.patience else ""
        raise SimulationError(failure.message + hint)
    requests = []
    for level, count in enumerate(counts):
        kind: Kind = "pair" if level else "single"
        stats = (ledger.pairs if level else ledger.singles).get(level)
        if stats and widths and not stats.widths:
            raise SimulationError(
                "smoothing needs paths to go on past the horizon, where this model or property "
                "is not defined. Use --smoother none"
            )
        if (missing := count - (stats.term.count if stats else 0)) > 0:
            requests.append(Request(kind, level, missing, widths))
    return requests


def unverified(
    problem: Problem,
    ledger: Ledger,
    point: int,
    delta: float | None,
    goal: Goal,
    complete: bool,
    note: str,
) -> Estimate:
    """Return the telescoping sum as it stands, with an interval for its sampling error alone."""
    terms = terms_of(ledger)
    levels = [summary(problem.steps(k), s, s.column(delta, point)) for k, s in enumerate(terms)]
    errors = [math.sqrt(level.variance / level.samples) for level in levels]
    if levels and (not problem.random or all(level.samples > 1 for level in levels)):
        is_binomial = problem.binary and problem.random and not delta
        first, rest = levels[0], math.hypot(*errors[1:])
        found = [sampling_error(first.mean, first.samples, errors[0], rest, is_binomial)]
    else:
        found = [ErrorTerm(math.inf, "one sample has no variance", source="sampling")]
    if not complete:
        found.append(
            ErrorTerm(0.0, "the run ended before it had all its samples", is_verified=False)
        )
    value = sum(level.mean for level in levels) if levels else None
    budget = ErrorBudget(
        value, tuple(found), goal, None, problem.lies_in_unit_interval, covers_the_bias=False
    )
    return Estimate(budget, tuple(levels), delta, remarks=(note,))
