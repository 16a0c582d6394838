"""Answers that rest on what plain samples do not show: a rare large value, or a second route."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
from generated import unseen
from known import Phi, assert_right, reaches, single_mode
from scipy import stats

from hybrid_models import build
from mlmc_plugins import check, sensitivity
from mlmc_plugins.api import phases
from mlmc_plugins.sampling.learning import learn_splitting

HARD = Path(__file__).parents[1] / "hard"
QUICK = {"seed": 1, "workers": 1}
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "text", "eps", "truth"),
    [
        ("flood", "E=? [ final(damage(h), 1) ]", 0.03, 1.7064),
        pytest.param("hang", "E=? [ hitting_time(mode == done) ]", 0.05, 2, marks=slow),
        pytest.param("runaway", "E=? [ final(x, 3) ]", 1, 13.48, marks=slow),
    ],
)
def test_a_tail_is_found_and_measured(model, text, eps, truth):
    assert_right(HARD / f"{model}.toml", text, truth, eps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "text", "truth", "cause"),
    [
        ("flood", "E<=1.5 [ final(damage(h), 1) ]", 1.7064, "values near"),
        ("hang", "E=? [ hitting_time(mode == done) ]", 2, "values near"),
        ("portfolio", "E=? [ final(B + S, 30) ]", 6.303808, "values near"),
        ("thrashing", "E=? [ hitting_time(n <= 0) ]", 2.458027, "far more steps"),
    ],
)
def test_a_tail_that_is_not_measured_leaves_the_interval_open(model, text, truth, cause):
    result = check(
        HARD / f"{model}.toml",
        text,
        rare="off",
        max_cost=2e6 if model in ("flood", "hang") else 5e7,
        **QUICK,
    )
    assert (result.status, result.verdict in (None, "undecided")) == ("budget", True)
    assert result.interval[0] <= truth < result.interval[1] == math.inf
    assert any(cause in warning for warning in result.warnings)


def test_a_certain_value_needs_no_splitting():
    result = check(HARD / "restock.toml", "E=? [ final(n, 25) ]", eps=0.01, **QUICK)
    assert (result.estimate, result.status, result.rare) == (50, "converged", None)


def test_a_lognormal_tail_needs_no_splitting():
    result = check(single_mode({"x": 0}, dx="dW"), "E=? [ exp(final(x, 1)) ]", **QUICK)
    assert (result.status, result.rare, result.warnings) == ("converged", None, ())
    assert result.estimate == pytest.approx(math.exp(0.5), abs=4 * result.eps)


@slow
def test_the_default_eps_is_small_beside_a_value_that_only_rare_paths_have():
    truth = math.exp(-18) / math.sqrt(math.tau) - 6 * Phi(-6)
    result = check(single_mode({"x": 0}, dx="dW"), "E=? [ max(final(x, 1) - 6, 0) ]", **QUICK)
    assert (result.status, result.eps < 0.03 * truth) == ("converged", True)
    assert result.estimate == pytest.approx(truth, abs=4 * result.eps)


def test_a_path_that_explodes_once_in_a_million_is_reported():
    model = single_mode({"x": 0}, dx="(x > 5 ? x^3 : 0) * dt + dW")
    result = check(model, "E=? [ final(x, 1) ]", eps=0.05, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", math.inf)


def test_a_derivative_allows_for_the_tail_too():
    model = build(parameters={"c": 1}, initial={"x": 0}, equations={"dx": "dW"})
    text = "E=? [ final(c * x + c * 1e9 / (1 + exp(-40 * (x - 6))), 1) ]"
    (result,) = sensitivity(model, text, of="c", eps=0.05, max_cost=1e7, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", math.inf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        ("blade", "P=? [ F<=1 (abs(f - 115) < 0.0005 | w > 5.6) ]", 9.07805e-07),
        pytest.param("stack_up", "P=? [ F<=1 (x > 5.6 | shock > 7.4) ]", 4.38007e-07, marks=slow),
    ],
)
def test_a_second_route_through_draws_is_followed(model, text, truth):
    result = check(HARD / f"{model}.toml", text, rel_eps=0.1, **QUICK)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(truth, rel=0.4)


@slow
@pytest.mark.parametrize("time", [0.5, 0.43])
def test_a_route_that_splitting_cannot_follow_is_named(time):
    """A shock must come within 1e-7 of a set time, which no proposal for a hazard aims at. If a
    stage begins at that time, splitting finds the later half of the band."""
    shock = {"rate": "at < 0 ? 1 : 0", "reset": {"at": "t"}}
    model = single_mode({"x": 0, "at": -1}, shock, dx="dW")
    result = check(model, f"P=? [ F<=1 (abs(at - {time}) < 1e-7 | x > 6) ]", rel_eps=0.1, **QUICK)
    assert result.status == "budget"
    assert result.interval[0] <= 2e-7 * math.exp(-time) + reaches(6, 1) <= result.interval[1]
    assert any("route" in warning for warning in result.warnings)


@slow
@pytest.mark.parametrize("seed", range(len(unseen.FAMILIES)))
def test_a_random_question_with_a_known_answer(seed):
    question = unseen.question_of(seed)
    result = question.ask(seed)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(question.truth, abs=4 * question.eps)


@pytest.mark.parametrize(
    "value",
    [
        "1e12 * (abs(x - 3) < 0.01) * (y > 4)",
        "exp(20.7 - ((x - 3) / 1e-6)^2)",
        "y + 1e9 / (1 + ((x - 3) / 1e-6)^4)",
    ],
)
def test_a_band_is_found_however_it_is_spelt(value):
    model = single_mode({"x": "normal(0, 1)", "y": "normal(0, 1)"})
    result = check(model, f"E=? [ final({value}, 1) ]", eps=0.01, rare="off", max_cost=3e6, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", math.inf)


@slow
def test_a_relative_accuracy_for_a_value_that_only_rare_paths_have():
    truth = math.exp(-12.5) / math.sqrt(math.tau) - 5 * Phi(-5)
    text = "E=? [ max(final(x, 1) - 5, 0) ]"
    result = check(single_mode({"x": 0}, dx="dW"), text, rel_eps=0.1, **QUICK)
    assert (result.status, result.estimate) == ("converged", pytest.approx(truth, rel=0.4))


@pytest.mark.parametrize(("draw", "mean"), [("gamma(2, 500)", 1000), ("poisson(200)", 200)])
def test_a_draw_by_rejection_can_be_stressed(draw, mean):
    assert_right(single_mode({"x": draw}), "E=? [ final(x, 1) ]", mean, 0.01 * mean)


@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=slow) for seed in (1, 3))])
def test_failures_are_stressed_apart_from_repairs(seed):
    failures = [{"rate": f"0.01 * (1 - {d})", "reset": {d: 1}} for d in "abcd"]
    repairs = [{"rate": d, "reset": {d: 0}} for d in "abcd"]
    model = single_mode(dict.fromkeys("abcd", 0), *failures, *repairs)
    text = "E=? [ integral(a + 1e7 * a * b * c * d, 100) ]"
    result = check(model, text, eps=0.1, rare="off", max_cost=3e5, seed=seed, workers=1)
    assert (result.status, result.interval[1]) == ("budget", math.inf)


@slow
@pytest.mark.parametrize(("stock", "penalty"), [(22, 1e9), (20, 1e8)])
def test_a_rare_cost_beside_an_ordinary_one_counts_in_every_period(stock, penalty):
    """Each period's demand N is Poisson, and E(N − stock)⁺ = Σ P(N > k) over k ≥ stock."""
    sale = {"stock": "max(stock - 1, 0)", "lost": "lost + (stock == 0)", "sold": "sold + 1"}
    model = build(
        initial={"stock": stock, "lost": 0, "sold": 0, "clock": 0},
        equations={"dclock": "dt"},
        transitions=[
            {"rate": 5, "reset": sale},
            {"when": "clock >= 1", "reset": {"clock": 0, "stock": stock}},
        ],
    )
    truth = 12 * (5 + penalty * stats.poisson.sf(range(stock, 99), 5).sum())
    assert_right(model, f"E=? [ final(sold + {penalty} * lost, 12) ]", truth, 6)


