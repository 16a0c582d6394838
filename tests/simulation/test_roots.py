"""Roots in a drift that reach 0 in a finite time, as in a tank that drains through an orifice."""

import math
from pathlib import Path

import pytest
from known import assert_right, single_mode

from hybrid_models import build, load
from mlmc_plugins import check
from mlmc_plugins.errors import SimulationError

HARD = Path(__file__).parents[1] / "hard"
LEVEL = "uniform(1, 4)"
MEAN_EMPTYING_TIME = 28 / 9
"""With dh = -√h dt, a tank empties at the time 2 √h(0)."""


@pytest.mark.parametrize(
    ("text", "truth"),
    [("E=? [ hitting_time(a <= b) ]", MEAN_EMPTYING_TIME), ("E=? [ final(a, 6) ]", 1.25)],
)
def test_two_tanks_level_out_and_stay_level(text, truth):
    assert_right(load(HARD / "two_tanks.toml"), text, truth, 0.01)


def test_an_empty_tank_stays_empty():
    """The level is (T - t)² / 4 until the time T, so its integral is 2 h(0)^1.5 / 3."""
    model = single_mode({"h": LEVEL}, dh="-sqrt(h) * dt")
    assert_right(model, "E=? [ integral(h, 6) ]", 124 / 45, 0.02)


@pytest.mark.parametrize("power", [0.3, 0.8])
def test_a_fractional_power_that_is_a_parameter(power):
    model = build(parameters={"p": power}, initial={"h": LEVEL}, equations={"dh": "-h^p * dt"})
    truth = (4 ** (2 - power) - 1) / (2 - power) / (1 - power) / 3
    assert_right(model, "E=? [ hitting_time(h <= 0) ]", truth, 0.02)


def test_a_guard_fires_as_the_tank_runs_empty():
    model = build(
        initial={"mode": "draining", "h": LEVEL},
        modes={"draining": {"dh": "-sqrt(h) * dt"}, "filling": {"dh": "dt"}},
        transitions=[{"from": "draining", "to": "filling", "when": "h <= 0"}],
    )
    assert_right(model, "E=? [ final(h, 5) ]", 5 - MEAN_EMPTYING_TIME, 0.01)


def test_a_tank_that_is_refilled_at_random():
    """It empties by the time 2.5 only if no refill comes in the first 2."""
    model = single_mode({"h": 1}, {"rate": 0.5, "reset": {"h": "h + 1"}}, dh="-sqrt(h) * dt")
    assert_right(model, "P=? [ F<=2.5 h <= 0 ]", math.exp(-1), 0.01)


def test_a_level_that_is_driven_below_zero_is_refused():
    model = single_mode({"h": LEVEL}, dh="-(sqrt(h) + 1) * dt")
    with pytest.raises(SimulationError, match="square root of a negative number, where h = -"):
        check(model, "E=? [ final(h, 5) ]", seed=1, workers=1)
