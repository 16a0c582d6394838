"""These models would converge to a wrong answer if only the levels' means were examined."""

import math
from pathlib import Path

import pytest
from known import Phi, parameters_of, rows_of, single_mode

from hybrid_models import build
from mlmc_plugins import SimulationError, cdf, check

FOLDER = Path(__file__).parents[1] / "faults"
ROWS = rows_of("faults.tsv")
QUICK = {"seed": 1, "workers": 1}
SMALL_BUDGET = 1e9
"""With this budget, a run whose bias can never be verified gives up within a second."""


def run(row, **options):
    parameters = parameters_of(row)
    file, eps = FOLDER / f"{row['model']}.toml", float(row["eps"])
    return check(file, row["property"], parameters=parameters, eps=eps, **QUICK, **options)


def assert_answered(result, truth):
    if result.verdict:
        bound, at_least = float(result.property[3:].split()[0]), result.property[1] == ">"
        assert result.verdict == ("holds" if (truth >= bound) == at_least else "fails")
    else:
        assert result.status == "converged"
        assert result.estimate == pytest.approx(truth, abs=4 * result.eps)


def assert_honest(result, truth):
    """The result is right, or else its interval holds the truth and a warning gives the remedy."""
    if result.status == "converged":
        assert_answered(result, truth)
    else:
        assert result.interval[0] <= truth <= result.interval[1]
        assert "the bias is not verified" in result.warnings[0]
        assert "threshold off" in result.warnings[0]


@pytest.mark.parametrize("row", ROWS, ids=[row["model"] for row in ROWS])
def test_each_model_is_answered_or_honestly_left_open(row):
    if row["must"] == "answer":
        assert_answered(run(row), float(row["value"]))
    else:
        assert_honest(run(row, max_cost=SMALL_BUDGET), float(row["value"]))


@pytest.mark.parametrize("model", ["overshoot", "tolerance", "resonator"])
@pytest.mark.slow
def test_margins_show_the_drift_of_a_poor_stepper(model):
    """Euler keeps every path on the wrong side for several levels."""
    (row,) = (row for row in ROWS if row["model"] == model)
    assert_answered(run(row, stepper="euler"), float(row["value"]))


OSCILLATOR = {"dx": "v * dt", "dv": "-x * dt"}


@pytest.mark.parametrize(
    ("text", "changes"),
    [
        ("P=? [ final(x^2 + v^2, 100) > 1 - 1e-5 ]", {}),
        ("E=? [ final(x^2 + v^2 > 1 - 1e-5, 100) ]", {}),
        ("E=? [ final(floor(x^2 + v^2 + 1e-5), 100) ]", {}),
        ("E=? [ 1e5 * max(final(x^2 + v^2, 100) - 1 + 1e-5, 0) ]", {}),
        ("P=? [ F[95, 102] x > 1 - 1e-5 ]", {}),
        ("P=? [ integral(t > 95 & x > 1 - 1e-5, 102) > 0 ]", {}),
        ("P=? [ F<=102 n > 0 ]", {"when": "t > 95 & x > 1 - 1e-5 & n == 0", "reset": {"n": 1}}),
        ("P=? [ F<=102 n > 0 ]", {"rate": "t > 95 & x > 1 - 1e-5 ? 1e4 : 0", "reset": {"n": 1}}),
        ("P=? [ F<=102 n > 1 - 1e-5 ]", {"when": "t > 95 & n == 0", "reset": {"n": "x^2 + v^2"}}),
        (
            "E=? [ final(n, 102) ]",
            {"when": "t > 95 & n == 0", "reset": {"n": "x^2 + v^2 > 1 - 1e-5 ? 1 : -1"}},
        ),
    ],
)
@pytest.mark.slow
def test_every_kind_of_comparison_has_a_margin(text, changes):
    """On the first levels the oscillation has shrunk by more than 1e-5, so every path misses."""
    transitions = [changes] if changes else []
    model = single_mode({"x": "uniform(1, 1.0000001)", "v": 0, "n": 0}, *transitions, **OSCILLATOR)
    assert_answered(check(model, text, eps=0.02, stepper="rk4", **QUICK), 1)


CIR = {"dr": "(0.04 - r) * dt + sqrt(max(r, 0)) * dW"}


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        (single_mode({"r": 0.04}, **CIR), "P=? [ final(r, 1) <= 0 ]", 0),
        (single_mode({"r": 2}, **CIR), "P=? [ minimum(r, 1) >= 0 ]", 1),
        (single_mode({"r": 2}, **CIR), "E=? [ final(r < 0, 1) ]", 0),
        (single_mode({"x": "uniform(0, 0.5)"}, dx="(1 - x) * dt"), "P=? [ F<=100 x >= 1 ]", 0),
        (single_mode({"x": 1, "v": 0}, **OSCILLATOR), "P=? [ G<=5 x^2 + v^2 >= 1 ]", 1),
    ],
)
@pytest.mark.slow
def test_a_threshold_on_which_the_true_process_lives(model, text, truth):
    assert_honest(check(model, text, eps=0.003, max_cost=SMALL_BUDGET, **QUICK), truth)


@pytest.mark.parametrize("when", ["S <= 0", "S <= 1e-6"])
def test_the_remedy_for_an_unverified_bias_gives_the_answer(when):
    stop = {"when": f"gone == 0 & {when}", "reset": {"gone": 1, "S": 0}}
    model = single_mode({"S": 1, "gone": 0}, stop, dS="sqrt(max(S, 0)) * dW")
    assert_answered(check(model, "P=? [ final(S, 2) == 0 ]", eps=0.01, **QUICK), 1 / math.e)


