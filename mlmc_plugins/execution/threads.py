"""Worker threads in this process.

Machine code runs without the interpreter's lock, so threads can share out a program that never
calls Python. Unlike processes, they start at once and need no copy of the job.
"""

import threading
import weakref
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
        self._abandoned = weakref.WeakKeyDictionary[Future[Any], threading.Event]()

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        abandoned = threading.Event()

        def work() -> T:
            ABANDONED.set(abandoned)
            return function(*arguments)

        with stops_deferred():  # Any submit may start a thread, which must take no signals.
            future = self._executor.submit(work)
            self._abandoned[future] = abandoned
        return future

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        """A task that has begun ends within milliseconds, when it next looks at its budget."""
        for future in futures:
            future.cancel()
            self._abandoned[future].set()

    def close(self) -> None:
        """Give up every task, and let the threads end."""
        with stops_deferred():
            self.cancel([*self._abandoned])
            self._executor.shutdown(wait=False)
