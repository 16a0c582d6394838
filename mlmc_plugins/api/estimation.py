"""This module answers questions. It tunes or resumes each run, samples, and builds the results."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mlmc_plugins.api import fingerprints
from mlmc_plugins.api.earlier_samples import judged, notes_on_unconfirmed
from mlmc_plugins.api.long_run import Outcome, in_stages, record_of
from mlmc_plugins.api.phases import sample
from mlmc_plugins.api.questions import Point, Question, check_question, driver_of, goals_of, smooths
from mlmc_plugins.api.session import ENDING_WARNINGS, Finished, Session
from mlmc_plugins.api.slowness import warnings_on_steps
from mlmc_plugins.display.numbers import measured
from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.checkpoint import Checkpoint, Subject
from mlmc_plugins.execution.runner import Ending, ending_of
from mlmc_plugins.ledger import Ledger, Tuning
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.plugins.options import Spec
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.results.result import Result
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.version import __version__


class Answer(NamedTuple):
    """The outcome of one question, with a result and an estimate for each of its points."""

    results: list[Result]
    estimates: list[Estimate]
    ledger: Ledger
    ending: Ending
    job: Job


def answer(session: Session, questions: Sequence[Question]) -> Iterator[list[Result]]:
    """Yield the results of each question, with one for each of its points.

    All the questions are checked before any is sampled, so that a mistake is found at once.
    """
    for question in questions:
        check_question(session, question)
    checkpoint = _open_checkpoint(session, questions)
    try:
        for index, question in enumerate(questions):
            found = answer_one(session, question, checkpoint, index)
            yield found.results
            if found.ending == "interrupted":
                return
    finally:
        if checkpoint is not None:
            checkpoint.close()


def answer_one(
    session: Session, question: Question, checkpoint: Checkpoint | None, index: int
) -> Answer:
    """Answer one question. ``index`` is the place of its run in the checkpoint, if there is one."""
    began = time.monotonic()
    with session.progress.of(question.label):
        deadline = session.budget().deadline

        def run(question: Question, stepper: Selected | None, ledger: Ledger) -> Outcome:
            return _answer(session, question, stepper, ledger, checkpoint, index, deadline)

        ledger = Ledger() if checkpoint is None else checkpoint.ledgers[index]
        stepper = session.stepper or _stored_stepper(session, checkpoint, index)
        if question.quantity.is_long_run:
            sampler, driver, finished = in_stages(session, question, stepper, ledger, deadline, run)
        else:
            sampler, driver, finished = run(question, stepper, ledger)
    estimates, seconds = driver.conclude(finished.ledger), time.monotonic() - began
    results = [
        _result(session, question, sampler.job, point, estimate, finished, seconds)
        for point, estimate in zip(question.points, estimates, strict=True)
    ]
    return Answer(results, estimates, finished.ledger, finished.ending, sampler.job)


def _answer(
    session: Session,
    question: Question,
    stepper: Selected | None,
    ledger: Ledger,
    checkpoint: Checkpoint | None,
    index: int,
    deadline: float,
) -> Outcome:
    """Resume the ledger's run, or tune a new one, and sample until it ends."""
    budget = Budget(deadline, session.max_cost, question.spent)
    if ledger.tuning is not None:
        sampler = session.sampler(question.quantity, stepper, ledger.tuning)
    else:
        try:
            eps = min(goal.default_probability_eps for goal in goals_of(session, question))
            sampler = session.tuned_sampler(question.quantity, stepper, budget, eps)
        except (CutOff, KeyboardInterrupt) as stop:
            tuning = Tuning(1, uniform=True, span=1, step_limits=budget.step_limits)
            sampler = session.sampler(question.quantity, stepper, tuning)
            ending: Ending = budget.exhausted if isinstance(stop, CutOff) else ending_of(stop)
            return (
                sampler,
                driver_of(session, question, sampler.problem),
                Finished(ledger, ending, budget.cost, ()),
            )
        if question.lead:
            sampler = session.sampler(
                question.quantity, sampler.job.stepper, question.lead.adopted_by(sampler.job.tuning)
            )
        ledger = Ledger(sampler.job.tuning, cost=budget.cost)
    subject = subject_of(session, question, sampler.job.stepper) if checkpoint else None
    if checkpoint and subject and (change := checkpoint.reason_not_to_continue(index, subject)):
        driver, finished, will_do = judged(session, question, sampler, ledger, budget.deadline)
        if will_do:
            note = f"{change}, so this is the estimate of its samples, and it takes no more"
            return sampler, driver, replace(finished, warnings=(*finished.warnings, note))
        stored = driver.conclude(finished.ledger)[0]
        path = checkpoint.start_afresh(index, subject_of(session, question, session.stepper))
        note = (
            f"{change}, so its samples cannot be continued, and they are not enough by today's "
            f"checks. They give {measured(stored.value, stored.budget.interval)[0]}. The run has "
            f"started afresh in {path}, and the old file is kept"
        )
        sampler, driver, finished = _answer(
            session, question, session.stepper, Ledger(), checkpoint, index, budget.deadline
        )
        return sampler, driver, replace(finished, warnings=(note, *finished.warnings))

    def save(ledger: Ledger, now: bool) -> None:
        if checkpoint:
            checkpoint.save(index, replace(ledger, long_run=question.stage), now=now)

    sampler, driver, finished = sample(session, question, sampler, ledger, budget.deadline, save)
    finished = replace(finished, ledger=replace(finished.ledger, long_run=question.stage))
    if checkpoint and subject:
        notes = notes_on_unconfirmed(session, question, sampler, checkpoint, subject)
        finished = replace(finished, warnings=(*notes, *finished.warnings, *checkpoint.warnings))
    return sampler, driver, finished