def claims_with(chance):
    """Claims cost 1 on average, and 1e9 more with this chance of 1e-9, so the mean total is 2."""
    loss = f"c + exponential(1) + 1e9 * {chance}"
    return single_mode({"c": 0}, {"rate": 1, "reset": {"c": loss}})


HIGH_AND_LOW = "bernoulli(0.001) * (1 - bernoulli(0.999)) * bernoulli(0.001)"


@pytest.mark.parametrize("seed", range(1, 5))
def test_draws_that_must_be_extreme_on_different_sides_are_found(seed):
    options = {"eps": 0.03, "rare": "off", "max_cost": 1e6, "seed": seed, "workers": 1}
    result = check(claims_with(HIGH_AND_LOW), "E=? [ final(c, 1) ]", **options)
    assert (result.status, result.interval[1]) == ("budget", math.inf)
    assert "values near 1e+09" in result.warnings[0]


@slow
@pytest.mark.parametrize("chance", [" * ".join(["bernoulli(0.001)"] * 3), HIGH_AND_LOW])
def test_a_tail_that_needs_several_unlikely_draws_at_once_is_measured(chance):
    result = check(claims_with(chance), "E=? [ final(c, 1) ]", max_cost=2e7, **QUICK)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(2, abs=4 * result.rmse)


@slow
def test_trees_must_show_the_weight_of_a_tail_and_not_only_reach_it(monkeypatch):
    """With no learnt proposal, trees reach the large value only with very small weights."""

    def without_proposals(*arguments):
        tuning = learn_splitting(*arguments)
        return replace(tuning, splitting=replace(tuning.splitting, proposals=()))

    monkeypatch.setattr(phases, "learn_splitting", without_proposals)
    result = check(claims_with(HIGH_AND_LOW), "E=? [ final(c, 1) ]", max_cost=4e6, **QUICK)
    assert result.rare
    assert result.interval[0] <= 2 <= result.interval[1]


def test_the_units_of_a_population_share_one_stress():
    model = build(
        indices={"i": 6},
        initial={"d[i]": 0},
        transitions=[
            {"rate": "d[i] == 0 ? 0.01 : 0", "reset": {"d[i]": 1}},
            {"rate": "d[i] == 1 ? 1 : 0", "reset": {"d[i]": 0}},
        ],
    )
    text = "E=? [ integral(sum(d[i] for i) + 1e8 * (sum(d[i] for i) >= 5), 100) ]"
    result = check(model, text, eps=0.2, rare="off", max_cost=1e6, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", math.inf)
    assert "values near" in result.warnings[0]


@pytest.mark.parametrize("is_costly", ["t > 0.6 & t < 0.6 + 1e-7", "t - last < 1e-7"])
def test_a_band_in_the_time_of_a_jump(is_costly):
    claim = {"rate": 1, "reset": {"c": f"c + 1 + ({is_costly} ? 1e7 : 0)"}}
    model = single_mode({"c": 0, "last": -1}, {"rate": 1, "reset": {"last": "t"}}, claim)
    result = check(model, "E=? [ final(c, 1) ]", eps=0.02, rare="off", max_cost=2e6, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", math.inf)
    assert "values near" in result.warnings[0]
