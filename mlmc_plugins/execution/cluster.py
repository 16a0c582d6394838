"""Run tasks on a Dask cluster, whose workers may come and go."""

import asyncio
import contextlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any

from hybrid_models import ModelError
from mlmc_plugins.errors import Error, UsageError
from mlmc_plugins.execution.notices import log
from mlmc_plugins.execution.workers import T, Workers, WorkersLost

WAIT_VARIABLE = "MLMC_WORKER_WAIT"
_DEFAULT_WAIT_SECONDS = 60.0
"""A run with no workers waits this long, which lets Dask restart one that died."""
_CONNECT_SECONDS = 10
"""A scheduler that cannot be reached within this time is reported as an error."""
_POLL_SECONDS = 1.0
"""The scheduler is asked for its workers this often, and has this long to answer."""
_SILENT_SECONDS = 10.0
"""A scheduler that has not answered for this long is more than busy, and is worth a warning."""
_CLOSE_SECONDS = 2
"""A working scheduler closes a connection in milliseconds, so no more than this is awaited."""
_CLIENT_LOGGERS = ("distributed.client", "distributed.batched", "distributed.core")
"""These are the loggers of the client, of its messages to the scheduler, and of its other
connections."""


class Cluster(Workers):
    """The workers behind a Dask client.

    ``waits_for_first_worker`` lifts the time limit on the wait for the first worker. That suits a
    client of the user's, whose cluster may only now be asking a batch queue for workers.
    """

    def __init__(self, client: Any, *, waits_for_first_worker: bool) -> None:
        if client.status != "running":
            raise UsageError(f"the Dask client is {client.status}; give one that is connected")
        self._client, self._waits_for_first_worker = client, waits_for_first_worker
        self._address: str = client.scheduler.address
        self._wait_seconds = _wait_seconds()
        self.count = 1
        self._had_workers = False
        self._last_polled = -math.inf
        self._last_answered = time.monotonic()
        self._trouble: str | None = None
        """What is now wrong with the cluster, as the start of a sentence, or None if nothing is."""
        self._trouble_began = math.inf

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Cancelling the future drops Dask's own, and the scheduler then forgets the task."""
        try:
            remote = self._client.submit(function, *arguments, pure=False)
        except Exception:
            self._require_scheduler()
            raise
        loop = self._client.loop.asyncio_loop
        return asyncio.run_coroutine_threadsafe(self._result_of(remote), loop)

    def check(self) -> None:
        """Raise if the scheduler is lost, or if there has been no worker for too long."""
        self._require_scheduler()
        if time.monotonic() - self._last_polled > _POLL_SECONDS:
            self._count_workers()
        if time.monotonic() - self._trouble_began <= self._longest_wait:
            return
        message = f"{self._trouble} for {self._longest_wait:g} s"
        if not self._had_workers:
            raise UsageError(f"{message}; start one with `dask worker {self._address}`")
        self._trouble = None
        raise WorkersLost(message)

    def warnings(self) -> list[str]:
        trouble = self._trouble
        if trouble is None and not self._had_workers and self._last_polled > -math.inf:
            trouble = f"the scheduler at {self._address} had reported no workers"  # It was busy.
        return [f"{trouble} when the run ended"] if trouble else []

    @property
    def _longest_wait(self) -> float:
        return (
            math.inf
            if self._waits_for_first_worker and not self._had_workers
            else self._wait_seconds
        )

    def _count_workers(self) -> None:
        self._last_polled = time.monotonic()
        try:
            threads = sum(self._client.nthreads(callback_timeout=_POLL_SECONDS).values())
        except Exception:  # What a closing connection raises varies with the moment.
            self._require_scheduler()
            if self._last_polled - self._last_answered > min(_SILENT_SECONDS, self._wait_seconds):
                self._report_trouble(f"the scheduler at {self._address} gave no answer")
            return
        self._last_answered = time.monotonic()
        if threads:
            self.count, self._had_workers = threads, True
            self._trouble, self._trouble_began = None, math.inf
        else:
            self._report_trouble(f"the scheduler at {self._address} had no workers")

    def _report_trouble(self, trouble: str) -> None:
        if self._trouble is None:
            self._trouble, self._trouble_began = trouble, time.monotonic()
            limit = f" up to {self._longest_wait:g} s" if math.isfinite(self._longest_wait) else ""
            log.warning("%s just now; waiting%s", trouble, limit)

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._scheduler_lost()

    def _scheduler_lost(self) -> WorkersLost:
        return WorkersLost(f"the connection to the scheduler at {self._address} was lost")

    async def _result_of(self, remote: Any) -> Any:
        """Await a task on the client's event loop, so that a dead connection never blocks the
        run."""
        from distributed import KilledWorker

        try:
            await remote.exception()  # This waits for the task to end, and fetches nothing.
            # Dask fetches all results that are ready as one. Cancelling that would cancel the
            # fetch of every other task, and can leave the client unable to fetch again.
            return await asyncio.shield(remote)
        except (Error, ModelError, MemoryError):
            raise
        except KilledWorker as error:
            raise UsageError(
                f"a task killed each worker that ran it, last {error.last_worker.address}; their "
                "logs say why, which is often too little memory or a plugin that crashes"
            ) from error
        except Exception as error:
            # The fetching of a result can fail before the client has noticed why.
            in_transit = isinstance(error, OSError) and remote.status != "error"
            if in_transit or self._client.status != "running":
                raise self._scheduler_lost() from error
            if isinstance(error, CancelledError):
                raise WorkersLost(f"the scheduler at {self._address} dropped the tasks") from error
            cause = " ".join(str(error).split())
            raise UsageError(
                f"a task failed on the cluster ({type(error).__name__}: {cause}); the scheduler "
                "and every worker need the same Python and mlmc-plugins as this process"
            ) from error


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Connect to the scheduler at this address for the length of the block."""
    try:
        import distributed
    except ImportError:
        raise UsageError(
            'a scheduler needs Dask; install this package\'s extra, as in pip install ".[dask]"'
        ) from None
    make_client: Any = distributed.Client
    with _dask_logs_muted():
        try:
            client = make_client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise UsageError(
                f"cannot reach a Dask scheduler at {address} ({error}); "
                "start one with `dask scheduler`"
            ) from None
        try:
            yield Cluster(client, waits_for_first_worker=False)
        finally:
            with contextlib.suppress(Exception):  # The answer matters more than closing cleanly.
                client.close(timeout=_CLOSE_SECONDS)


@contextlib.contextmanager
def _dask_logs_muted() -> Iterator[None]:
    """Silence the tracebacks that Dask logs for faults which ``Cluster`` reports in one line."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    with contextlib.ExitStack() as restore:
        for name in _CLIENT_LOGGERS:
            logging.getLogger(name).addFilter(drop)
            restore.callback(logging.getLogger(name).removeFilter, drop)
        yield


def _wait_seconds() -> float:
    text = os.environ.get(WAIT_VARIABLE)
    if not text:
        return _DEFAULT_WAIT_SECONDS
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise UsageError(f"{WAIT_VARIABLE} must be a number of seconds, or inf, not {text!r}")
