"""A batch of paths in flight. All of its state is in arrays that can be indexed by path."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.compiler.jit import loop
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.random import Stream

Index: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]


@dataclass(slots=True)
class Paths:
    x: Array
    book: Array
    """See ``Layout``."""
    tallies: list[Array]
    """Each functional's state."""

    def __len__(self) -> int:
        return int(self.x.shape[1])

    def take(self, index: Index) -> Paths:
        tallies = [tally.take(index, -1) for tally in self.tallies]
        return Paths(self.x.take(index, 1), self.book.take(index, 1), tallies)

    def put(self, index: Index, part: Paths) -> None:
        scatter(self.x, index, part.x)
        scatter(self.book, index, part.book)
        for tally, new in zip(self.tallies, part.tallies, strict=True):
            tally[..., index] = new


@loop
def scatter(whole: Array, index: Index, part: Array) -> None:
    """``whole[:, index] = part``, several times as fast."""
    for row in range(len(part)):
        for i in range(len(index)):
            whole[row, np.uint64(index[i])] = part[row, i]


Observer = Callable[[Paths, Array, Array | None], None]
"""Sees paths and their times after each move, with the transition that fired (or -1) if any did."""


class CutOff(Exception):
    """A budget ran out in the middle of a batch."""


@dataclass(slots=True)
class Run:
    """What the fine and coarse paths of one batch share."""

    stream: Stream
    deadline: float = float("inf")
    """On the clock of ``time.monotonic``."""
    allowance: float = float("inf")
    cost: int = 0
    observer: Observer | None = None
    on_landing: Callable[[Paths, Array, Array, Array, Array], None] | None = None
    """Sees a bridge's eventful paths, their times, their noise, the geometry and the face met."""
    settled: int = 0
    """How many paths have come to matter no more, since a bundle last counted."""
    fired: set[int] = field(default_factory=set)
    member: int = 0
    """Which of a sample's paths is moving."""

    def charge(self, path_steps: int) -> None:
        if self.cost + path_steps > self.allowance or time.monotonic() > self.deadline:
            raise CutOff
        self.cost += path_steps
