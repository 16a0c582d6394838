"""The choice of stepper, steps that follow the state, and models that need no steps at all."""

import math

import numpy as np
import pytest
from known import EVERYDAY, Phi, assert_right, reaches, single_mode
from quick import some_quick
from sampling.sampling_helpers import sampler_of, statistics

from hybrid_models import load
from mlmc_plugins import SimulationError, check, diagnose, hookimpl, simulate

STIFF = 0.3441916


def run(model, text=None, **options):
    return check(model, text, **{"seed": 1, "workers": 1, **options})


@pytest.mark.parametrize("case", some_quick(EVERYDAY, (0, 3, 6)), ids=lambda case: case.name)
def test_everyday_questions(case):
    result = assert_right(case.model(), case.text, case.truth, case.eps)
    assert result.cost <= 6e7


@pytest.mark.parametrize(
    ("model", "stepper"),
    [("thermostat", "rk4"), ("stiff", "exponential"), ("heston", "rk4"), ("tank", "euler")],
)
def test_auto_names_its_choice(model, stepper):
    result = run(model, rel_eps=0.1)
    assert (result.components["stepper"]["name"], result.settings["stepper"]) == (stepper, "auto")
    assert diagnose(model, levels=2, samples=100, seed=1).components["stepper"]["name"] == stepper


@pytest.mark.parametrize(
    "options", [{"method": "fixed", "steps": 4, "samples": 9}, {"method": "paper", "eps": 0.2}]
)
def test_fixed_and_paper_keep_euler(options):
    for stepper in (None, "auto"):
        assert (
            run("thermostat", stepper=stepper, **options).components["stepper"]["name"] == "euler"
        )


def test_a_stiff_models_step_is_set_by_its_slow_part():
    options = {"stepper": "rosenbrock", "eps": 0.005}
    costs = [run("stiff", parameters={"speed": speed}, **options).cost for speed in (1e3, 1e9)]
    assert costs[1] < 10 * costs[0]


def test_a_nonlinear_stiff_reaction():
    """Robertson's. The truth is from SciPy's Radau method."""
    from scipy.integrate import solve_ivp

    def rates(t, y):
        back, fast = 1e4 * y[1] * y[2] - 0.04 * y[0], 3e7 * y[1] ** 2
        return [back, -back - fast, fast]

    truth = solve_ivp(rates, (0, 400), [1, 0, 0], "Radau", rtol=1e-9, atol=1e-12).y[0, -1]
    model = single_mode(
        {"a": 1, "b": 0, "c": 0},
        da="(1e4 * b * c - 0.04 * a) * dt",
        db="(0.04 * a - 1e4 * b * c - 3e7 * b^2) * dt",
        dc="3e7 * b^2 * dt",
    )
    result = assert_right(model, "E=? [ final(a, 400) ]", truth, 1e-4)
    assert result.components["stepper"]["name"] == "rosenbrock"


class ImplicitEuler:
    """It declares nothing, so the host must find out for itself."""

    def step(self, step):
        matrix = np.eye(len(step.x)) - step.dt[:, None, None] * step.jacobian().transpose(2, 0, 1)
        move = step.drift() * step.dt + (step.diffusion() * step.dW).sum(axis=1)
        return step.x + np.linalg.solve(matrix, move.T[..., None])[..., 0].T


class ExactDecay:
    """For dx = -1000 x dt + dW."""

    def step(self, step):
        keep = np.exp(-1000 * step.dt)
        return keep * step.x + np.sqrt((1 - keep**2) / 2000 / np.maximum(step.dt, 1e-300)) * step.dW


def test_a_third_partys_implicit_scheme_gets_long_steps():
    implicit, explicit = (
        assert_right("stiff", None, STIFF, 0.01, stepper=s) for s in (ImplicitEuler(), "euler")
    )
    assert implicit.cost < explicit.cost / 10


def test_a_third_partys_exact_scheme_gets_long_steps():
    model, truth = single_mode({"x": 1}, dx="-1000 * x * dt + dW"), Phi(-0.02 * math.sqrt(2000))
    result = assert_right(model, "P=? [ final(x, 1) > 0.02 ]", truth, 0.01, stepper=ExactDecay())
    assert result.levels[0].steps <= 16


@pytest.mark.slow
def test_an_implicit_scheme_must_still_resolve_what_it_would_wrongly_damp():
    ringing = single_mode({"x": 1, "v": 0}, dx="v * dt", dv="-x * dt")
    assert_right(ringing, "E=? [ final(x^2 + v^2, 10) ]", 1, 0.05, stepper=ImplicitEuler())
    noisy, truth = single_mode({"x": 0}, dx="-100 * x * dt + dW"), Phi(-0.1 * math.sqrt(200))
    assert_right(noisy, "P=? [ final(x, 1) > 0.1 ]", truth, 0.02, stepper=ImplicitEuler())


@pytest.mark.parametrize("steps", [400, 1000, 10_000])
def test_rk4_pumps_no_energy_into_an_oscillator(steps):
    model = single_mode({"x": 1, "v": 0}, dx="v * dt", dv="-x * dt")
    energy = run(
        model,
        "E=? [ final(x^2 + v^2, 1000) ]",
        method="fixed",
        steps=steps,
        samples=1,
        stepper="rk4",
    )
    assert energy.estimate <= 1


@pytest.mark.parametrize("stepper", ["rk4", "rosenbrock"])
def test_events_keep_the_steppers_order(stepper):
    """With 16 steps, Euler's bias is 0.013, and so is that of a bridge of first order."""
    result = run("relay", method="fixed", steps=16, samples=200_000, stepper=stepper)
    assert result.estimate == pytest.approx(0.6633688, abs=4 * result.errors.sampling)


