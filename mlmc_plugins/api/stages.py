"""Sampling one question: with plain paths, and then with trees if it turns out to be rare."""

from collections.abc import Callable
from dataclasses import replace

from mlmc_plugins.api.questions import Question, driver_of, goals_of
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.rare import FAR_BELOW, Prospect, Scouting
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.signals import sigterm_as_interrupt
from mlmc_plugins.ledger import Ledger, Tuning
from mlmc_plugins.sampling.batches import Budget, CutOff
from mlmc_plugins.sampling.levels.sampler import Sampler
from mlmc_plugins.sampling.levels.tree_sampler import TreeSampler
from mlmc_plugins.sampling.moving.breakdown import Breakdown
from mlmc_plugins.sampling.rare.layouts import TooBrief
from mlmc_plugins.sampling.rare.pilot import Stakes

Save = Callable[[Ledger, bool], None]
_MOST_VARIABLES = 300
"""A tree runs the whole model, and copies all of it at each split."""
_NEGLIGIBLE = 0.25
"""Of eps."""
_TOO_BRIEF = (
    "splitting was not used, as noise could bring the event about in a tiny share of the horizon; "
    "ask about a shorter one"
)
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
    scouting = Scouting(driver, sampler.problem, goals_of(session, question)[0])
    finished = session.run(sampler, scouting, label, ledger, deadline, save)
    if finished.ending != "done" or (prospect := scouting.prospect(finished.ledger)) is None:
        return sampler, finished
    budget = Budget(deadline, session.max_cost, finished.cost)
    eps = driver.conclude(finished.ledger)[0].eps
    try:
        session.progress.show(0, 0, lambda: "learning where to split", now=True)
        with sigterm_as_interrupt():
            tuning = _tuned(sampler, finished.ledger, prospect, eps or 0, budget)
    except CutOff:
        return sampler, Finished(
            finished.ledger, budget.exhausted, budget.cost, finished.warnings, lacks_a_search=True
        )
    except KeyboardInterrupt:
        return sampler, replace(finished, ending="interrupted", cost=budget.cost)
    ledger = replace(
        Ledger() if tuning.splitting else finished.ledger, tuning=tuning, cost=budget.cost
    )
    sampler = session.sampler(question.quantity, sampler.job.stepper, tuning)
    return sample(session, question, sampler, ledger, deadline, save)


def may_split(session: Session, sampler: Sampler) -> bool:
    settings, tuning, problem = session.settings, sampler.job.tuning, sampler.problem
    is_new = tuning.splitting is None and tuning.stays_plain is None
    is_allowed = settings.method == "adaptive" and settings.rare == "auto"
    is_small = len(session.model.variables) <= _MOST_VARIABLES
    # With no time bound, the heavy tail of an expectation comes from long paths, not rare ones.
    is_suited = (
        problem.random and problem.points == 1 and (problem.binary or not problem.is_open_ended)
    )
    return is_new and is_allowed and is_small and is_suited


def _tuned(
    sampler: Sampler, ledger: Ledger, prospect: Prospect, eps: float, budget: Budget
) -> Tuning:
    plain, is_needed = sampler.job.tuning, prospect.light > 1
    usable = replace(plain, lowest=max(ledger.failures, default=-1) + 1)
    stakes = Stakes(prospect.light, _NEGLIGIBLE * eps * (not is_needed), FAR_BELOW * eps)
    try:
        found = TreeSampler(replace(sampler.job, tuning=usable)).learn(
            prospect.is_complement, stakes, budget
        )
    except Breakdown as breakdown:
        return replace(
            plain, stays_plain=f"splitting was given up, because on a rare path {breakdown}"
        )
    except TooBrief:
        return replace(plain, stays_plain=_TOO_BRIEF * is_needed)
    return found or replace(plain, stays_plain=_NO_HIT * is_needed)
