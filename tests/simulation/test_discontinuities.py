"""Steps stop at schedules, paths slide and stick, and rounding does not break a tie."""

import math
from functools import partial

import known
import pytest
from known import single_mode
from scipy.special import erf

from mlmc_plugins import check

RELAY = {"dx": "(x > 0 ? -1 : 1) * dt"}
"""From 1 it comes to 0 at time 1, and is then on for half of the time."""


PRECISION = {"eps": 0.005, "max_cost": 2e9}
run = partial(check, seed=1, workers=1, **PRECISION)
assert_right = partial(known.assert_right, **PRECISION)


def test_the_last_hour_of_each_day():
    late = "t - 24 * floor(t / 24) > 23"
    assert_right(single_mode({"x": 0}, dx=f"({late} ? 1 : 0) * dt"), "E=? [ final(x, 168) ]", 7)
    assert_right(single_mode({"x": 0}, dx="dt"), f"E=? [ integral({late}, 168) ]", 7)


@pytest.mark.parametrize("stepper", ["auto", "sdeint.itoEuler"])
def test_a_path_slides_along_a_curved_surface(stepper):
    """It is pushed onto the unit circle from both sides, and goes round it."""
    push = "(x^2 + y^2 > 1 ? -1 : 1)"
    model = single_mode(
        {"x": 0.5, "y": 0}, dx=f"({push} * x - y) * dt", dy=f"({push} * y + x) * dt"
    )
    assert_right(model, "E=? [ final(x, 2) ]", math.cos(2), stepper=stepper)


@pytest.mark.parametrize("stepper", ["auto", "sdeint.itoEuler"])
@pytest.mark.parametrize("is_on", ["(x > 0)", "(x <= 0 ? 0 : 1)", "(2 * x >= 0)"])
def test_every_drift_shares_a_relays_duty(is_on, stepper):
    model = single_mode({"x": 1, "used": 0}, dused=f"{is_on} * dt", **RELAY)
    assert_right(model, "E=? [ final(used, 5) ]", 3, stepper=stepper)


def test_two_empty_buffers_in_series_pass_on_what_comes_in():
    model = single_mode(
        {"out": 0, "b": 0, "a": 1},
        dout="(b > 0 ? 2 : 0) * dt",
        db="((a > 0 ? 3 : 0) - (b > 0 ? 2 : 0)) * dt",
        da="(1 - (a > 0 ? 3 : 0)) * dt",
    )
    assert_right(model, "E=? [ final(out, 5) ]", 6)


def test_a_comparison_on_the_surface_has_no_one_value():
    result = run(single_mode({"x": 1}, **RELAY), "E=? [ integral(x > 0, 5) ]")
    assert (result.status, result.interval) == ("budget", (-math.inf, math.inf))
    assert "drift of a new variable" in result.warnings[-1]


def test_a_comparison_on_the_surface_has_a_value_if_the_path_rests_there():
    model = single_mode({"x": 1}, dx="(x > 0 ? -1 : 0) * dt")
    assert_right(model, "E=? [ integral(x <= 0, 5) ]", 4)


@pytest.mark.slow
def test_noise_on_one_side_frees_a_path():
    """This is a sticky Brownian motion, whose mean is its expected time at 0."""
    result = run(single_mode({"x": 0}, dx="x > 0 ? dW : dt"), "E=? [ final(x, 1) ]", eps=0.04)
    assert result.estimate == pytest.approx(0.466, abs=4 * 0.04)


@pytest.mark.parametrize("sign", ["(v > 0 ? 1 : -1)", "v / abs(v)"])
def test_a_block_breaks_away_only_if_it_is_pushed_hard_enough(sign):
    model = single_mode({"v": 0, "k": "uniform(0.5, 1.5)"}, dv=f"(k * sin(t) - {sign}) * dt")
    assert_right(model, "P=? [ F<=10 v > 1e-9 ]", 0.5, eps=0.01)


