"""The classical Runge–Kutta scheme, with the noise added half way through its stages.

Let h be the step, f the drift, and S(y) the move that the noise alone makes from y (``strang.py``):

    k1 = f(x)                k2 = f(x + k1 h / 2)          y = x + k2 h / 2
    k3 = f(y + S(y))         k4 = f(x + k3 h + S(y))
    x + (k1 + 2 k2 + 2 k3 + k4) h / 6 + S(y)

Half of the weight lies before the noise and half after. So this agrees with a Strang splitting to
weak order 2, at the cost of one Runge–Kutta step. Without noise it has order 4. An undamped
oscillator of frequency ω loses the share (ω h)⁶ / 72 of its energy in a step, and gains none while
ω h < 2.8.
"""

from collections.abc import Set
from dataclasses import dataclass
from typing import Any

from mlmc_plugins.builtin.steppers.strang import finite_or_euler, second_order_noise_term
from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols


@dataclass(frozen=True)
class RungeKutta(Stepper):
    """Weak order 2 on any noise and order 4 without, compiled."""

    time_integral: bool = False
    """Whether to use the integral of W too, for strong order 3/2 on additive noise. Fine and coarse
    paths then agree better, except at boundaries that noise crosses."""

    strong_order = 1.0
    weak_order = 2.0
    noiseless_order = 4.0
    stable = False
    separable = True
    auto_variants = ({"time_integral": True},)
    cacheable = True

    @property
    def needs(self) -> Set[str]:  # type: ignore[override]
        return frozenset({"area", "time_integral"} if self.time_integral else {"area"})

    @property
    def step_cost(self) -> float:  # type: ignore[override]
        return 5.0 if self.time_integral else 4.0

    def step(self, step: Step) -> Array:
        return step.compiled(_formula)


def _formula(s: Symbols) -> Any:
    half = 0.5 * s.dt
    k1 = s.drift
    k2 = s.at(s.drift, s.x + k1 * half, s.t + half)
    middle = s.x + k2 * half
    noise_term = s.at(second_order_noise_term(s), middle, s.t + half)
    k3 = s.at(s.drift, middle + noise_term, s.t + half)
    k4 = s.at(s.drift, s.x + noise_term + k3 * s.dt, s.t + s.dt)
    end = s.x + noise_term + (k1 + 2 * (k2 + k3) + k4) * (1 / 6) * s.dt
    if s.time_integral is not None:
        # The stages take W to move at a steady speed. If it moves earlier or later than that, the
        # difference acts through the Lie bracket of the drift and the diffusion.
        early = s.diffusion @ (s.time_integral - s.dW * half)
        bracket = s.along(s.drift, early) - s.along(early, s.drift) - s.in_time(early)
        end += s.at(bracket, middle, s.t + half)
    return finite_or_euler(s, end)
