"""Where every coarse level makes the same mistake, and where there is nothing to simulate."""

import math

import pytest
from known import Phi, assert_right, reaches, single_mode, stays_within

from hybrid_models import build
from mlmc_plugins import SimulationError, check, diagnose

ABSORBED = {"when": "end == 0 & x <= 0", "reset": {"end": 1}}


def test_a_target_much_smaller_than_a_step():
    """The truth is the inverse Laplace transform of K0(0.3 √2s) / (s K0(0.05 √2s))."""
    plane = single_mode({"x": 0.3, "y": 0}, dx="dW1", dy="dW2")
    assert_right(plane, "P=? [ F<=1 x^2 + y^2 <= 0.05^2 ]", 0.4449, 0.03)


def test_the_peak_of_a_path_that_ends_early():
    model = single_mode({"x": 1, "end": 0}, ABSORBED, dx="(end == 0) * (dW - 0.5 * dt)")
    assert_right(model, "P=? [ maximum(x, 200) >= 2 ]", 1 / (1 + math.e), 0.01)


def test_a_mode_that_lasts_for_a_sliver_of_a_step():
    model = build(
        initial={"mode": "waiting", "x": 1},
        modes={"waiting": {}, "firing": {"dx": "-100 * x * dt"}, "spent": {}},
        transitions=[
            {"from": "waiting", "to": "firing", "when": "t >= 0.3"},
            {"from": "firing", "to": "spent", "when": "x <= 0.7"},
        ],
    )
    assert_right(model, "E=? [ 100 * integral(mode == firing, 1) ]", -math.log(0.7), 0.005)


def test_a_stiff_mode_that_is_seldom_entered():
    """Long steps overshoot 1, which the true path never passes."""
    model = build(
        initial={"mode": "idle", "x": 0},
        modes={"idle": {}, "rising": {"dx": "50 * (1 - x) * dt"}},
        transitions=[{"from": "idle", "to": "rising", "rate": 0.005}],
    )
    assert_right(model, "P=? [ G<=1 x < 1.2 ]", 1, 0.001)


def test_a_box_much_smaller_than_a_step():
    """A square acts as a disc of 1.18 times its half-width, whose truth is found as above."""
    plane = single_mode({"x": 0.3, "y": 0}, dx="dW1", dy="dW2")
    assert_right(plane, "P=? [ F<=1 abs(x) < 0.004 & abs(y) < 0.004 ]", 0.2474, 0.01)


def test_steps_that_explode_without_overflowing():
    model = single_mode({"x": 0}, dx="-x * dt + dW")
    assert_right(model, "E=? [ final(x^2, 100) ]", 0.5, 0.04, stepper="rk4")


def test_a_stiff_decay_that_only_a_jump_sets_off():
    model = single_mode({"x": 0}, {"rate": 1, "reset": {"x": "x + 100"}}, dx="-100 * x * dt")
    assert_right(model, "E=? [ integral(x, 1) ]", 0.99, 0.04)


def test_an_oscillator_that_coarse_steps_pump_up():
    """Undamped, its energy grows by 1 in each unit of time."""
    model = single_mode({"x": 0, "v": 0}, dx="v * dt", dv="-25 * x * dt + dW")
    text = "E=? [ final(v^2 + 25 * x^2, 3) ]"
    result = check(model, text, eps=0.1, seed=1, workers=1, stepper="rk4")
    assert result.estimate == pytest.approx(3, abs=0.4)
    assert result.levels[0].mean < 30


def test_a_narrow_corridor_costs_little_when_only_leaving_it_matters():
    result = check(single_mode({"x": 0}, dx="dW"), "P=? [ G<=1 abs(x) < 1e-4 ]", seed=1, workers=1)
    assert (result.estimate, result.status) == (0, "converged")
    assert result.levels[-1].steps <= 64


@pytest.mark.parametrize("text", ["P=? [ G<=1 x >= 1 ]", "E=? [ exit_time(x >= 1, 5) ]"])
def test_a_property_that_is_settled_at_time_0(text):
    model = single_mode({"x": 0}, dx="dW")
    assert_right(model, text, 0, 0.01)
    assert {level.value_mean for level in diagnose(model, text, seed=1).levels} == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "layer",
    [
        "abs(x) < 0.01",
        "mod(x + 0.01, 10) < 0.02",
        "mod(x - 0.01, 10) > 9.98",
        "round(50 * x) == 0",
    ],
)
def test_a_thin_layer_that_noise_would_step_over(layer):
    """The truth is from the backward Kolmogorov equation. Without the layer it is 0.317."""
    model = single_mode({"x": -0.5}, dx=f"({layer} ? 0.05 : 1) * dW")
    assert_right(model, "P=? [ F<=1 x >= 0.5 ]", 0.0384, 0.02)


