"""Judge by today's rules the samples that an earlier version stored in a checkpoint.

Such samples may have another law than new ones, so no sample is added to their levels. Today's
checks are run beside them: the search for rare values, the look at finer levels, and a comparison
with a few new paths.
"""

import math
from dataclasses import dataclass, replace

from mlmc_plugins.api.questions import Question, driver_of
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.execution.checkpoint import Checkpoint, Subject
from mlmc_plugins.ledger import Ledger, Request, Stats
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.sampling.learning import with_routes
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.splitting import PilotProgress

_NEW_PATHS = 1000
"""The stored samples are compared with this many new paths. More would show a smaller change in
the model's meaning, and would make a stored answer slower to open."""
_FIRST_NEW_PATH = 2**40
"""New paths are numbered from here, so that none shares its random numbers with a stored one."""
_SIGNIFICANCE_IN_STANDARD_ERRORS = 5.0
"""The new paths contradict the stored ones if their means differ by this many standard errors, and
by twice eps besides, since the two may have different biases."""
_SPENT_SHARE = 0.5
"""A run that has used this share of its budget would get little further by starting afresh."""


@dataclass
class _ChecksOnly:
    """A planner that follows a driver for as long as that adds no sample to a stored level."""

    driver: Driver
    finest_stored: int
    forecast: float = 0.0

    def plan(self, ledger: Ledger) -> list[Request]:
        requests = self.driver.plan(ledger)
        are_checks = all(
            r.kind == "search" or (r.kind == "pair" and r.level > self.finest_stored)
            for r in requests
        )
        return requests if are_checks else []


def judged(
    session: Session, question: Question, sampler: Sampler, stored: Ledger, deadline: float
) -> tuple[Driver, Finished, bool]:
    """Run today's checks on stored samples.

    Returns the driver that draws the conclusion, the ledger with the checks' findings, and whether
    that conclusion is to be the result. If it is not, the run should start afresh.
    """
    stored = replace(stored, pending=[], pilot=None)
    driver = driver_of(session, question, sampler.problem)
    finished = Finished(stored, "done", stored.cost, ())
    if session.settings.method != "adaptive" or not stored.singles:
        return driver, finished, not driver.plan(stored)
    first, *others = driver.conclude(stored)
    if not others:  # The checks' samples are no part of the estimate.
        driver = driver_of(session, question, replace(sampler.problem, sum_of=first.sum_of))
    checks = _ChecksOnly(driver, max(stored.pairs, default=0))
    finished = session.run(sampler, checks, question.label, stored, deadline)
    if finished.ending != "done" or stored.cost > _SPENT_SHARE * session.max_cost:
        return driver, finished, True
    is_enough = all(own.status != "budget" for own in driver.conclude(finished.ledger))
    budget = Budget(deadline, session.max_cost, finished.cost)
    return driver, finished, is_enough and not _is_contradicted(sampler, stored, first, budget)


def notes_on_unconfirmed(
    session: Session, question: Question, sampler: Sampler, checkpoint: Checkpoint, subject: Subject
) -> list[str]:
    """Return a warning with the estimate of any stored samples that may be of another model."""
    stored = checkpoint.unconfirmed(subject)
    if stored is None or stored.ledger.tuning is None:
        return []
    problem = session.sampler(question.quantity, sampler.job.stepper, stored.ledger.tuning).problem
    ledger = replace(stored.ledger, pending=[], pilot=None)
    estimate = driver_of(session, question, problem).conclude(ledger)[0]
    if estimate.value is None:
        return []
    count = sum(level.samples for level in estimate.levels)
    return [
        f"version {stored.version} made the checkpoint {stored.path} either for another model or "
        "other parameter values, or for this model, which it read differently. Its "
        f"{count:,} samples give {estimate.value:.6g}, and are not used. This answer is from new "
        f"samples, which are in {checkpoint.path}, and the old file is kept"
    ]


def _is_contradicted(sampler: Sampler, stored: Ledger, estimate: Estimate, budget: Budget) -> bool:
    """Return whether new paths, or for a rare event a search of its routes, contradict them."""
    splitting, eps = sampler.job.tuning.splitting, estimate.eps or 0.0
    if splitting is not None:
        if splitting.has_searched_routes:
            return False
        try:
            found = with_routes(sampler.job, PilotProgress(splitting.is_complement), budget)
        except CutOff:
            return True
        # The stored trees had no proposals, so they may have missed any route that needs one.
        return bool(found.proposals) and sum(part for _, part in found.routes or ()) > eps
    level = max(stored.pairs, default=min(stored.singles))
    old = (stored.pairs if stored.pairs else stored.singles)[level].fine
    count = _NEW_PATHS if sampler.problem.random else 1
    request = Request("single", level, min(count, sampler.most_samples), first=_FIRST_NEW_PATH)
    new = sampler.sample(request, budget.deadline, budget.allowance - budget.cost).result
    if not isinstance(new, Stats):
        return True
    scale = 1 / old.count + 1 / new.fine.count
    return any(
        abs(old.mean(k) - new.fine.mean(k))
        > _SIGNIFICANCE_IN_STANDARD_ERRORS
        * math.sqrt(scale * max(old.variance(k), new.fine.variance(k)))
        + 2 * eps
        for k in range(sampler.problem.points)
    )
