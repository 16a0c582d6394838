"""What a run needs of its workers, wherever they are."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class WorkersLost(Exception):
    """No more tasks can be performed. What has been gathered is still good."""


class Workers(Protocol):
    """A ``Pool`` on this machine, a Dask ``Cluster``, or the user's ``GivenExecutor``."""

    count: int
    """How many tasks can run at once."""

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Have a worker make this call."""

    def check(self) -> None:
        """Called often while a task is awaited. Raises if there is no point in waiting."""
        return

    def cancel(self, futures: Iterable[Future[Any]]) -> None:
        """Give up tasks that are no longer wanted."""
        for future in futures:
            future.cancel()

    def warnings(self) -> list[str]:
        """What the result should say of the workers, if the run ends now."""
        return []


class GivenExecutor(Workers):
    def __init__(self, executor: Executor, count: int) -> None:
        self._executor, self.count = executor, count

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._executor.submit(function, *arguments)
