"""Algorithm 5: the levels and sample counts are given. With one level it is Algorithm 3."""

import math
from collections.abc import Sequence

from mlmc_plugins.drivers import intervals
from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.terms import summary
from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import Kind, Ledger, Problem, Request, Stats
from mlmc_plugins.results.result import Errors


class Fixed:
    forecast = 0.0

    def __init__(
        self, problem: Problem, samples: Sequence[int], delta: float | None, confidence: float
    ) -> None:
        self._problem, self._samples = problem, samples
        self._delta, self._confidence = delta, confidence

    def plan(self, ledger: Ledger) -> list[Request]:
        return top_up(ledger, self._samples, () if self._delta is None else (self._delta,))

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        complete = not self.plan(ledger)
        note = "--method fixed does not estimate its bias: the interval covers sampling alone"
        return [
            unverified(self._problem, ledger, i, self._delta, self._confidence, complete, note)
            for i in range(self._problem.points)
        ]


def terms_of(ledger: Ledger) -> list[Stats]:
    """Level 0, and the pairs that follow it without a gap."""
    terms = [ledger.singles[0]] if 0 in ledger.singles else []
    while terms and len(terms) in ledger.pairs:
        terms.append(ledger.pairs[len(terms)])
    return terms


def top_up(ledger: Ledger, counts: Sequence[int], widths: tuple[float, ...]) -> list[Request]:
    """The requests that bring each level up to its count."""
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
    confidence: float,
    complete: bool,
    note: str,
) -> Estimate:
    """The telescoping sum as it stands, with an interval for its sampling error alone."""
    terms = terms_of(ledger)
    levels = [summary(problem.steps(k), s, s.smoothed(delta, point)) for k, s in enumerate(terms)]
    value = sum(level.mean for level in levels)
    low, high, sampling = -math.inf, math.inf, None
    if levels and (not problem.random or all(level.samples > 1 for level in levels)):
        errors = [math.sqrt(level.variance / level.samples) for level in levels]
        first, exact = (levels[0].mean, levels[0].samples, errors[0]), problem.binary and not delta
        down, up = intervals.sampling_reach(
            first, math.hypot(*errors[1:]), exact and problem.random, 1 - confidence
        )
        low, high, sampling = value - down, value + up, math.hypot(*errors)
    is_bounded = problem.binary or problem.is_probability
    return Estimate(
        value=intervals.clipped(value, is_bounded) if levels else None,
        errors=Errors(None, None, sampling),
        interval=(intervals.clipped(low, is_bounded), intervals.clipped(high, is_bounded)),
        status="unverified" if complete else "budget",
        levels=tuple(levels),
        delta=delta,
        warnings=(note,) if complete else (note, "the run ended before it had all its samples"),
    )
