"""Walls reflect a path as Skorokhod's construction does, which closed forms check."""

import math

import numpy as np
import pytest
from known import Phi, assert_right, reaches, stays_within

from hybrid_models import ModelError, build
from mlmc_plugins import SimulationError, check, diagnose, simulate

FLOOR = {"x": {"low": 0}}
QUICK = {"seed": 1, "workers": 1}


def walled(dx, start=0, walls=FLOOR, **more):
    initial = {"x": start, **more.pop("initial", {})}
    return build(
        initial=initial, equations={"dx": dx, **more.pop("others", {})}, walls=walls, **more
    )


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("E=? [ final(x, 1) ]", math.sqrt(2 / math.pi)),
        ("E=? [ integral(x, 1) ]", 2 / 3 * math.sqrt(2 / math.pi)),
        ("P=? [ G<=1 x < 1 ]", stays_within(1, 1)),
        ("P=? [ maximum(x, 1) < 1 ]", stays_within(1, 1)),
        ("P=? [ G<=1 x >= 0 ]", 1),
        ("P=? [ F<=1 x <= -0.01 ]", 0),
        ("P=? [ F[0.5, 1] x <= 0 ]", 0.5),
    ],
)
def test_reflected_brownian_motion_has_the_law_of_its_size(text, truth):
    assert_right(walled("dW"), text, truth, 0.004)


def test_a_minimum_reaches_the_wall_and_no_further():
    model = walled("dW", start=1)
    assert_right(model, "P=? [ minimum(x, 1) <= 0 ]", reaches(1, 1), 0.004)
    assert_right(model, "P=? [ minimum(x, 1) < 0 ]", 0, 0.004)


@pytest.mark.parametrize("stepper", ["euler", "milstein", "rk4", "rosenbrock", "tamed", "itoint"])
def test_every_stepper_reflects(stepper):
    """By symmetry it is the size of the free process, which is normal."""
    truth = math.sqrt((1 - math.exp(-2)) / math.pi)
    assert_right(walled("-x * dt + dW"), "E=? [ final(x, 1) ]", truth, 0.005, stepper=stepper)


def test_the_bias_has_order_1():
    text = "E=? [ final(x, 1) ]"
    found = diagnose(walled("-2 * x * dt + dW"), text, stepper="euler", steps=8, levels=5, **QUICK)
    assert found.consistent
    assert found.alpha == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("crossing", ["project", "sampled"])
def test_the_papers_rules_clip_at_grid_points(crossing):
    options = {"method": "fixed", "steps": 1, "samples": 40_000, "crossing": crossing}
    result = check(walled("dW"), "E=? [ final(x, 1) ]", **options, **QUICK)
    assert result.estimate == pytest.approx(0.39894, abs=4 * result.errors.sampling)


def test_two_walls_leave_a_truncated_exponential_law():
    model = walled("dW - dt", walls={"x": {"low": 0, "high": 1}})
    assert_right(model, "E=? [ final(x, 10) ]", 0.5 - 1 / (math.e**2 - 1), 0.003)


def test_a_wall_that_moves():
    """Seen from the wall, the path has the drift -1."""
    model = walled("dW", walls={"x": {"low": "t"}})
    assert_right(model, "P=? [ final(x - t, 1) > 1 ]", reaches(1, 1, drift=-1), 0.003)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("P=? [ F<=1 peak >= 1 ]", reaches(1, 1)),
        ("P=? [ G<=1 peak - x < 1 ]", stays_within(1, 1)),
        ("P=? [ G<=1 peak >= x ]", 1),
        ("E=? [ integral(peak, 1) ]", 2 / 3 * math.sqrt(2 / math.pi)),
    ],
)
def test_a_wall_keeps_a_running_maximum(text, truth):
    model = walled("dW", walls={"peak": {"low": "x"}}, initial={"peak": -5})
    assert_right(model, text, truth, 0.004)


@pytest.mark.slow
def test_a_strong_drift_tries_again_and_again_from_the_wall():
    """The mean time to reach b is (exp(2 b) - 1 - 2 b) / 2."""
    assert_right(walled("dW - dt"), "E=? [ exit_time(x < 3, 1e4) ]", (math.exp(6) - 7) / 2, 3)


