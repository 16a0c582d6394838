"""Answers a long-run question in stages, each of which is an ordinary question with a horizon.

A pilot finds the length of the first stage's paths (``long_run.settling``). Each stage is sampled
roughly at first. If it then differs little from the stage before, it is sampled to the full
accuracy and gives the answer. Otherwise its estimate is kept, and the next stage begins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from hybrid_models.properties.property import Property
from mlmc_plugins.api.questions import Question, driver_of, goals_of
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.drivers.error_budget import LARGE_SHARE, ErrorBudget, ErrorTerm
from mlmc_plugins.drivers.error_terms.start import StartError
from mlmc_plugins.drivers.error_terms.unseen_tail import SmallTail
from mlmc_plugins.drivers.goal import Goal
from mlmc_plugins.execution.runner import Ending, ending_of
from mlmc_plugins.execution.signals import sigterm_as_interrupt, stopping_at
from mlmc_plugins.ledger import LENGTH_RATIO, Ledger, LongRunStage, Request, StageValue, Tuning
from mlmc_plugins.long_run.settling import LONGEST, Pilot, Settled, Unsettled
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import WARM_UP_SHARE
from mlmc_plugins.sampling.sampler import Sampler

Outcome = tuple[Sampler, Driver, Finished]
RunStage = Callable[[Question, Selected | None, Ledger], Outcome]
"""Such a function goes on with an ordinary question from its ledger, until the run ends."""

_SHARE_OF_THE_DEFAULT_BUDGET = 0.03
"""Paths that show no sign of a limit are lengthened until this share of the default budget is
spent, which takes some seconds. A budget that the user gave may be spent in full."""
_KEPT_TAIL_SHARE = 0.05
"""A bound on rare large values is kept for later stages if it is below this share of the rough
eps. A larger one is worth a new search, which may lower it."""


def in_stages(
    session: Session,
    question: Question,
    stepper: Selected | None,
    ledger: Ledger,
    deadline: float,
    run_stage: RunStage,
) -> Outcome:
    """Go on from the stage that the ledger has reached, or run the pilot if it has none."""
    stage = ledger.long_run
    if stage is None:
        budget = Budget(deadline, _patience(session), question.spent)
        found, ending = _settle(session, question.quantity, budget)
        if isinstance(found, Unsettled):
            sampler = session.sampler(question.quantity, session.stepper, Tuning(1, uniform=True))
            finished = Finished(ledger, ending, budget.cost, ())
            return sampler, _WithoutALimit(found, goals_of(session, question)), finished
        (stage, stepper), question = found, replace(question, spent=budget.cost)
    while True:
        quantity = question.quantity.with_length(stage.length)
        question = replace(question, quantity=quantity, stage=stage, lead=None)
        outcome, is_last = _one_stage(session, question, stepper, ledger, run_stage)
        if is_last:
            return outcome
        sampler, _, finished = outcome
        rough = driver_of(session, replace(question, is_rough=True), sampler.problem)
        stage = _next_stage(stage, rough.conclude(finished.ledger), finished.ledger)
        split = sampler.job if sampler.job.tuning.splitting else None
        question, ledger = replace(question, spent=finished.cost, neighbour=split), Ledger()


def _one_stage(
    session: Session,
    question: Question,
    stepper: Selected | None,
    ledger: Ledger,
    run_stage: RunStage,
) -> tuple[Outcome, bool]:
    """Sample the question's stage as far as is useful, and say whether the run ends with it.

    A stage that cannot meet even its rough goal ends the run, unless its paths are too short to
    have settled.
    """
    stage = question.stage
    assert stage is not None
    sampler, rough, finished = run_stage(replace(question, is_rough=True), stepper, ledger)
    driver = driver_of(session, question, sampler.problem)
    has_failed = any(each.status == "budget" for each in rough.conclude(finished.ledger))
    if finished.ending != "done" or has_failed:
        is_last = finished.ending != "done" or stage.length >= stage.settled_by
        return (sampler, driver, finished), is_last
    if not any(map(_needs_longer_paths, driver.conclude(finished.ledger))):
        sampler, driver, finished = run_stage(question, stepper, finished.ledger)
    estimates = driver.conclude(finished.ledger)
    goes_on = finished.ending == "done" and any(map(_needs_longer_paths, estimates))
    is_last = not goes_on or _is_hopeless(session, stage, estimates, finished.cost)
    return (sampler, driver, finished), is_last


def _settle(
    session: Session, quantity: Quantity, budget: Budget
) -> tuple[Settled | Unsettled, Ending]:
    """Run the pilot. A derivative's pilot is that of the value itself."""
    if found := session.long_run_pilots.get(key := (session.model, quantity.payoffs)):
        return found, "done"
    plain = session.but(quasi="off")
    plain.difference, plain.seed = None, 0

    def tune(length: float, budget: Budget) -> Sampler:
        tuned = plain.tuned_sampler(quantity.with_length(length), plain.stepper, budget)
        return tuned.without_exchanges

    pilot = Pilot(tune, budget)
    try:
        with sigterm_as_interrupt(), stopping_at(budget.deadline):
            session.progress.show(0, 0, lambda: "finding how long paths must be", now=True)
            if found := pilot.run():
                session.long_run_pilots[key] = found
            return found or pilot.unsettled, "done"
    except CutOff:
        is_patience = budget.exhausted == "max_cost" and budget.allowance < session.max_cost
        return pilot.unsettled, "done" if is_patience else budget.exhausted
    except KeyboardInterrupt as stop:
        return pilot.unsettled, ending_of(stop)


