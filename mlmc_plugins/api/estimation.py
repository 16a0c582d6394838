"""From questions to results: choose the driver, run it, and write up what it concludes."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mlmc_plugins.api import fingerprints
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.adaptive import Adaptive
from mlmc_plugins.drivers.driver import Driver, Estimate, Goal
from mlmc_plugins.drivers.fixed import Fixed
from mlmc_plugins.drivers.paper import Paper
from mlmc_plugins.drivers.standing import PROBABILITY_EPS
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.checkpoint import Checkpoint
from mlmc_plugins.ledger import Ledger, Problem
from mlmc_plugins.results.result import Relation, Result
from mlmc_plugins.sampling.quantity import Quantity
from mlmc_plugins.version import __version__

_ENDINGS = {
    "max_cost": "the run stopped at max_cost",
    "max_seconds": "the run stopped at max_seconds",
    "interrupted": "the run was interrupted",
}


@dataclass(frozen=True)
class Question:
    texts: Sequence[str]
    """The property of each point."""
    quantity: Quantity
    probability: bool
    relation: Relation | None = None
    bound: float = 0.0


def answer(session: Session, questions: Sequence[Question]) -> Iterator[list[Result]]:
    """Each question's results, one for each point. All are checked before any is sampled."""
    for question in questions:
        _check(session, question)
    checkpoint = _open_checkpoint(session, questions)
    try:
        yield from _answer_each(session, questions, checkpoint)
    finally:
        if checkpoint is not None:
            checkpoint.close()


def _answer_each(
    session: Session, questions: Sequence[Question], checkpoint: Checkpoint | None
) -> Iterator[list[Result]]:
    for index, question in enumerate(questions):
        began = time.monotonic()
        sampler = session.sampler(question.quantity)
        driver, label = _driver(session, question, sampler.problem), question.texts[0]
        if checkpoint is None:
            finished = session.run(sampler, driver, label)
        elif (closure := checkpoint.closed[index]) is not None:
            ledger = checkpoint.ledgers[index]
            finished = Finished(ledger, "done", ledger.cost, (closure,))
        else:

            def save(ledger: Ledger, now: bool, index: int = index) -> None:
                checkpoint.save(index, ledger, now=now)

            finished = session.run(sampler, driver, label, checkpoint.ledgers[index], save)
            finished = replace(finished, warnings=(*finished.warnings, *checkpoint.warnings))
        estimates = driver.conclude(finished.ledger)
        seconds = time.monotonic() - began
        yield [
            _result(session, question, text, estimate, finished, seconds)
            for text, estimate in zip(question.texts, estimates, strict=True)
        ]
        if finished.ending == "interrupted":
            return


def _open_checkpoint(session: Session, questions: Sequence[Question]) -> Checkpoint | None:
    if (path := session.options.get("checkpoint")) is None:
        return None
    subjects = [fingerprints.of_question(session, q.texts, q.quantity) for q in questions]
    model, given = fingerprints.of_model(session.model), session.settings.seed is not None
    checkpoint = Checkpoint(Path(path), model, subjects, session.seed, given)
    session.seed = checkpoint.seed
    return checkpoint


def _check(session: Session, question: Question) -> None:
    settings = session.settings
    settings.check_method()
    if question.relation and settings.method != "adaptive":
        raise UsageError(
            f"the method {settings.method} does not vouch for its bias, so it gives no verdict on "
            f"{question.texts[0]}; ask with =?, or use the method adaptive"
        )
    if settings.method == "paper" and settings.eps is None and not question.probability:
        raise UsageError("the method paper needs eps for an expectation")
    if settings.delta is not None and not _smooths(session, question):
        raise UsageError(
            f"delta has no effect on {question.texts[0]}: it needs a smoother, and a probability "
            "with one comparison or a time window of some length"
        )


def _smooths(session: Session, question: Question) -> bool:
    return question.quantity.margin is not None and session.smoother.declared("order") > 0


def _driver(session: Session, question: Question, problem: Problem) -> Driver:
    settings, smooths = session.settings, _smooths(session, question)
    if settings.method == "fixed":
        return Fixed(problem, settings.samples or (), settings.delta, settings.confidence)
    if settings.method == "paper":
        a1, a2, a3 = settings.split or (4, 2, 2)
        order = session.smoother.declared("order") if smooths else 0
        eps = settings.eps or PROBABILITY_EPS
        return Paper(problem, eps, (a1, a2, a3), settings.confidence, order)
    goal = Goal(
        question.probability,
        settings.eps,
        settings.rel_eps,
        settings.confidence,
        session.max_cost,
        "off" if not smooths else "auto" if session.auto else "on",
        question.relation,
        question.bound,
    )
    return Adaptive(problem, goal)


def _result(
    session: Session,
    question: Question,
    text: str,
    estimate: Estimate,
    finished: Finished,
    seconds: float,
) -> Result:
    errors, status = estimate.errors, estimate.status
    rmse = None
    if not (errors.smoothing is None or errors.bias is None or errors.sampling is None):
        rmse = math.hypot(errors.smoothing + errors.bias, errors.sampling)
    warnings = [*session.warnings, *finished.warnings, *estimate.warnings]
    if finished.ending == "interrupted":
        status = "interrupted"
    if finished.ending in _ENDINGS and status in ("budget", "interrupted"):
        warnings.append(_ENDINGS[finished.ending])
    if not session.auto and session.smoother.declared("order") and estimate.delta is None:
        reason = "without delta" if _smooths(session, question) else "for this property"
        warnings.append(f"the smoother {session.smoother.name} is not used {reason}")
    return Result(
        property=text,
        estimate=estimate.value,
        rmse=rmse,
        errors=errors,
        interval=estimate.interval,
        confidence=session.settings.confidence,
        status=status,
        verdict=estimate.verdict,
        eps=estimate.eps,
        cost=finished.cost,
        levels=estimate.levels,
        delta=estimate.delta,
        components=session.components(question.quantity, smoothed=estimate.delta is not None),
        settings=session.record(),
        seed=session.seed,
        version=__version__,
        seconds=seconds,
        warnings=tuple(warnings),
    )
