"""The convergence table of a property."""

import time
from typing import Unpack

from mlmc_plugins.api.options import SamplingOptions, whole
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.drivers.conditional import Conditional
from mlmc_plugins.drivers.convergence import Convergence, rates, remarks
from mlmc_plugins.drivers.error_terms import open_paths
from mlmc_plugins.drivers.fixed import Fixed, terms_of
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import Ledger, Problem
from mlmc_plugins.results.diagnosis import Diagnosis
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.version import __version__

DEFAULT_LEVELS, MOST_LEVELS, DEFAULT_SAMPLES = 7, 30, 50_000


def diagnose(
    model: ModelLike,
    property: str | None = None,
    *,
    levels: int | None = None,
    **options: Unpack[SamplingOptions],
) -> Diagnosis:
    """Take ``samples`` on each of ``levels`` levels, and report how they converge.

    The first level has ``steps`` steps, by default the fewest that resolve the model. ``samples``
    is one count for all levels, or one for each. A probability is smoothed only given ``delta``.

    Ctrl-C returns the levels so far.
    """
    began = time.monotonic()
    session = Session(model, options, SamplingOptions.__annotations__)
    settings, question = session.settings, session.read(property)
    check_parameters_are_read(session, [question])
    quantity = session.quantity(question, settings.delta)
    if settings.delta and (quantity.margin is None or not session.smoother.declared("order")):
        raise UsageError(f"delta has no effect: {question.text} is not smoothed")
    if not session.auto and session.smoother.declared("order") and settings.delta is None:
        raise UsageError(f"the smoother {session.smoother.name} has no effect here without delta")
    samples = _counts(settings.samples or (DEFAULT_SAMPLES,), levels)
    budget = session.budget()
    sampler = session.scouting_sampler(quantity, budget)
    if not sampler.problem.random:
        samples = (1,) * len(samples)
    study = Convergence(sampler.problem, samples, settings.delta)
    finished = session.run(sampler, study, question.text, Ledger(cost=budget.cost), budget.deadline)
    table = study.table(_as_asked(sampler, finished.ledger))
    alpha, beta, gamma = rates(table)
    interrupted = finished.ending == "interrupted"
    ending = "was interrupted" if interrupted else f"stopped at {finished.ending}"
    cut = [] if finished.ending == "done" else [f"the run {ending}"]
    unsettled = open_paths.of_levels(terms_of(finished.ledger), 0)
    notes = [*remarks(table), *(f"{term.reason}; {term.remedy}" for term in unsettled), *cut]
    return Diagnosis(
        property=question.text,
        name=question.name,
        levels=tuple(table),
        alpha=alpha,
        beta=beta,
        gamma=gamma,
        consistent=all((row.consistency or 0) <= 1 for row in table),
        complete=not cut,
        interrupted=interrupted,
        delta=settings.delta,
        cost=finished.cost,
        components=session.components(sampler.job, smoothed=settings.delta is not None),
        settings=session.record() | {"levels": len(samples)},
        seed=session.seed,
        version=__version__,
        seconds=time.monotonic() - began,
        warnings=(*session.warnings, *finished.warnings, *notes),
    )


def _as_asked(sampler: Sampler, ledger: Ledger) -> Ledger:
    """For a conditional question, the levels of the ratio."""
    terms, last = terms_of(ledger), sampler.problem.points - 1
    if not (sampler.job.quantity.is_conditional and terms):
        return ledger
    if (chance := sum(stats.term.mean(last) for stats in terms)) <= 0:
        raise UsageError("the condition hardly ever occurred; ask for more samples")
    counts = [stats.term.count for stats in terms]

    def fixed(problem: Problem, has_occurred: bool = True) -> Fixed:
        return Fixed(problem, counts, None, Goal(False, None, None, confidence=0.5, max_cost=0))

    return Conditional(sampler.problem, fixed, fixed).view(ledger, chance)[1]


def _counts(samples: tuple[int, ...], levels: int | None) -> tuple[int, ...]:
    if levels is not None and (levels := whole("levels", levels, least=2)) > MOST_LEVELS:
        raise UsageError(
            f"each level doubles the steps; ask for at most {MOST_LEVELS}, not {levels}"
        )
    if len(samples) == 1:
        return samples * (levels or DEFAULT_LEVELS)
    if levels not in (None, len(samples)):
        raise UsageError(f"{len(samples)} sample counts cannot serve {levels} levels")
    return samples
