"""A round of requests as tasks. The split depends on the round alone, never on the workers."""

import math
import time
from dataclasses import dataclass, replace

from mlmc_plugins.ledger import Ledger, Outcome, Request, Stats
from mlmc_plugins.sampling.sampler import Sampler

GRAIN = 8_000_000
"""Path-steps in a task: long enough to repay sending it, short enough to share out."""
_TASKS_IN_A_ROUND = 20
"""A smaller round has shorter tasks, down to one full batch, so that workers finish together."""


@dataclass(frozen=True)
class Task:
    request: Request
    """For all of this task's batches together."""
    batches: int
    key: tuple[int, int]
    """The round, and the task's place in it."""
    size: float
    """A forecast of the cost."""


def tasks_of(ledger: Ledger, sampler: Sampler) -> list[Task]:
    tasks: list[Task] = []
    prices = [
        sampler.grid.steps(request.level) * (1 if request.kind == "single" else 1.5)
        for request in ledger.pending
    ]
    whole = sum(r.samples * price for r, price in zip(ledger.pending, prices, strict=True))
    for request, price in zip(ledger.pending, prices, strict=True):
        lanes = sampler.lanes(request.level)
        parts = _parts(request, price, whole, ledger.grain, lanes)
        for samples in _shares(request.samples, parts):
            batches, key = math.ceil(samples / lanes), (ledger.rounds, len(tasks))
            tasks.append(Task(replace(request, samples=samples), batches, key, samples * price))
    return tasks


def _parts(request: Request, price: float, whole: float, grain: int, lanes: int) -> int:
    """A deep level takes longer tasks, rather than batches too small to hide Python's overhead."""
    if request.kind == "survey":
        return 1
    usual = grain / price
    batch = max(8192 * grain // GRAIN + 128, min(request.samples / 8, 8 * usual))
    for_balance = lanes * math.ceil(whole / _TASKS_IN_A_ROUND / price / lanes)
    return math.ceil(request.samples / min(max(usual, min(batch, lanes)), for_balance))


def perform(sampler: Sampler, task: Task, seconds: float, allowance: float) -> Outcome:
    deadline, cost, merged = time.monotonic() + seconds, 0, None
    for batch, samples in enumerate(_shares(task.request.samples, task.batches)):
        request = replace(task.request, samples=samples)
        outcome = sampler.sample(request, (*task.key, batch), deadline, allowance - cost)
        cost += outcome.cost
        if not isinstance(outcome.result, Stats):
            return Outcome(cost, outcome.result)
        merged = outcome.result if merged is None else merged.merged(outcome.result)
    return Outcome(cost, merged)


def _shares(total: int, parts: int) -> list[int]:
    return [(total + i) // parts for i in range(parts)]
