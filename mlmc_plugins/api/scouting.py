"""A first look at a model, for the functions that choose their own grid or points."""

from dataclasses import dataclass

from mlmc_plugins.api.session import Session
from mlmc_plugins.drivers.resolution import Resolution, resolve
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import Ledger, Problem, Request
from mlmc_plugins.sampling.sampler import Sampler


@dataclass(frozen=True)
class _Scout:
    problem: Problem

    def plan(self, ledger: Ledger) -> list[Request]:
        found = resolve(ledger, self.problem, sharp=False)
        return [found] if isinstance(found, Request) else []


def stable_level(session: Session, sampler: Sampler) -> tuple[int, int]:
    """The coarsest level whose steps resolve the model, and the cost of finding it."""
    finished = session.run(sampler, _Scout(sampler.problem), "choosing the step")
    if finished.ending == "interrupted":
        raise KeyboardInterrupt
    found = resolve(finished.ledger, sampler.problem, sharp=False)
    if isinstance(found, Request):
        raise UsageError(f"{finished.ending} ran out before a step was found; allow more")
    level = found.stable if isinstance(found, Resolution) else max(finished.ledger.surveys)
    return level, finished.cost
