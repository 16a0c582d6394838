"""Derivatives beside a kink, a table row or a ripple, and windows between the points of solve."""

import math
import re
import time
from pathlib import Path

import numpy as np
import pytest
from quick import some_quick
from scipy.stats import norm, poisson

from hybrid_models import build
from mlmc_plugins import sensitivity, solve, sweep
from mlmc_plugins.api.session import Session
from mlmc_plugins.studies.survey import Curves, Survey

QUICK = {"seed": 1, "workers": 1}
HARD = Path(__file__).parents[1] / "hard"
FAILS = "[ F<=1 n >= 1 ]"
DERATED = "0.5 + 0.002 * (T - 300) + 0.002 * max(T - 358, 0)"


def failing(rate, p=1, initial=(), **more):
    """Return a model of a part that fails at a rate, with a parameter p."""
    transitions = [{"rate": rate, "reset": {"n": 1}}]
    initial = {"n": 0, **dict(initial)}
    return build(parameters={"p": p}, initial=initial, transitions=transitions, **more)


def assert_converged(result, truth):
    assert result.status == "converged", result.warnings
    assert result.estimate == pytest.approx(truth, abs=4 * result.eps)


@pytest.mark.parametrize(
    ("model", "text", "parameter", "truth"),
    [
        ("derating", f"P=? {FAILS}", "T", 0.001086702),
        ("pump_curve", "P=? [ F<=1 x >= 1.5 ]", "v", -0.003738377),
        ("fringes", f"P=? {FAILS}", "wavelength", -0.01131995),
    ],
)
def test_a_derivative_beside_a_kink_a_row_or_a_ripple(model, text, parameter, truth):
    (found,) = sensitivity(HARD / f"{model}.toml", text, of=parameter, **QUICK)
    assert_converged(found, truth)
    assert found.eps < 0.1 * abs(truth)


@pytest.mark.parametrize(
    "more",
    some_quick(
        [
            {"walls": {"T": {"high": 358}}},
            {"equations": {"dT": "0.1 * dt"}},
            {"equations": {"dT": "-5 * (T - p) * dt + 0.5 * dW"}},
        ],
        [0],
    ),
)
def test_a_kink_that_the_parameter_reaches_through_the_state(more):
    model = failing(DERATED, 355, {"T": "p"}, **more)
    assert_converged(sensitivity(model, f"P=? {FAILS}", **QUICK)[0], 0.002 * math.exp(-0.61))


def test_a_timer_that_ends_within_a_short_shift():
    """The hazard is the same at all the points of a wide stencil, though it is not between them."""
    model = build(
        parameters={"p": 1.0513},
        tables={"shift": {"x": [0, 0.0725], "y": [1.4, 0.6], "period": 0.145, "between": "hold"}},
        initial={"n": 0, "on": 1},
        transitions=[
            {"when": "on == 1 & t >= p", "reset": {"on": 0}},
            {"rate": "on * shift(t)", "reset": {"n": 1}},
        ],
    )
    (found,) = sensitivity(model, "P=? [ F<=1.6 n == 1 ]", **QUICK)
    assert_converged(found, 1.4 * math.exp(-1.0513 - 0.4 * (1.0513 % 0.145)))


def test_a_kink_that_noise_smooths_away_does_not_narrow_the_width():
    model = build(parameters={"p": 8}, initial={"x": "normal(p, 30)"}, equations={"dx": "dW"})
    (found,) = sensitivity(model, "E=? [ final(max(x - 8.1, 0), 1) ]", **QUICK)
    assert_converged(found, norm.cdf(-0.1 / math.sqrt(901)))
    assert found.delta == 1


def test_a_kink_exactly_at_the_value_gives_the_mean_of_its_slopes():
    (found,) = sensitivity(HARD / "derating.toml", f"P=? {FAILS}", parameters={"T": 358}, **QUICK)
    assert_converged(found, 0.003 * math.exp(-0.616))


@pytest.mark.slow
def test_a_set_point_that_must_lie_within_a_band():
    text = "P>=0.9 [ G<=1 (T > 291 & T < 297) ]"
    found = solve(HARD / "set_point.toml", text, parameter="set", between=(273, 373), **QUICK)
    assert_converged(found, 291.8224)
    assert found.holds == "above"
    assert "changes 2 times" in found.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("between", [(1, 40), (0, 400), (1, 1000)])
def test_a_threshold_on_a_count_is_a_whole_number(between):
    text = "P>=0.93 [ G<=1 n <= spares ]"
    found = solve(HARD / "spares.toml", text, parameter="spares", between=between, **QUICK)
    assert_converged(found, poisson.ppf(0.93, 10))
    assert found.interval[0] <= 15 <= found.interval[1]


@pytest.mark.parametrize(
    "case",
    some_quick(
        [
            ("mod(p, 12.375) > 12.37 ? 2 : 0.1", 12.37),
            ("0.1 + max(1 - 1e6 * abs(p - 7), 0)", 7),
            ("p > 7.1 ? exp(-1e5 * (p - 7.1)) : 0.1", 7.1),
            ("max(1 - 100 * abs(y - 37.2), 0) + 1e-3 * y", 37.197),
            ("exp(-(y * y - 74.4 * y + 1383.84) * 1e4)", 37.194),
            ("1000 * (abs(t - p / 100) < 1e-3) * (abs(t - 0.371) < 1e-3)", 36.97),
        ],
        [0],
    ),
)
def test_a_narrow_window(case):
    rate, first = case
    model = failing(rate, initial={"y": "p"})
    found = solve(model, f"P>=0.5 {FAILS}", parameter="p", between=(5, 90), **QUICK)
    assert_converged(found, first)


