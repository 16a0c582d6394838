"""The conformance check for steppers."""

import functools
from collections.abc import Sequence

import numpy as np

from mlmc_plugins.records import Array, Noise, Step
from mlmc_plugins.sampling.dynamics import Dynamics
from mlmc_plugins.sampling.noise import draw_area, draw_noise
from mlmc_plugins.sampling.random import Stream
from mlmc_plugins.testing.problems import NOISELESS, START, STRONG, WEAK, Problem
from mlmc_plugins.testing.subject import Subject, close

_HORIZON, _FINEST = 0.5, 512
_STEP_COUNTS = (4, 8, 16, 32)
_SHORT_STEPS = (2.0**-5, 2.0**-6, 2.0**-7)
_SLACK = 0.25
"""Orders come in halves, so a measured one counts as the nearest."""
_ROUNDING = 1e-13


def check_stepper(stepper: object, *, samples: int = 500, seed: int = 0) -> None:
    """Check shapes, determinism, pickling, and its measured orders against the declared ones.

    Strong orders are measured on ``samples`` paths against exact solutions, for the classes of
    noise that it accepts. The weak order is measured by quadrature, with one Wiener process.
    """
    subject = Subject("stepper", stepper)
    widest, strong = subject.declared("noise"), subject.declared("strong_order")
    for problem in (STRONG[widest], NOISELESS):
        _check_form(subject, problem, Stream(seed, 0))
    _check_weak_order(subject, "additive" if widest == "additive" else "commutative")
    commutative = subject.declared("commutative_order") or strong
    orders = {"general": strong, "commutative": commutative}
    for noise, order in (orders if widest == "general" else {widest: commutative}).items():
        _check_strong_order(subject, noise, order, samples, Stream(seed, 1))


def _step(
    subject: Subject,
    dynamics: Dynamics,
    x: Array,
    t: Array | float,
    dt: Array | float,
    dW: Array,
    area: Array | None = None,
) -> Array:
    n = x.shape[1]
    wanted = "area" in subject.declared("needs") and dynamics.noise_class == "general"
    times, lengths, modes = (np.full(n, value) for value in (t, dt, 0.0))
    step = Step(x, times, lengths, dW, area if wanted else None, modes, dynamics)
    after = subject.array(subject.call("step", step, given=step), "step", x.shape)
    subject.require(not np.shares_memory(after, x), "must return a new array")
    subject.require(np.isfinite(after).all(), "gives NaN or infinity; note that dt may be 0")
    return np.ascontiguousarray(after)


def _check_form(subject: Subject, problem: Problem, stream: Stream) -> None:
    """One step of a batch whose paths differ in everything, as they do after events."""
    dynamics, n = problem.dynamics(subject.declared("calculus")), 11
    t, dt = np.linspace(1, 0, n), np.linspace(0, 0.1, n)
    x, dW = stream.normal(len(dynamics.x), n), stream.normal(len(dynamics.dW), n) * np.sqrt(dt)
    batch = x, t, dt, dW, draw_area(stream, dW, dt)
    subject.require_repeatable(lambda twin: _step(twin, dynamics, *batch))
    after = _step(subject, dynamics, *batch)
    subject.require(close(after[:, 0], x[:, 0]), "moves a path whose dt is 0")
    for p in range(n):
        alone = _step(subject, dynamics, *(array.take([p], axis=-1) for array in batch))
        subject.require(
            close(alone[:, 0], after[:, p]),
            "mixes paths: a path's step changes with the rest of its batch; "
            "note that t and dt differ between paths",
        )


def _check_weak_order(subject: Subject, noise: str) -> None:
    """A scheme has weak order p if one step gets the moments of its move right to dt^(p + 1)."""
    problem = WEAK[noise]
    dynamics = problem.dynamics(subject.declared("calculus"))
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    x, powers, errors = np.full((1, len(z)), START), np.arange(1, 6)[:, None], []
    for dt in _SHORT_STEPS:
        move = _step(subject, dynamics, x, 0.0, dt, np.sqrt(dt) * z[None]) - START
        gaps = (move**powers - (problem.law(dt, z) - START) ** powers) @ weights
        errors.append(np.abs(gaps).max() / weights.sum())
    measured = _rate(_SHORT_STEPS, errors) - 1
    _require_order(subject, "weak", subject.declared("weak_order"), measured, noise)


def _check_strong_order(
    subject: Subject, noise: str, order: float, samples: int, stream: Stream
) -> None:
    problem = STRONG[noise]
    dynamics = problem.dynamics(subject.declared("calculus"))
    # Only the additive problem's solution needs to see within the stepper's steps.
    count = _FINEST if noise == "additive" else _STEP_COUNTS[-1]
    m, area = len(dynamics.dW), noise == "general"
    fine = [draw_noise(stream, _HORIZON / count, m, samples, area) for _ in range(count)]
    exact = np.array(problem.solution(fine, _joined(fine, 1)[0]))
    errors = []
    for steps in _STEP_COUNTS:
        x = np.full_like(exact, START)
        for k, part in enumerate(_joined(fine, steps)):
            x = _step(subject, dynamics, x, k * part.dt, part.dt, part.dW, part.area)
        errors.append(np.abs(x - exact).mean(axis=1))
    lengths = [_HORIZON / steps for steps in _STEP_COUNTS]
    measured = min(_rate(lengths, of_variable) for of_variable in zip(*errors, strict=True))
    _require_order(subject, "strong", order, measured, noise)


def _joined(fine: Sequence[Noise], steps: int) -> list[Noise]:
    size = len(fine) // steps
    return [functools.reduce(Noise.then, fine[k * size : (k + 1) * size]) for k in range(steps)]


def _rate(lengths: Sequence[float], errors: Sequence[float]) -> float:
    if min(errors) < _ROUNDING:
        return np.inf
    return float(np.polyfit(np.log(lengths), np.log(errors), 1)[0])


def _require_order(
    subject: Subject, sense: str, declared: float, measured: float, noise: str
) -> None:
    hint = "; is its calculus declared rightly?" if measured < _SLACK else ""
    subject.require(
        measured > declared - _SLACK,
        f"declares {sense} order {declared:g}, but shows {measured:.2f} on {noise} noise{hint}",
    )