def _stored_stepper(session: Session, checkpoint: Checkpoint | None, index: int) -> Selected | None:
    """Return the stepper that a stored run was made with, since it must continue with the same."""
    if checkpoint is None or (kept := checkpoint.stepper(index)) is None:
        return None
    if kept["plugin"] is None:
        raise UsageError(
            f"the checkpoint was made with the stepper {kept['class']}; give that stepper again"
        )
    return session.registry.select(
        "stepper", str(Spec(kept["plugin"], kept["name"], kept["options"]))
    )


def subject_of(session: Session, question: Question, stepper: Selected | None) -> Subject:
    """Describe what a run is about, so that a checkpoint can tell whether it holds that run."""
    subject = fingerprints.of_question(session, question.texts, question.quantity, stepper)
    if question.place is not None:
        subject = fingerprints.at(question.place, subject)
    return replace(
        subject, points=question.chosen, shared=question.texts if question.is_shared else None
    )


def _open_checkpoint(session: Session, questions: Sequence[Question]) -> Checkpoint | None:
    """Open the checkpoint, if one was asked for. A stored seed becomes the session's."""
    if (path := session.options.get("checkpoint")) is None:
        return None
    subjects = [subject_of(session, question, session.stepper) for question in questions]
    model, given = fingerprints.of_model(session.model), session.settings.seed is not None
    checkpoint = Checkpoint(Path(path), model, subjects, session.seed, given)
    session.seed = checkpoint.seed
    return checkpoint


def _splitting_record(tuning: Tuning) -> dict[str, Any] | None:
    if (own := tuning.splitting) is None:
        return None
    return {
        "method": "splitting",
        "regions": own.regions.count,
        "complement": own.is_complement,
        "pilots": list(own.estimates),
    }


def _result(
    session: Session,
    question: Question,
    job: Job,
    point: Point,
    estimate: Estimate,
    finished: Finished,
    seconds: float,
) -> Result:
    """Build one point's result from the driver's estimate, and gather all of its warnings."""
    budget = replace(estimate.budget, is_interrupted=finished.ending == "interrupted")
    if point.probability and job.quantity.is_long_run:  # A share of the time is sampled as a mean.
        budget = replace(budget, is_probability=True)
    errors, status = budget.errors, budget.status
    warnings = [*session.warnings, *finished.warnings, *estimate.remarks, *budget.warnings]
    if job.tuning.stays_plain and estimate.status != "decided":
        warnings.append(job.tuning.stays_plain)
    if finished.ending in ENDING_WARNINGS and status in ("budget", "interrupted"):
        phase = " while learning where to split" if finished.ledger.pilot else ""
        warnings.append(ENDING_WARNINGS[finished.ending] + phase)
    if status != "interrupted":
        has_run_out = status == "budget" and not any(term.is_lasting for term in budget.terms)
        warnings += warnings_on_steps(job.tuning, finished.cost, has_run_out)
    is_smoother_given = not session.smoother_is_auto and session.smoother.declared("order")
    if is_smoother_given and estimate.delta is None:
        reason = "without delta" if smooths(session, question) else "for this property"
        warnings.append(f"the smoother {session.smoother.name} is not used {reason}")
    sharers = len(question.points) if question.is_shared else 1
    return Result(
        property=point.text,
        name=point.name,
        estimate=estimate.value,
        rmse=errors.rmse,
        errors=errors,
        interval=budget.interval,
        confidence=session.settings.confidence,
        status=status,
        verdict=budget.verdict,
        eps=estimate.eps,
        cost=math.ceil(finished.cost / sharers),
        levels=estimate.levels,
        delta=estimate.delta,
        rare=_splitting_record(job.tuning),
        long_run=record_of(finished.ledger.long_run, estimate),
        components=session.components(job, smoothed=estimate.delta is not None),
        settings=session.record(),
        seed=session.seed,
        version=__version__,
        seconds=seconds / sharers,
        warnings=tuple(warnings),
    )
