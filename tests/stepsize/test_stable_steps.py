"""What a stable stepper's long steps would damp to nothing on every level alike."""

import numpy as np
import pytest
from known import Phi, assert_right, single_mode
from scipy.integrate import solve_ivp

from mlmc_plugins import check

STABLE = {"stepper": "rosenbrock"}
"""A linear model would otherwise take exact steps."""


@pytest.mark.parametrize("error", ["abs(x - y)", "sqrt(max((x - y)^2, 0))", "max(x - y, y - x)"])
def test_the_tracking_error_of_a_fast_sensor(error):
    """It is an Ornstein–Uhlenbeck process, whose variance is half the lag."""
    model = single_mode({"x": 0, "y": 0}, dx="dW", dy="(x - y) / 0.02 * dt")
    assert_right(model, f"P=? [ final({error}, 86400) > 0.1 ]", 2 * Phi(-1), 0.01, **STABLE)


def test_that_of_a_sensor_of_second_order():
    """A kick leaves the error (1 + ω t) exp(-ω t), whose square sums to 1.25 / ω."""
    model = single_mode(
        {"x": 0, "y": 0, "v": 0}, dx="dW", dy="v * dt", dv="(1e6 * (x - y) - 2000 * v) * dt"
    )
    assert_right(model, "E=? [ final(1000 * (x - y)^2, 5e4) ]", 1.25, 0.04, **STABLE)


def test_that_of_a_sensor_whose_gain_is_slightly_off():
    model = single_mode({"x": 0, "y": 0}, dx="dW", dy="(0.99999 * x - y) / 0.02 * dt")
    assert_right(model, "E=? [ final((x - y)^2, 1e6) ]", 0.01 + 1e-4, 0.0005, **STABLE)


def test_a_lag_that_is_too_costly_to_follow_is_not_taken_for_0():
    model = single_mode({"x": 0, "y": 0}, dx="dW", dy="(x - y) / 2e-4 * dt")
    text = "P=? [ integral((x - y)^2, 3600) > 0.2 ]"  # The integral is close to 0.36.
    result = check(model, text, eps=0.005, seed=1, workers=1, max_cost=1e7)
    assert result.status == "budget"
    assert result.interval[1] == 1


def test_a_lag_that_nothing_reads_is_passed_over():
    model = single_mode({"x": 0, "y": 0, "z": 0}, dx="dW", dy="(x - y) / 1e-6 * dt", dz="y * dt")
    text = "P=? [ final(x + y + z, 1) > 1 ]"  # Its variance is 4 + 2 + 1 / 3.
    assert_right(model, text, Phi(-((19 / 3) ** -0.5)), 0.01, max_cost=1e7, **STABLE)


@pytest.mark.slow
@pytest.mark.parametrize(("stages", "gain"), [(3, 9), (5, 3.5)])
def test_a_long_loop_that_is_unstable_on_a_few_paths(stages, gain):
    """Equal lags in a loop swing ever wider once the gain is above sec(π / stages)^stages."""
    lags = {f"dx{i}": f"(x{i - 1} - x{i}) * dt" for i in range(2, stages + 1)}
    model = single_mode(
        {"spare": "bernoulli(0.02)", "m": 0, **{f"x{i + 1}": 0 for i in range(stages)}},
        dx1=f"((spare == 1 ? {gain} : 0.2) * (1 - m) - x1) * dt",
        dm=f"(x{stages} - m) / 0.001 * dt",
        **lags,
    )
    assert_right(model, "P=? [ F<=1000 m > 5 ]", 0.02, 0.002)


@pytest.mark.parametrize("speed", [300, 1000])
def test_a_fast_sensor_does_not_overshoot_each_shock(speed):
    """In equilibrium, it has the share speed / (speed + 1) of its signal's variance."""
    model = single_mode({"x": 0, "y": 0}, dx="-x * dt + dW", dy=f"{speed} * (x - y) * dt")
    assert_right(model, "E=? [ final(y^2, 40) ]", 0.5 * speed / (speed + 1), 0.003, **STABLE)


def last_variable(slopes, start, horizon):
    """Its mean at the horizon, by LSODA and Gauss's rule, where u is uniform from 0.9 to 1.1."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    options = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-12}
    runs = (solve_ivp(slopes, (0, horizon), start, args=(1 + z / 10,), **options) for z in nodes)
    return weights @ [run.y[-1, -1] for run in runs] / 2


def test_a_relaxation_oscillator_jumps_from_each_fold():
    """Van der Pol's. Nearly all of the loss is in the jumps, which end at 2 and at -2."""

    def slopes(t, state, u):
        x, y, _ = state
        current = y + x - x**3 / 3
        return [current / 1e-5, -u * x, current**2 / 1e-5]

    model = single_mode(
        {"x": 2, "y": 0.6, "u": "uniform(0.9, 1.1)"},
        dx="(y + x - x^3 / 3) / 1e-5 * dt",
        dy="-u * x * dt",
    )
    loss = last_variable(slopes, [2, 0.6, 0], 1.2)
    text = "E=? [ integral((y + x - x^3 / 3)^2 / 1e-5, 1.2) ]"
    assert_right(model, text, loss, 0.002, max_cost=2e8)
    assert_right(model, "P=? [ G<=3 abs(x) < 2.1 ]", 1, 0.01, max_cost=1e8)


def test_a_diode_clips_a_voltage_through_a_tiny_capacitance():
    def slopes(t, state, u):
        v = state[0]
        return [((5 * u * np.sin(t) - v) / 1e3 - 1e-12 * np.expm1(min(v, 1) / 0.026)) / 1e-9, v]

    model = single_mode(
        {"v": 0, "u": "uniform(0.9, 1.1)"},
        dv="((5 * u * sin(t) - v) / 1e3 - 1e-12 * (exp(v / 0.026) - 1)) / 1e-9 * dt",
    )
    area = last_variable(slopes, [0, 0], 10)
    assert_right(model, "E=? [ integral(v, 10) ]", area, 0.02, max_cost=1e8)


def test_a_laser_whose_spikes_throw_a_stable_step_off():
    def slopes(t, state, u):
        carriers, photons, _ = state
        gain = 1000 * ((carriers - 1) * photons + 1e-5 * carriers)
        return [2 * u - carriers * (1 + photons), gain, photons]

    model = single_mode(
        {"N": 0, "S": 1e-6, "u": "uniform(0.9, 1.1)"},
        dN="(2 * u - N * (1 + S)) * dt",
        dS="1000 * ((N - 1) * S + 1e-5 * N) * dt",
    )
    light = last_variable(slopes, [0, 1e-6, 0], 3)
    assert_right(model, "E=? [ integral(S, 3) ]", light, 0.02, max_cost=2e7)