def test_without_noise_a_boundary_is_met_on_the_steps_own_curve():
    model = single_mode({"x": 1}, dx="-x * dt")
    errors = [
        run(
            model,
            "E=? [ exit_time(x > 0.3, 2) ]",
            method="fixed",
            steps=steps,
            samples=1,
            stepper="rk4",
        ).estimate
        + math.log(0.3)
        for steps in (5, 20)
    ]
    assert abs(errors[1]) < abs(errors[0]) / 4**3.5


def test_a_jump_at_a_noisy_rate_finds_the_noise_where_the_rate_is_high():
    """At so low a rate, x at a jump at time s has mean s by Girsanov's theorem, and s has the
    density exp(s / 2), so that E x = 0.02 ∫ s exp(s / 2) ds."""
    model = single_mode(
        {"x": 0, "sum": 0}, {"rate": "0.02 * exp(x)", "reset": {"sum": "sum + x"}}, dx="dW"
    )
    result = run(
        model, "E=? [ final(sum, 1) ]", method="fixed", steps=2, samples=4 * 10**6, stepper="rk4"
    )
    assert result.estimate == pytest.approx(
        0.02 * (4 - 2 * math.exp(0.5)), abs=4 * result.errors.sampling
    )


@pytest.mark.parametrize(
    ("rate", "hazard"), [("0.5 * t^(-0.5)", 1), ("0.1 / sqrt(abs(t - 0.36))", 0.28)]
)
def test_a_rate_may_be_infinite_at_an_instant(rate, hazard):
    model = single_mode({"n": 0}, {"rate": rate, "reset": {"n": 1}})
    assert_right(model, "P=? [ G<=1 n == 0 ]", math.exp(-hazard), 0.003)


def test_steps_do_not_depend_on_a_far_horizon():
    near, far = (sampler_of("ou", f"E=? [ exit_time(x < 1, {T}) ]") for T in (60, 1e6))
    costs = [statistics(sampler, "single", 2).cost for sampler in (near, far)]
    assert costs[1] == pytest.approx(costs[0], rel=0.05)


def test_steps_are_short_only_where_the_model_is_fast():
    model = single_mode({"x": 1000}, dx="-x^3 * dt")
    (path,) = simulate(model, horizon=10, paths=1, seed=1)
    steps = np.diff(path.t)
    assert steps[0] < 1e-6 < 1e-2 < steps[-1]
    assert path.values["x"][-1] == pytest.approx((20 + 1e-6) ** -0.5, rel=1e-4)


def counter(rate, **equations):
    return single_mode({"n": 0, "x": 0}, {"rate": rate, "reset": {"n": "n + 1"}}, **equations)


BALL = single_mode({"h": 0, "v": "uniform(0, 2)"}, dh="v * dt", dv="-dt")


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        (counter("n + 1"), "P=? [ F<=1 n >= 3 ]", (1 - math.exp(-1)) ** 3),
        (counter(2, dx="n * dt"), "E=? [ final(x, 1) / 2 ]", 0.5),
        (counter(2), "E=? [ integral(n == 0, 1) ]", (1 - math.exp(-2)) / 2),
        (BALL, "P=? [ F<=5 h >= 0.5 ]", 0.5),
        (BALL, "E=? [ maximum(h, 5) / 2 ]", 1 / 3),
        (load("brownian"), "P=? [ F<=1 x >= 1 ]", reaches(1, 1, 0.3)),
    ],
)
def test_an_exact_model_has_no_bias_and_no_levels(model, text, truth):
    result = assert_right(model, text, truth, 0.002)
    assert (result.errors.bias, len(result.levels), result.levels[0].steps) == (0, 1, 1)


class Damped:
    """Consistent, but not exact even for a constant drift."""

    def step(self, step):
        return step.x + step.drift() * step.dt / (1 + step.dt)


@pytest.mark.slow
def test_exactness_is_not_assumed_of_a_stepper_or_a_functional():
    result = assert_right(
        single_mode({"x": 0}, dx="dt"), "E=? [ final(x, 1) ]", 1, 0.01, stepper=Damped()
    )
    assert result.errors.bias > 0

    class Weighted:
        def start(self, first):
            return 0 * first.value

        def update(self, state, segment):
            return state + segment.t * segment.start * segment.dt

        def finish(self, state, last):
            return state

        @hookimpl
        def mlmc_functionals(self):
            return {"weighted": self}

    assert_right(
        counter(1), "E=? [ weighted(n == 0, 1) ]", 1 - 2 / math.e, 0.01, plugins=[Weighted()]
    )


@pytest.mark.parametrize("equations", [{}, {"dx": "-x * dt + dW"}])
def test_a_high_rate_is_not_endless(equations):
    guard = {"when": "n < 0", "reset": {"n": 0}}
    model = single_mode(
        {"n": 0, "x": 0}, {"rate": 1e5, "reset": {"n": "n + 1"}}, guard, **equations
    )
    result = run(model, "E=? [ final(n, 1) ]", method="fixed", steps=1, samples=32)
    assert result.estimate == pytest.approx(1e5, abs=4 * math.sqrt(1e5 / 32))


class LogEuler:
    positive_only = True

    def step(self, step):
        growth, noise = step.drift() / step.x, step.diffusion() / step.x[:, None]
        return step.x * np.exp(
            (growth - (noise**2).sum(1) / 2) * step.dt + (noise * step.dW).sum(1)
        )


def test_a_stepper_for_positive_states_is_refused_others():
    assert_right("gbm", None, 0.5596177, 0.01, stepper=LogEuler())
    with pytest.raises(SimulationError, match="only for positive states, and x is not"):
        run(single_mode({"x": -1}, dx="x * dW"), "E=? [ final(x, 1) ]", stepper=LogEuler())
