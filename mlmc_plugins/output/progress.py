"""A progress bar on standard error."""

import contextlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from mlmc_plugins.display.escaping import one_line

_LAYOUT = "{desc} {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} path-steps, {elapsed}"
_QUIET_SECONDS = 0.5


@contextlib.contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Gives a function of the cost so far and the forecast. Quick runs never import tqdm."""
    due = time.monotonic() + _QUIET_SECONDS
    bar: Any = None

    def show(cost: int, forecast: float) -> None:
        nonlocal bar
        total = max(cost, forecast, 1)
        if bar is not None:
            bar.total = total
            bar.update(cost - bar.n)
        elif shown and time.monotonic() >= due:
            bar = _open(one_line(label, 28), cost, total)

    try:
        yield show
    finally:
        if bar is not None:
            bar.close()


def _width() -> int | None:
    """With room for the terminal's echo of Ctrl-C, which would wrap the line and strand it."""
    try:
        return min(os.get_terminal_size(sys.stderr.fileno()).columns or 80, 110) - 3
    except (OSError, ValueError):
        return None


def _open(label: str, cost: int, total: float) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc=label,
        initial=cost,
        total=total,
        unit_scale=True,
        bar_format=_LAYOUT,
        leave=False,
        miniters=0,
        ncols=_width(),
    )