def test_a_stack_of_layers_holds_most_of_the_paths():
    """The stationary density goes as 1 / σ². Steps that miss the layers give their width, 0.05."""
    model = single_mode({"x": 0.5}, dx="(mod(x, 1) < 0.05 ? 0.2 : 1) * dW")
    text = "P=? [ final(mod(x, 1), 20) < 0.05 ]"
    low, high = check(model, text, eps=0.02, seed=1, workers=1, max_cost=1e7).interval
    assert low <= 1.25 / (1.25 + 0.95) <= high


@pytest.mark.parametrize(
    "bump",
    [
        pytest.param("exp(-u^2) / sqrt(pi)", marks=pytest.mark.slow),
        pytest.param("(1 - tanh(u)^2) / 2", marks=pytest.mark.slow),
        pytest.param("(-1 < u & u < 1) / 2", marks=pytest.mark.slow),
        "1 / (1 + u^2) / pi",
    ],
)
def test_a_narrow_sink(bump):
    """It acts through the local time at 0, which has the law of (|W(1)| - 0.1)⁺."""
    rate = f"{bump.replace('u', '(x / 0.002)')} / 0.002"
    model = single_mode({"x": 0.1, "n": 0}, {"rate": rate, "reset": {"n": 1}}, dx="dW")
    truth = 2 * Phi(-0.1) - 2 * math.exp(0.1 + 0.5) * Phi(-0.1 - 1)
    assert_right(model, "P=? [ F<=1 n == 1 ]", truth, 0.03)


def test_a_plateau_on_which_the_errors_of_coarse_steps_cancel():
    """They leave the circle to either side. On it, x is the cosine of a Brownian motion."""
    model = single_mode({"x": 1, "y": 0}, dx="-x / 2 * dt - y * dW", dy="-y / 2 * dt + x * dW")
    assert_right(model, "P=? [ F<=5 x <= -0.99 ]", 1 - stays_within(math.acos(-0.99), 5), 0.01)


def test_a_hazard_that_is_mostly_spent_in_the_first_instant():
    model = single_mode({"n": 0}, {"rate": "0.05 * t^(-0.95)", "reset": {"n": 1}})
    assert_right(model, "P=? [ F<=1 n == 1 ]", 1 - 1 / math.e, 0.005)


def test_a_coarse_level_that_blows_up_and_stays_finite():
    """The Oregonator. The truth is from SciPy's Radau method."""
    model = single_mode(
        {"a": 1, "b": 2, "c": 3},
        da="77.27 * (b + a * (1 - 8.375e-6 * a - b)) * dt",
        db="(c - (1 + a) * b) / 77.27 * dt",
        dc="0.161 * (a - c) * dt",
    )
    assert_right(model, "E=? [ final(b, 100) ]", 409.165, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "value", "truth"),
    [(0, "x + 1e4 * (x > 4)", 1e4 * Phi(-4)), ("1e4 * bernoulli(3e-5)", "x", 0.3)],
)
def test_a_rare_penalty_that_the_form_shows(start, value, truth):
    assert_right(single_mode({"x": start}, dx="dW"), f"E=? [ final({value}, 1) ]", truth, 0.03)


def test_a_distance_is_curved_on_an_axis_too():
    """From ten times its radius, a ball in space is ever hit with the chance 1/10."""
    space = single_mode({"x": 0.01, "y": 0, "z": 0}, dx="dW1", dy="dW2", dz="dW3")
    assert_right(space, "P=? [ minimum(sqrt(x^2 + y^2 + z^2), 10) <= 0.001 ]", 0.0998, 0.02)


def test_a_window_of_one_instant_has_a_margin():
    """On the first levels the swing has shrunk by more than 1e-5."""
    model = single_mode({"x": "uniform(1, 1.0000001)", "v": 0}, dx="v * dt", dv="-x * dt")
    assert_right(model, "P=? [ F[100, 100] x^2 + v^2 > 1 - 1e-5 ]", 1, 0.02)


def test_a_trace_of_noise_does_not_hide_a_corner():
    model = single_mode({"x": -1.22, "y": "normal(0, 2e-4)"}, dx="2 * dt + 1e-7 * dW")
    assert_right(model, "P=? [ F<=1 abs(x) + abs(y) <= 2e-4 ]", 2 * Phi(1) - 1, 0.01)


