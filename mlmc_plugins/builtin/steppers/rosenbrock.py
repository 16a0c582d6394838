"""A linearly implicit scheme for stiff drifts: half the drift, the noise, and the other half.

Each half of the drift is a step of ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999), which has
order 2 and is L-stable. With h the half step, f the drift and J its Jacobian:

    (I - γ h J) k1 = f(x, t) + γ h ∂f/∂t
    (I - γ h J) k2 = f(x + h k1, t + h) - 2 k1 - γ h ∂f/∂t
    x + (3 k1 + k2) h / 2

The drift comes last, so the fast variables end each step where the slow ones hold them.

ROS2 overshoots that place. If z = -h J is large, it leaves the share 4.8 / z of the noise's move on
the wrong side. The variance of that move grows as h, so the bias is the same for all long steps,
and the differences between levels do not show it. So the last half step is filtered. With
M = (I - γ h J)⁻¹, it subtracts this term of order 3:

    γ h (a + b M) (I - M)² M k1
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_plugins.builtin.steppers.strang import finite_or_euler, second_order_noise_term
from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols

_GAMMA = 1 - math.sqrt(0.5)
"""Two values of γ make ROS2 L-stable. This one has the smaller error."""
_FILTER_A = 1.5
_FILTER_B = 3.0
"""These are a and b in the filter, and they keep the step L-stable. Let a sensor with the lag τ
follow an Ornstein–Uhlenbeck signal with the correlation time T. With these values, the sensor's
variance and its covariance with the signal err by less than τ / T, however long the step is
compared with τ. ROS2 alone errs by up to 41 τ / T."""


@dataclass(frozen=True)
class Rosenbrock(Stepper):
    """Weak order 2 and stable with any step, compiled, for stiff drifts."""

    needs = frozenset({"area"})
    strong_order = 1.0
    weak_order = 2.0
    stable = True
    separable = True
    step_cost = 8.0
    cacheable = True

    def step(self, step: Step) -> Array:
        return step.compiled(_formula)


def _formula(s: Symbols) -> Any:
    h = 0.5 * s.dt
    matrix = np.eye(len(s.x)) - s.jacobian() * (_GAMMA * h)
    forcing = s.in_time(s.drift) * (_GAMMA * h)
    k1 = s.solve(matrix, s.drift + forcing)
    k2 = s.solve(matrix, s.at(s.drift, s.x + k1 * h, s.t + h) - 2 * k1 - forcing)
    half_step = s.x + (1.5 * k1 + 0.5 * k2) * h

    # The same half step is taken twice. Only the second, after the noise, has the filter.
    fast = s.solve(matrix, k1 + forcing)
    fast = fast - s.solve(matrix, fast + forcing)
    fast = fast - s.solve(matrix, fast)
    filtered = half_step - (_FILTER_A * fast + _FILTER_B * s.solve(matrix, fast)) * (_GAMMA * h)
    after_noise = s.at(s.x + second_order_noise_term(s), half_step, s.t + h)
    return finite_or_euler(s, s.at(filtered, after_noise, s.t + h))
