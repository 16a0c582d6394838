"""The conformance check for steppers."""

import functools
from collections.abc import Sequence

import numpy as np

from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.linearity import with_spare_noises
from mlmc_plugins.records import Array, Noise, Step
from mlmc_plugins.simulation.formulas import StepSymbols
from mlmc_plugins.simulation.stepping import Stepping
from mlmc_plugins.simulation.traced_steps import on_test_equations
from mlmc_plugins.testing import problems
from mlmc_plugins.testing.noise import NoiseSource
from mlmc_plugins.testing.problems import START, Problem, StrongProblem, WeakProblem
from mlmc_plugins.testing.subject import Subject, close
from mlmc_plugins.testing.tracing import require_faithful_trace

_HORIZON = 0.5
_STEP_COUNTS = (4, 8, 16, 32)
"""Strong and noiseless orders are fitted to the errors with these numbers of steps."""
_REFERENCE_STEPS = 512
"""The reference solution for additive noise is built from this many increments."""
_SHORT_STEPS = (2.0**-5, 2.0**-6, 2.0**-7)
"""The weak order is fitted to the errors of single steps of these lengths."""
_ORDER_TOLERANCE = 0.25
"""Orders are multiples of a half, so a measured order counts as the nearest of those."""
_ROUNDING = 1e-13
"""An error below this is only rounding, and the stepper is then exact on that problem."""
_LONG_STEP = 3.0
"""A stepper that solves linear equations is tried with a step of three times a decay's time."""
_EXACT_SAMPLES = 50_000
_STANDARD_ERRORS = 5.0
"""Its covariance is measured on that many paths, and may be off by this many standard errors."""
_IN_TIME = "on noise that changes with time"


def check_stepper(stepper: object, *, samples: int = 500, seed: int = 0) -> None:
    """Check shapes, determinism, pickling, and its measured orders against the declared ones.

    Strong orders are measured on ``samples`` paths against exact solutions, for the classes of
    noise that it accepts. The weak order is measured by quadrature, with one Wiener process.
    Both are measured again on noise whose coefficient changes with time.
    A stepper that is ``positive_only`` meets only positive states, and one that is ``linear_only``
    meets only linear equations.
    """
    subject = Subject("stepper", stepper)
    widest, strong = subject.declared("noise"), subject.declared("strong_order")
    if subject.declared("solves_linear"):
        _check_exact_law(subject, NoiseSource(seed, 2))
    suite = problems.POSITIVE_STATES if subject.declared("positive_only") else problems.ANY_STATES
    if subject.declared("linear_only"):
        _check_on_linear_problems(subject, suite, samples, seed)
        return
    for problem in (suite.strong[widest], problems.NOISELESS):
        _check_form(subject, problem, NoiseSource(seed, 0))
    simple = "additive" if widest == "additive" else "commutative"
    _check_weak_order(subject, suite.weak[simple], f"on {simple} noise")
    commutative = subject.declared("commutative_order") or strong
    orders = {"general": strong, "commutative": commutative}
    for noise, order in (orders if widest == "general" else {widest: commutative}).items():
        measured = _strong_order(subject, suite.strong[noise], noise, samples, NoiseSource(seed, 1))
        _require_order(subject, "strong", order, measured, f"on {noise} noise")
    _check_weak_order(subject, suite.weak_in_time[simple], _IN_TIME)
    source = NoiseSource(seed, 1)
    measured = _strong_order(subject, suite.strong_in_time, "additive", samples, source)
    _require_order(subject, "strong", commutative, measured, _IN_TIME)
    if subject.declared("noiseless_order"):
        _check_noiseless_order(subject)
    if subject.declared("stable"):
        _check_stability(subject)


def _check_on_linear_problems(
    subject: Subject, suite: problems.Suite, samples: int, seed: int
) -> None:
    """Run the checks that have a linear problem, which are those with constant additive noise."""
    for problem in (suite.strong["additive"], problems.LINEAR_NOISELESS):
        _check_form(subject, problem, NoiseSource(seed, 0))
    _check_weak_order(subject, suite.weak["additive"], "on additive noise")
    order = subject.declared("commutative_order") or subject.declared("strong_order")
    source = NoiseSource(seed, 1)
    measured = _strong_order(subject, suite.strong["additive"], "additive", samples, source)
    _require_order(subject, "strong", order, measured, "on additive noise")
    if subject.declared("stable"):
        _check_stability(subject)