def test_quick_timers_after_a_very_long_wait():
    """The breaker trips after 20 ms, and so the cable never has 30 ms to burn."""
    model = build(
        initial={"mode": "sound", "clock": 0},
        modes={"sound": {}, "faulty": {"dclock": "dt"}, "burnt": {}, "tripped": {}},
        transitions=[
            {"from": "sound", "to": "faulty", "rate": 3e-9},
            {"from": "faulty", "to": "burnt", "when": "clock >= 0.03"},
            {"from": "faulty", "to": "tripped", "when": "clock >= 0.02"},
        ],
    )
    assert_right(model, "P=? [ F<=1e9 mode == tripped ]", 1 - math.exp(-3), 0.005)


@pytest.mark.slow
def test_a_mode_that_is_seldom_chosen_is_found_or_else_named():
    model = build(
        initial={"mode": "up", "cost": 0},
        modes={"up": {"dcost": "dW"}, "repair": {}, "fire": {"dcost": "1e12 * dt"}},
        transitions=[{"from": "up", "rate": 1, "to": {"repair": "1 - 1e-12", "fire": 1e-12}}],
    )
    text = "E=? [ final(cost, 1) ]"
    result = check(model, text, eps=0.02, rare="off", seed=1, workers=1)
    assert (result.status, result.interval[1]) == ("budget", math.inf)
    cut_short = check(model, text, eps=0.02, max_cost=2e5, seed=1, workers=1)
    assert cut_short.status == "budget"
    assert any("while learning where to split" in warning for warning in cut_short.warnings)
    assert_right(model, text, math.exp(-1), 0.02)


def test_a_loop_of_three_lags_that_slowly_rings_up():
    """With a gain above 8 it is unstable, though each variable alone decays."""
    model = single_mode(
        {"a": 0.001, "b": 0, "c": 0}, da="(-8.5 * c - a) * dt", db="(a - b) * dt", dc="(b - c) * dt"
    )
    assert_right(model, "P=? [ F<=1000 c >= 1 ]", 1, 0.005)


def test_a_race_between_rates_that_start_at_0():
    """The first wins with the chance ∫ 2 t exp(-t² - t⁴) dt."""
    model = build(
        initial={"mode": "new"},
        modes={"new": {}, "worn": {}, "cracked": {}},
        transitions=[
            {"from": "new", "to": "worn", "rate": "2 * t"},
            {"from": "new", "to": "cracked", "rate": "4 * t^3"},
        ],
    )
    truth = math.exp(0.25) * math.sqrt(math.pi) * Phi(-math.sqrt(0.5))
    assert_right(model, "P=? [ F<=1000 mode == worn ]", truth, 0.005)


def test_an_early_excursion_against_the_drift():
    """It gets below 0 with the chance 1/e, and then spends the time 1/2 there on average."""
    model = single_mode({"x": 0.5}, dx="dt + dW")
    assert_right(model, "E=? [ integral(x < 0, 1000) ]", 0.5 / math.e, 0.01)


@pytest.mark.parametrize(
    "question", ["F<=1000 x <= 0 | y <= 0", "minimum(x, 1000) <= 0 | minimum(y, 1000) <= 0"]
)
def test_correlated_noises_are_neither_one_nor_independent(question):
    """The truth is from finite differences on the quadrant."""
    model = single_mode({"x": 0.5, "y": 0.5}, dx="dt + dW1", dy="dt + 0.8 * dW1 + 0.6 * dW2")
    assert_right(model, f"P=? [ {question} ]", 0.475, 0.01)


def test_a_path_that_is_straight_at_first_and_bends_later():
    """It peaks at 2/3."""
    model = single_mode(
        {"x": 0, "v": 1, "a": 0}, dx="v * dt + 0.001 * dW", dv="a * dt", da="-2 * dt"
    )
    assert_right(model, "P=? [ F<=100 x >= 0.6 ]", 1, 0.005)


def test_a_steep_function_of_an_overshoot_is_in_doubt():
    """The truth is a moment of the non-central chi-square law."""
    model = single_mode({"r": 0.05}, dr="(0.05 - r) * dt + sqrt(max(r, 0)) * dW")
    text = "E=? [ final(max(r, 0)^0.02, 1) ]"
    result = check(model, text, eps=0.02, seed=1, workers=1, max_cost=3e7)
    assert result.status == "budget"
    assert result.interval[0] < 0.81687 < result.interval[1]


ENDS_AT_1 = "P=? [ F<=0.99 x >= 1 + 1e-6 * sqrt(1 - t) ]"


def test_a_condition_that_is_not_defined_past_the_horizon():
    assert_right(single_mode({"x": 0}, dx="dW"), ENDS_AT_1, reaches(1, 0.99), 0.005)


def test_a_method_that_must_smooth_says_why_it_cannot():
    with pytest.raises(SimulationError, match=r"past the horizon.*--smoother none"):
        check(single_mode({"x": 0}, dx="dW"), ENDS_AT_1, method="paper", eps=0.1, seed=1, workers=1)
