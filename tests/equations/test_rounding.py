"""The rule for time and rounding: ties hold, and what rounding may have decided is reported."""

import math
from pathlib import Path

import pytest
from known import Phi, assert_right, single_mode
from scipy.stats import poisson

from hybrid_models import build, load
from mlmc_plugins import check

HARD = Path(__file__).parents[1] / "hard"
QUICK = {"seed": 1, "workers": 1}


def assert_reported(model, text, truth, subject, **options):
    result = check(model, text, max_cost=1e6, **QUICK, **options)
    assert result.status == "budget"
    assert result.interval[0] <= truth <= result.interval[1]
    assert any(subject in warning and "rounding" in warning for warning in result.warnings)


def guard(when, **reset):
    return {"when": when, "reset": reset}


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        ("switch_over", "P=? [ F<=1.1e9 mode == lost ]", 0.5),
        ("doses", "E=? [ final(x, 5) ]", sum(math.exp(0.3 * k - 5) for k in range(1, 17))),
        ("ticks", "E=? [ final(x, 0.9) ]", sum(0.1 * math.exp(-0.015 * k) for k in range(60))),
        ("almost_whole", "P=? [ F<=4 n <= 0 ]", (1 - math.exp(-4)) ** 7),
    ],
)
def test_a_model_that_rests_on_ties(model, text, truth):
    assert_right(load(HARD / f"{model}.toml"), text, truth, 0.005)


def test_a_dose_at_every_tenth():
    """The decay rate k has the mean 0.15, and gives the value some spread."""
    model = load(HARD / "dosing.toml", {"period": 0.1})
    assert_right(model, "E=? [ final(n + k, 2.05) ]", 20.15, 0.005)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("0.07 * 100", 7),
        ("3 * 0.1", 0.3),
        ("1000.1 - 1000", 0.1),
        ("floor(0.3 / 0.1)", 3),
        ("ceil(share * 100)", 7),
        ("mod(0.9, 0.3)", 0),
        ("49 * (1 / 49)", 1),
        ("floor(log10(1000))", 3),
        ("0.1 + 0.2 == 0.3", 1),
        ("1e15 + 1 > 1e15", 1),
        ("1 / 3", 1 / 3),
    ],
)
def test_arithmetic_on_parameters_is_decimal(formula, value):
    model = build(
        parameters={"share": 0.07, "p": formula}, initial={"x": 0}, equations={"dx": "p * dt"}
    )
    assert model.parameters["p"] == value


@pytest.mark.parametrize(
    "tick",
    [
        guard("t >= next", next="next + 0.1"),
        guard("t >= last + 0.1", last="t"),
        guard("clock >= 0.1", clock=0),
        guard("mod(clock, 0.1) == 0 & t > last + 0.05", last="t"),
        guard("t == 0.1 * ceil(t / 0.1) & t > last + 0.05", last="t"),
        guard("ceil(-t / 0.1) < -n"),
        guard("mod(t, 0.1) == 0 & t > last", last="t"),
    ],
    ids=lambda tick: tick["when"],
)
def test_the_last_of_many_ticks_is_at_the_horizon(tick):
    tick = tick | {"reset": tick["reset"] | {"n": "n + 1"}}
    model = single_mode({"n": 0, "next": 0.1, "last": 0, "clock": 0}, tick, dclock="dt")
    assert_right(model, "E=? [ final(n, 300) ]", 3000, 0.01)


def test_a_function_of_time_that_just_touches_its_threshold():
    tick = guard("cos(2 * pi * t / 0.3) >= 1 & t > last + 0.1", last="t", n="n + 1")
    assert_right(single_mode({"n": 0, "last": 0}, tick), "E=? [ final(n, 3.1) ]", 10, 0.01)


def test_a_multiple_after_0_is_not_met_at_0():
    text = "P=? [ F<=0.35 mod(t, 0.3) == 0 & t > 0 & x >= 0 ]"
    assert_right(single_mode({"x": 0}, dx="dW"), text, 0.5, 0.005)


def test_a_schedule_on_a_clock_that_starts_far_from_0():
    tick = guard("mod(clock, 0.1) == 0 & t > last", last="t", n="n + 1")
    model = single_mode({"clock": 1.7e9, "last": 0, "n": 0}, tick, dclock="dt")
    assert_right(model, "E=? [ final(n, 3.05) ]", 30, 0.01, max_cost=1e6)


def test_schedules_that_tie_fire_in_the_order_of_the_file():
    slow = guard("t >= a", a="a + 0.3", late="late + (mod(n, 3) != 2)")
    fast = guard("t >= b", b="b + 0.1", n="n + 1")
    model = single_mode({"a": 0.3, "b": 0.1, "n": 0, "late": 0}, slow, fast)
    assert_right(model, "E=? [ final(late + n, 300) ]", 3000, 0.01)


