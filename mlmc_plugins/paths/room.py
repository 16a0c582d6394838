"""Finds by trial how much room the paths of a batch need for their past."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from mlmc_plugins.compiler.program import Table
from mlmc_plugins.compiler.ring_buffers import BufferFull
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array

T = TypeVar("T")

FIRST_ROOM = 8
"""With nothing else to go by, a path on level 0 is expected to keep at most this many records."""


def with_enough_room(
    attempt: Callable[[int], T], room: int, budget: Budget, tables: Mapping[Table, Array]
) -> T:
    """Call ``attempt`` with the room, and again with twice as much for as long as it runs out.

    Only the last attempt is charged, so costs do not depend on the first guess. Those of the
    ``tables`` that are counters are set back before each.
    """
    cost, extra_steps = budget.cost, budget.extra_steps.copy()
    counters = {table: own.copy() for table, own in tables.items() if own.size == 1}
    while True:
        try:
            return attempt(room)
        except BufferFull:
            room, budget.cost, budget.extra_steps = 2 * room, cost, extra_steps.copy()
            for table, start in counters.items():
                tables[table][:] = start
