"""This module defines the exit statuses, and picks the one that a command returns."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mlmc_plugins.results.result import Result

DONE = 0
FAILS = 1
BAD_INPUT = 2
NOT_REACHED = 3
INTERRUPTED = 130
"""This is the shell's convention: 128 plus the number of SIGINT."""

_LEAST_TO_MOST_SERIOUS = (DONE, NOT_REACHED, FAILS, BAD_INPUT, INTERRUPTED)


def of_result(result: "Result") -> int:
    if result.status == "interrupted":
        return INTERRUPTED
    if result.verdict == "fails":
        return FAILS
    if result.status in ("budget", "failed") or result.verdict == "undecided":
        return NOT_REACHED
    return DONE


def worst(statuses: Iterable[int]) -> int:
    """Return the most serious of the statuses."""
    return max(statuses, key=_LEAST_TO_MOST_SERIOUS.index, default=DONE)
