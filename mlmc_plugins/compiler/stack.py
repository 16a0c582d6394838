"""Call a function with a stack of a given size, whatever the calling thread has.

The function runs in a new thread, and only the stack that it uses takes memory. Nothing can stop
machine code half way, so an interrupt either waits for the function or leaves it running.
"""

import atexit
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

T = TypeVar("T")
MEGABYTE = 2**20
_WAKING_SECONDS = 0.05
"""A thread that waits does not notice the end of ``max_seconds``, so it wakes this often."""
_lock = threading.Lock()
"""It guards the stack size of new threads, which is one setting for the whole process."""
_left_running: set[Future[Any]] = set()


def call_with_stack(megabytes: int, function: Callable[..., T], *arguments: object) -> T:
    """Call the function, and wait for it.

    Ctrl-C takes effect once the function has returned, as it does in a direct call of machine code.
    The caller might otherwise free the arrays that the function is still writing to.
    """
    outcome: Future[T] = Future()
    try:
        _start(megabytes, outcome, lambda: function(*arguments))
        return outcome.result()
    finally:
        while not (outcome.cancel() or outcome.done()):
            with contextlib.suppress(KeyboardInterrupt):
                wait([outcome])


def call_interruptibly(megabytes: int, function: Callable[[], T]) -> T:
    """Call a function that needs nothing of its caller. An interrupt leaves it running."""
    outcome: Future[T] = Future()
    _left_running.add(outcome)
    outcome.add_done_callback(_left_running.discard)
    try:
        _start(megabytes, outcome, function)
        while not wait([outcome], _WAKING_SECONDS).done:
            pass
        return outcome.result()
    finally:
        outcome.cancel()


def exit_without_waiting(status: int) -> None:
    """Have the process end with this status, without waiting for a call that was left running."""

    def leave() -> None:
        if _left_running:
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            os._exit(status)

    atexit.register(leave)


def _start(megabytes: int, outcome: Future[T], function: Callable[[], T]) -> None:
    def work() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

    with _lock:
        usual = threading.stack_size(megabytes * MEGABYTE)
        try:
            threading.Thread(target=work, daemon=True).start()
        finally:
            threading.stack_size(usual)


# LLVM would crash if the process unloaded it while it was still compiling.
atexit.register(lambda: wait([*_left_running]))
