"""Models whose steps are easily made far too short, or too long."""

from pathlib import Path

import numpy as np
import pytest
from known import assert_right, single_mode
from scipy.integrate import quad
from scipy.stats import norm, poisson

from hybrid_models import load
from mlmc_plugins import check

HARD = Path(__file__).parents[1] / "hard"


@pytest.mark.parametrize(("shape", "truth"), [(1.2, 0.4271955), (1, poisson.sf(9, 8.76))])
def test_a_weibull_hazard_needs_few_steps_between_renewals(shape, truth):
    """The truths are from convolving the lifetimes' law, and from Poisson's law."""
    model = load(HARD / "wear.toml", {"shape": shape})
    result = assert_right(model, "P=? [ F<=8760 n >= 10 ]", truth, 0.005)
    assert result.levels[0].steps < 50


@pytest.mark.slow
def test_a_trap_that_is_too_narrow_for_the_budget_is_named():
    """The truth is from the backward equation."""
    text = "P=? [ F<=2 x >= 1.5 ]"
    result = check(load(HARD / "notch.toml"), text, eps=0.01, max_cost=3e6, seed=1, workers=1)
    assert result.status == "budget"
    assert result.interval[0] <= 0.2387743 <= result.interval[1]
    assert "at the drift of x" in result.warnings[-1]


def with_a_sink(start, dx, rate, **resets):
    sink = {"rate": rate, "reset": {"n": 1, **resets}}
    return single_mode({"x": start, "n": 0, "place": 9}, sink, dx=dx)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "text", "truth", "eps"),
    [
        pytest.param(
            single_mode({"x": 1.1}, dx="0.4 * x * (1 - 0.95 * (abs(x - 1) < 0.002)) * dW"),
            "E=? [ final(abs(x - 1) < 0.1, 5) ]",
            0.5295,
            0.01,
            id="a quiet layer on a slope",
        ),
        pytest.param(
            single_mode({"x": -0.2}, dx="(x < 0 ? 1 : x < 0.004 ? 0.05 : 3) * dW"),
            "E=? [ final(abs(x), 1) ]",
            0.514,
            0.01,
            id="a membrane between two media",
        ),
        pytest.param(
            with_a_sink(0, "dW", "n == 0 & abs(x - 0.3) < 0.002 ? 5 : 0", place="x"),
            "P=? [ final(abs(place - 0.3), 1) < 0.01 ]",
            0.01055,
            0.001,
            id="the place of capture by a weak sink",
        ),
    ],
)
def test_a_layer_that_is_too_thin_for_the_budget_gets_no_wrong_answer(model, text, truth, eps):
    """The truths are from the backward equation, by finite differences."""
    result = check(model, text, eps=eps, max_cost=2e7, seed=1, workers=1)
    assert result.interval[0] <= truth <= result.interval[1]


@pytest.mark.slow
def test_a_sink_beside_a_wrap():
    """The truth is from the backward equation, by finite differences and by Fourier's method."""
    model = with_a_sink(0.5, "2 * dt + dW", "100 * (mod(x, 1) < 0.01)")
    assert_right(model, "P=? [ G<=1 n < 1 ]", 0.43431, 0.007)


@pytest.mark.parametrize(
    ("integrand", "function"),
    [
        ("cos(x)^10", lambda x: np.cos(x) ** 10),
        ("10 * cos(x)^2000", lambda x: 10 * np.cos(x) ** 2000),
        ("log(abs(x))", lambda x: np.log(abs(x))),
        ("1 / (x^2 - 2 * x + 1.1)", lambda x: 1 / (x**2 - 2 * x + 1.1)),
    ],
)
def test_what_only_looks_like_a_layer_costs_little(integrand, function):
    """Until the time 1, W spends the time 2 φ(y) - 2 |y| Φ(-|y|) about y, for each unit of y."""

    def weighted(x):
        y = abs(x - 0.5)
        return function(x) * 2 * (norm.pdf(y) - y * norm.sf(y))

    truth = quad(weighted, -8, 8, points=[-np.pi, 0, 0.5, 1, np.pi], limit=200)[0]
    model = single_mode({"x": 0.5}, dx="dW")
    assert_right(model, f"E=? [ integral({integrand}, 1) ]", truth, 0.02, max_cost=1e7)
