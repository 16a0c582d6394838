"""The move under dX = G dW close to a value at which the noise vanishes like a root.

Within the layer that ``equations.noise_zeros`` defines, an expansion in the noise does not hold.
The new distance from the zero is drawn instead from a law on [0, ∞) with the mean g and the
variance V h, where g is the old distance, V the variance rate and h the step. Those are the exact
moments for a square root. The law is that of the quadratic-exponential scheme (Andersen, 2008), and
switching to matched moments in a layer follows Alfonsi (2010).

The draw is a function of the step's own increment of W, so fine and coarse paths stay coupled.
"""

import math
from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import ZERO, Expr, apply, fold, select, total, walk
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.noise_zeros import Layer, layers, noise_zeros, relative_slope
from mlmc_plugins.randomness.increments import pairs_of

LARGEST_QUADRATIC = 1.5
"""The quadratic law exists for ψ ≤ 2 and the exponential one for ψ ≥ 1. This is Andersen's
choice."""
_LEAST_TAIL = 1e-16
"""A smaller tail of the normal law is lost in the rounding of 1 - erf."""


def near_noise_zeros(
    dynamics: Dynamics,
    expanded: Mapping[Expr, Expr],
    dW: Sequence[Expr],
    areas: Sequence[Expr],
    dt: Expr,
) -> dict[Expr, Expr]:
    """Return each variable's move, with the ``expanded`` one replaced where it does not hold."""
    matched = {layer.x: _MatchedMove(dynamics, layer, dW) for layer in layers(dynamics, dt)}
    by_root: dict[Expr, list[_MatchedMove]] = {}
    for x, zeros in noise_zeros(dynamics).items():
        for root in zeros.roots:
            by_root.setdefault(root, []).append(matched[x])

    moves = dict(expanded)
    for x, row in dynamics.rows.items() if matched else ():
        sharing = dict.fromkeys(m for n in walk(row.values()) for m in by_root.get(n, ()))
        if leaders := [m for m in sharing if m is not matched.get(x)]:
            follows = fold("or", (m.applies for m in leaders), ZERO)
            moves[x] = select(follows, _following(dynamics, x, leaders, dW, areas, dt), moves[x])
        if x in matched:
            moves[x] = select(matched[x].applies, matched[x].move, moves[x])
    return moves


class _MatchedMove:
    """One variable's move by matched moments."""

    def __init__(self, dynamics: Dynamics, layer: Layer, dW: Sequence[Expr]) -> None:
        self.x, self.applies, self.variance = layer.x, layer.holds_path, layer.variance
        self.row = dynamics.rows[layer.x]
        self.euler_move = total(entry * dW[k] for k, entry in self.row.items())
        z = select(layer.offset < 0, -self.euler_move, self.euler_move) / layer.deviation
        self.move = layer.offset * (_quadratic_exponential(layer.inverse_psi, z) - 1)


def _following(
    dynamics: Dynamics,
    x: Expr,
    leaders: Sequence[_MatchedMove],
    dW: Sequence[Expr],
    areas: Sequence[Expr],
    dt: Expr,
) -> Expr:
    """Return the move of a variable whose noise has the same root as that of its ``leaders``.

    A price has the root of its variance, for instance. The part of dW that drives a leader is
    replaced by the one with which Euler's step would give that leader its matched move, which keeps
    their covariance right. The rest of dW acts with the variance rate V that x has half way along
    the leaders' moves. The sum e then gets Milstein's term in x alone, σ′ (e² - V h) / 2σ. V is
    taken to be linear in the leaders, so that the mean of the move is exactly 0.
    """
    row, variance = dynamics.rows[x], dynamics.variance_rate(x)
    led, free, halfway = ZERO, total(entry * dW[k] for k, entry in row.items()), variance
    free_variance = variance
    for m in leaders:
        covariance = total(entry * m.row[k] for k, entry in row.items() if k in m.row)
        led += select(m.applies, covariance / m.variance * m.move, 0)
        free -= select(m.applies, covariance / m.variance * m.euler_move, 0)
        free_variance -= select(m.applies, covariance / m.variance * covariance, 0)
        halfway += select(m.applies, 0.5 * dynamics.gradient(variance).get(m.x, ZERO) * m.move, 0)
    free = _with_areas(dynamics, x, free, free_variance, areas, dt)
    move = led + free * apply("sqrt", apply("max", halfway / variance, 0))
    move += 0.5 * relative_slope(dynamics, x) * (move * move - halfway * dt)
    return select(variance > 0, move, 0)


def _with_areas(
    dynamics: Dynamics, x: Expr, free: Expr, variance: Expr, areas: Sequence[Expr], dt: Expr
) -> Expr:
    """Let the Lévy areas supply their part of a move that has this variance rate.

    Their term is Σ b[j, k] A[j, k], where b is the Lie bracket of the columns j and k. Without it,
    fine and coarse paths would differ by √h and not by h. Its share of the move's variance is
    r = Σ b² h / (4 V). It gets the weight θ = 1 / (1 + 4 r), which fades out where the noise
    vanishes and the expansion fails. The rest is scaled by √(1 - θ² r) to keep the variance.
    """
    if not areas:
        return free
    row, term, squares = dynamics.rows[x], ZERO, ZERO
    slopes = {k: dynamics.noise_coefficients(entry) for k, entry in row.items()}
    for (j, k), area in zip(pairs_of(len(dynamics.columns)), areas, strict=True):
        bracket = slopes.get(k, {}).get(j, ZERO) - slopes.get(j, {}).get(k, ZERO)
        term, squares = term + bracket * area, squares + bracket * bracket
    share = 0.25 * squares * dt / variance
    weight = 1 / (1 + 4 * share)
    mixed = free * apply("sqrt", 1 - weight * weight * share) + weight * term
    return select((share > 0) & (share < math.inf), mixed, free)


def _quadratic_exponential(inverse_psi: Expr, z: Expr) -> Expr:
    """Turn a standard normal z into a number that is at least 0, with mean 1 and variance ψ.

    For a small ψ it is (b + z)² / (1 + b²), with b² = 2/ψ - 1 + √(2/ψ (2/ψ - 1)). For a large ψ it
    is exponential with the chance q = 2 / (1 + ψ), and otherwise 0.
    """
    c = 2 * inverse_psi
    b_squared = c - 1 + apply("sqrt", c * (c - 1))
    shifted = apply("sqrt", b_squared) + z
    quadratic = shifted * shifted / (1 + b_squared)

    q = c / (1 + inverse_psi)
    tail = apply("max", 0.5 - 0.5 * apply("erf", z * math.sqrt(0.5)), _LEAST_TAIL)
    exponential = select(tail < q, apply("log", q / tail) / q, 0)
    return select(inverse_psi >= 1 / LARGEST_QUADRATIC, quadratic, exponential)
