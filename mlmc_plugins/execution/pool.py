"""Worker processes on this machine.

A run has its pool to itself, so that ending one run never disturbs another in a second thread.
"""

import contextlib
import multiprocessing.resource_tracker
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Future
from multiprocessing.connection import Connection
from typing import Any

import loky

from mlmc_plugins.execution.signals import STOP_SIGNALS, stops_deferred
from mlmc_plugins.execution.workers import T, Workers

_IDLE_SECONDS = 10
"""An idle worker stays this long, which bridges the gap between one property and the next."""

_spare: list["Pool"] = []
"""This holds at most one idle pool, which saves the next run from starting its own."""
_spare_lock = threading.Lock()


class Pool(Workers):
    """A set of worker processes that end with this process, however it ends."""

    def __init__(self, count: int) -> None:
        # Nothing is ever written to this pipe. It closes when this process ends, however it ends.
        self._lifeline = multiprocessing.Pipe(duplex=False)
        reader, _ = self._lifeline
        # An idle worker may retire just as work arrives. Loky replaces it, and nothing is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", module="loky")
        self._processes = loky.ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=_prepare_worker, initargs=(reader,)
        )
        if os.name == "posix":
            # Starting this unmasks the stop signals, so it must not be left to the first submit.
            multiprocessing.resource_tracker.ensure_running()
        self.count = count
        self._unfinished: list[Future[Any]] = []
        self.stopped = False

    @classmethod
    def acquire(cls, count: int) -> "Pool":
        """Take the spare pool if it has this size and still works, or else start a new one."""
        with _spare_lock:
            spare = _spare.pop() if _spare else None
        if spare is not None:
            if spare.count == count and spare._is_intact():
                return spare
            spare._stop()
        return cls(count)

    def release(self) -> None:
        """Leave an idle pool for the next run, and stop any other."""
        idle = not self.stopped and all(future.done() for future in self._unfinished)
        with _spare_lock:
            if idle and not _spare:
                _spare.append(self)
                return
        self._stop()

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        with stops_deferred():  # Any submit may start a process.
            future: Future[T] = self._processes.submit(function, *arguments)
            self._unfinished = [f for f in self._unfinished if not f.done()] + [future]
        return future

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        """Stop the pool if any of these tasks is unfinished, as a task ends only with its
        process."""
        if not all(future.done() for future in futures):
            self._stop()

    def _is_intact(self) -> bool:
        """Return whether the pool still works. It breaks if a worker is killed, even while idle."""
        try:
            self.submit(os.getpid)
        except BrokenExecutor:
            return False
        return True

    def _stop(self) -> None:
        if not self.stopped:
            with stops_deferred():
                self.stopped = True
                self._processes.shutdown(kill_workers=True)


def _prepare_worker(lifeline: Connection) -> None:
    """Make a worker ignore requests to stop, and exit when its parent does.

    A terminal or a batch queue signals every process of a job, and only the parent should act on
    it.
    """
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()


def _exit_with_parent(lifeline: Connection) -> None:
    with contextlib.suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(1)
