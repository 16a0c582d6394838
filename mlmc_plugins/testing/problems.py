"""Equations whose solutions are known, for measuring a stepper's orders.

They are built from three families, each with the noise 0.8 dW:

- The linear equation dx = (t - x) dt + 0.8 dW has additive noise and a normal solution.
- x = sinh(y), with dy = cos(2t) dt + 0.8 dW, has a non-linear drift and diffusion. Itô's formula
  adds 0.32 x to its drift, since 0.32 = 0.8² / 2.
- x = exp(y), with the same y, stays positive.

Each also has a form whose noise is 0.8 exp(t) dW. That catches a stepper which evaluates the
diffusion at the wrong time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models import build
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.records import Array, Noise

START = 0.5
"""Every variable starts at this value."""
STIFFNESS = 1e6
"""This is the rate of the decay in the stiff problem."""
_SHRINKING = 16
"""The linear problem is scaled down by this factor about its start, so that it stays positive."""
_SMALL_NOISE = 0.05
"""Noise of this size does not take a variable from the start to near 0."""

_LINEAR = "(t - x) * dt + 0.8 * dW1"
_SHRUNK = f"((t - {START}) * dt + 0.8 * dW1) / {_SHRINKING} + ({START} - x) * dt"
_SINH = "(cos(2 * t) * sqrt(1 + x^2) + 0.32 * x) * dt + 0.8 * sqrt(1 + x^2) * dW1"
_GROWTH = "(cos(2 * t) + 0.32) * x * dt + 0.8 * x * dW1"
_TWO_NOISES = "y * (0.3 * dW1 + 0.4 * dW2)"

_LINEAR_IN_TIME = "(t - x) * dt + 0.8 * exp(t) * dW1"
_SHRUNK_IN_TIME = f"((t - {START}) * dt + 0.8 * exp(t) * dW1) / {_SHRINKING} + ({START} - x) * dt"
_SINH_IN_TIME = (
    "(cos(2 * t) * sqrt(1 + x^2) + 0.32 * exp(2 * t) * x) * dt + 0.8 * exp(t) * sqrt(1 + x^2) * dW1"
)
_GROWTH_IN_TIME = "(cos(2 * t) + 0.32 * exp(2 * t)) * x * dt + 0.8 * exp(t) * x * dW1"


@dataclass(frozen=True)
class Problem:
    """A model with one mode."""

    equations: dict[str, str]

    def dynamics(self) -> Dynamics:
        initial = {name.removeprefix("d"): START for name in self.equations}
        return dynamics_of(build(initial=initial, modes={"only": self.equations}))


@dataclass(frozen=True)
class StrongProblem(Problem):
    """A problem whose solution is known path by path."""

    solution: Callable[[Sequence[Noise], Noise], list[Array]]
    """This gives each variable's end, from the noise of many short steps and that of the whole."""


@dataclass(frozen=True)
class WeakProblem(Problem):
    """A problem whose solution has a known law."""

    law: Callable[[float, Array], Array]
    """This gives x at a time, as a function of a standard normal variable."""


@dataclass(frozen=True)
class Suite:
    """The problems on which one stepper is measured. The keys are classes of noise."""

    strong: dict[str, StrongProblem]
    weak: dict[str, WeakProblem]
    strong_in_time: StrongProblem
    """This has additive noise, which every stepper accepts, with a coefficient that changes."""
    weak_in_time: dict[str, WeakProblem]


def _sinh(t: float, w: Array) -> Array:
    """Return the solution of the sinh family, given that W(t) = w."""
    x: Array = np.sinh(np.arcsinh(START) + np.sin(2 * t) / 2 + 0.8 * w)
    return x


def _growth(t: float, w: Array) -> Array:
    """Return the solution of the exponential family, given that W(t) = w."""
    x: Array = START * np.exp(np.sin(2 * t) / 2 + 0.8 * w)
    return x


def _shrunk(x: Array) -> Array:
    return START + (x - START) / _SHRINKING


def _linear_law(t: float, z: Array) -> Array:
    x: Array = t - 1 + (START + 1) * np.exp(-t) + 0.8 * np.sqrt(-np.expm1(-2 * t) / 2) * z
    return x


def _linear_law_in_time(t: float, z: Array) -> Array:
    """The noise adds 0.8 ∫ exp(2 s - t) dW(s), whose variance is 0.64 sinh(2 t) / 2."""
    x: Array = _linear_law(t, np.zeros(1)) + 0.8 * np.sqrt(np.sinh(2 * t) / 2) * z
    return x


def _growing_noise(t: float, z: Array) -> Array:
    """Return ∫ exp(s) dW(s) up to t, as a function of a standard normal variable."""
    w: Array = np.sqrt(np.expm1(2 * t) / 2) * z
    return w


