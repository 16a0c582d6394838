"""Decide who performs the tasks. Whoever does, their outcomes come back in the tasks' order."""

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
"""A function that returns the seconds and the path-steps that are left of the budget."""

_ITERATIONS_WORTH_A_POOL = 4e7
"""Starting processes pays if the work ahead takes longer than this many iterations of a Python
loop.

A start is mostly imports, so it is as slow as the interpreter. No number of seconds would suit
every machine.
"""
_SECONDS_WORTH_SENDING = 0.05
"""This much work repays a round trip to workers that are already running."""
_STEPS_THAT_SHOW_THE_SPEED = 1e6
"""The measured speed is believed once this many path-steps have been taken."""
_FORECAST_PER_STEP_DONE = 3
"""Early forecasts are unreliable, so one is believed only up to this multiple of the work done."""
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
    """Sends tasks to the workers that the user gave, if any. Otherwise it performs them in this
    process, until there is enough work ahead to start a pool."""

    def __init__(self, sampler: Sampler, count: int | None, given: Workers | None) -> None:
        self._sampler, self._given = sampler, given
        self._count = count
        """The size of the pool, or None for one worker a core."""
        self._pool: Pool | None = None
        self._starting: list[Future[None]] = []
        self._recent_seconds = 0.0
        self._recent_steps = 0.0
        """These two sums measure the speed. Each earlier task counts half as much as the next."""
        self._steps_done = 0.0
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
        """Yield each task's outcome. ``later`` forecasts the path-steps that follow these tasks."""
        queue, ahead = collections.deque(tasks), sum(task.size for task in tasks)
        while (
            queue and self._given is None and not self._should_hand_over(len(queue), ahead, later)
        ):
            task, began = queue.popleft(), time.monotonic()
            outcome = perform(self._sampler, task, *limits())
            ahead -= task.size
            seconds = time.monotonic() - began
            # Early tasks compile, and are too small to run at full speed, so they fade out.
            self._recent_seconds = self._recent_seconds / 2 + seconds
            self._recent_steps = self._recent_steps / 2 + task.size
            self._steps_done += task.size
            yield outcome
        if queue:
            yield from self._outcomes_from_workers(queue, limits)

    def _should_hand_over(self, tasks: int, ahead: float, later: float) -> bool:
        """Return whether the pool should take the remaining tasks, and start it if that would pay.

        While its workers start, this process goes on working.
        """
        seconds_per_step = self._recent_seconds / (self._recent_steps or 1)
        if self._pool is None or self._pool.stopped:
            worth = _ITERATIONS_WORTH_A_POOL * _seconds_per_iteration()
            foreseen = ahead + min(later, _FORECAST_PER_STEP_DONE * self._steps_done)
            is_measured = (
                self._steps_done > _STEPS_THAT_SHOW_THE_SPEED or self._recent_seconds > worth
            )
            if self._count != 1 and is_measured and foreseen * seconds_per_step > worth:
                self._start_pool()
            return False
        has_started = any(future.done() for future in self._starting)
        return has_started and tasks > 1 and ahead * seconds_per_step > _SECONDS_WORTH_SENDING

    def _start_pool(self) -> None:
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

    def _outcomes_from_workers(
        self, queue: collections.deque[Task], limits: Limits
    ) -> Iterator[Outcome]:
        from mlmc_plugins.execution.shipping import perform_packed

        workers = self._given or self._pool
        assert workers is not None
        in_progress: collections.deque[Future[Outcome]] = collections.deque()
        try:
            with _losses_explained():
                while queue or in_progress:
                    while queue and len(in_progress) < _TASKS_PER_WORKER * workers.count:
                        work = self._packed, queue.popleft(), *limits()
                        in_progress.append(workers.submit(perform_packed, *work))
                    seconds_left, _ = limits()
                    if _finishes(in_progress[0], within=min(max(seconds_left, 0), _CHECK_SECONDS)):
                        yield in_progress.popleft().result()
                    elif seconds_left <= 0:
                        workers.check()  # So that the result can say why the time ran out.
                        yield Outcome(0, None)
                        return
                    workers.check()
        except WorkersLost as loss:
            self._warnings.append(f"the run ended early, as {loss}")
            raise
        finally:
            workers.cancel(in_progress)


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


@functools.cache
def _seconds_per_iteration() -> float:
    iterations = range(4000)
    return min(timeit.repeat(lambda: sum(i * i for i in iterations), repeat=5, number=1)) / len(
        iterations
    )


def _cores() -> int:
    """Count the cores that this process may use, given its affinity and its container's quota."""
    import loky

    return int(loky.cpu_count())