def test_a_store_that_runs_empty_without_noise():
    """It is empty from t = 1 - sqrt(1/2) to 1, and then holds (t - 1)² / 2."""
    model = walled("(t - 1) * dt", start=0.25, initial={"y": 0}, others={"dy": "x * dt"})
    assert_right(model, "E=? [ final(x, 3) ]", 2, 1e-4)
    assert_right(model, "E=? [ integral(x <= 0, 3) ]", math.sqrt(0.5), 1e-3)
    emptying = (1 - 0.5**1.5) / 6 - (1 - math.sqrt(0.5)) / 4
    assert_right(model, "E=? [ final(y, 3) ]", emptying + 8 / 6, 1e-4)


def test_noise_that_dies_out_keeps_the_mean():
    model = walled("(0.02 - x) * dt + 0.6 * sqrt(x) * dW", start=0.1)
    assert_right(model, "E=? [ final(x, 1) ]", 0.02 + 0.08 / math.e, 5e-4)


def test_the_start_and_resets_are_confined():
    drop = {"rate": 1, "reset": {"x": "x - 5"}}
    model = walled("0", start="normal(0, 1)", transitions=[drop])
    assert_right(model, "P=? [ final(x, 1) > 0 ]", Phi(0) / math.e, 0.005)
    assert_right(model, "P=? [ G<=1 x >= 0 ]", 1, 0.005)


def test_python_code_never_sees_a_state_beyond_a_wall():
    seen = []

    def drift(s):
        seen.append(s.x)
        return -2 * math.gamma(1 + s.x) * s.dt + s.dW

    model = walled(drift)
    seen.clear()
    simulate(model, horizon=1, paths=3, steps=8, seed=1, stepper="rk4")
    assert min(seen) == 0


def test_simulate_keeps_to_the_walls_and_draws_them():
    found = simulate(walled("dW", walls={"x": {"low": "-t", "high": 0.2}}), horizon=1, seed=1)
    assert all(np.all((p.values["x"] >= -p.t) & (p.values["x"] <= 0.2)) for p in found)
    assert sorted(b.value[-1] for b in found.boundaries if b.kind == "wall") == [-1, 0.2]


def test_walls_that_cross():
    with pytest.raises(ModelError, match="low is above high"):
        walled("dW", walls={"x": {"low": 1, "high": 0}})
    with pytest.raises(ModelError, match=r"circle.*difference"):
        walled("dW", walls={"x": {"low": "y"}, "y": {"high": "x"}}, initial={"y": 0})
    with pytest.raises(SimulationError, match="the walls of x cross"):
        check(
            walled("dW", walls={"x": {"low": "t > 1 ? 2 : 0", "high": 1}}),
            "E=? [ final(x, 2) ]",
            **QUICK,
        )


def test_the_maximum_of_a_variable_that_only_a_wall_moves():
    model = walled("dt", initial={"y": 0}, walls={"y": {"low": "x"}})
    assert_right(model, "E=? [ maximum(y * (4 - y), 4) ]", 4, 0.01)


def test_backlash_carries_a_follower_through_a_band():
    play = {"y": {"low": "x - 0.3", "high": "x + 0.3"}}
    model = walled("v * dt", initial={"y": 0, "v": "uniform(1, 2)"}, walls=play)
    assert_right(model, "P=? [ F<=5 abs(y - 2) <= 0.1 ]", 1, 0.005)


def test_a_running_maximum_stops_at_the_other_variables_wall():
    model = walled("dW", initial={"peak": 0}, walls={"x": {"high": 1}, "peak": {"low": "x"}})
    assert_right(model, "P=? [ F<=4 peak > 1.001 ]", 0, 0.005)


@pytest.mark.parametrize("text", ["P=? [ F<=4 x + y <= 0 ]", "P=? [ minimum(x + y, 4) < 0 ]"])
def test_two_queues_are_never_empty_at_once(text):
    walls = {"x": {"low": 0}, "y": {"low": 0}}
    model = walled("dW1", 0.5, walls, initial={"y": 0.5}, others={"dy": "dW2"})
    assert check(model, text, eps=0.01, max_cost=2e7, **QUICK).interval[0] == 0


