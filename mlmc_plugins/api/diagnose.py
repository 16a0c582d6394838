"""``diagnose`` samples a property on a fixed set of levels, to show how it converges."""

import time
from typing import Unpack

from mlmc_plugins.api.long_run import choose_a_length
from mlmc_plugins.api.options import SamplingOptions, whole
from mlmc_plugins.api.session import ENDING_WARNINGS, ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.drivers.conditional import Conditional
from mlmc_plugins.drivers.convergence import Convergence, rates, remarks
from mlmc_plugins.drivers.error_terms import open_paths
from mlmc_plugins.drivers.fixed import Fixed, terms_of
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import Ledger, Problem
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.results.diagnosis import Diagnosis
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.version import __version__

DEFAULT_LEVELS = 7
"""The rates are fitted to the four finest levels, so this leaves out the coarsest corrections."""

DEFAULT_SAMPLES = 50_000
"""More samples on each level show smaller corrections, and take longer."""

MOST_LEVELS = 30
"""Each level doubles the steps, so one path of a finer level would take over a billion."""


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
    if obstacle := choose_a_length(session, question):
        session.warnings += (obstacle,)
    quantity = session.quantity(question, settings.delta)
    _check_smoothing(session, quantity, question.text)
    samples = _sample_counts(settings.samples or (DEFAULT_SAMPLES,), levels)
    budget = session.budget()
    sampler = session.tuned_sampler_or_error(quantity, budget)
    if not sampler.problem.random:
        samples = (1,) * len(samples)
    study = Convergence(sampler.problem, samples, settings.delta)
    finished = session.run(sampler, study, question.text, Ledger(cost=budget.cost), budget.deadline)
    table = study.table(_ledger_of_the_answer(sampler, finished.ledger))
    alpha, beta, gamma = rates(table)
    interrupted = finished.ending == "interrupted"
    sampled = terms_of(finished.ledger)
    are_abandoned = any(stats.open and stats.open.abandoned for stats in sampled)
    unsettled = open_paths.of_levels(sampled, 0) if are_abandoned else ()
    notes = [*remarks(table), *(f"{term.reason}; {term.remedy}" for term in unsettled)]
    if finished.ending in ENDING_WARNINGS:
        notes.append(ENDING_WARNINGS[finished.ending])
    return Diagnosis(
        property=question.text,
        name=question.name,
        levels=tuple(table),
        alpha=alpha,
        beta=beta,
        gamma=gamma,
        consistent=all((row.consistency or 0) <= 1 for row in table),
        complete=finished.ending == "done",
        interrupted=interrupted,
        step_limits=tuple(limit._asdict() for limit in sampler.job.tuning.step_limits),
        delta=settings.delta,
        cost=finished.cost,
        components=session.components(sampler.job, smoothed=settings.delta is not None),
        settings=session.record() | {"levels": len(samples)},
        seed=session.seed,
        version=__version__,
        seconds=time.monotonic() - began,
        warnings=(*session.warnings, *finished.warnings, *notes),
    )


def _check_smoothing(session: Session, quantity: Quantity, text: str) -> None:
    """Refuse a smoothing width or a smoother that would have no effect."""
    delta, can_smooth = session.settings.delta, session.smoother.declared("order")
    if delta and (quantity.signed_distance is None or not can_smooth):
        raise UsageError(f"delta has no effect, as {text} is not smoothed; leave it out")
    if delta is None and can_smooth and not session.smoother_is_auto:
        raise UsageError(f"the smoother {session.smoother.name} has no effect here without delta")


def _ledger_of_the_answer(sampler: Sampler, ledger: Ledger) -> Ledger:
    """Return the ledger whose levels belong to the answer that was asked for.

    A conditional question is a ratio of two means. Its ledger is replaced by the view in which
    that ratio is a plain mean. The drivers that the view needs are never run.
    """
    terms, last = terms_of(ledger), sampler.problem.points - 1
    if not (sampler.job.quantity.is_conditional and terms):
        return ledger
    if (chance := sum(stats.term.mean(last) for stats in terms)) <= 0:
        raise UsageError("the condition hardly ever occurred; ask for more samples")
    counts = [stats.term.count for stats in terms]

    def fixed(problem: Problem, has_occurred: bool = True) -> Fixed:
        return Fixed(problem, counts, None, Goal(False, None, None, confidence=0.5, max_cost=0))

    return Conditional(sampler.problem, fixed, fixed).view(ledger, chance)[1]


def _sample_counts(samples: tuple[int, ...], levels: int | None) -> tuple[int, ...]:
    """Return a number of samples for each level."""
    if levels is not None and (levels := whole("levels", levels, least=2)) > MOST_LEVELS:
        raise UsageError(
            f"each level doubles the steps; ask for at most {MOST_LEVELS}, not {levels}"
        )
    if len(samples) == 1:
        return samples * (levels or DEFAULT_LEVELS)
    if levels not in (None, len(samples)):
        raise UsageError(
            f"samples has {len(samples)} counts for {levels} levels; give one count, or one a level"
        )
    return samples
