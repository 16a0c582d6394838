"""The Euler–Maruyama scheme for dx = f dt + G dW, which steps to x + f h + G ΔW."""

from dataclasses import dataclass
from typing import Any

from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols


@dataclass(frozen=True)
class Euler(Stepper):
    """Euler–Maruyama, compiled."""

    stable = False
    separable = True
    step_cost = 1.0
    cacheable = True

    def step(self, step: Step) -> Array:
        return step.compiled(_formula)


def _formula(s: Symbols) -> Any:
    return s.x + s.drift * s.dt + s.diffusion @ s.dW
