"""The rates at which a model feeds back on its own state, from the Jacobian J of its drift.

Eigenvalues would cost too much at every step. A variable's feedback on itself, J[i, i], and through
one other, J[i, j] J[j, i], stand in for them. Neither depends on the variables' units.
"""

from collections.abc import Mapping

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    select,
    substitute,
    total,
)
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.equations.dynamics import Dynamics, square
from mlmc_plugins.ledger import Stability
from mlmc_plugins.stepsize.features import Reach

LONGEST = 1.5
"""A step of level 0, times a rate. The Runge–Kutta scheme is stable up to 2.8, and the estimate of
a rate can be low by a factor of 1.7."""
_SLACKENS = 1 / 3
"""The share by which a decay may slacken as its target moves. By the time that a slow manifold
ends in a fold, its tangent shows a half."""
_LINEAR = 1 / 8
"""The share by which a decay may change on the way to its target. A linearly implicit stage may go
several times as far."""


def drift_outruns(
    dynamics: Dynamics, length: Expr, stability: Stability, watched: bool, reach: Reach
) -> Expr:
    """Whether a rate is too fast for a step, at its start or where it is heading.

    A stable stepper need not follow a decay, unless that has noise of its own to balance, or
    quickens within the step. One that solves the equation need only follow what is ``watched``.
    """
    if stability == "solves" and not watched:
        return ZERO
    speeds = squared_rates(dynamics) if stability == "explicit" else undamped(dynamics)
    ahead = [*map(reach.ahead, speeds)]
    if stability == "stable":
        ahead += map(reach.later, speeds)
        for x, decay in decays(dynamics).items():
            later = reach.largest(decay)
            if x in dynamics.noisy:
                speeds.append(square(decay))
            if dynamics.moves(decay):
                speeds.append(square(apply("max", later - 2 * decay, 0)))
    fastest = ZERO
    for speed in dict.fromkeys([*speeds, *ahead]):  # A NaN is passed over.
        fastest = select(speed > fastest, speed, fastest)
    return ZERO if fastest is ZERO else fastest * length * length > LONGEST**2


def decay_changes(dynamics: Dynamics, length: Expr, level_factor: Expr, reach: Reach) -> Expr:
    """Whether a decay is too far from linear for a stable stepper to pass over it.

    That is so on the way to a fold of the slow manifold, and in the jump from there to the next
    branch. Each level follows such a jump twice as close to its end, or all would err there alike.
    """
    varying = {x: decay for x, decay in decays(dynamics).items() if dynamics.moves(decay)}
    moves = {y: reach.later(y) - y for y in (*dynamics.velocity, TIME)}
    fails = ZERO
    for (x, decay), change in zip(
        varying.items(), derivative([*varying.values()], moves), strict=True
    ):
        (at_target,) = substitute([decay], {x: reach.ahead(x)})
        is_curved = abs(at_target - decay) * level_factor > _LINEAR * decay
        fails |= (is_curved | (-change > _SLACKENS * decay)) & (decay * length > LONGEST)
    return fails


def noise_outruns(dynamics: Dynamics, length: Expr, stability: Stability) -> Expr:
    """Whether the noise changes its own size by a large factor within a step."""
    own: dict[Expr, Expr] = {}
    for column in dynamics.columns if stability != "solves" else ():
        for x, entry in column.items():
            own[x] = own.get(x, ZERO) + square(derivative([entry], {x: ONE})[0])
    return fold("or", (rate * length > LONGEST for rate in own.values()), ZERO)


def decays(dynamics: Dynamics) -> Mapping[Expr, Expr]:
    own = {x: slope for (x, y), slope in dynamics.jacobian.items() if x is y}
    return {x: select((slope < 0) & (slope > -INFINITY), -slope, 0) for x, slope in own.items()}


def squared_rates(dynamics: Dynamics) -> list[Expr]:
    """Σ_j |J[i, j] J[j, i]|, for each variable i."""
    J, sums = dynamics.jacobian, dict.fromkeys(dynamics.drift, ZERO)
    for (x, y), slope in J.items():
        sums[x] += abs(slope * J.get((y, x), ZERO))
    return [*sums.values(), *_through_sums(dynamics)]


def _through_sums(dynamics: Dynamics) -> list[Expr]:
    """The squared rates at which each shared sum feeds back, at once or through one more step."""
    J, sums = dynamics.jacobian, dynamics.shared_sums
    first, second = {}, {}
    for a in sums:
        effect = {x: slope for (x, y), slope in J.items() if y is a}
        later: dict[Expr, Expr] = {}
        for x, y in (pair for pair in J if pair[1] in effect and pair[0] is not pair[1]):
            later[x] = later.get(x, ZERO) + J[x, y] * effect[y]
        first[a] = dict(zip(sums, derivative(sums, effect), strict=True))
        (second[a],) = derivative([a], later)
    return [total(abs(first[a][b] * first[b][a]) for b in sums) + abs(second[a]) for a in sums]


def undamped(dynamics: Dynamics) -> list[Expr]:
    """The squared rates of growth, and of rotation that outlasts a turn, in each 2 × 2 block."""
    J, order = dynamics.jacobian, {x: i for i, x in enumerate(dynamics.x)}
    found = [square(apply("max", slope, 0)) for (x, y), slope in J.items() if x is y]
    for x, y in (pair for pair in J if pair[::-1] in J and order[pair[0]] < order[pair[1]]):
        a, d, loop = J.get((x, x), ZERO), J.get((y, y), ZERO), J[x, y] * J[y, x]
        found.append(-loop - 0.5 * (a * a + d * d))
        scale = total([abs(a), abs(d), apply("sqrt", abs(loop))])
        found.append(square(apply("max", loop - a * d, 0) / scale))
    return found + _through_sums(dynamics)
