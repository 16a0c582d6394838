"""Episodes whose rate or gap starts with no slope. One step for each looks alike on all levels."""

import math

import pytest
from known import Phi, assert_right, single_mode

from hybrid_models import build


@pytest.mark.parametrize(("sigma", "horizon"), [(1, 1e6), (1e-3, 1e5)])
def test_rates_that_only_noise_raises_race_fairly(sigma, horizon):
    """The chance solves u'' = 2 rate u on each side, whose Airy functions' slopes are as 1 : 2."""
    model = build(
        initial={"mode": "waiting", "x": 0},
        modes={"waiting": {"dx": f"{sigma} * dW"}, "high": {}, "low": {}},
        transitions=[
            {"from": "waiting", "to": "high", "rate": "max(x, 0)"},
            {"from": "waiting", "to": "low", "rate": "8 * max(-x, 0)"},
        ],
    )
    assert_right(model, f"P=? [ F<={horizon} mode == high ]", 1 / 3, 0.01)


def test_a_rate_that_is_the_square_of_a_diffusing_error():
    """By Cameron and Martin's formula, it survives to t with the chance 1 / √cosh t."""
    model = build(
        initial={"mode": "up", "x": 0, "life": 0},
        modes={"up": {"dx": "dW", "dlife": "dt"}, "down": {}},
        transitions=[{"from": "up", "to": "down", "rate": "x^2 / 2"}],
    )
    assert_right(model, "P=? [ final(life, 1e5) > 5 ]", math.cosh(5) ** -0.5, 0.01)


@pytest.mark.slow
def test_many_such_episodes():
    """Each outlasts t with the chance sech t, so has the mean π / 2 and the mean square 4 G."""
    failure = {"rate": "(x^2 + y^2) / 2", "reset": {"x": 0, "y": 0, "n": "n + 1"}}
    model = single_mode({"x": 0, "y": 0, "n": 0}, failure, dx="dW1", dy="dW2")
    mean, catalan = math.pi / 2, 0.9159656
    assert_right(model, "E=? [ final(n, 200) ]", 200 / mean + 2 * catalan / mean**2 - 1, 0.5)


def test_a_guard_whose_noise_grows_from_nothing():
    """y is a Wiener process on the clock ∫ x² dt, so the mean is a product of two quadratures."""
    model = build(
        initial={"mode": "in", "x": 0, "y": 0, "life": 0},
        modes={"in": {"dx": "dW1", "dy": "x * dW2", "dlife": "dt"}, "out": {}},
        transitions=[{"from": "in", "to": "out", "when": "abs(y) >= 1"}],
    )
    assert_right(model, "E=? [ final(life, 1e4) ]", 1.94466, 0.05)


@pytest.mark.parametrize(
    "thrust",
    [
        {"dv": "t * dt"},
        {"dv": "(t - 0.001 * v) * dt"},
        {"dv": "(t - 1e-5 * x) * dt"},
        {"dv": "a * dt", "da": "dt"},
        {"dv": "a * dt", "da": "t * dt"},
    ],
)
def test_a_body_with_no_speed_or_acceleration_yet_meets_an_obstacle(thrust):
    """It surely passes x = 1, so only its offset y decides."""
    model = single_mode({"x": 0, "v": 0, "a": 0, "y": "normal(0, 0.2)"}, dx="v * dt", **thrust)
    assert_right(model, "P=? [ F<=300 hypot(x - 1, y) < 0.2 ]", 2 * Phi(1) - 1, 0.02)


def test_what_accrues_during_a_brief_stay_in_a_mode():
    """Until |W| reaches a, the integral of W² has the mean a⁴ / 6, by Itô's formula for W⁴."""
    model = build(
        initial={"mode": "waiting", "x": 0, "loss": 0},
        modes={"waiting": {}, "brief": {"dx": "dW", "dloss": "1e8 * x^2 * dt"}, "over": {}},
        transitions=[
            {"from": "waiting", "to": "brief", "when": "t >= 0.3"},
            {"from": "brief", "to": "over", "when": "x >= 0.01"},
            {"from": "brief", "to": "over", "when": "x <= -0.01"},
        ],
    )
    assert_right(model, "E=? [ final(loss, 1) ]", 1 / 6, 0.003)


@pytest.mark.slow
def test_a_brief_climb_to_a_single_threshold():
    """With the drift μ and unit noise, a passage over the distance a takes the time a / μ.

    The integral of x until then has the mean a² / (2 μ) - a / (2 μ²), by Itô's formula for x².
    """
    model = build(
        initial={"mode": "brief", "x": 0, "loss": 0},
        modes={"brief": {"dx": "100 * dt + dW", "dloss": "1e6 * x * dt"}, "over": {}},
        transitions=[{"from": "brief", "to": "over", "when": "x >= 0.02"}],
    )
    assert_right(model, "E=? [ final(loss, 1000) ]", 2 - 1, 0.02)
