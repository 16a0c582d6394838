"""Handle the requests to stop: Ctrl-C, a batch queue's SIGTERM, and the end of ``max_seconds``.

Each becomes a ``KeyboardInterrupt``. Python runs signal handlers in the main thread alone, so in
other threads none is installed.
"""

import contextlib
import ctypes
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import TypeVar

from mlmc_plugins.errors import UsageError

T = TypeVar("T")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REPEAT_SECONDS = 5.0
"""A SIGTERM this soon after the last is the same request.

``timeout`` and job scripts signal both the process and its group, and a second interrupt would
cut short the saving and printing.
"""
_GRACE_SECONDS = 0.5
"""Paths look at the clock themselves, and get this long after a deadline to stop in good order."""

_LEAST_READING_SECONDS = 1.0
"""Reading may always take this long, so that an ordinary model has a result to show."""
_UNCOUNTED_SECONDS = 0.25
"""A quicker reading is not taken off the limit, which a result then records as it was given."""


class TimeIsUp(KeyboardInterrupt):
    """A deadline has passed in work that does not look at the clock, such as compiling."""


@contextlib.contextmanager
def alarm_at(deadline: float) -> Iterator[None]:
    """Interrupt this thread with ``TimeIsUp`` if the block outlasts a time of ``time.monotonic``.

    Python's own alarm signal would serve only the main thread, and not on Windows.
    """
    if deadline == math.inf:
        yield
        return
    thread = ctypes.c_ulong(threading.get_ident())
    raise_in = ctypes.pythonapi.PyThreadState_SetAsyncExc
    seconds = min(max(deadline - time.monotonic(), 0) + _GRACE_SECONDS, threading.TIMEOUT_MAX)
    timer = threading.Timer(seconds, raise_in, [thread, ctypes.py_object(TimeIsUp)])
    timer.daemon = True
    with stops_deferred():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # If it has just gone off, the exception arrives here and no later.


@contextlib.contextmanager
def stopping_at(deadline: float) -> Iterator[None]:
    """Within the block, turn SIGTERM and the passing of the deadline into a
    ``KeyboardInterrupt``."""
    with sigterm_as_interrupt(), alarm_at(deadline):
        yield


def read_within(max_seconds: float | None, read: Callable[[], T]) -> tuple[T, float | None]:
    """Read a model under a time limit, and return it with what is left of the limit."""
    if max_seconds is None or not max_seconds > 0:  # A bad limit is refused with the other options.
        return read(), max_seconds
    began = time.monotonic()
    with contextlib.suppress(TimeIsUp), alarm_at(began + max(max_seconds, _LEAST_READING_SECONDS)):
        model = read()
        spent = time.monotonic() - began
        left = max(max_seconds - spent, sys.float_info.min)
        return model, max_seconds if spent < _UNCOUNTED_SECONDS else left
    raise UsageError("max_seconds ran out while the model was being written out; allow more")


@contextlib.contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Make SIGTERM raise KeyboardInterrupt, unless the program handles or ignores it itself."""
    last = -math.inf

    def interrupt(number: int, frame: FrameType | None) -> None:
        nonlocal last
        if time.monotonic() - last > _REPEAT_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    unclaimed = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with _handling([signal.SIGTERM] if unclaimed else [], interrupt):
        yield


@contextlib.contextmanager
def stops_deferred() -> Iterator[None]:
    """Put off any request to stop until the block ends.

    Processes and threads that are started in the block never receive one, as they inherit the
    signal mask.
    """
    received: list[int] = []
    handled = [number for number in STOP_SIGNALS if callable(signal.getsignal(number))]
    try:
        # The mask alone is not enough: any other thread can take the signal on Python's behalf.
        with _handling(handled, lambda number, frame: received.append(number)), _masked():
            yield
    finally:
        for number in received:
            signal.raise_signal(number)


@contextlib.contextmanager
def _handling(
    numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                restore.callback(signal.signal, number, signal.getsignal(number))
                signal.signal(number, handler)
        yield


@contextlib.contextmanager
def _masked() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):  # Windows.
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
