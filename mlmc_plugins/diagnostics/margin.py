"""The margin of one comparison on a batch of paths, and how it changes from level to level."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.ledger import EXTRAPOLATION, MarginCounts
from mlmc_plugins.records import Array

KINKS = ("min", "max")
"""These operations can hide all change of one argument, as a comparison can."""
_LEAST_CHANGE_IN_STEP_DEVIATIONS = 3.0
"""A smaller change of a margin is not counted. A finer grid sees a Brownian path come closer to a
threshold anyway, but by less than this many standard deviations of one step's noise."""


@dataclass(frozen=True)
class Margin:
    """The outcome of one comparison, and how far it was from being higher.

    Each array has an entry for each path. A margin looks in one direction only, so a comparison
    that could change either way has two, of which the second has the outcome negated.
    """

    subject: str
    """A phrase that names the comparison in a warning."""
    outcome: Array
    """The result as a number, such as how often a guard fired."""
    distance: Array
    """How far the path was from the next higher outcome. It is infinite or NaN if unknown."""
    step_noise: Array | float = 0.0
    """The variance of one step's noise in the distance, if it was read only at grid points."""
    unexplained: Array | float = 0.0
    """The chance that the outcome is due to the steps or to rounding, and not to the model."""
    is_kink: bool = False
    """Whether only the value's slope changes with the outcome, as in ``max(x - 1, 0)``."""
    point: int | None = None
    """The point of a distribution function that the comparison affects, if there is only one."""


def sign_margins(template: Margin, value: Array, unexplained: Array | float = 0.0) -> list[Margin]:
    """Return the margins of the sign of ``value``: upwards, downwards, and from either side.

    The last one shows paths that gather on the threshold, even if they take either side of it at
    random. A kink has the same value on both sides, so it needs only the first two.
    """
    outcome, size = np.sign(value), np.where(value == 0, np.inf, abs(value))
    upwards = replace(template, outcome=outcome, distance=np.where(value < 0, size, np.inf))
    downwards = replace(template, outcome=-outcome, distance=np.where(value > 0, size, np.inf))
    if template.is_kink:
        return [upwards, downwards]
    either = replace(template, outcome=np.zeros(len(value)), distance=size, unexplained=unexplained)
    return [upwards, downwards, either]


def floor_margins(template: Margin, value: Array) -> list[Margin]:
    """Return the margins of ``floor(value)``: to the whole numbers above and below."""
    whole = np.floor(value)
    return [
        replace(template, outcome=whole, distance=whole + 1 - value),
        replace(template, outcome=-whole, distance=value - whole),
    ]


def empty_margin(subject: str, *, is_kink: bool = False, point: int | None = None) -> Margin:
    """Return a margin with no paths, as a template for ``sign_margins`` or ``floor_margins``."""
    return Margin(subject, np.empty(0), np.empty(0), is_kink=is_kink, point=point)


def only_unexplained(subject: str, chance: NDArray[Any]) -> Margin:
    """Return a margin with no distance, which carries only each path's ``unexplained`` chance."""
    count = len(chance)
    return Margin(subject, np.zeros(count), np.full(count, np.inf), unexplained=chance)


def counts_of(fine: Iterable[Margin], coarse: Iterable[Margin]) -> tuple[MarginCounts, ...]:
    """Compare each margin of the fine paths with the same margin of their coarse partners."""
    return tuple(_counts(*pair) for pair in zip(fine, coarse, strict=True))


def _counts(fine: Margin, coarse: Margin) -> MarginCounts:
    """Count the pairs by what the margin did from the coarse path to the fine.

    Let d_c and d_f be the distances of a pair with equal outcomes. The pair is *closing* if
    EXTRAPOLATION (d_c − d_f) > |d_f|, so that further refinement could change its outcome. It is
    *opening* if the same holds with the paths swapped. Noise makes both alike, and a bias does not.
    """
    nearer = coarse.distance - fine.distance
    counted = (fine.outcome == coarse.outcome) & np.isfinite(nearer)
    changes = abs(nearer.compress(counted & (nearer != 0)))
    step_variance = np.maximum(fine.step_noise, coarse.step_noise)
    counted &= nearer**2 > _LEAST_CHANGE_IN_STEP_DEVIATIONS**2 * step_variance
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
