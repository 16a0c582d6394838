"""Decide who performs the tasks. Whoever does, their outcomes come back in the tasks' order."""

from __future__ import annotations

import collections
import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.pace import Pace
from mlmc_plugins.execution.signals import stops_deferred
from mlmc_plugins.execution.tasks import Task
from mlmc_plugins.execution.threads import Threads
from mlmc_plugins.execution.workers import GivenExecutor, Workers, WorkersLost
from mlmc_plugins.ledger import Outcome
from mlmc_plugins.sampling.sampler import Sampler

# Loky, Dask and cloudpickle are imported where they are used, as a short run needs none of them.
if TYPE_CHECKING:
    from mlmc_plugins.execution.pool import Pool

Limits = Callable[[], tuple[float, float]]
"""A function that returns the seconds and the path-steps that are left of the budget."""

_TASKS_PER_WORKER = 4
"""This many tasks are sent ahead, so that no worker idles while an earlier, slower one is
awaited."""
_CHECK_SECONDS = 0.25
"""The workers are checked this often while a task is awaited, which no user will notice."""


@contextlib.contextmanager
def dispatcher_for(
    sampler: Sampler, workers: int | None, executor: Any, scheduler: str | None
) -> Iterator[Dispatcher]:
    """Provide the dispatcher for one run. The last three arguments are the options of those
    names."""
    with contextlib.ExitStack() as stack:
        given: Workers | None = None
        if scheduler:
            from mlmc_plugins.execution.cluster import connect

            given = stack.enter_context(connect(scheduler))
        elif hasattr(executor, "get_executor"):  # A Dask client.
            from mlmc_plugins.execution.cluster import Cluster

            given = Cluster(executor, waits_for_first_worker=True)
        elif executor is not None:
            count = getattr(executor, "_max_workers", None) or workers or _cores()
            given = GivenExecutor(executor, count)
        yield stack.enter_context(contextlib.closing(Dispatcher(sampler, workers, given)))


class Dispatcher:
    """Sends tasks to the workers that the user gave, if any.

    Otherwise it performs them itself while there is little to do. It then shares them among threads
    if the program never calls Python, and starts a pool of processes once that would pay.
    """

    def __init__(self, sampler: Sampler, count: int | None, given: Workers | None) -> None:
        self._sampler, self._given = sampler, given
        self._count = count
        """The number of workers, or None for one a core."""
        self._threads: Threads | None = None
        self._pool: Pool | None = None
        self._has_started = threading.Event()
        """This is set once a worker of the pool is ready."""
        self._can_be_sent = True
        self._pace = Pace()
        self._warnings: list[str] = []

    @property
    def warnings(self) -> list[str]:
        return self._warnings + (self._given.warnings() if self._given else [])

    def close(self) -> None:
        try:
            if self._threads is not None:
                self._threads.close()
        finally:
            if self._pool is not None:
                self._pool.release()

    def outcomes(
        self, tasks: Sequence[Task], limits: Limits, later: float
    ) -> Generator[Outcome, None, None]:
        """Yield each task's outcome. ``later`` forecasts the path-steps that follow these tasks."""
        queue = _Queue(tasks, later)
        while queue.tasks:
            if (workers := self._workers_for(queue)) is None:
                yield self._pace.perform(self._sampler, queue.take(), *limits())
            else:
                yield from self._outcomes_from_workers(workers, queue, limits)

    def _workers_for(self, queue: _Queue) -> Workers | None:
        """Return who should take the next task, or None for this thread.

        This starts the pool if that would pay. While it starts, this process goes on working.
        """
        if self._given is not None or self._count == 1:
            return self._given
        may_use_threads = not self._sampler.source_for(queue.tasks[0].request).calls_python
        pool = None if self._pool is None or self._pool.stopped else self._pool
        may_start = pool is None and self._can_be_sent
        if may_start and self._pace.is_worth_a_pool(queue.steps, queue.later, may_use_threads):
            self._start_pool(may_use_threads)
        if len(queue.tasks) == 1 or not self._pace.is_worth_sending(queue.steps):
            return None
        if pool is not None and self._has_started.is_set():
            return pool
        if may_use_threads and self._threads is None and self._size > 1:
            self._threads = Threads(self._size)
        return self._threads if may_use_threads else None

    @functools.cached_property
    def _size(self) -> int:
        return self._count or _cores()

    def _start_pool(self, has_threads: bool) -> None:
        from mlmc_plugins.execution.pool import Pool
        from mlmc_plugins.execution.shipping import warm_up

        if self._size == 1:
            self._count = 1
            return
        try:
            packed = self._packed
        except UsageError as error:
            self._can_be_sent = False
            if has_threads:
                return
            if self._count is not None:
                raise
            self._warnings.append(f"using one core, as {error}")
            return
        self._pool = Pool.acquire(self._size)
        self._has_started = has_started = threading.Event()
        with _losses_explained(), stops_deferred():
            for _ in range(self._size):
                self._pool.submit(warm_up, packed).add_done_callback(lambda _: has_started.set())

    @functools.cached_property
    def _packed(self) -> bytes:
        from mlmc_plugins.execution.shipping import pack

        return pack(self._sampler.job)

    def _submit(self, workers: Workers, task: Task, limits: Limits) -> Future[Outcome]:
        if workers is self._threads:
            return workers.submit(self._pace.perform, self._sampler, task, *limits())
        from mlmc_plugins.execution.shipping import perform_packed

        return workers.submit(perform_packed, self._packed, task, *limits())

    def _outcomes_from_workers(
        self, workers: Workers, queue: _Queue, limits: Limits
    ) -> Iterator[Outcome]:
        """Keep the workers busy, until the queue is empty or other workers should take over."""
        in_progress: collections.deque[Future[Outcome]] = collections.deque()
        try:
            with _losses_explained():
                while True:
                    while (
                        queue.tasks
                        and len(in_progress) < _TASKS_PER_WORKER * workers.count
                        and self._workers_for(queue) in (workers, None)
                    ):
                        in_progress.append(self._submit(workers, queue.take(), limits))
                    if not in_progress:
                        return
                    seconds_left, _ = limits()
                    if _finishes(in_progress[0], within=min(max(seconds_left, 0), _CHECK_SECONDS)):
                        yield in_progress.popleft().result()
                    elif seconds_left <= 0:
                        workers.check()  # So that the result can say why the time ran out.
                        queue.tasks.clear()
                        yield Outcome(0, None)
                        return
                    workers.check()
        except WorkersLost as loss:
            self._warnings.append(f"the run ended early, as {loss}")
            raise
        finally:
            workers.cancel(in_progress)


class _Queue:
    """The tasks of a round that nobody has yet been given."""

    def __init__(self, tasks: Sequence[Task], later: float) -> None:
        self.tasks = collections.deque(tasks)
        self.steps = sum(task.size for task in tasks)
        """The forecast of their path-steps."""
        self.later = later
        """The forecast of the path-steps in later rounds."""

    def take(self) -> Task:
        self.steps -= self.tasks[0].size
        return self.tasks.popleft()


def _finishes(future: Future[Outcome], within: float) -> bool:
    """Wait for a task, and return whether it is done.

    Unlike ``result(timeout)``, this cannot mistake the task's own TimeoutError for the end of the
    wait.
    """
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


def _cores() -> int:
    """Count the cores that this process may use, given its affinity and its container's quota."""
    import loky

    return int(loky.cpu_count())
