"""A round of requests as tasks. The split depends on the round alone, never on the workers."""

import math
import time
from dataclasses import dataclass, replace

from mlmc_plugins.ledger import Ledger, Outcome, Request, Stats
from mlmc_plugins.sampling.sampler import Sampler

GRAIN = 4_000_000
"""The most path-steps in a task: long enough to repay sending it, short enough to lose."""
_LEAST_GRAIN = 250_000
_TASKS_LEFT = 12
"""A task takes at most this share of what is left of its round. So tasks shrink towards the end,
and workers finish together."""
_MOST_TASKS = 8192
"""In one round."""
_LANES = 16
"""Fewer paths than this take just as long."""
_LONGEST = 8
"""In grains: a task grows to this, if it would have too few paths to run at full speed."""


@dataclass(frozen=True)
class Task:
    request: Request
    size: float
    """A forecast of the cost."""


def within_one_round(requests: list[Request], sampler: Sampler, grain: int) -> list[Request]:
    """All are cut by one factor, if they would make too many tasks to list. The rest come later."""
    tasks = sum(r.samples * min(sampler.price(r) / grain, 1 / _LANES) for r in requests)
    if tasks <= _MOST_TASKS:
        return requests
    return [replace(r, samples=math.ceil(r.samples * _MOST_TASKS / tasks)) for r in requests]


def numbered(requests: list[Request], ledger: Ledger) -> list[Request]:
    """Each follows on from the samples that there are, and from those before it."""
    found: list[Request] = []
    for request in requests:
        place = request.kind, request.level
        before = sum(other.samples for other in found if (other.kind, other.level) == place)
        found.append(replace(request, first=ledger.count(*place) + before))
    return found


def tasks_of(ledger: Ledger, sampler: Sampler) -> list[Task]:
    tasks: list[Task] = []
    left = sum(request.samples * sampler.price(request) for request in ledger.pending)
    for request in ledger.pending:
        price, missing = sampler.price(request), request.samples
        if request.kind == "search":
            tasks.append(Task(replace(request, first=ledger.rounds), missing * price))
            continue
        fewest = sampler.source_for(request).fewest_paths
        while missing:
            grain = min(max(left / _TASKS_LEFT, _LEAST_GRAIN), ledger.grain)
            most = max(grain / price, min(fewest, _LONGEST * ledger.grain / price), _LANES)
            samples = math.ceil(missing / math.ceil(missing / most))
            first = request.first + request.samples - missing
            tasks.append(Task(replace(request, samples=samples, first=first), samples * price))
            missing, left = missing - samples, left - samples * price
    return tasks


def perform(sampler: Sampler, task: Task, seconds: float, allowance: float) -> Outcome:
    deadline, cost, merged = time.monotonic() + seconds, 0, None
    if task.request.kind == "search":
        return sampler.sample(task.request, deadline, allowance)
    total, first = task.request.samples, task.request.first
    batches = math.ceil(total / sampler.most_samples)
    for batch in range(batches):
        request = replace(task.request, samples=(total + batch) // batches, first=first)
        first += request.samples
        outcome = sampler.sample(request, deadline, allowance - cost)
        cost += outcome.cost
        if not isinstance(outcome.result, Stats):
            return Outcome(cost, outcome.result)
        merged = outcome.result if merged is None else merged.merged(outcome.result)
    return Outcome(cost, merged)