def choose_a_length(session: Session, question: Property) -> str | None:
    """If the question is about the long run, give the session a length at which paths settle.

    If none is found, return the reason.
    """
    if not (quantity := session.quantity(question)).is_long_run:
        return None
    budget = Budget(session.budget().deadline, _patience(session))
    found, ending = _settle(session, quantity, budget)
    if ending == "interrupted":
        raise KeyboardInterrupt
    if isinstance(found, Unsettled):
        session.long_run_length = found.length or session.long_run_length
        return f"{found.reason}; {found.remedy}"
    session.long_run_length = found.first_stage.settled_by
    return None


def record_of(stage: LongRunStage | None, estimate: Estimate) -> dict[str, float | None] | None:
    """Describe the paths of a long-run answer, for the field ``long_run`` of a result."""
    if stage is None:
        return None
    left = _start_error(estimate)
    return {
        "length": stage.length,
        "warm_up": WARM_UP_SHARE * stage.length,
        "settled_by": stage.settled_by,
        "start_error": left if estimate.levels and left < math.inf else None,
    }


def _patience(session: Session) -> float:
    return session.settings.max_cost or _SHARE_OF_THE_DEFAULT_BUDGET * session.max_cost


def _start_error(estimate: Estimate) -> float:
    return sum(term.bound for term in estimate.budget.terms if isinstance(term, StartError))


def _unseen_tail(estimate: Estimate) -> float:
    return sum(term.bound for term in estimate.budget.terms if isinstance(term, SmallTail))


def _needs_longer_paths(estimate: Estimate) -> bool:
    """Return whether the goal is not met, and the start takes too much of the error allowed."""
    goal, allowed = estimate.budget.goal, estimate.eps or 0.0
    if goal.relation is not None and estimate.value is not None:
        # A verdict allows an error of half the distance to its bound.
        allowed = max(allowed, abs(estimate.value - goal.bound) / 2)
    return estimate.status == "budget" and _start_error(estimate) > LARGE_SHARE * allowed


def _is_hopeless(
    session: Session, stage: LongRunStage, estimates: list[Estimate], cost: int
) -> bool:
    has_no_limit = len(stage.earlier) > 1 and math.inf in map(_start_error, estimates)
    is_longest = LENGTH_RATIO ** len(stage.earlier) > LONGEST
    return is_longest or (has_no_limit and cost > _patience(session))


def _next_stage(stage: LongRunStage, estimates: list[Estimate], ledger: Ledger) -> LongRunStage:
    """Keep the estimates, if they can be trusted, and lengthen the paths.

    Rare large values add as much to an average over longer paths, whose samples are likelier to
    show them. So once a search has found that they hardly matter, its bounds are kept too.
    """
    values = tuple(
        StageValue(each.value, each.errors.rmse)
        for each in estimates
        if each.value is not None and each.errors.rmse is not None and each.budget.is_verified
    )
    earlier = (*stage.earlier, values) if len(values) == len(estimates) else ()
    tails = tuple(map(_unseen_tail, estimates))
    is_small = all(
        t <= _KEPT_TAIL_SHARE * (e.eps or 0) for t, e in zip(tails, estimates, strict=True)
    )
    if earlier and is_small and ledger.search and ledger.tuning and not ledger.tuning.splitting:
        stage = replace(stage, tails=tails)
    return replace(stage, length=LENGTH_RATIO * stage.length, earlier=earlier)


@dataclass(frozen=True)
class _WithoutALimit:
    """The driver of a question whose pilot did not settle. It takes no samples."""

    found: Unsettled
    goals: list[Goal]
    forecast: float = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        return []

    def conclude(self, ledger: Ledger) -> list[Estimate]:
        return [self._estimate(point, goal) for point, goal in enumerate(self.goals)]

    def _estimate(self, point: int, goal: Goal) -> Estimate:
        found = self.found
        mean = found.means[point] if found.means else None
        term = ErrorTerm(math.inf, found.reason, found.remedy, is_verified=False, is_lasting=True)
        return Estimate(ErrorBudget(mean, (term,), goal, goal.eps, goal.probability))
