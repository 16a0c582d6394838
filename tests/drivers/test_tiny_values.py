"""Means whose samples are all far below eps, and whose variance a few of them dominate."""

import math

import pytest
from known import single_mode

from hybrid_models import build
from mlmc_plugins import check, solve

BROWNIAN = single_mode({"x": 0}, dx="dW")
OPTIONS = {"seed": 1, "workers": 1, "max_cost": 2e6}


@pytest.mark.parametrize(
    ("value", "truth"),
    [
        ("exp(-(x - 9)^2 / 2)", math.exp(-(9**2) / 4) / math.sqrt(2)),
        ("exp(-(x - 22)^2 / 2)", math.exp(-(22**2) / 4) / math.sqrt(2)),
        ("-exp(5 * x - 60)", -math.exp(5**2 / 2 - 60)),
    ],
)
def test_a_tail_that_stays_negligible_does_not_block_the_run(value, truth):
    result = check(BROWNIAN, f"E=? [ final({value}, 1) ]", eps=0.005, **OPTIONS)
    assert (result.status, result.warnings) == ("converged", ())
    assert result.interval[0] <= truth <= result.interval[1]


def test_a_verdict_needs_the_tail_to_be_negligible_only_beside_its_bound():
    model = single_mode({"x": 12}, dx="dW")
    result = check(model, "E<=0.6 [ final(exp(-x^2 / 2), 1) ]", **OPTIONS)
    assert (result.status, result.verdict) == ("decided", "holds")


@pytest.mark.parametrize("sigma", [8, 12, 20])
def test_the_foot_of_a_log_normal_tail_is_not_taken_for_the_mean(sigma):
    """The mean is 1, and no sample is above 0.1."""
    text = f"E=? [ final(exp({sigma} * x - {sigma}^2 / 2), 1) ]"
    result = check(BROWNIAN, text, eps=0.02, rare="off", **OPTIONS)
    assert result.status == "budget"
    assert result.interval[0] <= 1 <= result.interval[1]


@pytest.mark.parametrize("value", ["1e-12 / x^2", "1e-12 / (x - 2)^2", "1e9 * exp(-1e10 * x^2)"])
def test_nor_is_the_foot_of_a_pole_or_of_a_narrow_peak(value):
    """The first two have no mean, and that of the third is about 7,000."""
    result = check(BROWNIAN, f"E=? [ final({value}, 1) ]", eps=0.02, rare="off", **OPTIONS)
    assert result.status == "budget"


@pytest.mark.slow
def test_solve_gets_past_the_points_at_which_the_mean_is_tiny():
    """The mean is exp(-p² / 4) / √2."""
    model = build(parameters={"p": 0}, initial={"x": "p"}, equations={"dx": "dW"})
    text = "E<=0.5 [ final(exp(-x^2 / 2), 1) ]"
    found = solve(model, text, parameter="p", between=(0, 24), seed=1, workers=1, max_cost=1e8)
    assert found.status == "converged"
    assert found.estimate == pytest.approx(math.sqrt(2 * math.log(2)), abs=4 * found.eps)
