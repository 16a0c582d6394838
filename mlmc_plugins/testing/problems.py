"""Equations whose solutions are known, for measuring a stepper's orders."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models import build
from mlmc_plugins.records import Array, Noise
from mlmc_plugins.sampling.dynamics import Dynamics

START = 0.5
"""Of every variable."""
_SINH = "(cos(2 * t) * sqrt(1 + x^2) + 0.32 * x) * dt + 0.8 * sqrt(1 + x^2) * dW1"
_LINEAR = "(t - x) * dt + 0.8 * dW1"


@dataclass(frozen=True)
class Problem:
    equations: dict[str, str]

    def dynamics(self, calculus: str) -> Dynamics:
        initial = {name.removeprefix("d"): START for name in self.equations}
        return Dynamics(build(initial=initial, modes={"only": self.equations}), calculus)


@dataclass(frozen=True)
class StrongProblem(Problem):
    solution: Callable[[Sequence[Noise], Noise], list[Array]]
    """Each variable's end, from the noise of many short steps and that of the whole."""


@dataclass(frozen=True)
class WeakProblem(Problem):
    law: Callable[[float, Array], Array]
    """x at a time, as a function of a standard normal variable."""


def _sinh(t: float, w: Array) -> Array:
    x: Array = np.sinh(np.arcsinh(START) + np.sin(2 * t) / 2 + 0.8 * w)
    return x


def _linear_law(t: float, z: Array) -> Array:
    x: Array = t - 1 + (START + 1) * np.exp(-t) + 0.8 * np.sqrt(-np.expm1(-2 * t) / 2) * z
    return x


def _additive(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """Exact but for taking each short step's noise to come at its middle."""
    ages = whole.dt - (np.arange(len(steps)) + 0.5) * steps[0].dt
    forced = np.exp(-ages) @ np.array([noise.dW[0] for noise in steps])
    return [_linear_law(whole.dt, np.zeros(1)) + 0.8 * forced]


def _commutative(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    w1, w2 = whole.dW
    return [_sinh(whole.dt, w1), START * np.exp(0.3 * w1 + 0.4 * w2 - 0.125 * whole.dt)]


def _general(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    assert whole.area is not None
    w1, w2 = whole.dW
    return [_sinh(whole.dt, w1), START + w1, START * (1 + w2) + w1 * w2 / 2 + whole.area[0, 1]]


NOISELESS = Problem({"dx": "(t - x) * dt"})

STRONG = {
    "additive": StrongProblem({"dx": _LINEAR}, _additive),
    "commutative": StrongProblem({"dx": _SINH, "dy": "y * (0.3 * dW1 + 0.4 * dW2)"}, _commutative),
    "general": StrongProblem({"dx": _SINH, "dy": "dW1", "dz": "y * dW2"}, _general),
}

WEAK = {
    "additive": WeakProblem({"dx": _LINEAR}, _linear_law),
    "commutative": WeakProblem({"dx": _SINH}, lambda t, z: _sinh(t, np.sqrt(t) * z)),
}
