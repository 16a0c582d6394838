"""Worker threads in this process.

Machine code runs without Python's global interpreter lock, so threads can share the work of a
program that never calls Python. Unlike processes, they start at once and need no copy of the job.
"""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from mlmc_plugins.execution.signals import stops_deferred
from mlmc_plugins.execution.workers import T, Workers
from mlmc_plugins.paths.budget import ABANDONED


class Threads(Workers):
    """The threads of one run."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._executor = ThreadPoolExecutor(count, thread_name_prefix="mlmc-worker")
        self._abandoned = dict[Future[Any], threading.Event]()
        """Each unfinished task has an event, by which it can be told to give up."""

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        abandoned = threading.Event()

        def work() -> T:
            ABANDONED.set(abandoned)
            return function(*arguments)

        with stops_deferred():  # Any submit may start a thread, which must take no signals.
            future = self._executor.submit(work)
            unfinished = {f: event for f, event in self._abandoned.items() if not f.done()}
            self._abandoned = unfinished | {future: abandoned}
        return future

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        """A task that has begun ends within milliseconds, when it next looks at its budget."""
        for future in futures:
            if not future.cancel() and future in self._abandoned:
                self._abandoned[future].set()

    def close(self) -> None:
        """Give up every task, and let the threads end."""
        with stops_deferred():
            self.cancel([*self._abandoned])
            self._executor.shutdown(wait=False)
