"""Noise that acts only through a velocity, noise that jumps, and thin layers by a boundary."""

import functools
import math
import statistics

import numpy as np
import pytest
from known import Phi, assert_right, single_mode

from hybrid_models import build
from mlmc_plugins import check

START = {"x": 0.1, "v": 0, "n": 0}
THRUST = {"dx": "v * dt", "dv": "0.5 * dt + dW"}


@functools.cache
def chance_of_touching_down(paths=40_000, growth=1.02, horizon=300):
    """By exact Gaussian steps that lengthen with the time. Its standard error is 0.0025."""
    random, t = np.random.default_rng(1), 0.0
    x, v, has_touched = np.full(paths, 0.1), np.zeros(paths), np.zeros(paths, bool)
    while t < horizon:
        h, (z, other) = (growth - 1) * (t + 0.1), random.standard_normal((2, paths))
        x += v * h + h * h / 4 + h**1.5 * (z / 2 + other / math.sqrt(12))
        v += h / 2 + math.sqrt(h) * z
        has_touched |= x <= 0
        t += h
    return has_touched.mean()


@pytest.mark.parametrize(
    ("transitions", "changes", "formula"),
    [
        ([], {}, "F<=600 x <= 0"),
        ([], {}, "minimum(x, 5000) <= 0"),
        ([], {"dx": "v * dt + 0.001 * dW2"}, "F<=600 x <= 0"),
        ([{"when": "n == 0 & x <= 0", "reset": {"n": 1}}], {}, "F<=600 n == 1"),
        ([{"rate": "x < 0 & n == 0 ? 1000 : 0", "reset": {"n": 1}}], {}, "F<=600 n == 1"),
    ],
)
def test_a_random_force_has_its_chance_before_the_thrust_wins(transitions, changes, formula):
    model = single_mode(START, *transitions, **THRUST | changes)
    assert_right(model, f"P=? [ {formula} ]", chance_of_touching_down(), 0.01)


@pytest.mark.slow
def test_the_errors_at_a_jump_in_the_noise_do_not_hide_behind_others():
    """The truth is from the scale function."""
    model, eps, seeds = single_mode({"x": 0}, dx="-dt + (x > 0.5 ? 3 : 1) * dW"), 0.005, range(9)
    truth = 1 / (math.e + 9 * math.e * math.expm1(5 / 9))
    results = [check(model, "P=? [ F<=2000 x >= 3 ]", eps=eps, seed=k, workers=1) for k in seeds]
    assert {result.status for result in results} == {"converged"}
    mean = statistics.fmean(result.estimate for result in results)
    assert mean == pytest.approx(truth, abs=4 * eps / math.sqrt(len(seeds)))


@pytest.mark.slow
def test_a_steep_rise_in_the_noise_is_as_a_jump():
    """Then the path is a skew Brownian motion, which leaves the interface upwards 1 time in 4."""
    model = single_mode({"x": -1}, dx="(2 + tanh(x / 0.001)) * dW")
    assert_right(model, "P=? [ final(x, 100) > 0 ]", 0.5 * Phi(-0.1), 0.005)


def by_a_wall(start, noise, rate):
    return build(
        initial={"x": start, "n": 0},
        equations={"dx": f"{noise} * dW"},
        walls={"x": {"low": 0}},
        transitions=[{"rate": rate, "reset": {"n": 1}}],
    )


def test_noise_spends_no_time_on_a_wall():
    assert_right(by_a_wall(0.5, 1, "x <= 0 ? 100 : 0"), "P=? [ F<=1 n == 1 ]", 0, 0.005)


def test_a_thin_sink_along_a_wall_does_not_absorb_all():
    """The truth is that of Robin's boundary condition. A wall that absorbed all would give 0.82."""
    electrode = by_a_wall(10, 45, "x < 0.001 ? 10000 : 0")
    result = check(electrode, "P>=0.5 [ F<=1 n == 1 ]", max_cost=1e7, seed=1, workers=1)
    assert result.verdict != "holds"
    assert result.interval[0] <= 0.209 <= result.interval[1]


def test_a_thin_repulsive_layer_before_a_boundary():
    """The truth is from finite volumes, and from Robin's boundary condition."""
    colloid = single_mode({"x": 1}, dx="2500 * exp(-x / 0.001) * dt + dW")
    assert_right(colloid, "P=? [ F<=10 x <= 0 ]", 0.7428, 0.02)


def test_support_just_above_a_default():
    """The truth is from finite differences."""
    firm = single_mode({"v": 1.5}, dv="(v < 1.01 ? 20 : 0) * dt + 0.2 * v * dW")
    result = check(firm, "P<=0.1 [ F<=30 v <= 1 ]", max_cost=1e7, seed=1, workers=1)
    assert result.verdict != "fails"
    assert result.interval[0] <= 0.0413 <= result.interval[1]
