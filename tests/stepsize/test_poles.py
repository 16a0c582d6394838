"""Noise can carry a step over a pole, or into a stiff wall, on every coarse level alike."""

import math

import pytest
from known import Phi, assert_right, reaches, single_mode
from scipy import special

from hybrid_models import build
from mlmc_plugins import check, diagnose

RADIUS = {"dr": "1 / (2 * r) * dt + dW"}
"""Of a planar Brownian motion."""


def assert_honest(model, text, truth):
    result = check(model, text, eps=0.005, seed=1, workers=1, max_cost=2e7)
    if result.status == "converged":
        assert abs(result.estimate - truth) <= 4 * 0.005
    else:
        assert result.interval[0] <= truth <= result.interval[1]


@pytest.mark.parametrize("rate", ["(a / x)^6", "(a / abs(x))^6", "a^6 * x^-6"])
def test_a_rate_with_a_pole(rate):
    """It kills within about a^1.5 = 3e-5 of the pole, so it acts as a boundary there."""
    model = build(
        parameters={"a": 1e-3},
        initial={"x": 1, "mode": "on"},
        modes={"on": {"dx": "dW"}, "off": {}},
        transitions=[{"from": "on", "to": "off", "rate": rate}],
    )
    assert_right(model, "P=? [ F<=2 mode == off ]", reaches(1, 2), 0.01)


def test_a_radius_stays_positive():
    """The truth is the series for the time to leave a disc."""
    zeros = special.jn_zeros(0, 30)
    terms = 2 * special.j0(zeros / 10) / (zeros * special.j1(zeros)) * math.e ** (-(zeros**2) / 4)
    assert_right(single_mode({"r": 1}, **RADIUS), "P=? [ F<=50 r >= 10 ]", 1 - sum(terms), 0.005)


def test_a_radius_comes_near_0_and_never_reaches_it():
    assert_honest(single_mode({"r": 1}, **RADIUS), "P=? [ F<=2 r <= 0 ]", 0)


def test_a_pole_that_is_too_weak_to_keep_paths_off():
    """A Bessel process of dimension 2 - 2ν reaches 0 at the time r² / 2G, with G of shape ν."""
    model = single_mode({"r": 1}, dr="0.1 / r * dt + dW")
    assert_right(model, "P=? [ F<=2 r <= 0 ]", special.gammaincc(0.4, 0.25), 0.01)


@pytest.mark.slow
def test_a_steep_repulsion_acts_as_a_wall():
    model = single_mode({"z": 1}, dz="6000 * (0.001 / z)^13 * dt + dW")
    assert_honest(model, "P=? [ final(z, 4) <= 1 ]", Phi(1) - 0.5)


def test_a_divisor_whose_0_is_no_pole_shortens_no_step():
    model = single_mode({"x": 1}, dx="0.1 * x / (1 - exp(-x)) * dt + dW")
    levels = diagnose(model, "E=? [ final(x, 1) ]", levels=3, samples=1000, seed=1).levels
    assert levels[-1].cost < 4 * levels[-1].steps


@pytest.mark.slow
def test_a_stiff_floor_from_a_table():
    """With a wall in its place, the chance would be 0.264."""
    model = build(
        initial={"z": 1},
        modes={"only": {"dz": "push(z) * dt + dW"}},
        tables={"push": {"x": [-1, 0], "y": [1e4, 0], "outside": "hold"}},
    )
    assert check(model, "P<=0.5 [ F<=10 z >= 5 ]", seed=1, workers=1).verdict == "holds"
