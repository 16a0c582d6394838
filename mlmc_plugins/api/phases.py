"""This module takes the samples for one question, and turns to splitting if the event is rare.

There are up to three phases. Plain sampling comes first. If it shows that the event is rare, a
pilot run learns where to split paths. Sampling then starts again with split paths and a new ledger.
It also starts again if the units of a coupled population turn out to need running together.
"""

from collections.abc import Callable
from dataclasses import replace

from mlmc_plugins.api.questions import Question, driver_of, goals_of
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.drivers.exchanges import exchanges_fail
from mlmc_plugins.drivers.rare import FAR_BELOW, EarlierStages, PlainSamplingPhase
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.runner import ending_of
from mlmc_plugins.execution.signals import stopping_at
from mlmc_plugins.ledger import Ledger
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.rare.layouts import TooBrief
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.learning import learn_splitting
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tree_sampler import of_one_unit, one_unit_in
from mlmc_plugins.sampling.tuning import Tuner
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.splitting import PilotProgress

Save = Callable[[Ledger, bool], None]
"""Such a function stores a ledger in the checkpoint: at once if its second argument is true, and
otherwise when a save is next due."""

_MOST_VARIABLES = 300
"""A larger model is not split, because each split copies the whole of its state."""

_TOO_BRIEF = (
    "splitting was not used, as noise could bring the event about in a tiny share of the horizon; "
    "ask about a shorter one"
)
_NO_TAIL = "splitting was not used, as every path that it tried had the usual value"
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
) -> tuple[Sampler, Driver, Finished]:
    """Go through the phases, from the one that the ledger has reached.

    Return the sampler and the driver that were last in use, and how the run ended.
    """
    sampler, driver, finished = _plain_or_split(session, question, sampler, ledger, deadline, save)
    if finished.ending != "done" or not exchanges_fail(sampler.problem, finished.ledger):
        return sampler, driver, finished
    job, budget = sampler.job.without_exchanges, Budget(deadline, session.max_cost, finished.cost)
    try:
        with stopping_at(deadline):
            tuning = Tuner(job, budget).tune(job.stepper)
    except (CutOff, KeyboardInterrupt) as stop:
        ending = budget.exhausted if isinstance(stop, CutOff) else ending_of(stop)
        return sampler, driver, replace(finished, ending=ending, cost=budget.cost)
    sampler = session.sampler(question.quantity, job.stepper, tuning)
    return sample(session, question, sampler, Ledger(tuning, cost=budget.cost), deadline, save)


def _plain_or_split(
    session: Session,
    question: Question,
    sampler: Sampler,
    ledger: Ledger,
    deadline: float,
    save: Save,
) -> tuple[Sampler, Driver, Finished]:
    label, driver = question.label, driver_of(session, question, sampler.problem)
    if sampler.job.tuning.splitting and session.settings.rare == "off":
        raise UsageError(
            "the checkpoint was made by splitting; leave out rare off, or name another checkpoint"
        )
    if question.chosen or session.difference or not may_split(session, sampler):
        return sampler, driver, session.run(sampler, driver, label, ledger, deadline, save)
    is_cheap = question.neighbour is not None or one_unit_in(sampler.job) is not None
    goal = goals_of(session, question)[0]
    earlier = None
    if question.stage and question.stage.earlier:
        earlier = EarlierStages(question.spent, was_split=question.neighbour is not None)
    plain_phase = PlainSamplingPhase(driver, sampler.problem, goal, is_cheap, earlier)
    finished = Finished(ledger, "done", ledger.cost, ())
    if ledger.pilot is None:
        finished = session.run(sampler, plain_phase, label, ledger, deadline, save)
        if finished.ending != "done" or not plain_phase.calls_for_splitting(finished.ledger):
            return sampler, driver, finished
        first = plain_phase.first_progress(finished.ledger)
        unit = of_one_unit(sampler.job.without_exchanges, first.is_complement)
        ledger = replace(finished.ledger, pilot=replace(first, follows_one_unit=unit is not None))
    budget = Budget(deadline, session.max_cost, finished.cost)

    def keep(progress: PilotProgress) -> None:
        nonlocal ledger
        ledger = replace(ledger, pilot=progress, cost=budget.cost)
        save(ledger, False)

    try:
        session.progress.show(0, 0, lambda: "learning where to split", now=True)
        with stopping_at(deadline):
            so_far = driver.conclude(ledger)[0]
            ledger = _ledger_after_the_pilot(
                sampler, ledger, so_far, budget, keep, question.neighbour
            )
    except (CutOff, KeyboardInterrupt) as stop:
        save(ledger, True)
        ending = budget.exhausted if isinstance(stop, CutOff) else ending_of(stop)
        return sampler, driver, Finished(ledger, ending, budget.cost, finished.warnings)
    assert ledger.tuning is not None
    sampler = session.sampler(question.quantity, sampler.job.stepper, ledger.tuning)
    return sample(session, question, sampler, ledger, deadline, save)


def may_split(session: Session, sampler: Sampler) -> bool:
    """Tell whether this question could turn to splitting, if its event proves to be rare."""
    settings, tuning, quantity = session.settings, sampler.job.tuning, sampler.job.quantity
    if settings.method != "adaptive" or settings.rare == "off":
        return False
    if tuning.splitting is not None or tuning.stays_plain is not None:
        return False  # The choice has already been made.
    if tuning.unresolved_feature:
        return False  # Split paths would step over the narrow feature too.
    # A conditional mean has a second payoff, for its condition.
    payoffs_of_one_question = 2 if quantity.is_conditional and not quantity.binary else 1
    return (
        len(quantity.payoffs) == payoffs_of_one_question
        and len(session.model.all_variables) <= _MOST_VARIABLES
        and sampler.problem.random
    )


def _ledger_after_the_pilot(
    sampler: Sampler,
    ledger: Ledger,
    so_far: Estimate,
    budget: Budget,
    keep: Callable[[PilotProgress], None],
    neighbour: Job | None,
) -> Ledger:
    """Run the pilot, and return a new ledger for split paths.

    If splitting cannot be used, return the old ledger, with the reason recorded in its tuning.
    """
    assert ledger.pilot is not None
    plain = sampler.job.tuning
    job = replace(sampler.job, tuning=replace(plain, lowest=max(ledger.failures, default=-1) + 1))
    far_below = FAR_BELOW * (so_far.eps or 0) if sampler.problem.binary else 0.0
    learnt, obstacle = None, _NO_HIT if sampler.problem.binary else _NO_TAIL
    try:
        learnt = learn_splitting(job, ledger.pilot, budget, far_below, keep, neighbour)
    except PathFailure as failure:
        obstacle = f"splitting was given up, because on a rare path {failure}"
    except TooBrief:
        obstacle = _TOO_BRIEF
    if learnt is None:
        tuning = replace(plain, stays_plain=obstacle)
        return replace(ledger, tuning=tuning, pilot=None, cost=budget.cost)
    if ledger.search and learnt.splitting:
        usual = ledger.search.stakes[0].usual
        learnt = replace(learnt, splitting=replace(learnt.splitting, usual=usual))
    return Ledger(learnt, search=ledger.search, cost=budget.cost)