@pytest.mark.parametrize(
    ("start", "change", "goal"),
    [(0, "n + 0.1", "n >= 1"), (0, "n + 0.1", "n == 1"), (1, "n - 0.1", "n <= 0")],
)
def test_ten_tenths_make_one(start, change, goal):
    model = single_mode({"n": start}, {"rate": 10, "reset": {"n": change}})
    fewer = sum(math.exp(-10) * 10**k / math.factorial(k) for k in range(10))
    assert_right(model, f"P=? [ F<=1 {goal} ]", 1 - fewer)


def test_a_tie_after_large_terms_have_cancelled():
    stop = {"when": "on == 1 & T - 293 >= 0.9", "reset": {"on": 0}}
    model = single_mode({"T": 293, "on": 1}, stop, dT="on * dW")
    assert_right(model, "P=? [ final(T - 293, 1) >= 0.9 ]", math.erfc(0.9 / math.sqrt(2)))
    ticks = single_mode({"S": 100}, {"rate": 3, "reset": {"S": "S + 0.1"}})
    assert_right(ticks, "P=? [ F<=1 S - 100 >= 0.3 ]", 1 - 8.5 * math.exp(-3))


def test_the_third_inspection_is_at_three_tenths():
    inspect = {"when": "clock >= 0.1", "reset": {"clock": 0, "found": "bernoulli(0.2)"}}
    model = single_mode({"clock": 0, "found": 0}, inspect, dclock="dt")
    assert_right(model, "P=? [ exit_time(found == 0, 5) <= 0.3 ]", 1 - 0.8**3)


def failing_units():
    fail = ({"rate": f"u{i}", "reset": {f"u{i}": 0}} for i in range(4))
    return single_mode({f"u{i}": 1 for i in range(4)}, *fail)


def test_a_weighted_sum_over_units_comes_back_to_0():
    text = "P=? [ F<=2 0.1 * u0 + 0.2 * u1 + 0.3 * u2 + 0.7 * u3 <= 0 ]"
    assert_right(failing_units(), text, (1 - math.exp(-2)) ** 4)


def test_a_sum_over_units_meets_a_threshold_that_is_no_decimal():
    text = "P=? [ G<=1 u0 / 6 + u1 / 6 + u2 / 6 + u3 / 6 >= 1 / 3 ]"
    p = 1 / math.e
    assert_right(failing_units(), text, 1 - (1 - p) ** 4 - 4 * p * (1 - p) ** 3)


@pytest.mark.slow
def test_a_far_horizon_does_not_merge_the_units_events():
    text = "E=? [ exit_time(u0 + u1 + u2 + u3 >= 2, 1e11) ]"
    assert_right(failing_units(), text, 1 / 4 + 1 / 3 + 1 / 2)


def test_a_whole_number_of_turns():
    model = single_mode({"x": 0}, dx="dW")
    assert_right(model, "P=? [ F<=1 floor(x) >= 0.5 ]", math.erfc(1 / math.sqrt(2)))


@pytest.mark.parametrize(
    "pulse",
    [
        f"t^2 * (1 - t)^399 * {400 * 401 * 402 / 2} * dt",
        lambda s: (erf((s.t - 0.62) / 0.001) - erf((s.t - 0.63) / 0.001)) * 50 * s.dt,
    ],
)
def test_pulses_made_of_a_high_power_or_of_a_special_function(pulse):
    assert_right(single_mode({"x": 0}, dx=pulse), "E=? [ final(x, 1) ]", 1)


@pytest.mark.parametrize("horizon", [3, 5, 6, 7])
def test_a_jump_of_the_drift_at_the_horizon_does_not_spoil_the_last_step(horizon):
    """The last stage of rk4 reads the drift at the step's end, and here no level would show it."""
    model = single_mode({"x": 0}, dx="floor(t) * t * dt")
    result = check(model, f"E=? [ final(x, {horizon}) ]", seed=1, workers=1)
    assert result.estimate == pytest.approx(sum(k * (k + 0.5) for k in range(horizon)), rel=1e-12)
