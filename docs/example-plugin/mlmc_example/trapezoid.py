"""A stepper in plain NumPy, with one option."""

from dataclasses import dataclass

import numpy as np

from mlmc_plugins import Step, Stepper


@dataclass(frozen=True)
class Trapezoid(Stepper):
    """Euler with the drift averaged over both ends of the step."""

    weight: float = 0.5
    """The weight of the drift at the end of the step. A half gives weak order 2 on additive
    noise."""

    def __post_init__(self) -> None:
        if not 0 <= self.weight <= 1:
            raise ValueError(f"weight must be from 0 to 1, not {self.weight}")

    def step(self, step: Step) -> np.ndarray:
        near = step.drift()
        euler = step.x + near * step.dt + np.einsum("ijp,jp->ip", step.diffusion(), step.dW)
        far = step.drift(euler, step.t + step.dt)
        return euler + self.weight * (far - near) * step.dt