@pytest.mark.slow
def test_noise_that_rises_from_a_wall_does_not_die_there():
    """The truth is the mean of the stationary density, which is known in closed form."""
    model = walled("-dt + (0.1 + x) * dW")
    low, high = check(model, "E=? [ final(x, 10) ]", eps=5e-4, max_cost=2e7, **QUICK).interval
    assert low < 0.0055956 < high


def test_a_cost_that_a_long_queue_runs_up():
    """Its stationary mean is 1/2."""
    model = walled("-dt + dW", initial={"cost": 0}, others={"dcost": "x * dt"})
    low, high = check(model, "E=? [ final(cost, 1e3) / 1e3 ]", max_cost=2e7, **QUICK).interval
    assert low < 0.5 < high


def test_stratonovich_noise_with_a_root():
    model = walled("(0.04 - x - 0.0625) * dt + 0.5 * sqrt(x) * dW", 0.04, calculus="stratonovich")
    assert_right(model, "E=? [ final(x, 5) ]", 0.04, 0.002)
    with pytest.raises(ModelError, match="Smooth the jump"):
        walled("(x > 1 ? 2 : 1) * dW", calculus="stratonovich")


def test_a_brief_excursion_into_a_table():
    """Against a drift of -1, the time spent at a height y has the density exp(-2 y)."""
    table = {"k": {"x": [0.5, 1.5], "y": [0, 10], "outside": "hold"}}
    truth = 1.25 * (math.exp(-1) - math.exp(-3)) * 2
    assert_right(
        walled("dW - dt", walls={}, tables=table), "E=? [ integral(k(x), 1e3) ]", truth, 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "truth"),
    [("E=? [ integral(x <= 0, 3) ]", 2), ("P=? [ F<=3 starved == 1 ]", 1 - math.exp(-1))],
)
def test_the_time_for_which_a_store_is_empty(text, truth):
    """It runs out at t = 1, and from then on a noisy demand holds it on its wall."""
    store = walled(
        "(t < 1 ? -1 : -2 - sin(demand)) * dt",
        start=1,
        initial={"demand": 0, "starved": 0},
        others={"ddemand": "dW"},
        transitions=[{"rate": "x <= 0 ? 0.5 : 0", "reset": {"starved": 1}}],
    )
    assert_right(store, text, truth, 0.005)


BATTERY = walled(
    "cap / 10 * dt",
    start="uniform(0, 0.5) * cap",
    walls={"x": {"high": "0.9 * cap"}},
    parameters={"cap": 13.9},
    initial={"worn": 0},
    transitions=[{"rate": "x / cap >= 0.9 ? 0.05 : 0", "reset": {"worn": 1}}],
)


@pytest.mark.parametrize(
    ("text", "truth", "eps"),
    [
        ("E=? [ integral(x / cap >= 0.9, 24) ]", 17.5, 0.05),
        ("E=? [ integral(x / cap < 0.9, 24) ]", 6.5, 0.05),
        ("P=? [ F<=24 worn == 1 ]", 1 - 4 * (math.exp(-0.75) - math.exp(-1)), 0.005),
    ],
)
def test_a_threshold_that_is_on_a_wall_but_for_rounding(text, truth, eps):
    """0.9 * 13.9 / 13.9 is below 0.9. The time for which it is full is uniform from 15 to 20."""
    assert_right(BATTERY, text, truth, eps)


@pytest.mark.parametrize("offset", [0, 3000])
def test_a_threshold_on_a_moving_wall_is_not_left_to_rounding(offset):
    """A backlash is taken up once its drive has risen by 0.1, and the drive rises until t = 1."""
    backlash = build(
        initial={"x": offset, "y": offset, "speed": "uniform(1, 2)"},
        equations={"dx": "speed * dt"},
        walls={"y": {"low": "x - 0.1", "high": "x + 0.1"}},
    )
    result = check(backlash, "E=? [ integral(x - y >= 0.1, 1) ]", eps=0.01, max_cost=1e7, **QUICK)
    assert result.interval[0] <= 1 - 0.1 * math.log(2) <= result.interval[1]