def test_a_reset_reads_a_rounding_as_its_guard_does():
    step_down = guard("floor(x / 0.1) < k", k="floor(x / 0.1)")
    model = single_mode({"x": 2.05, "k": 20}, step_down, dx="-dt")
    assert_right(model, "E=? [ final(k, 1) ]", 10, 0.01)


def test_a_held_table_that_jumps_to_a_threshold_has_not_passed_it():
    model = build(
        tables={"f": {"x": [0, 0.3, 0.8, 1], "y": [0, 1, 2, 3], "between": "hold"}},
        initial={"at": 0},
        transitions=[guard("f(t) > 1 & at == 0", at="t")],
    )
    assert_right(model, "E=? [ final(at, 0.9) + final(f(t + 0.1), 0.7) ]", 2.8, 0.001)


@pytest.mark.parametrize("text", ["F<=1 n == 0.3", "final(n, 1) <= 0.3"])
def test_a_long_running_sum_meets_its_threshold(text):
    model = single_mode({"n": 100}, {"rate": "n > 0 ? 1000 : 0", "reset": {"n": "n - 0.1"}})
    assert_right(model, f"P=? [ {text} ]", poisson.sf(996, 1000), 0.003)


def test_a_rate_comes_down_to_exactly_0():
    model = single_mode({"n": 0}, {"rate": "10 * (0.3 - n)", "reset": {"n": "n + 0.1"}})
    assert_right(model, "P=? [ final(n, 2) == 0.3 ]", (1 - math.exp(-2)) ** 3, 0.005)


def test_an_equation_reads_a_sum_of_tenths_as_meant():
    fill = guard("t >= 1 & n < 0.75", n="n + 0.1")
    model = single_mode({"n": 0, "y": 0}, fill, dy="(n >= 0.8) * dt")
    assert_right(model, "E=? [ final(y, 2) ]", 1, 0.001)


def test_a_tie_of_a_sum_comes_out_alike_on_every_level():
    model = single_mode(
        {"n": 0, "x": 0}, {"rate": 3, "reset": {"n": "n + 0.1"}}, dx="sin(x) * dt + dW"
    )
    assert_right(model, "P=? [ final(n, 1) > 0.3 ]", poisson.sf(3, 3), 0.005)


def test_a_small_noise_on_a_large_clock_is_reported():
    text = "P=? [ final(clock, 100) > 1.7e9 + 100.0001 ]"
    assert_reported(load(HARD / "unix_clock.toml"), text, Phi(-1), "final(…) on clock")


@pytest.mark.parametrize("start", [1e13, 1e16])
def test_a_race_that_the_clock_cannot_resolve_is_reported(start):
    model = load(HARD / "switch_over.toml", {"t0": start})
    assert_reported(model, f"P=? [ F<={2 * start} mode == lost ]", 0.5, "when t >= t0")


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        (single_mode({"x": 1e9}, dx="1e-9 * dW"), "P=? [ final(x, 1) > 1e9 ]", 0.5),
        (single_mode({"x": 1e9}, dx="1e-9 * dW"), "E=? [ final((1e9 * (x - 1e9))^2, 1) ]", 1),
        (
            single_mode({"x": 1e9}, {"rate": 1, "reset": {"x": "x + 1e-8"}}),
            "P=? [ F<=1 x > 1e9 ]",
            1 - math.exp(-1),
        ),
        (
            single_mode({"x": 0, "d": 1e-6}, dx="(t > 1e9 & t < 1e9 + d) / d * dt"),
            "E=? [ final(x, 2e9) ]",
            1,
        ),
    ],
    ids=["noise", "value", "jump", "pulse"],
)
def test_a_term_that_is_lost_is_reported(model, text, truth):
    assert_reported(model, text, truth, "small differences", eps=0.01)


@pytest.mark.parametrize(
    ("speed", "value"),
    [("1", "1 - exp(-v)"), ("1000 * (1 - v)", "v"), ("1", "tanh(v)")],
)
def test_the_time_of_a_maximum_that_is_only_approached_is_reported(speed, value):
    model = single_mode({"v": 0}, dv=f"{speed} * dt")
    assert_reported(model, f"E=? [ at_maximum(t, 60, {value}) ]", 60, "time of the maximum")


@pytest.mark.parametrize(
    ("speed", "value", "truth"), [("1", "-exp(-v)", 60), ("(v < 1)", "v", 1), ("1", "min(v, 2)", 2)]
)
def test_the_time_of_a_maximum_that_rounding_does_not_hide(speed, value, truth):
    model = single_mode({"v": 0}, dv=f"{speed} * dt")
    assert_right(model, f"E=? [ at_maximum(t, 60, {value}) ]", truth, 0.01)
