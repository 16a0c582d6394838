"""Layers and caps whose edges are the steps of tables and roundings."""

import math

import pytest
from known import Phi, assert_right
from scipy.integrate import quad

from hybrid_models import build
from mlmc_plugins import check

HELD = {"between": "hold", "outside": "hold"}
MARKS = [k / 500 for k in range(501)]
TABLES = {
    "zone": {"x": [-10, 0.5, 0.502], "y": [0, 1, 2], **HELD},
    "on": {"x": [0, 0.5], "y": [0, 1], **HELD},
    "off": {"x": [0, 0.502], "y": [1, 0], **HELD},
    "cell": {"x": [0, 0.002], "y": [1, 0], **HELD},
    "ramp": {"x": [0, 0.004], "y": [1, 0], "outside": "hold"},
    "scale": {"x": MARKS, "y": MARKS, **HELD},
    "energy": {
        "x": [-5, 0, 0.496, 0.5, 0.504, 2, 5],
        "y": [260, 100, 100, 88, 100, 100, 200],
        "outside": "hold",
    },
    "over": {"x": [-10, 1], "y": [0, 1], **HELD},
}


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer",
    [
        "zone(x) == 1",
        *slow(
            "x < 0.502 ? on(x) : 0",
            "zone(x) > 0 & zone(x) < 2",
            "on(x) * off(x)",
            "x < 0.502 ? floor(x / 20 + 0.975) : 0",
            "floor(x / 20 + 0.975) - floor(x / 20 + 0.9749)",
            "cell(mod(x - 0.5, 20))",
            "ramp(mod(x - 0.499, 20))",
        ),
    ],
)
def test_a_thin_sink(layer):
    """It takes 2 for each unit of the local time at 0.501, which has the law of (|W(1)| - 0.501)⁺.

    Steps that miss it give 0.45.
    """
    truth = 2 * Phi(-0.501) - 2 * math.exp(2 * 0.501 + 2) * Phi(-0.501 - 2)
    model = build(
        initial={"x": 0, "hit": 0},
        equations={"dx": "dW"},
        transitions=[{"rate": f"1000 * ({layer})", "reset": {"hit": 1}}],
        tables=TABLES,
    )
    result = check(model, "P=? [ F<=1 hit == 1 ]", eps=0.01, seed=1, workers=1, max_cost=1e8)
    assert abs(result.estimate - truth) <= 4 * result.eps
    assert result.interval[0] <= truth <= result.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("capped", ["over(x) == 0 ? x : 1", "floor(x) < 1 ? x : 1"])
def test_the_time_of_a_capped_maximum(capped):
    """It is the first passage to 1, or else has the joint law of the maximum and its time."""

    def density(t):
        passage = math.exp(-0.5 / t) / math.sqrt(2 * math.pi * t**3)
        return passage + (1 - math.exp(-0.5 / t)) / (math.pi * math.sqrt(t * (1 - t)))

    truth = quad(lambda t: t * density(t), 0, 1)[0]
    model = build(initial={"x": 0}, equations={"dx": "dW"}, tables=TABLES)
    assert_right(model, f"E=? [ at_maximum(t, 1, {capped}) ]", truth, 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rounded", "truth"), [("round(500 * x) / 500", 0.6358), ("scale(x)", 0.6342)]
)
def test_a_narrow_rate_of_a_rounded_value(rounded, truth):
    """The truth solves Feynman and Kac's equation on a grid. Long steps give 0.607."""
    model = build(
        initial={"x": 0, "hit": 0},
        equations={"dx": "dW"},
        transitions=[{"rate": f"200 / (1 + (({rounded} - 0.5) / 0.003)^2)", "reset": {"hit": 1}}],
        tables=TABLES,
    )
    assert_right(model, "P=? [ G<=1 hit == 0 ]", truth, 0.005)


@pytest.mark.slow
def test_a_faint_spike_that_a_rate_magnifies():
    """The truth solves Feynman and Kac's equation on a grid. Long steps give 0.96."""
    model = build(
        initial={"x": 0, "hit": 0},
        equations={"dx": "dW"},
        transitions=[{"rate": "2000 * exp(88 - energy(x))", "reset": {"hit": 1}}],
        tables=TABLES,
    )
    result = check(model, "P=? [ G<=1 hit == 0 ]", eps=0.02, seed=1, workers=1, max_cost=5e7)
    assert result.interval[0] <= 0.6954 <= result.interval[1] < 0.9


def test_the_stairs_of_a_quantiser_are_no_layers():
    """Together they make a drift of -2 x. To resolve each stair would overrun the budget."""
    drift = "-round(100 * x) / 100 - round(64 * x) / 64"
    model = build(initial={"x": 0}, equations={"dx": f"({drift}) * dt + dW"})
    truth = Phi(-0.5 / math.sqrt((1 - math.exp(-8)) / 4))
    assert_right(model, "P=? [ final(x, 2) > 0.5 ]", truth, 0.003, max_cost=2e7)
