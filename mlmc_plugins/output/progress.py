"""This module shows a progress bar on standard error."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from mlmc_plugins.display.escaping import one_line

_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"

_QUIET_SECONDS = 0.5
"""The bar appears only after this long, so a quick run neither shows it nor imports tqdm."""

_SECONDS_BETWEEN_UPDATES = 0.5
"""Each update works out the estimate so far, which would slow the run if it were done often."""

_LEAST_WORK_LEFT = 0.25
"""The work left is taken to be at least this share of the work done, because a round of sampling
that is nearly finished is often followed by another."""

_LABEL_WIDTH = 28
_DEFAULT_WIDTH = 80
_GREATEST_WIDTH = 110


class Progress:
    """A progress bar that never goes back, although the forecast of the total work changes.

    Each piece of work fills a share of the bar's empty part. That share is the piece's size over
    the work that was forecast to be left at the time. A study divides the bar among its runs.
    """

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._label = ""
        self._is_open = False
        self._bar: Any = None
        self._next_update = 0.0
        self._cost = 0.0
        """The cost of the present run, when it was last reported."""
        self._filled = 0.0
        """The share of the bar that is full."""
        self._start = 0.0
        self._end = 1.0
        """The present run fills the bar from ``_start`` towards this share."""

    @contextlib.contextmanager
    def of(self, label: str) -> Iterator[None]:
        """Show the progress of one run. Inside another such block, the same bar carries on."""
        self._label, self._cost = one_line(label, _LABEL_WIDTH), 0
        if self._is_open:
            self._start = self._filled
            yield
            return
        self._is_open, self._start, self._filled, self._end = True, 0.0, 0.0, 1.0
        self._next_update = time.monotonic() + _QUIET_SECONDS
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._is_open, self._bar = False, None

    def next_of(self, parts_left: int) -> None:
        """Divide the rest of the bar into equal parts, and give the first to the next run."""
        if self._end != 1:
            self._filled = self._end
        self._start = self._filled
        self._end = self._filled + (1 - self._filled) / parts_left

    def show(
        self, cost: float, forecast: float, note: Callable[[], str], now: bool = False
    ) -> None:
        """Report the present run's cost so far, and the forecast of its whole cost.

        The bar is redrawn, with the text of ``note``, if an update is due or ``now`` is true.
        """
        work, self._cost = max(cost - self._cost, 0), cost
        left = max(forecast - cost, _LEAST_WORK_LEFT * cost, 1)
        if self._bar is None:  # Nothing has been shown, so early forecasts can be forgotten.
            self._filled, work = self._start, cost
        if forecast:
            self._filled += (self._end - self._filled) * work / (work + left)
        if not self._shown or (time.monotonic() < self._next_update and not now):
            return
        self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
        if self._bar is None:
            self._bar = _open()
        self._bar.n, self._bar.desc = self._filled, self._label
        self._bar.set_postfix_str(note())


def _width() -> int | None:
    """Return the bar's width, with room for the terminal to echo Ctrl-C.

    Without that room the line would wrap, and its first part could not be erased.
    """
    try:
        columns = os.get_terminal_size(sys.stderr.fileno()).columns or _DEFAULT_WIDTH
    except (OSError, ValueError):
        return None
    return min(columns, _GREATEST_WIDTH) - len("^C ")


def _open() -> Any:
    from tqdm import tqdm

    return tqdm(total=1.0, bar_format=_LAYOUT, leave=False, smoothing=0, ncols=_width())
