"""Who performs the tasks. Whoever does, their outcomes come back in order."""

import collections
import concurrent.futures
import contextlib
import functools
import os
import signal
import time
import timeit
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.tasks import Task, perform
from mlmc_plugins.ledger import Outcome
from mlmc_plugins.sampling.sampler import Sampler

Limits = Callable[[], tuple[float, float]]
"""The seconds and the path-steps that are left."""

_WORTH_WORKERS = 4e7
"""The work ahead that repays starting processes, in turns of a Python loop.

A start is mostly imports, so it is as slow as the interpreter: no number of seconds suits every
machine.
"""
_WORTH_SENDING = 0.05
_TELLING = 1e6
"""Path-steps that show the pace."""


class Crew:
    """This process, until there is enough work ahead for more; or else the executor given."""

    def __init__(self, sampler: Sampler, workers: int | None, executor: Any) -> None:
        self._sampler, self._insists = sampler, workers is not None
        self._workers = workers or _cores()
        self._executor: Executor | None = None
        self._starting: list[Future[None]] = []
        self._own = executor is None
        self._seconds = self._size = self._worked = 0.0
        self.warnings: list[str] = []
        if hasattr(executor, "get_executor"):  # A Dask client.
            self._workers = max(sum(executor.nthreads().values()), self._workers)
            self._executor = executor.get_executor(pure=False)
        elif executor is not None:
            self._workers = getattr(executor, "_max_workers", self._workers)
            self._executor = executor

    def outcomes(
        self, tasks: Sequence[Task], limits: Limits, later: float
    ) -> Generator[Outcome, None, None]:
        """``later`` forecasts the path-steps that will follow these tasks."""
        queue, ahead = collections.deque(tasks), sum(task.size for task in tasks)
        while queue and self._own and not self._ready(len(queue), ahead, later):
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
        if self._executor is None:
            worth = _WORTH_WORKERS * _seconds_a_turn()
            foreseen = min(ahead + later, ahead + 3 * self._worked)  # Early forecasts are wild.
            sure = self._worked > _TELLING or self._seconds > worth
            if self._workers > 1 and sure and foreseen * pace > worth:
                self._start()
            return False
        started = any(future.done() for future in self._starting)
        return started and tasks > 1 and ahead * pace > _WORTH_SENDING

    def _start(self) -> None:
        import loky

        from mlmc_plugins.execution.shipping import warm_up

        try:
            packed = self._packed
        except UsageError as error:
            if self._insists:
                raise
            self._workers = 1
            self.warnings.append(f"using one core, as {error}")
            return
        # An idle worker may retire just as work arrives. Loky replaces it, and nothing is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="loky")
        with _interrupts_blocked():
            self._executor = executor = loky.get_reusable_executor(self._workers, timeout=10)
            self._starting = [executor.submit(warm_up, packed) for _ in range(self._workers)]

    @functools.cached_property
    def _packed(self) -> bytes:
        from mlmc_plugins.execution.shipping import pack

        return pack(self._sampler.job)

    def _shared_out(self, queue: collections.deque[Task], limits: Limits) -> Iterator[Outcome]:
        from mlmc_plugins.execution.shipping import perform_packed

        assert self._executor is not None
        flying: collections.deque[Future[Outcome]] = collections.deque()
        try:
            while queue or flying:
                while queue and len(flying) < 4 * self._workers:
                    with _interrupts_blocked() if self._own else contextlib.nullcontext():
                        work = self._packed, queue.popleft(), *limits()
                        flying.append(self._executor.submit(perform_packed, *work))
                outcome = flying[0].result(timeout=min(max(limits()[0], 0), 1e6))
                flying.popleft()
                yield outcome
        except TimeoutError:
            yield Outcome(0, None)
        except (concurrent.futures.BrokenExecutor, concurrent.futures.CancelledError) as error:
            raise UsageError(
                f"the workers were lost ({type(error).__name__}); with a checkpoint, a run goes "
                "on from where it stopped"
            ) from error
        finally:
            self._call_off(flying)

    def _call_off(self, flying: Sequence[Future[Outcome]]) -> None:
        if not self._own:
            for future in flying:
                future.cancel()
        elif not all(future.done() for future in flying):
            self._dismiss()

    def _dismiss(self) -> None:
        executor: Any = self._executor
        self._executor, self._starting = None, []
        executor.shutdown(kill_workers=True)


@functools.cache
def _seconds_a_turn() -> float:
    turns = range(4000)
    return min(timeit.repeat(lambda: sum(i * i for i in turns), repeat=5, number=1)) / len(turns)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Workers inherit the block, so Ctrl-C reaches this process alone."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Any]:
    """A Dask client for the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            'a scheduler needs Dask; install this package\'s extra, as in pip install ".[dask]"'
        ) from None
    connect: Any = Client
    try:
        client = connect(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(
            f"cannot reach a Dask scheduler at {address} ({error}); start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise UsageError(
                f"the scheduler at {address} has no workers; start one with `dask worker {address}`"
            ) from None
        yield client
