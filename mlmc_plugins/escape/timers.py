"""Treats the jumps of an ``after`` or ``every`` timer as a steady rate of growth γ.

Let r be the time until the timer fires, and T its next wait. The supermartingale gains the factor
exp(−γ r), which grows at the rate γ between firings. At a firing its mean is multiplied by
exp(K) E exp(−γ T), where K is the cumulant of the jump. So γ must make that at most 1.

If the jumps do harm, γ is positive, and the factor must be kept from falling to 0 in a long wait.
The times r and T are then cut off at a ceiling R, and the factor is exp(γ (R − r)) ≥ 1.
"""

import math

import numpy as np

from hybrid_models.expressions.expr import TIME, Expr, names, substitute, walk
from hybrid_models.expressions.operations import NUMPY
from hybrid_models.model import Transition
from mlmc_plugins.escape.jumps import Cells, draws_in

_CEILING_IN_MEANS = 8
"""R is at most this many mean waits. Few waits are longer, so the cut costs little of θ."""
_NEWTON_STEPS = 12
"""The function whose root is γ is convex and nearly linear, so this many steps are ample."""
_ROOM = 1e-6
"""Newton's steps approach the root from the unsafe side, so γ is raised by this share."""
_LEAST_CUMULANT = -20.0
"""A lower cumulant is raised to this, which is safe, and keeps exp(−γ T) from overflowing."""
_PLAIN = {*NUMPY, "const", "name", "table"}
"""An expression that is made of these depends on nothing but the names in it."""


def due_time(transition: Transition, changing: set[str]) -> Expr | None:
    """Return the time at which a transition fires, if only its own firing can change that time.

    So the time must not read ``t``, a changing variable, the mode or a Python function.
    """
    guard = transition.when
    if guard is None or guard.op != "le" or guard.args[1] is not TIME:
        return None
    due = guard.args[0]
    is_plain = all(n.op in _PLAIN for n in walk([due]))
    return due if is_plain and names([due]).isdisjoint({"t", *changing}) else None


def next_wait(due: Expr, reset: dict[Expr, Expr], jump: Expr) -> Expr | None:
    """Return T, given that the timer fires now. It is None if T and the jump share a draw."""
    (wait,) = substitute([substitute([due], reset)[0] - due], {TIME: due})
    return wait if set(draws_in([wait])).isdisjoint(draws_in([jump])) else None


def ceiling_of(waits: Cells) -> float:
    """Return R."""
    return float(min(waits.low.max(), _CEILING_IN_MEANS * waits.chances @ waits.low))


def rate_of_growth(cumulant: float, waits: Cells, ceiling: float) -> float:
    """Return a γ for which K + log E exp(−γ T) ≤ 0, or infinity if none is found."""
    if cumulant <= 0 and not np.isfinite(waits.high).all():
        return 0.0
    cumulant = max(cumulant, _LEAST_CUMULANT)
    times = np.minimum(waits.low, ceiling) if cumulant > 0 else waits.high
    gamma = 0.0
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            changes = np.expm1(-gamma * times)
            mean = waits.chances @ changes
            slope = waits.chances @ (times * (1 + changes)) / (1 + mean)
            gamma += (cumulant + np.log1p(mean)) / slope
        gamma += _ROOM * abs(gamma)
        if cumulant + np.log1p(waits.chances @ np.expm1(-gamma * times)) <= 0 < abs(gamma) < np.inf:
            return float(gamma)
    return 0.0 if cumulant <= 0 else math.inf
