"""The interface between a run and its workers, wherever they are."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class WorkersLost(Exception):
    """No more tasks can be performed. What has been gathered is still good."""


class Workers(Protocol):
    """Local ``Threads``, a local ``Pool``, a Dask ``Cluster``, or a ``GivenExecutor``."""

    count: int
    """The number of tasks that can run at once."""

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Have a worker make this call."""

    def check(self) -> None:
        """Raise if there is no point in waiting. This is called often while a task is awaited."""
        return

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        """Give up tasks that are no longer wanted."""
        for future in futures:
            future.cancel()

    def warnings(self) -> list[str]:
        """Return what the result should say about the workers, if the run ends now."""
        return []


class GivenExecutor(Workers):
    """The workers of a ``concurrent.futures`` executor that the user passed in."""

    def __init__(self, executor: Executor, count: int) -> None:
        self._executor, self.count = executor, count

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._executor.submit(function, *arguments)
