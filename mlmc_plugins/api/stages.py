"""Sampling one question: with plain paths, and then with trees if it turns out to be rare."""

from collections.abc import Callable
from dataclasses import replace

from mlmc_plugins.api.questions import Question, driver_of, goals_of
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.driver import Estimate
from mlmc_plugins.drivers.rare import FAR_BELOW, PlainSamplingPhase
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.runner import ending_of
from mlmc_plugins.execution.signals import stopping_at
from mlmc_plugins.ledger import Ledger
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.rare.layouts import TooBrief
from mlmc_plugins.sampling.learning import learn_splitting
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.splitting import PilotProgress

Save = Callable[[Ledger, bool], None]
_MOST_VARIABLES = 300
"""A tree runs the whole model, and copies all of it at each split."""
_TOO_BRIEF = (
    "splitting was not used, as noise could bring the event about in a tiny share of the horizon; "
    "ask about a shorter one"
)
_NO_TAIL = "splitting was not used, as it found no path with another value than the usual one"
_NO_HIT = (
    "splitting found no path to the event, which may be impossible. If it is not, give a score "
    "that rises towards it"
)


def sample(
    session: Session,
    question: Question,
    sampler: Sampler,
    ledger: Ledger,
    deadline: float,
    save: Save,
) -> tuple[Sampler, Finished]:
    label, driver = question.label, driver_of(session, question, sampler.problem)
    if sampler.job.tuning.splitting and session.settings.rare == "off":
        raise UsageError(
            "the checkpoint was made by splitting; leave out rare off, or name another"
        )
    if question.chosen or session.difference or not may_split(session, sampler):
        return sampler, session.run(sampler, driver, label, ledger, deadline, save)
    scouting = PlainSamplingPhase(driver, sampler.problem, goals_of(session, question)[0])
    finished = Finished(ledger, "done", ledger.cost, ())
    if ledger.pilot is None:
        finished = session.run(sampler, scouting, label, ledger, deadline, save)
        if finished.ending != "done" or not scouting.calls_for_splitting(finished.ledger):
            return sampler, finished
        ledger = replace(finished.ledger, pilot=scouting.first_progress(finished.ledger))
    budget = Budget(deadline, session.max_cost, finished.cost)

    def keep(progress: PilotProgress) -> None:
        nonlocal ledger
        ledger = replace(ledger, pilot=progress, cost=budget.cost)
        save(ledger, False)

    try:
        session.progress.show(0, 0, lambda: "learning where to split", now=True)
        with stopping_at(deadline):
            ledger = _after_the_pilot(sampler, ledger, driver.conclude(ledger)[0], budget, keep)
    except (CutOff, KeyboardInterrupt) as stop:
        save(ledger, True)
        ending = budget.exhausted if isinstance(stop, CutOff) else ending_of(stop)
        return sampler, Finished(ledger, ending, budget.cost, finished.warnings)
    assert ledger.tuning is not None
    sampler = session.sampler(question.quantity, sampler.job.stepper, ledger.tuning)
    return sample(session, question, sampler, ledger, deadline, save)


def may_split(session: Session, sampler: Sampler) -> bool:
    settings, tuning, quantity = session.settings, sampler.job.tuning, sampler.job.quantity
    is_new = tuning.splitting is None and tuning.stays_plain is None
    is_allowed = settings.method == "adaptive" and settings.rare == "auto"
    is_allowed = is_allowed and not tuning.unresolved_feature  # Trees would miss it too.
    is_small = len(session.model.variables) <= _MOST_VARIABLES
    is_a_conditional_mean = quantity.is_conditional and not quantity.binary
    is_one_question = len(quantity.payoffs) == 1 + is_a_conditional_mean
    return is_new and is_allowed and is_small and is_one_question and sampler.problem.random


def _after_the_pilot(
    sampler: Sampler,
    ledger: Ledger,
    so_far: Estimate,
    budget: Budget,
    keep: Callable[[PilotProgress], None],
) -> Ledger:
    """A new ledger for trees; or, if they cannot be used, the old one with the reason."""
    assert ledger.pilot is not None
    plain = sampler.job.tuning
    job = replace(sampler.job, tuning=replace(plain, lowest=max(ledger.failures, default=-1) + 1))
    far_below = FAR_BELOW * (so_far.eps or 0) if sampler.problem.binary else 0.0
    learnt, obstacle = None, _NO_HIT if sampler.problem.binary else _NO_TAIL
    try:
        learnt = learn_splitting(job, ledger.pilot, budget, far_below, keep)
    except PathFailure as breakdown:
        obstacle = f"splitting was given up, because on a rare path {breakdown}"
    except TooBrief:
        obstacle = _TOO_BRIEF
    if learnt is None:
        tuning = replace(plain, stays_plain=obstacle)
        return replace(ledger, tuning=tuning, pilot=None, cost=budget.cost)
    if ledger.search and learnt.splitting:
        mean, threshold, _ = ledger.search.stakes[0]
        usual = mean - threshold, mean + threshold
        learnt = replace(learnt, splitting=replace(learnt.splitting, usual=usual))
    return Ledger(learnt, search=ledger.search, cost=budget.cost)
