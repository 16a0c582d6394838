"""One margin of a batch of paths, and what the pairs' margins say together."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.ledger import EXTRAPOLATION, MarginCounts
from mlmc_plugins.records import Array

KINKS = ("min", "max")
"""Like a comparison, these can hide all change of an argument."""
_CLEAR_OF_NOISE = 3.0
"""A finer grid sees a Brownian path come closer, but by less than so many times a step's noise."""


@dataclass(frozen=True)
class Margin:
    """Each array has an entry for each path."""

    subject: str
    """What is compared, in the user's terms."""
    outcome: Array
    """A number, such as how often a guard fired."""
    distance: Array
    """From having the next higher outcome. Infinite or NaN if that is not known."""
    step_noise: Array | float = 0.0
    """The variance of one step's noise in the distance, if it was read only at grid points."""
    unexplained: Array | float = 0.0
    """The chance that the outcome is due to the steps or to rounding, and not to the model."""
    is_kink: bool = False
    """Whether only the value's slope changes with the outcome, as in ``max(x - 1, 0)``."""
    point: int | None = None
    """The one point of a distribution function that it bears on, if there is just one."""


def signed(template: Margin, value: Array, unexplained: Array | float = 0.0) -> list[Margin]:
    """The margins of a difference from 0: upwards, downwards, and from either side.

    The last sees paths gather on the threshold, even if they take either side of it at random.
    """
    outcome, size = np.sign(value), np.where(value == 0, np.inf, abs(value))
    return [
        replace(template, outcome=outcome, distance=np.where(value < 0, size, np.inf)),
        replace(template, outcome=-outcome, distance=np.where(value > 0, size, np.inf)),
        replace(template, outcome=np.zeros(len(value)), distance=size, unexplained=unexplained),
    ][: 2 if template.is_kink else 3]


def to_whole_numbers(template: Margin, fine: Array) -> list[Margin]:
    """The two margins of the argument of ``floor``."""
    whole = np.floor(fine)
    return [
        replace(template, outcome=whole, distance=whole + 1 - fine),
        replace(template, outcome=-whole, distance=fine - whole),
    ]


def about(subject: str, *, is_kink: bool = False, point: int | None = None) -> Margin:
    """A template, with no paths yet."""
    return Margin(subject, np.empty(0), np.empty(0), is_kink=is_kink, point=point)


def only_unexplained(subject: str, in_doubt: NDArray[Any]) -> Margin:
    """For a doubt that has no distance."""
    count = len(in_doubt)
    return Margin(subject, np.zeros(count), np.full(count, np.inf), unexplained=in_doubt)


def counts_of(fine: Iterable[Margin], coarse: Iterable[Margin]) -> tuple[MarginCounts, ...]:
    return tuple(_counts(*pair) for pair in zip(fine, coarse, strict=True))


def _counts(fine: Margin, coarse: Margin) -> MarginCounts:
    nearer = coarse.distance - fine.distance
    counted = (fine.outcome == coarse.outcome) & np.isfinite(nearer)
    changes = abs(nearer.compress(counted & (nearer != 0)))
    counted &= nearer**2 > _CLEAR_OF_NOISE**2 * np.maximum(fine.step_noise, coarse.step_noise)
    return MarginCounts(
        fine.subject,
        fine.point,
        fine.is_kink,
        closing=int(np.count_nonzero(counted & (EXTRAPOLATION * nearer > abs(fine.distance)))),
        opening=int(np.count_nonzero(counted & (EXTRAPOLATION * nearer < -abs(coarse.distance)))),
        crossed=int(np.count_nonzero(fine.outcome > coarse.outcome)),
        returned=int(np.count_nonzero(fine.outcome < coarse.outcome)),
        unexplained=float(np.sum(fine.unexplained)),
        changes=len(changes),
        log_changes=float(np.log(changes).sum()),
    )
