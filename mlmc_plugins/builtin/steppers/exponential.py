"""An exponential integrator, which solves the linear part of a model exactly.

Write the model as dX = (A X + r(X, t)) dt + G dW. With h the step, the scheme is ETD2RK (Cox and
Matthews, 2002), with the noise's exact effect added to its first stage:

    y = e^(A h) x + h φ₁(A h) r(x, t) + ∫ e^(A (h - s)) G dW(s)
    end = y + h φ₂(A h) (r(y, t + h) - r(x, t))

Here φ₁(z) = (e^z - 1) / z and φ₂(z) = (φ₁(z) - 1) / z. G is taken at the middle of the step. If it
is constant, and r is affine in the time and reads no X, then a step of any length ends with exactly
the law of the model. The host counts a drive such as sin(w t) as one more variable of X, so that is
exact too.
"""

from dataclasses import dataclass
from typing import Any

from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols


@dataclass(frozen=True)
class Exponential(Stepper):
    """Exact on linear equations, and of weak order 2 on others. For additive noise."""

    noise = "additive"
    needs = frozenset({"linear_part"})
    strong_order = 1.0
    weak_order = 2.0
    solves_linear = True
    stable = False  # The remainder is taken explicitly, and it may be stiff.
    step_cost = 6.0
    cacheable = True

    def step(self, step: Step) -> Array:
        return step.compiled(_formula)


def _formula(s: Symbols) -> Any:
    linear, half = s.linear_part, 0.5 * s.dt
    assert linear is not None
    stage = linear.solve(linear.at(s.diffusion, s.x + s.drift * half, s.t + half))
    before, after = linear.remainder, linear.at(linear.remainder, stage, s.t + s.dt)
    change = after - before
    # An entry that cannot change gets a plain 0, so that no code is written for it.
    change[[a is b for a, b in zip(after, before, strict=True)]] = 0
    return stage + linear.ramp(change)