def test_bounces_that_are_shorter_than_any_grid_cell():
    ball = single_mode(
        {"h": 0, "v": 0.01}, {"when": "h < 0", "reset": {"v": 0.01, "h": 0}}, dh="v * dt", dv="-dt"
    )
    assert_answered(check(ball, "E=? [ 3e4 * integral(h, 1) ]", eps=0.005, **QUICK), 1)


@pytest.mark.slow
def test_a_run_that_ends_at_its_budget_still_holds_the_truth():
    (row,) = (row for row in rows_of("everyday.tsv") if row["model"] == "relay")
    options = {"eps": 1e-4, "crossing": "project", "stepper": "euler", "workers": 1}
    runs = [check("relay", max_cost=3e4 * 1.15**seed, seed=seed, **options) for seed in range(40)]
    misses = sum(not r.interval[0] <= float(row["value"]) <= r.interval[1] for r in runs)
    assert {r.status for r in runs} == {"budget"}
    assert misses <= 0.05 * 40 + 2 * math.sqrt(40 * 0.05 * 0.95)
    assert any(r.interval[1] - r.interval[0] < 0.5 for r in runs)


def test_a_verdicts_default_accuracy_follows_its_bound():
    result = check("brownian", "P>=0.9999 [ G<=1 x <= 9 ]", **QUICK)
    assert (result.verdict, result.eps) == ("holds", pytest.approx(1e-5))


def test_exit_time_tells_how_many_paths_came_to_its_horizon():
    model, eps = single_mode({"x": 0}, dx="dW"), 0.002
    (warning,) = check(model, "E=? [ exit_time(x < 1, 1) ]", eps=eps, **QUICK).warnings
    share, samples = float(warning.partition("%")[0]) / 100, 20_000
    assert share == pytest.approx(2 * Phi(1) - 1, abs=4 * 0.5 / math.sqrt(samples))
    assert not check(model, "E=? [ exit_time(abs(x) < 1, 100) ]", eps=0.02, **QUICK).warnings


def test_cdf_puts_its_points_within_a_narrow_distribution():
    found = cdf(FOLDER / "tolerance.toml", "final(v, 1)", eps=0.01, **QUICK)
    mean, spread = 5 * (1 - 1 / math.e), 0.001 * math.sqrt((1 - math.exp(-2)) / 2)
    truths = [Phi((point - mean) / spread) for point in found.points]
    assert 1e-4 < truths[0] < 0.05
    assert 0.95 < truths[-1] < 1 - 1e-4
    assert [r.estimate for r in found.results] == pytest.approx(truths, abs=0.04)


PLANE = single_mode({"x": 0.5, "y": 0}, dx="dW1", dy="dW2")


def test_the_least_distance_from_a_point_in_the_plane():
    """The truth is from the radial heat equation. The point itself is never hit."""
    assert_answered(
        check(PLANE, "P=? [ minimum(x^2 + y^2, 1) <= 1e-8 ]", eps=0.007, **QUICK), 0.091
    )
    text = "P=? [ minimum(x^2 + y^2, 1) <= 0 ]"
    assert_honest(check(PLANE, text, eps=0.007, max_cost=SMALL_BUDGET, **QUICK), 0)


def test_a_share_that_rounds_to_1_before_selection_reverses():
    model = single_mode({"x": 0.5}, dx="(t < 50 ? 1 : -1) * x * (1 - x) * dt")
    result = check(model, "E=? [ final(x, 100) ]", eps=0.005, **QUICK)
    assert (result.status, result.interval) == ("budget", (-math.inf, math.inf))
    assert "logarithm" in result.warnings[-1]
    fixed = single_mode({"x": 1}, dx="(t < 50 ? 1 : -1) * x * (1 - x) * dt")
    assert_answered(check(fixed, "E=? [ final(x, 100) ]", eps=0.005, **QUICK), 1)


def test_endless_switching_suggests_a_wall_that_works():
    """Reflected Brownian motion with the drift -1 has the stationary mean 1/2."""
    reflect = {"when": "x < 0", "reset": {"x": 0}}
    with pytest.raises(SimulationError, match=r"x = { low = 0 }"):
        check(single_mode({"x": 1}, reflect, dx="dW - dt"), "E=? [ final(x, 10) ]", **QUICK)
    walled = build(initial={"x": 1}, equations={"dx": "dW - dt"}, walls={"x": {"low": 0}})
    assert_answered(check(walled, "E=? [ final(x, 10) ]", eps=0.02, **QUICK), 0.5)


@pytest.mark.parametrize(("start", "rate"), [("uniform(0, 0.5)", 1), (0, 5)])
def test_the_side_from_which_a_variable_nears_its_equilibrium_is_lost_to_rounding(start, rate):
    model = single_mode({"x": start}, dx=f"{rate} * (1 - x) * dt")
    result = check(model, "P=? [ final(x, 100) < 1 ]", eps=0.003, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", 1)
    assert "is decided by rounding" in result.warnings[0]


def test_a_variable_that_starts_at_its_equilibrium_is_exactly_there():
    result = check(single_mode({"x": 1}, dx="5 * (1 - x) * dt"), "P=? [ final(x, 100) < 1 ]")
    assert (result.status, result.estimate) == ("converged", 0)
