"""The adaptive driver's write-up of one point: its estimate, its remarks and what more it needs."""

import math
from collections.abc import Iterator
from dataclasses import replace

from mlmc_plugins.drivers.allocation import FINEST_LEVEL
from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.error_budget import MORE_WORK, ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.drivers.level_statistics import summary
from mlmc_plugins.drivers.planning import AIM_SHARE, best_plan
from mlmc_plugins.drivers.progress import PointProgress
from mlmc_plugins.findings import SMALLEST_CHANCE
from mlmc_plugins.ledger import Ledger, Problem, Stats


def estimate_of(point: PointProgress, ledger: Ledger) -> Estimate:
    """Return what the samples say about a point."""
    problem, option, best_sum, budget = point.problem, point.chosen, point.best_sum, point.budget
    first_level = ledger.singles[best_sum.base]
    used = [(best_sum.base, first_level, best_sum.first)]
    for k in range(best_sum.base + 1, best_sum.finest + 1):
        used.append((k, ledger.pairs[k], option.statistics.corrections[k]))
    if budget.status == "budget":
        budget = replace(budget, more_work=_forecast_of_work(point))
    return Estimate(
        budget,
        levels=tuple(
            replace(
                summary(problem.steps(level), stats, stats.column(option.width, option.point)),
                quasi_gain=term.gain.at(term.count) if stats.scramblings else None,
            )
            for level, stats, term in used
        ),
        delta=option.width,
        remarks=(
            *_remarks_on_failures(problem, ledger),
            *_remarks_on_the_question(problem, first_level),
        ),
        sum_of=(best_sum.base, best_sum.finest),
        is_too_wide=budget.status == "budget" and point.has_an_atom(),
    )


def estimate_without_samples(problem: Problem, goal: Goal, point: int, ledger: Ledger) -> Estimate:
    """Return the pilot's mean, with no bound on its error, for a run that has no samples yet."""
    mean = problem.tuning.guess[point] if problem.tuning.guess else None
    term = ErrorTerm(math.inf, "the run ended before it had any samples", is_verified=False)
    budget = ErrorBudget(mean, (term,), goal, goal.eps, problem.lies_in_unit_interval)
    return Estimate(budget, remarks=tuple(_remarks_on_failures(problem, ledger)))


def _remarks_on_failures(problem: Problem, ledger: Ledger) -> Iterator[str]:
    """Tell of paths that could not be simulated, among the samples or in the search."""
    if ledger.failures:
        level = max(ledger.failures)
        yield (
            f"levels of up to {problem.describe_steps(level)} were given up, because "
            f"{ledger.failures[level].message}"
        )
    if ledger.search and ledger.search.undefined > SMALLEST_CHANCE:
        yield (
            f"with a chance of about {ledger.search.undefined:.1g} or more, a path comes to "
            "where the model is not defined, and the estimate leaves such paths out; keep the "
            "arguments of sqrt, log, / and tables in range"
        )


def _remarks_on_the_question(problem: Problem, first_level: Stats) -> Iterator[str]:
    """Tell of signs that the question is not the one that the user meant to ask."""
    if not (first_level.cost or problem.ends_at_the_start):
        yield (
            "every path was settled by its start values, at time 0; check that the property's "
            "condition is the right way round"
        )
    if first_level.unfinished and not problem.binary:
        share = first_level.unfinished / first_level.term.count
        yield (
            f"{100 * share:.3g}% of the paths had not left by the horizon of the time of exit, "
            "and count as leaving then; the mean time to leave is longer"
        )


def _forecast_of_work(point: PointProgress) -> str:
    """Return the remedy for the errors that more samples or finer levels would reduce."""
    if not point.eps:
        return (
            "the estimate is 0 so far, which no relative accuracy can be met for, so allow a "
            "larger max_cost, or give eps if the answer may be 0"
        )
    if point.best_sum.bias == math.inf or not point.shortfall:
        return MORE_WORK
    if (found := best_plan(point, point.aim * AIM_SHARE)) is None:
        steps = point.problem.describe_steps(FINEST_LEVEL)
        return f"eps {point.eps:.3g} would need more than {steps} a path, so ask for a larger eps"
    plan, _ = found
    return (
        f"eps {point.eps:.3g} would take about {plan.cost:.1e} more path-steps, so "
        f"{MORE_WORK}, or ask for a larger eps"
    )