@pytest.mark.slow
def test_a_shallow_minimum_between_two_points():
    """There are two causes of failure, with the rates 0.3 p and 0.3 / p."""
    model = failing("0.3 * y + 0.3 / y", initial={"y": "p"})
    found = solve(model, f"P<=0.46 {FAILS}", parameter="p", between=(0.1, 9), **QUICK)
    assert_converged(found, min(np.roots([0.3, math.log(1 - 0.46), 0.3])))


@pytest.mark.slow
def test_two_vehicles_that_may_meet_at_a_crossing():
    """One is within 0.1 of it from t = 72.9 to 73.1, and the other from 49.9 / p to 50.1 / p."""
    model = build(
        parameters={"p": 1},
        initial={"a": 0, "b": -23},
        equations={"da": "p * dt + 0.002 * dW", "db": "dt"},
    )
    text = "P<=0.5 [ F<=100 (abs(a - 50) < 0.1 & abs(b - 50) < 0.1) ]"
    assert_converged(solve(model, text, parameter="p", between=(0.5, 5), **QUICK), 49.9 / 73.1)


@pytest.mark.slow
def test_a_faint_ripple_does_not_keep_a_bound_from_being_met_everywhere():
    text, between = f"P>=0.5 {FAILS}", (1500, 1600)
    found = solve(HARD / "fringes.toml", text, parameter="wavelength", between=between, **QUICK)
    assert (found.status, found.holds) == ("decided", "everywhere")


@pytest.mark.parametrize(
    "case",
    some_quick(
        [
            ("p == 7 ? 5 : 0.1", "a test of equality"),
            (lambda s: 0.1 + 1e-6 * math.lgamma(s.p), "Python function"),
            ("0.1 * sqrt((p - 40) * (p - 41))^0.01", "in part of the range|whole range"),
            ("0.1 + 0.01 * sin(1e3 * y)", "rises and falls too often"),
        ],
        [0],
    ),
)
def test_everywhere_is_not_said_if_a_window_could_hide(case):
    rate, cause = case
    model = failing(rate, initial={"y": "p"})
    found = solve(model, f"P<=0.5 {FAILS}", parameter="p", between=(5, 90), **QUICK)
    assert (found.status, found.holds, found.verdict) == ("budget", None, "undecided")
    assert re.search(cause, " ".join(found.warnings))


@pytest.mark.parametrize(
    "case",
    some_quick(
        [
            ("p == 7 ? 5 : p / 100", "a test of equality"),
            ("p / 100 + 1e-9 * sqrt((p - 20) * (p - 30))", "part of the range|whole range"),
            ("p / 100 + 1e-4 * sin(1e3 * y)", "rises and falls too often"),
        ],
        [0, 1],
    ),
)
def test_a_crossing_is_not_converged_if_a_lower_one_could_hide(case):
    """The chance 1 - exp(-p / 100) meets the bound at 100 log 2."""
    rate, cause = case
    model = failing(rate, initial={"y": "p"})
    found = solve(model, f"P<=0.5 {FAILS}", parameter="p", between=(5, 90), **QUICK)
    assert found.status == "budget"
    assert found.estimate == pytest.approx(100 * math.log(2), abs=4 * found.eps)
    assert found.interval[0] == pytest.approx(5)
    assert re.search(cause, " ".join(found.warnings))


@pytest.mark.parametrize(("chance", "status"), [(0.506, "converged"), (0.5, "budget")])
def test_a_plateau_near_the_bound_is_not_passed_over_for_a_later_crossing(chance, status):
    """The rough scan cannot tell the plateau, from 20 to 40, from the bound."""
    model = failing(f"p > 70 ? 2 : p > 20 & p < 40 ? {-math.log(1 - chance)} : 0.1")
    found = solve(model, f"P<=0.5 {FAILS}", parameter="p", between=(5, 90), **QUICK)
    assert found.status == status
    assert found.interval[0] <= 20 <= found.interval[1]


def test_a_survey_finds_a_peak_that_only_its_exponent_shows():
    def look(places):
        exponent = ((places - 0.3) / 1e-5) ** 2
        means, none = np.array([np.exp(-exponent), exponent]), np.empty((0, len(places)))
        return Curves(places, means, 0 * means, none, none)

    found = Survey(most_points=500, finest=1e-9).run(look, np.linspace(0, 1, 9), slice(1))
    assert found.is_complete
    assert min(abs(place - 0.3) for place in found.places) < 1e-6
    assert not Survey(most_points=12, finest=1e-9).run(look, np.linspace(0, 1, 9)).is_complete


@pytest.mark.parametrize(
    "study",
    some_quick(
        [
            lambda model, **more: sensitivity(model, f"P=? {FAILS}", **more)[0],
            lambda model, **more: sweep(model, f"P=? {FAILS}", vary={"p": [1, 2]}, **more)[0],
            lambda model, **more: solve(
                model, f"P<0.5 {FAILS}", parameter="p", between="0:1", **more
            ),
        ],
        [0],
    ),
)
def test_the_time_limit_ends_work_that_never_looks_at_the_clock(study, monkeypatch):
    def compile_for_a_minute(*arguments):
        for _ in range(6000):
            time.sleep(0.01)
        pytest.fail("the study was not stopped")

    monkeypatch.setattr(Session, "tuned_sampler", compile_for_a_minute)
    found = study(failing("p"), max_seconds=0.1, **QUICK)
    assert (found.status, found.estimate) == ("budget", None)
    assert "the run stopped at max_seconds" in found.warnings
