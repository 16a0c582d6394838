"""How far a long-run question has come. It is answered on longer and longer paths, in *stages*."""

from dataclasses import dataclass
from typing import NamedTuple

LENGTH_RATIO = 4
"""Each stage's paths are this many times as long as the last one's. With a ratio of 2 the stages
would differ too little to extrapolate from, and with 8 the last would often be far too long."""


class StageValue(NamedTuple):
    """The estimate of one point at an earlier stage."""

    value: float
    error: float
    """Its root-mean-square error as an estimate of the mean on paths of that length."""


@dataclass(frozen=True)
class LongRunStage:
    """The stage that a long-run question has reached."""

    length: float
    """The length of this stage's paths."""
    settled_by: float
    """The length at which the pilot's paths had settled."""
    sizes: tuple[float, ...]
    """The mean size of each payoff on those paths, or 0 if they did not show it."""
    cycle_coefficients: tuple[float, ...]
    """For each payoff, A P², where A is its amplitude and P the model's longest period. A cycle
    leaves at most A P² / W² in a window of length W."""
    earlier: tuple[tuple[StageValue, ...], ...] = ()
    """The estimates of all the points at each earlier stage, from the shortest."""
    tails: tuple[float, ...] = ()
    """For each point, the most that rare large values add, if an earlier stage has bounded that."""
