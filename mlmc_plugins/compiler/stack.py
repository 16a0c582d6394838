"""Call a function with a stack of a given size, whatever the calling thread has."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")
MEGABYTE = 2**20
_lock = threading.Lock()
"""It guards the stack size of new threads, which is one setting for the whole process."""


def call_with_stack(megabytes: int, function: Callable[..., T], *arguments: object) -> T:
    """Call the function in a new thread, and wait for it. Only the stack that it uses takes memory.

    Ctrl-C takes effect once the function has returned, as it does in a direct call of machine code.
    The caller might otherwise free the arrays that the function is still writing to.
    """
    outcome: Future[T] = Future()

    def work() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(function(*arguments))
            except BaseException as error:
                outcome.set_exception(error)

    try:
        with _lock:
            usual = threading.stack_size(megabytes * MEGABYTE)
            try:
                threading.Thread(target=work).start()
            finally:
                threading.stack_size(usual)
        return outcome.result()
    finally:
        while not (outcome.cancel() or outcome.done()):
            with contextlib.suppress(KeyboardInterrupt):
                wait([outcome])
