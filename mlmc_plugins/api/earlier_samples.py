"""Judging the samples of a checkpoint that an earlier version made, by today's rules.

Such samples may have another law than new ones, so none is added to their levels. Today's checks
are run beside them: the search for rare values, the look at finer levels, and a comparison with a
few new paths.
"""

import math
from dataclasses import dataclass, replace

from mlmc_plugins.api.questions import Question, driver_of
from mlmc_plugins.api.session import Finished, Session
from mlmc_plugins.drivers.driver import Driver, Estimate
from mlmc_plugins.ledger import Ledger, Request, Stats
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.sampling.learning import with_routes
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.splitting import PilotProgress

_NEW_PATHS = 1000
_STANDARD_ERRORS = 5.0
"""The new paths contradict the stored ones if their means differ by so many standard errors, and
by twice eps besides, since the two may have different biases."""
_SPENT_SHARE = 0.5
"""A run that has used this share of its budget would get little further by starting afresh."""


@dataclass
class _ChecksOnly:
    """Plans as its driver does, for as long as that adds no sample to a stored level."""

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
    """The driver that concludes from them, what it has to go by, and whether they will do."""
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


def _is_contradicted(sampler: Sampler, stored: Ledger, estimate: Estimate, budget: Budget) -> bool:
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
    request = Request("single", level, min(count, sampler.most_samples), first=2**40)
    new = sampler.sample(request, budget.deadline, budget.allowance - budget.cost).result
    if not isinstance(new, Stats):
        return True
    scale = 1 / old.count + 1 / new.fine.count
    return any(
        abs(old.mean(k) - new.fine.mean(k))
        > _STANDARD_ERRORS * math.sqrt(scale * max(old.variance(k), new.fine.variance(k))) + 2 * eps
        for k in range(sampler.problem.points)
    )
