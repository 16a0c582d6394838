"""A linearly implicit scheme for stiff drifts.

Each half of the drift is a step of ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999), which has
order 2 and is L-stable. With h the half step, f the drift and J its Jacobian:

    (I - γ h J) k1 = f(x, t) + γ h ∂f/∂t
    (I - γ h J) k2 = f(x + h k1, t + h) - 2 k1 - γ h ∂f/∂t
    x + (3 k1 + k2) h / 2

The drift comes last, so the fast variables end each step where the slow ones hold them.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_plugins.builtin.steppers.splitting import finite_or_euler, second_order_shock
from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols

_GAMMA = 1 - math.sqrt(0.5)
"""Of the two values that make it L-stable, the one with the smaller error."""


@dataclass(frozen=True)
class Rosenbrock(Stepper):
    """Weak order 2 and stable with any step, compiled, for stiff drifts."""

    needs = frozenset({"area"})
    strong_order = 1.0
    weak_order = 2.0
    stable = True
    separable = True

    def step(self, step: Step) -> Array:
        return step.compiled(_formula)


def _formula(s: Symbols) -> Any:
    h = 0.5 * s.dt
    matrix = np.eye(len(s.x)) - s.jacobian() * (_GAMMA * h)
    forcing = s.in_time(s.drift) * (_GAMMA * h)
    k1 = s.solve(matrix, s.drift + forcing)
    k2 = s.solve(matrix, s.at(s.drift, s.x + k1 * h, s.t + h) - 2 * k1 - forcing)
    half_step = s.x + (1.5 * k1 + 0.5 * k2) * h

    shocked = s.at(s.x + second_order_shock(s), half_step, s.t + h)
    return finite_or_euler(s, s.at(half_step, shocked, s.t + h))