def _step(
    subject: Subject,
    stepping: Stepping,
    x: Array,
    t: Array | float,
    dt: Array | float,
    dW: Array,
    time_integral: Array,
    area: Array | None = None,
) -> Array:
    """Take one step of a batch, and require a new, finite array of the right shape."""
    times, lengths, modes = (np.full(x.shape[1], value) for value in (t, dt, 0.0))
    integral = time_integral if stepping.uses_time_integral else None
    step = Step(
        x, times, lengths, dW, area if stepping.uses_area else None, modes, stepping, integral
    )
    after = subject.array(subject.call("step", step, given=step), "step", x.shape)
    subject.require(not np.shares_memory(after, x), "must return a new array")
    subject.require(np.isfinite(after).all(), "gives NaN or infinity; note that dt may be 0")
    return np.ascontiguousarray(after)


def _check_form(subject: Subject, problem: Problem, source: NoiseSource) -> None:
    """Check one step of a batch whose paths differ in everything, as they do after events."""
    dynamics, n = problem.dynamics(), 11
    stepping, t, dt = (
        Stepping(dynamics, subject.selected),
        np.linspace(1, 0, n),
        np.linspace(0, 0.1, n),
    )
    x, noise = (
        source.normal(len(dynamics.x), n),
        source.draw(1.0, len(dynamics.columns), n, area=True),
    )
    x, dW = np.exp(x / 2) if subject.declared("positive_only") else x, noise.dW * np.sqrt(dt)
    batch = x, t, dt, dW, source.time_integral(dW, dt), np.asarray(noise.area) * dt
    subject.require_repeatable(lambda instance: _step(instance, stepping, *batch))
    after = _step(subject, stepping, *batch)
    subject.require(close(after[:, 0], x[:, 0]), "moves a path whose dt is 0")
    for p in range(n):
        alone = _step(subject, stepping, *(array.take([p], axis=-1) for array in batch))
        subject.require(
            close(alone[:, 0], after[:, p]),
            "mixes paths: a path's step changes with the rest of its batch; "
            "note that t and dt differ between paths",
        )
    if subject.declared("traceable"):
        trial = on_test_equations(
            subject.selected.component, StepSymbols(dynamics, subject.selected)
        )
        require_faithful_trace(subject, "step", *trial)


def _check_weak_order(subject: Subject, problem: WeakProblem, where: str) -> None:
    """Measure the weak order from single steps, by Gauss–Hermite quadrature over their noise.

    A scheme has weak order p if one step gets the moments of its move right to O(dt^(p + 1)). The
    first five moments are compared.
    """
    stepping = Stepping(problem.dynamics(), subject.selected)
    # One normal variable gives the increment, and a second the rest of its time integral.
    rules = map(np.polynomial.hermite_e.hermegauss, (40, 8))
    (z, other), weights = (np.meshgrid(*each) for each in zip(*rules, strict=True))
    z, other, weight = z.ravel(), other.ravel(), (weights[0] * weights[1]).ravel()
    x, powers, errors = np.full((1, len(z)), START), np.arange(1, 6)[:, None], []
    for dt in _SHORT_STEPS:
        dW, integral = np.sqrt(dt) * z, dt**1.5 * (z / 2 + other / np.sqrt(12))
        move = _step(subject, stepping, x, 0.0, dt, dW[None], integral[None]) - START
        gaps = (move**powers - (problem.law(dt, z) - START) ** powers) @ weight
        errors.append(np.abs(gaps).max() / weight.sum())
    measured = _fitted_order(_SHORT_STEPS, errors) - 1
    _require_order(subject, "weak", subject.declared("weak_order"), measured, where)


def _strong_order(
    subject: Subject, problem: StrongProblem, noise: str, samples: int, source: NoiseSource
) -> float:
    """Return the lowest order at which the mean absolute error of any variable falls."""
    dynamics = problem.dynamics()
    stepping = Stepping(dynamics, subject.selected)
    # Only the additive problem's solution needs to see within the stepper's steps.
    count = _REFERENCE_STEPS if noise == "additive" else _STEP_COUNTS[-1]
    m, h = len(dynamics.columns), _HORIZON / count
    fine = [source.draw(h, m, samples, area=noise == "general") for _ in range(count)]
    exact = np.array(problem.solution(fine, _joined(fine, 1)[0]))
    dW = np.array([part.dW for part in fine])
    integrals = h * dW / 2 if noise == "additive" else source.time_integral(dW, h)
    errors = []
    for steps in _STEP_COUNTS:
        x, size = np.full_like(exact, START), count // steps
        # Over a long step, each short increment adds to the integral of W for the time after it.
        later = h * np.arange(size)[::-1, None, None]
        whole = (
            integrals.reshape(steps, size, m, -1) + later * dW.reshape(steps, size, m, -1)
        ).sum(1)
        for k, part in enumerate(_joined(fine, steps)):
            x = _step(subject, stepping, x, k * part.dt, part.dt, part.dW, whole[k], part.area)
        errors.append(np.abs(x - exact).mean(axis=1))
    lengths = [_HORIZON / steps for steps in _STEP_COUNTS]
    return min(_fitted_order(lengths, of_variable) for of_variable in zip(*errors, strict=True))


