"""Who performs the tasks. Whoever does, their outcomes come back in order."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import functools
import time
import timeit
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.signals import stops_deferred
from mlmc_plugins.execution.tasks import Task, perform
from mlmc_plugins.execution.workers import GivenExecutor, Workers, WorkersLost
from mlmc_plugins.ledger import Outcome
from mlmc_plugins.sampling.sampler import Sampler

# Loky, Dask and cloudpickle are imported where they are used, as a short run needs none of them.
if TYPE_CHECKING:
    from mlmc_plugins.execution.pool import Pool

Limits = Callable[[], tuple[float, float]]
"""The seconds and the path-steps that are left."""

_WORTH_WORKERS = 4e7
"""The work ahead that repays starting processes, in turns of a Python loop.

A start is mostly imports, so it is as slow as the interpreter: no number of seconds suits every
machine.
"""
_WORTH_SENDING = 0.05
"""The seconds of work that repay a round trip to workers that are already running."""
_TELLING = 1e6
"""Path-steps that show the pace."""
_TASKS_PER_WORKER = 4
"""Sent ahead, so that no worker idles while an earlier, slower task is awaited."""
_CHECK_SECONDS = 0.25
"""How long a task is awaited between looks at the workers: too short for a user to notice."""


@contextlib.contextmanager
def dispatcher_for(
    sampler: Sampler, workers: int | None, executor: Any, scheduler: str | None
) -> Iterator[Dispatcher]:
    """The crew for one run, from the options of these names."""
    with contextlib.ExitStack() as stack:
        given: Workers | None = None
        if scheduler:
            from mlmc_plugins.execution.cluster import connect

            given = stack.enter_context(connect(scheduler))
        elif hasattr(executor, "get_executor"):  # A Dask client.
            from mlmc_plugins.execution.cluster import Cluster

            given = Cluster(executor, patient=True)
        elif executor is not None:
            count = getattr(executor, "_max_workers", None) or workers or _cores()
            given = GivenExecutor(executor, count)
        yield stack.enter_context(contextlib.closing(Dispatcher(sampler, workers, given)))


class Dispatcher:
    """This process, until there is enough work ahead for a pool; or else the workers given."""

    def __init__(self, sampler: Sampler, count: int | None, given: Workers | None) -> None:
        self._sampler, self._given = sampler, given
        self._count = count
        """The size of the pool, or None for one worker a core."""
        self._pool: Pool | None = None
        self._starting: list[Future[None]] = []
        self._seconds = self._size = self._worked = 0.0
        self._warnings: list[str] = []

    @property
    def warnings(self) -> list[str]:
        return self._warnings + (self._given.warnings() if self._given else [])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.release()

    def outcomes(
        self, tasks: Sequence[Task], limits: Limits, later: float
    ) -> Generator[Outcome, None, None]:
        """``later`` forecasts the path-steps that will follow these tasks."""
        queue, ahead = collections.deque(tasks), sum(task.size for task in tasks)
        while queue and self._given is None and not self._ready(len(queue), ahead, later):
            task, began = queue.popleft(), time.monotonic()
            outcome = perform(self._sampler, task, *limits())
            ahead -= task.size
            seconds = time.monotonic() - began
            # Lean on the latest tasks: early ones compile, and are too small to run at full speed.
            self._seconds, self._size = self._seconds / 2 + seconds, self._size / 2 + task.size
            self._worked += task.size
            yield outcome
        if queue:
            yield from self._shared_out(queue, limits)

    def _ready(self, tasks: int, ahead: float, later: float) -> bool:
        """Whether to hand over. While workers start, this process goes on working."""
        pace = self._seconds / (self._size or 1)
        if self._pool is None or self._pool.stopped:
            worth = _WORTH_WORKERS * _seconds_a_turn()
            foreseen = min(ahead + later, ahead + 3 * self._worked)  # Early forecasts are wild.
            sure = self._worked > _TELLING or self._seconds > worth
            if self._count != 1 and sure and foreseen * pace > worth:
                self._start()
            return False
        started = any(future.done() for future in self._starting)
        return started and tasks > 1 and ahead * pace > _WORTH_SENDING

    def _start(self) -> None:
        from mlmc_plugins.execution.pool import Pool
        from mlmc_plugins.execution.shipping import warm_up

        count = self._count or _cores()
        if count == 1:
            self._count = 1
            return
        try:
            packed = self._packed
        except UsageError as error:
            if self._count is not None:
                raise
            self._count = 1
            self._warnings.append(f"using one core, as {error}")
            return
        self._pool = Pool.acquire(count)
        with _losses_explained():
            self._starting = [self._pool.submit(warm_up, packed) for _ in range(count)]

    @functools.cached_property
    def _packed(self) -> bytes:
        from mlmc_plugins.execution.shipping import pack

        return pack(self._sampler.job)

    def _shared_out(self, queue: collections.deque[Task], limits: Limits) -> Iterator[Outcome]:
        from mlmc_plugins.execution.shipping import perform_packed

        workers = self._given or self._pool
        assert workers is not None
        flying: collections.deque[Future[Outcome]] = collections.deque()
        try:
            with _losses_explained():
                while queue or flying:
                    while queue and len(flying) < _TASKS_PER_WORKER * workers.count:
                        work = self._packed, queue.popleft(), *limits()
                        flying.append(workers.submit(perform_packed, *work))
                    seconds_left, _ = limits()
                    if _finishes(flying[0], within=min(max(seconds_left, 0), _CHECK_SECONDS)):
                        yield flying.popleft().result()
                    elif seconds_left <= 0:
                        workers.check()  # So that the result can say why the time ran out.
                        yield Outcome(0, None)
                        return
                    workers.check()
        except WorkersLost as loss:
            self._warnings.append(f"the run ended early, as {loss}")
            raise
        finally:
            workers.cancel(flying)


def _finishes(future: Future[Outcome], within: float) -> bool:
    """Unlike ``result(timeout)``, this cannot mistake the task's own TimeoutError for the wait."""
    with stops_deferred():  # An interrupt within ``wait`` could leave the future's lock held.
        concurrent.futures.wait([future], within)
    return future.done()


@contextlib.contextmanager
def _losses_explained() -> Iterator[None]:
    try:
        yield
    except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
        raise UsageError(
            f"the workers were lost ({type(error).__name__}); with a checkpoint, a run goes "
            "on from where it stopped"
        ) from error


@functools.cache
def _seconds_a_turn() -> float:
    turns = range(4000)
    return min(timeit.repeat(lambda: sum(i * i for i in turns), repeat=5, number=1)) / len(turns)


def _cores() -> int:
    """Those that this process may use, given its affinity, its container's quota and its system."""
    import loky

    return int(loky.cpu_count())
