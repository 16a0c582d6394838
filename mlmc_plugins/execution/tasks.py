"""Cut a round of requests into tasks, and perform one.

The cut depends on the round alone and never on the workers, so a seed gives one result on any
number of them. The *grain* is the size of a task in path-steps, where a path-step is one substep of
one path.
"""

import math
import time
from dataclasses import dataclass, replace

from mlmc_plugins.execution.memory import keep_freed_memory
from mlmc_plugins.ledger import Ledger, Outcome, Request, Stats
from mlmc_plugins.sampling.sampler import Sampler

GRAIN = 4_000_000
"""This is the usual size of a task: long enough to repay sending it, and short enough to lose."""
_LEAST_WORK = 2_000_000
"""Each task has a fixed overhead, so at the end of a round tasks shrink no further than this many
path-steps times variables. That takes about as long on a large model as on a small one."""
_LEAST_VARIABLES = 2
"""A step has work of its own, so a model with fewer variables counts as having this many."""
_TASKS_IN_THE_REMAINDER = 12
"""A task takes at most one part in this many of what is left of its round. So tasks shrink towards
the end, and the workers finish together."""
_MOST_TASKS = 8192
"""A round is shortened to about this many tasks, since they are all listed in advance."""
_LEAST_PATHS = 16
"""Paths run side by side in the processor's vectors, so fewer than this take just as long."""
_MOST_GRAINS = 8
"""A task may grow to this many grains, if it would otherwise have too few paths to run at full
speed."""


@dataclass(frozen=True)
class Task:
    """The part of a request that one worker performs at one go."""

    request: Request
    size: float
    """The forecast of its cost, in path-steps."""


def within_one_round(requests: list[Request], sampler: Sampler, grain: int) -> list[Request]:
    """Scale all the requests down alike if they would make too many tasks.

    The planner asks for the rest in a later round.
    """
    tasks = sum(r.samples * min(sampler.price(r) / grain, 1 / _LEAST_PATHS) for r in requests)
    if tasks <= _MOST_TASKS:
        return requests
    return [replace(r, samples=math.ceil(r.samples * _MOST_TASKS / tasks)) for r in requests]


def numbered(requests: list[Request], ledger: Ledger, sampler: Sampler) -> list[Request]:
    """Number each request's samples on from those in the ledger and in earlier requests.

    A sample's number decides its random draws, so no two may have the same. The sampler then says
    whether they are quasi-random.
    """
    found: list[Request] = []
    for request in requests:
        place = request.kind, request.level
        before = sum(other.samples for other in found if (other.kind, other.level) == place)
        found.append(sampler.adapted(replace(request, first=ledger.count(*place) + before), ledger))
    return found


def tasks_of(ledger: Ledger, sampler: Sampler) -> list[Task]:
    """Cut the ledger's pending requests into tasks. A search is always a single task."""
    tasks: list[Task] = []
    least_grain = _LEAST_WORK / max(len(sampler.job.model.all_variables), _LEAST_VARIABLES)
    left = sum(request.samples * sampler.price(request) for request in ledger.pending)
    for request in ledger.pending:
        price, missing = sampler.price(request), request.samples
        if request.kind == "search":
            tasks.append(Task(replace(request, first=ledger.rounds), missing * price))
            continue
        fewest = sampler.source_for(request).fewest_paths
        while missing:
            grain = min(max(left / _TASKS_IN_THE_REMAINDER, least_grain), ledger.grain)
            most = max(
                grain / price, min(fewest, _MOST_GRAINS * ledger.grain / price), _LEAST_PATHS
            )
            samples = math.ceil(missing / math.ceil(missing / most))
            first = request.first + request.samples - missing
            tasks.append(Task(replace(request, samples=samples, first=first), samples * price))
            missing, left = missing - samples, left - samples * price
    return tasks


def perform(sampler: Sampler, task: Task, seconds: float, allowance: float) -> Outcome:
    """Take a task's samples, in batches, within a budget of seconds and of path-steps."""
    keep_freed_memory()
    deadline, cost, merged = time.monotonic() + seconds, 0, None
    if task.request.kind == "search":
        return sampler.sample(task.request, deadline, allowance)
    total, first = task.request.samples, task.request.first
    batches = math.ceil(total / sampler.most_samples_for(task.request))
    for batch in range(batches):
        request = replace(task.request, samples=(total + batch) // batches, first=first)
        first += request.samples
        outcome = sampler.sample(request, deadline, allowance - cost)
        cost += outcome.cost
        if not isinstance(outcome.result, Stats):
            return Outcome(cost, outcome.result)
        merged = outcome.result if merged is None else merged.merged(outcome.result)
    return Outcome(cost, merged)
