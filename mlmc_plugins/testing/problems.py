"""Equations whose solutions are known, for measuring a stepper's orders."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models import build
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.records import Array, Noise

START = 0.5
"""Of every variable."""
STIFFNESS = 1e6
_SINH = "(cos(2 * t) * sqrt(1 + x^2) + 0.32 * x) * dt + 0.8 * sqrt(1 + x^2) * dW1"
_LINEAR = "(t - x) * dt + 0.8 * dW1"


@dataclass(frozen=True)
class Problem:
    equations: dict[str, str]

    def dynamics(self) -> Dynamics:
        initial = {name.removeprefix("d"): START for name in self.equations}
        return dynamics_of(build(initial=initial, modes={"only": self.equations}))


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
    """Exact but for taking each short step's noise to be spread evenly over it."""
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


NOISELESS = Problem({"dx": "cos(2 * t) * sqrt(1 + x^2) * dt"})
"""It is not linear, because many schemes have a higher order on equations that are."""


def noiseless_solution(t: float) -> float:
    return float(_sinh(t, np.zeros(())))


LINEAR_NOISELESS = Problem({"dx": "(t - x) * dt"})
STIFF = Problem({"dx": f"{STIFFNESS} * (1 - x) * dt"})
"""Its solution goes from the start to 1 at once."""

STRONG = {
    "additive": StrongProblem({"dx": _LINEAR}, _additive),
    "commutative": StrongProblem({"dx": _SINH, "dy": "y * (0.3 * dW1 + 0.4 * dW2)"}, _commutative),
    "general": StrongProblem({"dx": _SINH, "dy": "dW1", "dz": "y * dW2"}, _general),
}

WEAK = {
    "additive": WeakProblem({"dx": _LINEAR}, _linear_law),
    "commutative": WeakProblem({"dx": _SINH}, lambda t, z: _sinh(t, np.sqrt(t) * z)),
}


@dataclass(frozen=True)
class Suite:
    """By the class of noise."""

    strong: dict[str, StrongProblem]
    weak: dict[str, WeakProblem]
    strong_in_time: StrongProblem
    """Additive noise whose coefficient changes with time. Every stepper accepts that class."""
    weak_in_time: dict[str, WeakProblem]


def _growth(t: float, w: Array) -> Array:
    x: Array = START * np.exp(np.sin(2 * t) / 2 + 0.8 * w)
    return x


def _shrunk(y: Array) -> Array:
    """The linear problem, scaled down about the start so that it never comes near 0."""
    return START + (y - START) / _SHRINKING


def _positive_commutative(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    return [_growth(whole.dt, whole.dW[0]), _commutative(steps, whole)[1]]


def _positive_general(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """``_general``'s last two variables, with noise too weak to take them near 0."""
    assert whole.area is not None
    w1, w2 = whole.dW
    swept = w1 * w2 / 2 + whole.area[0, 1]
    y = START + _WEAK_NOISE * w1
    return [_growth(whole.dt, w1), y, START + _WEAK_NOISE * (START * w2 + _WEAK_NOISE * swept)]


_WEAK_NOISE = 0.05
_GROWTH = "(cos(2 * t) + 0.32) * x * dt + 0.8 * x * dW1"
_SHRINKING = 16
_SHRUNK = f"((t - {START}) * dt + 0.8 * dW1) / {_SHRINKING} + ({START} - x) * dt"

# The same equations with the noise 0.8 exp(t) dW, for a stepper that takes the noise's coefficient
# at the wrong time. That noise has the law of 0.8 W at the time (exp(2 t) - 1) / 2.
_LINEAR_IN_TIME = "(t - x) * dt + 0.8 * exp(t) * dW1"
_SHRUNK_IN_TIME = f"((t - {START}) * dt + 0.8 * exp(t) * dW1) / {_SHRINKING} + ({START} - x) * dt"
_SINH_IN_TIME = (
    "(cos(2 * t) * sqrt(1 + x^2) + 0.32 * exp(2 * t) * x) * dt + 0.8 * exp(t) * sqrt(1 + x^2) * dW1"
)
_GROWTH_IN_TIME = "(cos(2 * t) + 0.32 * exp(2 * t)) * x * dt + 0.8 * exp(t) * x * dW1"


def _growing_noise(t: float, z: Array) -> Array:
    """∫ exp(s) dW(s) up to t, as a function of a standard normal variable."""
    w: Array = np.sqrt(np.expm1(2 * t) / 2) * z
    return w


def _linear_law_in_time(t: float, z: Array) -> Array:
    """The noise adds 0.8 ∫ exp(2 s - t) dW(s), whose variance is 0.64 sinh(2 t) / 2."""
    x: Array = _linear_law(t, np.zeros(1)) + 0.8 * np.sqrt(np.sinh(2 * t) / 2) * z
    return x


def _additive_in_time(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """As in ``_additive``, each short step's noise is taken to be spread evenly over it."""
    middles = (np.arange(len(steps)) + 0.5) * steps[0].dt
    forced = np.exp(2 * middles - whole.dt) @ np.array([noise.dW[0] for noise in steps])
    return [_linear_law(whole.dt, np.zeros(1)) + 0.8 * forced]


ANY_STATES = Suite(
    STRONG,
    WEAK,
    StrongProblem({"dx": _LINEAR_IN_TIME}, _additive_in_time),
    {
        "additive": WeakProblem({"dx": _LINEAR_IN_TIME}, _linear_law_in_time),
        "commutative": WeakProblem(
            {"dx": _SINH_IN_TIME}, lambda t, z: _sinh(t, _growing_noise(t, z))
        ),
    },
)
POSITIVE_STATES = Suite(
    {
        "additive": StrongProblem(
            {"dx": _SHRUNK}, lambda steps, whole: [*map(_shrunk, _additive(steps, whole))]
        ),
        "commutative": StrongProblem(
            {"dx": _GROWTH, "dy": "y * (0.3 * dW1 + 0.4 * dW2)"}, _positive_commutative
        ),
        "general": StrongProblem(
            {"dx": _GROWTH, "dy": f"{_WEAK_NOISE} * dW1", "dz": f"{_WEAK_NOISE} * y * dW2"},
            _positive_general,
        ),
    },
    {
        "additive": WeakProblem({"dx": _SHRUNK}, lambda t, z: _shrunk(_linear_law(t, z))),
        "commutative": WeakProblem({"dx": _GROWTH}, lambda t, z: _growth(t, np.sqrt(t) * z)),
    },
    StrongProblem(
        {"dx": _SHRUNK_IN_TIME},
        lambda steps, whole: [*map(_shrunk, _additive_in_time(steps, whole))],
    ),
    {
        "additive": WeakProblem(
            {"dx": _SHRUNK_IN_TIME}, lambda t, z: _shrunk(_linear_law_in_time(t, z))
        ),
        "commutative": WeakProblem(
            {"dx": _GROWTH_IN_TIME}, lambda t, z: _growth(t, _growing_noise(t, z))
        ),
    },
)
