"""A signal that fades with distance is level far from its source, so its slope gives no warning."""

import math

import pytest
from known import Phi, assert_right, reaches, single_mode

from hybrid_models import build
from mlmc_plugins import check

SLOW = pytest.mark.slow
FADING = {"gain": {"x": [0, 0.2], "y": [2, 0], "outside": "hold"}}
WITHIN_A_TENTH = 0.11361
"""That a planar Brownian motion from a distance of 10 comes within 0.1 by the time 200. It is the
inverse Laplace transform of K0(10 √2s) / (s K0(0.1 √2s))."""


def in_the_plane(*transitions):
    return build(
        initial={"x": 10, "y": 0, "heard": 0},
        modes={"only": {"dx": "dW1", "dy": "dW2"}},
        tables=FADING,
        transitions=transitions,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "signal",
    [
        "0.01 / (x^2 + y^2)",
        "0.01 / (x^2 + y^2) + 0.01 / ((x + 1000)^2 + y^2)",
        "gain(hypot(x, y))",
        "2 / (1 + (10 * hypot(x, y))^6)",
        pytest.param("exp(1 - 100 * (x^2 + y^2))", marks=SLOW),
        pytest.param("(hypot(x, y) <= 0.1) + (hypot(x, y) <= 0.05)", marks=SLOW),
    ],
)
def test_a_threshold_on_a_signal(signal):
    assert_right(in_the_plane(), f"P=? [ F<=200 {signal} >= 1 ]", WITHIN_A_TENTH, 0.005)


def test_a_verdict_does_not_stop_before_the_source_is_seen():
    text = "P<0.05 [ F<=200 exp(1 - 100 * (x^2 + y^2)) >= 1 ]"
    assert check(in_the_plane(), text, seed=1, workers=1).verdict == "fails"


@pytest.mark.parametrize("signal", ["exp(1 - (x / 0.001)^2)", "1e-6 / x^2", "0.001 / abs(x)"])
def test_a_narrow_line(signal):
    line, text = single_mode({"x": 1}, dx="dW"), f"P=? [ F<=1 {signal} >= 1 ]"
    assert_right(line, text, reaches(0.999, 1), 0.005)


def test_a_count_of_the_units_past_a_level():
    units = single_mode({"x": 0, "y": 0}, dx="dW1", dy="dW2")
    truth = 1 - (1 - reaches(1, 1)) ** 2
    assert_right(units, "P=? [ F<=1 (x > 1) + (y > 1) > 0 ]", truth, 0.005)


def test_a_rate_from_a_table_of_distance():
    """The truth is from the backward equation in the radius, by finite differences."""
    heard = {"rate": "heard == 0 ? 500 * gain(hypot(x, y)) : 0", "reset": {"heard": 1}}
    assert_right(in_the_plane(heard), "P=? [ F<=200 heard == 1 ]", 0.1217, 0.005)


@pytest.mark.parametrize(
    "question",
    [
        "F<=100 gain(x^2 + y^2) > 1e-6",
        "integral(gain(x^2 + y^2), 100) > 0",
        "maximum(gain(x^2 + y^2), 100) > 1e-6",
    ],
)
def test_a_table_of_distance_in_a_fly_by_with_little_noise(question):
    model = build(
        initial={"x": -10, "y": "normal(0, 4)"},
        modes={"only": {"dx": "dt + 1e-4 * dW"}},
        tables=FADING,
    )
    assert_right(model, f"P=? [ {question} ]", 2 * Phi(math.sqrt(0.2) / 4) - 1, 0.005)
