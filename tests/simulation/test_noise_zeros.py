"""Diffusions whose noise vanishes like a root, held against their closed forms near that zero."""

import math
from pathlib import Path

import pytest
from known import assert_right
from scipy.stats import ncx2

from hybrid_models import build, load
from mlmc_plugins import check, diagnose

FLOOR = {"x": {"low": 0}}
UNIT_INTERVAL = {"x": {"low": 0, "high": 1}}
QUICK = {"seed": 1, "workers": 1}


def diffusion(dx, start, walls=None, **more):
    return build(initial={"x": start}, equations={"dx": dx}, walls=walls or {}, **more)


def assert_few_steps_suffice(model, text, truth, steps, stepper="rk4"):
    """Assert that one coarse level is right, to within four of its standard errors."""
    options = {"method": "fixed", "steps": steps, "samples": 40_000, "stepper": stepper}
    result = check(model, text, **options, **QUICK)
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling)


@pytest.mark.parametrize(
    ("root", "walls", "stepper"),
    [("sqrt(v)", {"v": {"low": 0}}, "rk4"), ("sqrt(max(v, 0))", {}, "rosenbrock")],
)
def test_heston_far_from_fellers_condition(root, walls, stepper):
    """This is the first case of Andersen (2008). The truth is a Fourier integral."""
    model = build(
        initial={"S": 100, "v": 0.04},
        equations={
            "dS": f"S * {root} * (-0.9 * dW1 + sqrt(0.19) * dW2)",
            "dv": f"0.5 * (0.04 - v) * dt + {root} * dW1",
        },
        walls=walls,
    )
    assert_few_steps_suffice(model, "E=? [ max(final(S, 10) - 100, 0) ]", 13.08467, 80, stepper)


def test_a_price_keeps_strong_order_one_within_the_layer_of_its_variance():
    """The variance of the corrections falls by 4 at strong order 1, and by 2 at order 1/2."""
    coarse, fine = diagnose("heston", levels=4, samples=20_000, **QUICK).levels[2:]
    error = math.sqrt((coarse.kurtosis + fine.kurtosis) / 20_000)
    assert math.log(coarse.correction_variance / fine.correction_variance / 2) > 4 * error


@pytest.mark.parametrize(
    ("dx", "start", "walls", "distance"),
    [
        ("0.02 * dt + sqrt(x) * dW", 0.04, FLOOR, "x"),
        ("0.02 * dt + abs(x)^0.5 * dW", 0.04, None, "x"),
        ("0.02 * dt + (x > 0 ? sqrt(x) : 0) * dW", 0.04, None, "x"),
        ("0.02 * dt + sqrt(0.3 * x) * dW1 - sqrt(0.7 * x) * dW2", 0.04, FLOOR, "x"),
        ("-0.02 * dt + sqrt(max(0.9 - 3 * x, 0) / 3) * dW", 0.26, None, "(0.3 - x)"),
    ],
)
def test_a_square_root_is_found_however_it_is_written(dx, start, walls, distance):
    """The truth is the Laplace transform of a squared Bessel process of dimension 0.08."""
    truth = 3**-0.04 * math.exp(-4 * 0.04 / 3)
    text = f"E=? [ final(exp(-4 * {distance}), 1) ]"
    assert_few_steps_suffice(diffusion(dx, start, walls), text, truth, 8)


@pytest.mark.parametrize("variance", ["x * (1 - x)", "x - x^2"])
def test_wright_fisher_loses_its_diversity_at_both_ends(variance):
    model = diffusion(f"sqrt({variance}) * dW", 0.02, UNIT_INTERVAL)
    assert_few_steps_suffice(model, "E=? [ final(x * (1 - x), 1) ]", 0.0196 / math.e, 16)
    assert_few_steps_suffice(model, "E=? [ final(x, 6) ]", 0.02, 96)


@pytest.mark.slow
def test_a_horizon_far_beyond_the_time_to_fixation():
    """The first steps are long enough to jump from one zero past the other."""
    model = diffusion("sqrt(x * (1 - x)) * dW", 0.05, UNIT_INTERVAL)
    assert_right(model, "P=? [ final(x, 40) > 0.5 ]", 0.05, 0.005)


def test_noise_that_another_mode_keeps_alive_crosses_the_zero():
    modes = {"root": {"dx": "sqrt(max(x, 0)) * dW"}, "plain": {"dx": "dW"}}
    model = build(initial={"mode": "plain", "x": 0.01}, modes=modes)
    assert_few_steps_suffice(model, "P=? [ final(x, 1) < 0.01 ]", 0.5, 2)


@pytest.mark.parametrize("text", ["final(x, 1) <= 1e-9", "F[1, 1] x <= 1e-9"])
def test_a_threshold_deep_within_one_steps_noise_is_not_taken_for_unreachable(text):
    """The drift ends every step well above the threshold, though 41% of the true law is below."""
    model = diffusion("0.02 * dt + sqrt(x) * dW", 0.04, FLOOR)
    low, high = check(model, f"P=? [ {text} ]", eps=0.01, max_cost=5e6, **QUICK).interval
    assert low <= ncx2(0.08, 0.16).cdf(4e-9) <= high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "text", "truth", "eps"),
    [
        ("wild_heston", "E=? [ max(final(S, 10) - 100, 0) ]", 13.08467, 0.1),
        ("default", "P=? [ F<=5 S <= 0 ]", 0.3771174, 0.001),
    ],
)
def test_step_control_does_not_follow_a_path_into_the_layer(name, text, truth, eps):
    model = load(Path(__file__).parents[1] / "hard" / f"{name}.toml")
    assert assert_right(model, text, truth, eps).cost < 2e8
