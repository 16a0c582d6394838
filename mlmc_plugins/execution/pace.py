"""Measures how fast a run's tasks go, to tell whether more workers would pay.

This decides only who performs the tasks, and never what they are, so timing does no harm.
"""

import functools
import threading
import time
import timeit

from mlmc_plugins.execution.tasks import Task, perform
from mlmc_plugins.ledger import Outcome
from mlmc_plugins.sampling.sampler import Sampler

_ITERATIONS_WORTH_A_POOL = 4e7
"""Starting processes pays if they save more time than this many iterations of a Python loop take.

A start is mostly imports, so it is as slow as the interpreter. No number of seconds would suit
every machine.
"""
_SECONDS_WORTH_SENDING = 0.05
"""This much work repays a round trip to workers that are already running, or starting threads."""
_STEPS_THAT_SHOW_THE_SPEED = 1e6
"""The measured speed is believed once this many path-steps have been taken."""
_FORECAST_PER_STEP_DONE = 3
"""Early forecasts are unreliable, so one is believed only up to this multiple of the work done."""
_LEAST_WAITING_SHARE = 0.03
"""Threads are taken to lose at least this share of their time in waiting for Python's lock."""


class Pace:
    """The speed of the tasks that this process performs, in any of its threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._recent_seconds = 0.0
        self._recent_steps = 0.0
        """These two sums measure the speed. Each earlier task counts half as much as the next."""
        self._steps_done = 0.0
        self._seconds = 0.0
        self._seconds_waiting = 0.0
        """The part of the tasks' time in which their threads were not running."""

    def perform(self, sampler: Sampler, task: Task, seconds: float, allowance: float) -> Outcome:
        """Perform a task, and time it."""
        began, running_before = time.monotonic(), time.thread_time()
        outcome = perform(sampler, task, seconds, allowance)
        taken, running = time.monotonic() - began, time.thread_time() - running_before
        with self._lock:
            # Early tasks compile, and are too small to run at full speed, so they fade out.
            self._recent_seconds = self._recent_seconds / 2 + taken
            self._recent_steps = self._recent_steps / 2 + task.size
            self._steps_done += task.size
            self._seconds += taken
            self._seconds_waiting += taken - running
        return outcome

    def is_worth_sending(self, ahead: float) -> bool:
        """Return whether so many path-steps should go to workers that need no time to start."""
        if not self._steps_done:
            return ahead > _STEPS_THAT_SHOW_THE_SPEED
        return self._seconds_for(ahead) > _SECONDS_WORTH_SENDING

    def is_worth_a_pool(self, ahead: float, later: float, has_threads: bool) -> bool:
        """Return whether to start processes for ``ahead`` path-steps, and a forecast of ``later``.

        Beside threads, processes save only the time that those spend waiting for Python's lock.
        """
        seconds = self._seconds_for(ahead + min(later, _FORECAST_PER_STEP_DONE * self._steps_done))
        if seconds <= _SECONDS_WORTH_SENDING:
            return False
        if has_threads:
            seconds *= max(self._seconds_waiting / self._seconds, _LEAST_WAITING_SHARE)
        worth = _ITERATIONS_WORTH_A_POOL * _seconds_per_iteration()
        is_measured = self._steps_done > _STEPS_THAT_SHOW_THE_SPEED or self._recent_seconds > worth
        return is_measured and seconds > worth

    def _seconds_for(self, steps: float) -> float:
        return steps * self._recent_seconds / (self._recent_steps or 1)


@functools.cache
def _seconds_per_iteration() -> float:
    iterations = range(4000)
    seconds = min(timeit.repeat(lambda: sum(i * i for i in iterations), repeat=5, number=1))
    return seconds / len(iterations)