def _without_noise(subject: Subject, stepping: Stepping, x: Array, t: float, dt: Array) -> Array:
    none = np.empty((0, len(dt)))
    return _step(subject, stepping, x, t, dt, none, none)


def _check_noiseless_order(subject: Subject) -> None:
    """Measure the order from the worst error on the way, as that at the end can vanish by
    chance."""
    stepping, errors = Stepping(problems.NOISELESS.dynamics(), subject.selected), []
    lengths = [_HORIZON / steps for steps in _STEP_COUNTS]
    for steps, dt in zip(_STEP_COUNTS, lengths, strict=True):
        x, worst = np.full((1, 1), START), 0.0
        for k in range(steps):
            x = _without_noise(subject, stepping, x, k * dt, np.array([dt]))
            worst = max(worst, abs(x.item() - problems.noiseless_solution((k + 1) * dt)))
        errors.append(worst)
    declared = subject.declared("noiseless_order")
    _require_order(subject, "noiseless", declared, _fitted_order(lengths, errors), "without noise")


def _check_stability(subject: Subject) -> None:
    """Require that no step moves away from a decay's target, from 0.1 to 10⁶ times its time
    scale."""
    stepping = Stepping(problems.STIFF.dynamics(), subject.selected)
    stiffness = np.geomspace(0.1, problems.STIFFNESS, 57)
    x = np.full((1, len(stiffness)), START)
    (errors,) = abs(_without_noise(subject, stepping, x, 0.0, stiffness / problems.STIFFNESS) - 1)
    subject.require(
        errors.max() <= abs(START - 1) * (1 + 1e-6),
        f"declares that it is stable, but a step of {stiffness[errors.argmax()]:.3g} times a "
        f"decay's time leaves it {errors.max():.3g} from its target, further than it began",
    )


def _check_exact_law(subject: Subject, source: NoiseSource) -> None:
    """Require that one long step of a linear system has the right mean and covariance.

    The covariance with ΔW counts too, since bridges and couplings rely on it.
    """
    model = problems.LANGEVIN.dynamics().model
    if "linear_part" in subject.declared("needs"):
        model = with_spare_noises(model)
    stepping, n, dt = Stepping(dynamics_of(model), subject.selected), _EXACT_SAMPLES, _LONG_STEP
    dW, x = np.sqrt(dt) * source.normal(len(model.noises), n), np.full((2, n), START)
    mean, covariance = problems.langevin_moments(dt)
    noiseless = _step(subject, stepping, x, 0.0, dt, 0 * dW, 0 * dW)
    subject.require(
        close(noiseless[:, 0], mean),
        f"declares solves_linear, but a step of {dt:g} ends at {noiseless[:, 0]} and not {mean}",
    )
    ends = _step(subject, stepping, x, 0.0, dt, dW, source.time_integral(dW, dt))
    variances = np.diag(covariance)
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / n)
    subject.require(
        (abs(np.cov([*ends, dW[0]]) - covariance) <= _STANDARD_ERRORS * errors).all(),
        f"declares solves_linear, but a step of {dt:g} has the wrong covariance; "
        "the effect of the noise is not a function of dW alone",
    )


def _joined(fine: Sequence[Noise], steps: int) -> list[Noise]:
    """Return the noise of so many long steps, each made of consecutive short ones."""
    size = len(fine) // steps
    return [functools.reduce(Noise.then, fine[k * size : (k + 1) * size]) for k in range(steps)]


def _fitted_order(lengths: Sequence[float], errors: Sequence[float]) -> float:
    """Return the slope of log error against log step, or infinity if the stepper is exact."""
    if min(errors) < _ROUNDING:
        return np.inf
    return float(np.polyfit(np.log(lengths), np.log(errors), 1)[0])


def _require_order(
    subject: Subject, sense: str, declared: float, measured: float, where: str
) -> None:
    hint = "; is its calculus declared rightly?" if measured < _ORDER_TOLERANCE else ""
    if where == _IN_TIME:
        hint = "; does each stage take the diffusion at its own time?"
    subject.require(
        measured == np.inf or measured > declared - _ORDER_TOLERANCE,
        f"declares {sense} order {declared:g}, but shows {measured:.2f} {where}{hint}",
    )