def _additive(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """This is exact, except that it spreads each short step's noise evenly over that step."""
    ages = whole.dt - (np.arange(len(steps)) + 0.5) * steps[0].dt
    forced = np.exp(-ages) @ np.array([noise.dW[0] for noise in steps])
    return [_linear_law(whole.dt, np.zeros(1)) + 0.8 * forced]


def _additive_in_time(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """This too spreads each short step's noise evenly over that step."""
    middles = (np.arange(len(steps)) + 0.5) * steps[0].dt
    forced = np.exp(2 * middles - whole.dt) @ np.array([noise.dW[0] for noise in steps])
    return [_linear_law(whole.dt, np.zeros(1)) + 0.8 * forced]


def _commutative(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """The second variable is a geometric Brownian motion with two Wiener processes."""
    w1, w2 = whole.dW
    return [_sinh(whole.dt, w1), START * np.exp(0.3 * w1 + 0.4 * w2 - 0.125 * whole.dt)]


def _general(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """The third variable holds ∫ W1 dW2, which needs the Lévy area."""
    assert whole.area is not None
    w1, w2 = whole.dW
    return [_sinh(whole.dt, w1), START + w1, START * (1 + w2) + w1 * w2 / 2 + whole.area[0, 1]]


def _positive_commutative(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    return [_growth(whole.dt, whole.dW[0]), _commutative(steps, whole)[1]]


def _positive_general(steps: Sequence[Noise], whole: Noise) -> list[Array]:
    """The last two variables are those of ``_general``, with smaller noise."""
    assert whole.area is not None
    w1, w2 = whole.dW
    iterated = w1 * w2 / 2 + whole.area[0, 1]
    y = START + _SMALL_NOISE * w1
    z = START + _SMALL_NOISE * (START * w2 + _SMALL_NOISE * iterated)
    return [_growth(whole.dt, w1), y, z]


def noiseless_solution(t: float) -> float:
    """Return the solution of ``NOISELESS``."""
    return float(_sinh(t, np.zeros(())))


NOISELESS = Problem({"dx": "cos(2 * t) * sqrt(1 + x^2) * dt"})
"""This is not linear, because many schemes have a higher order on linear equations."""
LINEAR_NOISELESS = Problem({"dx": "(t - x) * dt"})
STIFF = Problem({"dx": f"{STIFFNESS} * (1 - x) * dt"})
"""The solution of this goes from the start to 1 almost at once."""

ANY_STATES = Suite(
    strong={
        "additive": StrongProblem({"dx": _LINEAR}, _additive),
        "commutative": StrongProblem({"dx": _SINH, "dy": _TWO_NOISES}, _commutative),
        "general": StrongProblem({"dx": _SINH, "dy": "dW1", "dz": "y * dW2"}, _general),
    },
    weak={
        "additive": WeakProblem({"dx": _LINEAR}, _linear_law),
        "commutative": WeakProblem({"dx": _SINH}, lambda t, z: _sinh(t, np.sqrt(t) * z)),
    },
    strong_in_time=StrongProblem({"dx": _LINEAR_IN_TIME}, _additive_in_time),
    weak_in_time={
        "additive": WeakProblem({"dx": _LINEAR_IN_TIME}, _linear_law_in_time),
        "commutative": WeakProblem(
            {"dx": _SINH_IN_TIME}, lambda t, z: _sinh(t, _growing_noise(t, z))
        ),
    },
)
POSITIVE_STATES = Suite(
    strong={
        "additive": StrongProblem(
            {"dx": _SHRUNK}, lambda steps, whole: [*map(_shrunk, _additive(steps, whole))]
        ),
        "commutative": StrongProblem({"dx": _GROWTH, "dy": _TWO_NOISES}, _positive_commutative),
        "general": StrongProblem(
            {"dx": _GROWTH, "dy": f"{_SMALL_NOISE} * dW1", "dz": f"{_SMALL_NOISE} * y * dW2"},
            _positive_general,
        ),
    },
    weak={
        "additive": WeakProblem({"dx": _SHRUNK}, lambda t, z: _shrunk(_linear_law(t, z))),
        "commutative": WeakProblem({"dx": _GROWTH}, lambda t, z: _growth(t, np.sqrt(t) * z)),
    },
    strong_in_time=StrongProblem(
        {"dx": _SHRUNK_IN_TIME},
        lambda steps, whole: [*map(_shrunk, _additive_in_time(steps, whole))],
    ),
    weak_in_time={
        "additive": WeakProblem(
            {"dx": _SHRUNK_IN_TIME}, lambda t, z: _shrunk(_linear_law_in_time(t, z))
        ),
        "commutative": WeakProblem(
            {"dx": _GROWTH_IN_TIME}, lambda t, z: _growth(t, _growing_noise(t, z))
        ),
    },
)


LANGEVIN = Problem({"dx": "v * dt", "dv": "(t + 2 * sin(t) - v) * dt + dW1"})


def langevin_moments(t: float) -> tuple[Array, Array]:
    """Return the mean of (x, v) in ``LANGEVIN``, and the covariance of (x, v, W).

    The noise adds U = ∫ exp(s - t) dW(s) to v, and W - U to x.
    """
    with_w, variance = -np.expm1(-t), -np.expm1(-2 * t) / 2
    v = t - 1 + np.sin(t) - np.cos(t) + (START + 2) * np.exp(-t)
    x = START + t * t / 2 - t + 1 - np.cos(t) - np.sin(t) + (START + 2) * with_w
    mixing = np.array([[-1, 1], [1, 0], [0, 1]])
    return np.array([x, v]), mixing @ np.array([[variance, with_w], [with_w, t]]) @ mixing.T
